"""Places that only count firings. The expected values are worked out by hand."""

import math

import pytest
import sympy as sp

import symspn as spn
from tests.helpers import net_of


def machine(repair="Exp(b)"):
    """Each failure adds three tokens to the two in `c`."""
    transitions = {"fail": ("Exp(a)", "up", {"c": 3}), "mend": (repair, [], "up", {"inhibit": "up"})}
    return net_of({"up": 1, "c": 2}, transitions, parameters={"a": 1, "b": 1})


def retries(delay):
    """A Poisson count that ends with the delay."""
    transitions = {"retry": ("Exp(a)", [], "c", {"guard": "on == 1"}), "end": (delay, "on", "done")}
    return net_of({"on": 1, "c": 0, "done": 0}, transitions, parameters={"a": 3})


def test_the_mean_at_a_time_counts_firings():
    result = spn.transient(machine(), [0, 2], measures=["E(c)", "E(2*c - up)", "P(c > 2)"])
    mean = 2 + 3 * (1 + (1 - math.exp(-4)) / 4)
    assert result["E(c)"] == pytest.approx([2, mean], rel=1e-11)
    assert result["E(2*c - up)"][1] == pytest.approx(2 * mean - (1 + math.exp(-4)) / 2, rel=1e-11)
    assert result["P(c > 2)"][1] == pytest.approx(1 - math.exp(-2), rel=1e-11)
    assert result.reductions == ("counters",)


def test_a_multiplicity_is_a_worth_and_an_update_may_count():
    tick = ("Det(1)", [], {"c": "1 + odd"}, {"update": {"odd": "1 - odd", "n": "n + 1"}})
    result = spn.transient(net_of({"odd": 0, "c": 0, "n": 0}, {"tick": tick}), [3], measures=["E(c)", "E(n)"])
    assert [result["E(c)"][0], result["E(n)"][0]] == pytest.approx([1 + 2 + 1, 3])
    assert result.reductions == ("counters",)


def test_a_count_that_goes_on_growing_is_infinite():
    measures = ["E(c)", "P(up == 1)", "MeanTimeTo(c >= 8)"]
    assert dict(spn.steady_state(machine("Det(b)"), measures=measures)) == dict(
        zip(measures, [math.inf, 0.5, 3], strict=True)
    )
    assert spn.formula(machine(), measures="E(c)")["E(c)"] is sp.oo


def test_a_count_that_ends_has_its_mean_total():
    result = spn.steady_state(retries("Exp(1)"), measures=["E(c + 2*done)", "P(c >= 2)", "E(c^2)"])
    assert list(result.values()) == pytest.approx([5, 9 / 16, 21], rel=1e-10)
    assert str(spn.formula(retries("General(G)"), measures="E(c)")["E(c)"]) == "G_mean*a"


def test_info_counts_the_other_places():
    found = spn.info(machine())
    assert (found.places, found.markings, list(found.reductions)) == (2, 2, ["counters"])


def test_a_bounded_net_keeps_its_counters():
    net = net_of({"up": 3, "down": 0}, {"fail": ("Exp(1)", "up", "down")})
    result = spn.steady_state(net, measures="E(down)")
    assert (result["E(down)"], result.markings, result.reductions) == (3, 4, ())


def test_a_rate_reads_a_place_by_its_hash_too():
    """The four balance equations give 13/22."""
    transitions = {
        "fail": ("Exp(1)", "a", "c"),
        "mend": ("Exp(1)", [], "a", {"inhibit": "a"}),
        "rise": ("Exp(1 + #a)", [], "b", {"inhibit": "b"}),
        "fall": ("Exp(1)", "b", []),
    }
    result = spn.steady_state(net_of({"a": 1, "b": 0, "c": 0}, transitions), measures="P(b == 1)")
    assert result["P(b == 1)"] == pytest.approx(13 / 22)
