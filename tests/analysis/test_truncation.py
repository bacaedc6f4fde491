"""Unbounded nets on a growing region, against textbook results, birth-death products and nets with far capacities."""

import math
import random

import numpy as np
import pytest

import symspn as spn
from tests.helpers import net_of

ALL = {"servers": "infinite"}


def queue(arrival="Exp(0.5)", service="Exp(1)", tokens=0, **keys):
    return net_of({"q": tokens}, {"arrive": (arrival, [], "q"), "serve": (service, "q", [], keys)})


def priority(low):
    transitions = {
        "a1": ("Exp(0.3)", [], "high"),
        "a2": (f"Exp({low})", [], "low"),
        "s1": ("Exp(1)", "high", []),
        "s2": ("Exp(1)", "low", [], {"inhibit": "high"}),
    }
    return net_of({"high": 0, "low": 0}, transitions)


def retrials():
    transitions = {
        "enter": ("Exp(lam)", [], "busy", {"inhibit": "busy"}),
        "wait": ("Exp(lam)", [], "orbit", {"guard": "busy == 1"}),
        "retry": ("Exp(1)", "orbit", "busy", {"inhibit": "busy", **ALL}),
        "serve": ("Exp(1)", "busy", []),
    }
    return net_of({"orbit": 0, "busy": 0}, transitions, {"waiting": "E(orbit)"}, {"lam": 0.5})


def fork_join():
    transitions = {
        "fork": ("Exp(0.25)", [], ["a", "b"]),
        "first": ("Exp(1)", "a", "x"),
        "second": ("Exp(1)", "b", "y"),
        "join": ("Immediate", ["x", "y"], []),
    }
    return net_of(dict.fromkeys("abxy", 0), transitions)


def dimers():
    transitions = {
        "make": ("Exp(2)", [], "a"),
        "decay": ("Exp(1)", "a", [], ALL),
        "bind": ("Exp(0.1*a*(a - 1))", {"a": 2}, "b"),
        "split": ("Exp(1)", "b", {"a": 2}, ALL),
    }
    return net_of({"a": 0, "b": 0}, transitions)


def geometric_batches():
    transitions = {
        "arrive": ("Exp(1)", [], "batch"),
        "more": ("Immediate", "batch", ["batch", "q"]),
        "last": ("Immediate", "batch", "q"),
        "serve": ("Exp(1)", "q", [], ALL),
    }
    return net_of({"q": 0, "batch": 0}, transitions)


def birth_death_mean(birth, death):
    logs = np.cumsum([0, *(math.log(birth(k) / death(k + 1)) for k in range(3000))])
    weights = np.exp(logs - logs.max())
    return weights @ np.arange(len(weights)) / weights.sum()


def assert_covered(result, truths):
    assert "truncation" in result.reductions
    assert not result.approximate
    for name, truth in truths.items():
        assert (np.abs(result[name] - truth) <= result.error[name] + 1e-15 * np.abs(truth)).all()
        assert result[name] == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    ("net", "truths"),
    [
        (priority(0.4), {"E(low)": 0.7 / 0.3 - 0.3 / 0.7}),
        (retrials(), {"E(orbit)": 1}),  # 2ρ²/(1 − ρ), where retries are as fast as services
        (queue("Exp(30)", **ALL), {"E(q^2)": 930, "E(1.2^q)": math.exp(6)}),
        (queue("Exp(2)", "Det(1)", **ALL), {"P(q == 0)": math.exp(-2)}),
        (queue("Exp(3*0.9^q)"), {"E(q)": birth_death_mean(lambda k: 3 * 0.9**k, lambda _: 1)}),
        (queue(tokens=3), {"MeanTimeTo(q == 0)": 6}),
        (geometric_batches(), {"E(q)": 2}),
        # Two servers in parallel hold (12 − ρ)/8 times as many jobs as one.
        pytest.param(fork_join(), {"E(a + x)": (12 - 0.25) / 8 / 3}, marks=pytest.mark.slow),
        pytest.param(dimers(), {"E(a)": 2, "E(b)": 0.4}, marks=pytest.mark.slow),  # by detailed balance
    ],
)
def test_the_long_run_is_within_its_error(net, truths):
    assert_covered(spn.steady_state(net, measures=list(truths)), truths)


def test_a_transient_is_within_its_error():
    times = np.array([0, 1, 4])
    mean = 20 * (1 - np.exp(-times))
    truths = {"E(q)": mean, "Total(E(q))": 20 * times - mean}
    assert_covered(spn.transient(queue("Exp(20)", **ALL), times, measures=list(truths)), truths)


