"""Nets that are too large for a formula."""

import math
import warnings

import numpy as np
import pytest
import sympy as sp

import symspn as spn
from symspn.statespace.graph import explore
from tests.helpers import agrees, command, mg122, model, model_text, net_of
from tests.random_nets import build, random_transitions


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


def components(count, repair="Exp(1000)", policy="prd"):
    """Independent components, the first of which has a repair of any law."""
    places, transitions = {}, {}
    for k in range(count):
        places |= {f"up{k}": 1, f"down{k}": 0}
        transitions[f"fail{k}"] = (f"Exp({10.0 ** (-9 + k % 7)})", f"up{k}", f"down{k}")
        transitions[f"mend{k}"] = (
            repair if k == 0 else f"Exp({10.0 ** (3 - k % 5)})",
            f"down{k}",
            f"up{k}",
            {"policy": policy},
        )
    return net_of(places, transitions, {"first": "P(down0 == 1)", "pair": "P(down1 + down2 == 2)"})


@pytest.mark.parametrize(
    ("count", "repair"), [(8, "Exp(1000)"), (14, "Exp(1000)"), (13, "Det(0.001)"), (9, "Uniform(0, 0.002)")]
)
def test_tiny_unavailabilities_keep_six_digits(count, repair):
    found = spn.steady_state(components(count, repair), method="embedded")
    for name, expected in {"first": 1e-12 / (1 + 1e-12), "pair": 1e-10 / (1 + 1e-10) * 1e-8 / (1 + 1e-8)}.items():
        agrees(found, name, expected, slack=1e-30)
        assert found.error[name] < 1e-6 * expected


@pytest.mark.parametrize(("count", "chain"), [(6, "auto"), (8, "auto"), (8, "matrix-free")])
def test_a_delay_of_a_million_fast_steps(count, chain):
    net = components(count)
    net.place("hidden")
    net.transition("degrade", "Exp(1e-6)", output="hidden", inhibit="hidden")
    net.transition("inspect", "Det(1000)", update={"hidden": 0})
    found = spn.steady_state(net, measures=["first", "E(hidden)", "X(inspect)"], method="embedded", chain=chain)
    agrees(found, "E(hidden)", 1 + math.expm1(-1e-3) * 1e3)
    agrees(found, "X(inspect)", 1e-3)
    agrees(found, "first", 1e-12 / (1 + 1e-12), slack=1e-27)
    assert found.error["first"] < 1e-18


def test_a_nearly_decomposable_chain_is_not_taken_for_converged():
    net = model("kanban", {'delay = "Exp(1)"': 'delay = "Exp(1 + storm)"', "[places]": "[places]\nstorm = 0"})
    net.transition("rise", "Exp(1e-9)", output="storm", inhibit="storm")
    net.transition("fall", "Exp(9e-9)", input="storm")
    agrees(spn.steady_state(net, measures="E(storm)"), "E(storm)", 0.1)


def test_many_absorbing_markings_and_a_closed_class():
    transitions = {"step": ("Exp(9)", "run", ["run", "n"], {"inhibit": {"n": 3000}}), "stop": ("Exp(0.01)", "run", ())}
    transitions |= {
        "loop": ("Exp(0.01)", "run", "a", {"update": {"n": 0}}),
        "ab": ("Det(1)", "a", "b"),
        "ba": ("Exp(1)", "b", "a"),
    }
    found = spn.steady_state(net_of({"run": 1, "n": 0, "a": 0, "b": 0}, transitions))
    agrees(found, "E(a)", 0.25)
    agrees(found, "E(n)", 0.5 * 450 * (1 - (9 / 9.02) ** 3000), 1e-13)
    assert sum(found.probabilities.values()) == pytest.approx(1, abs=1e-12)


def test_a_vector_that_falls_past_the_range_of_floats_and_rises_again():
    transitions = {"up": ("Exp(if(n < 400, 0.1, 10))", (), "n", {"inhibit": {"n": 801}}), "down": ("Exp(1)", "n", ())}
    agrees(spn.steady_state(net_of({"n": 0}, transitions), measures="P(n > 400)"), "P(n > 400)", 10 / 11, 1e-13)


def test_mean_time_by_iteration():
    """The third of independent arrivals, while the rest of the net moves."""
    net = model("kanban_det")
    net.place("count")
    net.transition("tick", "Exp(2)", output="count", inhibit={"count": 3}, guard=" + ".join(net.places) + " >= 0")
    found = spn.steady_state(net, measures={"time": "MeanTimeTo(count == 3)"})
    assert "matrix-free" in found.reason
    agrees(found, "time", 1.5)


def test_a_stalled_solver_raises(monkeypatch):
    monkeypatch.setattr("symspn.numeric.chains.jumps.solve", lambda apply, right, *_: (0 * right, 1))
    with pytest.raises(spn.UnsolvableError, match=r"did not converge.*residual is .*Try"):
        spn.steady_state(model("kanban_det"), method="embedded", chain="matrix-free")


def test_the_limit_on_markings_can_be_set():
    result = command("steady", model_text("kanban"), "--max-markings=1000")
    assert result.exit_code == 3
    assert "more than 1,000 markings" in result.stderr
    assert "--max-markings" in result.stderr


def test_transients_of_a_large_markovian_net():
    times, net = np.array([0.001, 1, 50, 1e6]), components(12)
    measures = {"down": "P(down4 == 1)", "failed": "Reached(down5 == 1)", "spent": "Total(X(fail6))"}
    found = spn.transient(net, times, measures=measures)
    agrees(found, "down", 1e-5 / (0.1 + 1e-5) * -np.expm1(-(0.1 + 1e-5) * times))
    agrees(found, "failed", -np.expm1(-1e-4 * times))
    total = 100.001
    agrees(found, "spent", 1e-3 * (100 * times / total - 1e-3 * np.expm1(-total * times) / total**2))


