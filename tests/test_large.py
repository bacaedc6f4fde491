"""Nets that are too large for a formula."""

import pytest

import symspn as spn
from tests.helpers import model, net_of


def within_error(result, name, expected, slack=0):
    return abs(result[name] - expected) <= result.error[name] + slack and result.error[name] <= 1e-10 * max(1, expected)


def test_kanban():
    """BiCGSTAB, agreeing with Storm, to 13 digits."""
    result = spn.steady_state(model("kanban"), values={"N": 3})
    assert (result.method, result.markings) == ("embedded", 58400)
    assert within_error(result, "throughput", 0.2330711660097, slack=1e-13)


@pytest.mark.parametrize(
    ("delay", "second_moment"), [("Det(d)", 1), ("Uniform(0, 2)", 4 / 3), ("Gamma(2.5, 2.5)", 1.4)]
)
def test_pollaczek_khinchine(delay, second_moment):
    result = spn.steady_state(model("mdck", {"Det(d)": delay}), values={"K": 300, "lam": 0.8})
    assert result.method == "embedded"
    assert within_error(result, "length", 0.8 + 0.64 * second_moment / 0.4) and within_error(result, "served", 0.8)


@pytest.mark.parametrize("capacity", [1000, 6000])
def test_an_overloaded_queue_does_not_overflow(capacity):
    transitions = {"arrive": ("Exp(1000000)", (), "n", {"inhibit": {"n": capacity}}), "serve": ("Exp(1)", "n", ())}
    result = spn.steady_state(net_of({"n": 0}, transitions), measures={"room": f"E({capacity} - n)"})
    assert within_error(result, "room", 1 / 999999)


def test_a_rare_event_keeps_its_digits():
    transitions = {"arrive": ("Exp(1)", (), "n"), "serve": ("Exp(2)", "n", ())}
    result = spn.steady_state(net_of({"n": 0}, transitions), measures={"T": "MeanTimeTo(n == 300)"})
    assert result.method == "embedded" and within_error(result, "T", float(2**301 - 302))


def test_a_chance_that_underflows_is_not_taken_for_zero():
    transitions = {"finish": ("Det(1000)", "s", "done", {"resample_on": "any"}), "poke": ("Exp(1)", "s", "s")}
    net = net_of({"s": 1, "done": 0}, transitions | {"also": ("Exp(1e-3)", "done", "done")}, {"P": "P(done == 1)"})
    assert spn.steady_state(net)["P"] == 1
    assert spn.steady_state(net, method="embedded")["P"] == 1
    with pytest.raises(spn.UnsolvableError, match="too small for floating point"):
        spn.steady_state(net, measures="MeanTimeTo(done == 1)", method="embedded")


def test_a_missed_tolerance_is_reported():
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        spn.steady_state(model("tandem"), method="embedded", tolerance=1e-17)