def test_the_sink_covers_the_error_of_a_probability():
    result = spn.transient(queue("Exp(2)", **ALL), [1], measures="P(q == 0)")
    assert_covered(result, {"P(q == 0)": math.exp(-2 * (1 - math.exp(-1)))})


def test_a_penalty_far_out_counts():
    measure = "E(if(q > 60, 1e90, 0))"
    truth = 1e90 * sum(math.exp(-1) / math.factorial(k) for k in range(61, 90))
    assert_covered(spn.steady_state(queue("Exp(1)", **ALL), measures=measure), {measure: truth})


def test_a_switch_that_is_hardly_ever_reached_decides_the_long_run():
    net = queue("Exp(1)", "Exp(1 + fast)", **ALL)
    net.place("fast")
    net.transition("switch", "Immediate", output="fast", guard="q >= 40 and fast == 0")
    assert_covered(spn.steady_state(net, measures="E(q)"), {"E(q)": 0.5})


def test_a_rare_large_batch_counts():
    net = queue("Exp(1)", **ALL)
    net.transition("flood", "Exp(1e-11)", output={"q": 400})
    result = spn.steady_state(net, measures="E(q)")
    assert abs(result["E(q)"] - (1 + 4e-9)) <= result.error["E(q)"] < 1e-10


@pytest.mark.slow
def test_a_second_mode_is_found():
    """Schlögl's reactions, with modes near 85 and 565."""
    net = queue("Exp(200 + 0.015*q*(q - 1))", "Exp(3.5*q + q*(q - 1)*(q - 2)/60000)")
    truth = birth_death_mean(lambda k: 200 + 0.015 * k * (k - 1), lambda k: 3.5 * k + k * (k - 1) * (k - 2) / 6e4)
    assert spn.steady_state(net, measures="E(q)")["E(q)"] == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    ("net", "measure", "message"),
    [
        (priority(0.75), "E(low)", "unstable.*'low'.*drift far out is 0.05"),
        (queue("Exp(0.1)", "Exp(0.1*q*0.99^(q - 1))"), "E(q)", "unstable.*'q'"),  # ALOHA, which is stable near 0
        (queue("Exp(0.1)", "Exp(if(q < 300, q, 1/q))"), "E(q)", "unstable.*'q'"),
        (queue("Exp((q + 1)/(q + 2))"), "P(q == 0)", "stability cannot be shown"),  # null recurrent
        (queue("Exp((q + 1)/(q + 3))"), "E(q)", "stability cannot be shown"),  # stable, with an infinite mean
        (queue(service="Exp(if(mod(q, 2) == 0, 0.01, 4))"), "E(q)", "unstable|remainder"),
    ],
)
def test_slow_growth_does_not_pass_for_convergence(net, measure, message):
    with pytest.raises(spn.UnsolvableError, match=message):
        spn.steady_state(net, measures=measure)


def test_an_explosion_has_no_mean():
    with pytest.raises(spn.UnsolvableError, match="may explode"):
        spn.transient(net_of({"q": 1}, {"split": ("Exp(q^2)", [], "q")}), [0.01], measures="E(q)")


def test_a_sweep_marks_unstable_points():
    with pytest.warns(spn.SymspnWarning, match="lam = 1.2: .*unstable"):
        result = spn.sweep(retrials(), over={"lam": [0.2, 1.2]})
    assert result["waiting"] == pytest.approx([0.1, math.nan], nan_ok=True)


def random_net(seed, capacity):
    draw = random.Random(seed)
    room = {place: {"inhibit": {place: capacity}} if capacity else {} for place in "xy"}
    transitions = {
        "on": (f"Exp({draw.randint(1, 5)}/10*(1 + min(x, 3)))", [], "m", {"inhibit": "m"}),
        "off": ("Exp(3)", "m", []),
        "both": (f"Exp({draw.randint(1, 3)}/10)", ["x", "y"], []),
    }
    for place in "xy":
        factor = draw.choice(["1", "(1 + m)", "2/(1 + x)"])
        transitions[f"to_{place}"] = (f"Exp({draw.randint(5, 15)}/100*{factor})", [], {place: 2}, room[place])
        keys = draw.choice([{}, ALL, {"servers": 2}, {"guard": "m == 0"}])
        transitions[f"from_{place}"] = (f"Exp({draw.randint(15, 25)}/10)", place, [], keys)
    return net_of(dict.fromkeys("xym", 0), transitions)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
def test_random_nets_agree_with_far_capacities(seed):
    measures = ["E(x)", "E(y^2)", "P(x + y > 3)", "X(both)"]
    capped = spn.steady_state(random_net(seed, 70), measures=measures)
    result = spn.steady_state(random_net(seed, None), measures=measures)
    assert all(abs(result[x] - capped[x]) <= result.error[x] + capped.error[x] < 1e-9 for x in measures)
