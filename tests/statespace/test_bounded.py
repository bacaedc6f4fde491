"""Nets that only their timing bounds. The values follow from Little's law, or from a drawing of one cycle."""

import heapq
import math
import random

import pytest
import sympy as sp

import symspn as spn
from symspn.methods.problem import Problem
from symspn.model.scope import ShapeParametersError, holds
from tests.helpers import net_of


def queue(arrival, service, parameters=None, **keywords):
    transitions = {"arrive": (arrival, (), "q"), "serve": (service, "q", (), keywords)}
    return net_of({"q": 0}, transitions, {"L": "E(q)"}, parameters)


def pipeline(arrival, *services, parameters=None):
    places = [f"q{k}" for k in range(len(services))]
    stages = {f"serve{k}": (delay, places[k], places[k + 1 : k + 2]) for k, delay in enumerate(services)}
    return net_of(dict.fromkeys(places, 0), {"arrive": (arrival, (), "q0"), **stages}, parameters=parameters)


DD1 = queue("Det(T)", "Det(d)", {"T": 2, "d": 1})


@pytest.mark.parametrize(
    ("net", "length"),
    [
        (DD1, 0.5),
        (queue("Det(2)", "Det(2)"), 1),
        (queue("Det(1)", "Det(2.5)", servers=3), 2.5),
        (queue("Uniform(2, 3)", "Det(2)"), 0.8),
        (queue("Uniform(2, 3)", "Uniform(0, 2)"), 0.4),
        (queue("Exp(1)", "Det(0)"), 0),
        # Four jobs come in a cycle of 4, and are flushed half a unit after the last.
        (queue("Det(1)", "Det(3.5)", update={"q": 0}), 2),
    ],
)
def test_queues(net, length):
    found = spn.steady_state(net)
    assert found["L"] == pytest.approx(length, abs=1e-12) and not found.approximate


@pytest.mark.parametrize("method", ["embedded", "hybrid", pytest.param("phase", marks=pytest.mark.slow)])
def test_no_method_leaks_into_what_is_ruled_out(method):
    net = queue("Uniform(2, 3)", "Det(1.9)")
    found = spn.steady_state(net, measures=["E(q)", "X(arrive, q)"], method=method, tolerance=1e-2)
    assert abs(found["E(q)"] - 0.76) <= found.error["E(q)"] + 1e-12 and found["X(arrive, q)"] == 0


def test_a_formula_states_what_bounds_the_net():
    found = spn.formula(queue("Uniform(a, b)", "Det(d)", {"a": 2, "b": 3, "d": 1}))
    a, b, d = (found.symbols[name] for name in "abd")
    assert sp.simplify(found["L"] - 2 * d / (a + b)) == 0
    assert set(found.conditions) == {b > a, a > d}


def test_a_sweep_explores_again_where_the_conditions_fail():
    net = queue("Det(1)", "Det(d)", servers=3)
    with pytest.warns(spn.SymspnWarning, match="at d = 3.5: the net is unbounded"):
        found = spn.sweep(net, over={"d": [0.5, 2.5, 1.5, 3.5]}, method="discrete")
    assert list(found["L"][:3]) == pytest.approx([0.5, 2.5, 1.5]) and math.isnan(found["L"][3])


def test_first_passages():
    net = pipeline("Det(3)", "Det(1)", "Det(1.5)")
    found = spn.steady_state(net, measures=["MeanTimeTo(q1 == 1)", "MeanTimeTo(q1 == 2)"])
    assert list(found.values()) == [4, math.inf]


def test_periodic_tasks_with_preemption():
    """In 12 units the second task is pending from 6 to 10.25, and from 12 to 17.25."""
    transitions = {
        "first": ("Det(4)", (), "a", {"priority": 1}),
        "second": ("Det(6)", (), "b", {"priority": 2}),
        "urgent": ("Det(1)", "a", (), {"priority": 3}),
        "other": ("Det(3.25)", "b", (), {"inhibit": "a", "policy": "prs"}),
    }
    found = spn.steady_state(net_of({"a": 0, "b": 0}, transitions), measures=["E(a)", "E(b)"])
    assert list(found.values()) == pytest.approx([1 / 4, (4.25 + 5.25) / 12])