def test_a_long_queue_behaves_like_a_short_one_at_first():
    found = spn.transient(model("mdck"), [0.5, 1.5, 2.5], values={"K": 3000})
    assert found.method == "supplementary"
    agrees(found, "empty", [0.637628151622, 0.3758983779365, 0.3010465351548], 1e-12)


@pytest.mark.slow
def test_optimize_explores_once(monkeypatch):
    explored = []
    monkeypatch.setattr("symspn.methods.problem.explore", lambda *a, **k: explored.append(1) or explore(*a, **k))
    best = spn.optimize(
        model("mdck"), values={"K": 300}, minimize="E(queue) + 2/d", over={"d": (0.2, 1)}, method="embedded"
    )
    d = sp.Symbol("d")
    cost = 0.9 * d + (0.9 * d) ** 2 / (2 * (1 - 0.9 * d)) + 2 / d  # Pollaczek and Khinchine
    assert best.optimum["d"] == pytest.approx(float(sp.nsolve(cost.diff(d), 0.7)), rel=1e-8)
    assert len(explored) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_the_exact_methods_agree(seed):
    delay, policy = ["Det(0.8)", "Uniform(0.5, 1.5)", "Erlang(3, 4)"][seed // 3 % 3], ["prd", "prs", "pri"][seed % 3]
    delay = "Mixture((0.5, Det(0.5)), (0.5, Det(1)))" if policy == "pri" and seed not in (2, 5, 11) else delay
    net = build(*random_transitions(seed), delay, policy)
    ways = [{"method": "embedded", "chain": "matrix-free"}, {"method": "auto"}]
    first = spn.steady_state(net, method="embedded", chain="explicit")
    for way in ways:
        found = spn.steady_state(net, **way)
        for name in first:
            agrees(found, name, first[name], first.error[name])
    if policy != "pri" or delay == "Det(0.8)":
        measures, times = ["E(a)", "Total(X(work))", "Reached(c == 2)"], [0.3, 0.8, 2.5]
        first = spn.transient(net, times, measures=measures, method="laplace")
        if "speed" not in random_transitions(seed)[1]["work"]:
            found = spn.transient(net, times, measures=measures, method="supplementary")
            for name in first:
                agrees(found, name, first[name], first.error[name])


@pytest.mark.parametrize("policy", ["prd", "prs"])
def test_the_supplementary_variables_settle_in_the_embedded_chains_steady_state(policy):
    """They march in time, and share nothing with α and Φ. Asked for a steady state, the name says what it runs."""
    net = mg122("Uniform(0.5, 1.5)", policy)
    steady = spn.steady_state(net, method="supplementary")
    late = spn.transient(net, 60, method="supplementary")
    assert (steady.method, late.method) == ("supplementary", "supplementary")
    assert "it is the method `embedded`" in steady.reason and "embedded" not in late.reason
    assert {name: curve[0] for name, curve in late.items()} == pytest.approx(dict(steady), abs=1e-10)


def test_parallel_edges_add_up():
    transitions = {"a": ("Exp(1)", "p", "q"), "b": ("Exp(2)", "p", "q"), "back": ("Exp(1)", "q", "p")}
    agrees(spn.steady_state(net_of({"p": 1, "q": 0}, transitions), method="embedded"), "E(p)", 0.25)


def test_a_large_pri_net_by_sparse_inversion():
    """Nine components that have nothing to do with the queue make 2,048 markings."""
    net, times = mg122(policy="pri"), [0.5, 1, 2.5, 10]
    for k in range(9):
        net.place(f"out{k}")
        net.transition(f"fail{k}", "Exp(0.3)", output=f"out{k}", inhibit=f"out{k}")
        net.transition(f"mend{k}", "Exp(0.5)", input=f"out{k}")
    measures = ["v1", "X(low_serve)", "Total(Total(X(low_serve)))", "Reached(low + high == 2)"]
    found, small = (spn.transient(x, times, measures=measures, method="laplace") for x in (net, mg122(policy="pri")))
    agrees(found, "v1", [0.641827002438084, 0.4494655342206265, 0.38125338033233114, 0.3574759572750289])
    assert (found.markings, found.jumps) == (2048, (1,))
    for name in measures:
        agrees(found, name, small[name], 1e-11)


def test_sparse_inversion_states_what_cancellation_costs():
    net, keys = model("mdck"), {"values": {"K": 250, "lam": 2}, "measures": ["length", "empty"]}
    with warnings.catch_warnings(action="ignore", category=spn.SymspnWarning):
        found, exact = (spn.transient(net, [5, 40], method=x, **keys) for x in ("laplace", "supplementary"))
    assert all((abs(found[name] - exact[name]) <= found.error[name] + exact.error[name]).all() for name in found)


def test_a_stiff_transient_keeps_its_mass():
    """The components are independent, so each follows its own two-state solution."""
    rates = [(1e-9, 1e-3), (1e-9, 3e-9), (1e3, 500), (1e-6, 1), (1, 2), (1e-3, 1e3), (2e-7, 1e-7), (30, 1)]
    net = spn.Net()
    for k, (fail, mend) in enumerate(rates):
        net.place(f"d{k}")
        net.transition(f"fail{k}", spn.Exp(fail), output=f"d{k}", inhibit=f"d{k}")
        net.transition(f"mend{k}", spn.Exp(mend), input=f"d{k}")
    found = spn.transient(net, [1e6], measures={"down": "Total(E(d4))"}, method="supplementary")
    assert abs(found["down"][0] - (1e6 / 3 - 1 / 9)) <= found.error["down"][0] < 1e-10 * 1e6 / 3
