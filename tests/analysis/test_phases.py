"""Phase-type delays as places of the net. The method `phase`, which follows each clock in its slot, is the peer."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

import symspn as spn
from tests.analysis.queues import machines, net_of, queue
from tests.overlapping_nets import random_net

ERLANG = "Erlang(2, 2*mu)"
# Erlang(2, 2), in a form that is not seen to have phases.
DISGUISED = "Pdf((0, inf, 4*x*exp(-2*x)))"


def by_phase(net, **keywords):
    return pytest.approx(dict(spn.steady_state(net, method="phase", **keywords)), rel=1e-9, abs=1e-10)


def test_two_erlang_servers_are_a_chain_of_six_states():
    """By hand, on the servers in each phase: 00, 10, 01, 20, 11, 02."""
    moves = {(0, 1): 1, (1, 2): 2, (1, 3): 1, (2, 0): 2, (2, 4): 1, (3, 4): 4, (4, 5): 2, (4, 1): 2, (5, 2): 4}
    generator = np.zeros((6, 6))
    generator[tuple(zip(*moves, strict=True))] = list(moves.values())
    full = expm(generator - np.diag(generator.sum(axis=1)))[0, 3:].sum()
    result = spn.transient(queue(ERLANG), [1])
    assert (result.reductions, result.markings, result.states) == (("phases",), 3, 6)
    assert [result["loss"][0], result.probabilities[2,][0]] == pytest.approx([full, full], rel=1e-10)
    assert len(spn.kernels(queue(ERLANG), values={"lam": 1, "mu": 1}).markings) == 6
    transform = spn.transform(queue(ERLANG), values={"lam": 1, "mu": 1})
    assert sp.cancel(transform.variable * transform["loss"]).subs(transform.variable, 0) == sp.Rational(1, 5)


@pytest.mark.parametrize("delay", [ERLANG, "Gamma(k, mu)", "Mixture((p, Exp(1)), (1 - p, Exp(3)))"])
def test_a_formula_keeps_its_rates_and_probabilities(delay):
    net = queue(delay, room=3)
    formula = spn.formula(net, values={"lam": 1})
    assert formula.reductions == ("phases",)
    assert formula.evaluate({"mu": 0.7, "p": 0.6}) == by_phase(net, values={"mu": 0.7, "p": 0.6})
    assert formula.fixed.get("k") == (2 if "k" in delay else None)


def test_probabilities_and_steps_speak_of_the_net():
    formula = spn.formula(queue(ERLANG, room=3), values={"lam": 1, "mu": 1})
    peer = spn.steady_state(queue(ERLANG, room=3), method="phase").probabilities
    assert {marking: float(x) for marking, x in formula.probabilities.items()} == pytest.approx(dict(peer))
    assert [dict(marking) for marking in formula.probabilities] == [{"q": k} for k in range(4)]
    assert "serve@2 counts" in " ".join(str(formula.steps).split())


def test_one_general_clock_may_stay():
    """In D/E2/1/1 with arrivals at 1, 2, ..., a service of length S keeps the next ⌈S⌉ − 1 out."""
    net = net_of(
        "",
        "q = 0",
        "served = 'X(serve)'",
        arrive="update = {q = 1}, delay = 'Det(1)'",
        serve="input = 'q', delay = 'Erlang(2, 2)'",
    )
    result = spn.steady_state(net)
    assert (result.reductions, result.approximate) == (("phases",), False)
    assert result["served"] == pytest.approx(1 / sum((1 + 2 * k) * math.exp(-2 * k) for k in range(40)), rel=1e-13)


def test_a_curve_and_a_series():
    curve = spn.transient_formula(machines("Erlang(2, lam)", count=2), measures={"failed": "Reached(down > 0)"})
    load = curve.symbols["lam"] * curve.variable
    assert sp.expand(1 - curve["failed"] - ((1 + load) * sp.exp(-load)) ** 2) == 0
    assert curve.reductions == ("phases",)
    net = queue(ERLANG, room=3)
    rare = spn.steady_state(net, values={"lam": 1e-6}, method="phase")["loss"]
    assert spn.formula(net, series="lam").evaluate({"lam": 1e-6})["loss"] == pytest.approx(rare, rel=1e-5, abs=0)


@pytest.mark.parametrize("policy", ["prd", "prs"])
@pytest.mark.parametrize(("taken", "is_expanded"), [("q > 2", True), ("q > 1", False)])
def test_counts_cannot_tell_the_youngest(policy, taken, is_expanded):
    net = queue(ERLANG, room=3, keys=f"policy = '{policy}'")
    net.transition("renege", "Exp(1)", input="q", guard=taken)
    result = spn.steady_state(net)
    assert result.reductions == (("phases",) if is_expanded else ())
    assert dict(result) == by_phase(net)


def test_what_is_left_as_it_is():
    assert spn.formula(queue(ERLANG, servers=1)).reductions == ()
    assert spn.steady_state(queue(ERLANG, room=3), method="phase").reductions == ()
    assert spn.info(queue(ERLANG, room=3, keys="policy = 'pri'")).reductions == {}
    assert spn.info(queue("Gamma(1.5, 1)", room=3)).reductions == {}
    assert spn.info(queue(ERLANG, room=3)).methods["embedded"] is True


def test_names_that_look_like_phases_are_kept_apart():
    net = queue(ERLANG, room=3)
    net.place("serve@2", 1)
    net.measure("held", "E(q*`serve@2`)")
    assert dict(spn.steady_state(net)) == by_phase(net)


def test_a_sweep_shares_the_expanded_graph():
    net = queue("Erlang(3, mu)", room=3)
    swept = spn.sweep(net, over={"mu": [1, 4]}, method="embedded")
    for mu, loss in zip([1, 4], swept["loss"].ravel(), strict=True):
        assert {"loss": loss} == by_phase(net, values={"mu": mu})


@pytest.mark.slow
@pytest.mark.parametrize("measures", [None, ["MeanTimeTo(c == 2)"]])
def test_random_nets_with_one_clock_left(measures):
    expanded = 0
    for seed in range(100, 114):
        net = random_net(seed, third=DISGUISED)
        try:
            result = spn.steady_state(net, measures=measures, method="embedded")
        except spn.UnsolvableError:
            continue
        expanded += "phases" in result.reductions
        assert dict(result) == by_phase(random_net(seed, third="Erlang(2, 2)"), measures=measures)
    assert expanded > 4