def test_cycles_that_drift_past_each_other_are_widened():
    transitions = {
        "arrive": ("Det(T)", (), "q"),
        "serve": ("Det(d)", "q", ()),
        "tick": ("Det(pi)", (), "r"),
        "tock": ("Det(1)", "r", ()),
    }
    problem = Problem(net_of({"q": 0, "r": 0}, transitions, parameters={"T": 2, "d": 1.3}), {}, {}, ["T", "d"])
    assert len(problem.graph()) == 4
    assert list(map(str, problem.scope.conditions)) == ["T > d"]


@pytest.mark.parametrize(
    ("arrival", "service", "verdict"),
    [
        ("Exp(1)", "Det(0.5)", "is"),
        ("Det(1)", "Weibull(2, 0.5)", "is"),
        ("Det(2)", "Det(3)", "is"),
        ("Uniform(1, 3)", "Det(1.5)", "is"),
        ("Det(1)", "Det(sqrt(2))", "may be"),
        ("Det(1)", "Det(1 + 1e-9)", "may be"),
        ("General(G)", "Det(1)", "may be"),
        ("Det(T)", "Det(d)", "may be"),
    ],
)
def test_a_net_is_called_unbounded_only_if_that_is_shown(arrival, service, verdict):
    with pytest.raises(spn.UnsolvableError, match=f"the net {verdict} unbounded.*place 'q'"):
        (spn.kernels if arrival == "Exp(1)" else spn.info)(queue(arrival, service))


def test_only_what_can_fire_is_shown():
    found = spn.info(DD1)
    assert (found.markings, found.closed_classes) == (2, (2,))
    assert "arrive runs, but is never first" in str(spn.formula(DD1).steps)


def markings_of_a_run(ranges, servers, rng):
    """Of a pipeline whose arrivals and services are uniform on these ranges, by an event list."""
    tokens = [0] * (len(ranges) - 1)
    events = [(rng.uniform(*ranges[0]), 0)]
    for _ in range(200):
        now, stage = heapq.heappop(events)
        starting = [] if stage else [0]
        if stage:
            tokens[stage - 1] -= 1
            starting += [stage] * (tokens[stage - 1] >= servers)
        if stage < len(tokens):
            tokens[stage] += 1
            starting += [stage + 1] * (tokens[stage] <= servers)
        for k in starting:
            heapq.heappush(events, (now + rng.uniform(*ranges[k]), k))
        yield tuple(tokens)


@pytest.mark.slow
def test_a_graph_holds_wherever_its_conditions_do(seeds=range(6)):
    checked = 0
    for seed in seeds:
        rng = random.Random(seed)
        servers = rng.choice([1, 1, 2])
        widths = [rng.choice([0, 1]) for _ in range(3)]
        defaults = {f"a{k}": rng.randint(*span) / 101 for k, span in enumerate([(200, 300), (20, 250), (20, 250)])}
        defaults |= {f"w{k}": rng.randint(10, 60) / 103 for k in range(3)}
        delays = [f"Uniform(a{k}, a{k} + w{k})" if width else f"Det(a{k})" for k, width in enumerate(widths)]
        transitions = {
            "arrive": (delays[0], (), "p"),
            "pass": (delays[1], "p", "q", {"servers": servers}),
            "leave": (delays[2], "q", (), {"servers": servers}),
        }
        problem = Problem(net_of({"p": 0, "q": 0}, transitions, parameters=defaults), {}, {}, defaults)
        try:
            markings = set(map(tuple, problem.graph().tokens.T.tolist()))
        except (spn.UnsolvableError, ShapeParametersError):
            continue
        for _ in range(20):
            values = {name: value * rng.uniform(0.5, 1.5) for name, value in defaults.items()}
            point = {problem.scope.symbols[name]: sp.Rational(value) for name, value in values.items()}
            if all(holds(condition, point) for condition in problem.scope.conditions):
                ranges = [(values[f"a{k}"], values[f"a{k}"] + values[f"w{k}"] * widths[k]) for k in range(3)]
                assert set(markings_of_a_run(ranges, servers, rng)) <= markings
                checked += 1
    assert checked > 10
