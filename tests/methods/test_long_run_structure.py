"""Long runs that the timing decides, or that only seem to be decided by it. The values are worked by hand."""

import math

import pytest

import symspn as spn
from symspn.methods.problem import Problem
from tests.helpers import net_of

TICK = {"tick": ("Det(1)", "clock", "clock")}
WHILE_UP = {"guard": "up == 1", "policy": "prs"}


def solved(places, transitions, measure, **options):
    result = spn.steady_state(net_of(places, transitions), measures={"m": measure}, **options)
    return result["m"], result.error["m"]


@pytest.mark.parametrize("beside", [{}, TICK])
@pytest.mark.parametrize(
    "job",
    [
        "Pdf((0, 2, max(0, 1 - x^2)), normalize=true)",
        "Pdf((0, inf, max(0, 2 - abs(4*x - 2))))",
        "Pdf((0, 2, 1 - floor(x)))",
        "DiscretePhaseType([1, 0], [[0, 0.5], [0, 0]], 0.25)",
    ],
)
def test_a_delay_that_ends_before_its_range_does_misses_no_deadline(job, beside):
    transitions = {"start": ("Exp(1)", "idle", "a"), "job": (job, "a", "idle"), "miss": ("Det(1)", "a", "late")}
    assert solved({"idle": 1, "a": 0, "late": 0, "clock": 1}, transitions | beside, "P(late == 1)") == (0, 0)


def test_a_density_that_vanishes_at_an_unknown_point_is_warned_of():
    with pytest.warns(spn.SymspnWarning, match="give only the pieces"):
        solved({"a": 1}, {"job": ("Pdf((0, 2, max(0, exp(-x) - 0.5)), normalize=true)", "a", "a")}, "X(job)")


def test_a_density_that_is_singular_at_its_end_has_a_closed_form():
    net = net_of({"a": 1}, {"job": ("Pdf((0, 1, 0.5/sqrt(1 - x)))", "a", "a")})
    result = spn.steady_state(net, measures={"m": "X(job)"})
    assert (result["m"], result.error_kind) == (1.5, "bound")


def test_no_firing_is_sure_between_two_that_tie_after_a_pause():
    transitions = {
        "first": ("Det(1)", "a", "gap", WHILE_UP | {"priority": 2}),
        "second": ("Det(1)", ["b"], "b", WHILE_UP | {"priority": 1, "update": {"a": 1, "gap": 0}}),
        "fail": ("Exp(1)", "up", "down"),
        "fix": ("Uniform(0, 1)", "down", "up"),
        "die": ("Exp(1)", ["gap", "b"], "dead"),
    }
    net = net_of({"a": 1, "b": 1, "gap": 0, "up": 1, "down": 0, "dead": 0}, transitions)
    timing = Problem(net, {}, {}).timing()
    assert "die" in timing.graph.semantics.names(timing.doubtful)


@pytest.mark.slow
def test_incommensurate_delays_still_rule_a_firing_out():
    transitions = {
        "start": ("Exp(1)", "idle", ["a", "open"]),
        "one": ("Det(1)", "a", "b"),
        "two": ("Det(sqrt(2))", ["b", "open"], "idle"),
        "miss": ("Det(2.5)", "open", "late"),
    }
    places = {"idle": 1, "a": 0, "b": 0, "open": 0, "late": 0, "clock": 1}
    assert solved(places, transitions | TICK, "P(late == 1)") == (0, 0)


@pytest.mark.parametrize(
    "transitions",
    [
        {"fail": ("Uniform(0.5, 2)", "up", "down"), "fix": ("Det(0.5)", "down", "up")},
        {"fail": ("Exp(1)", "up", "down"), "fix": ("Exp(1)", "down", "up"), **TICK},
    ],
)
def test_a_restarting_job_that_can_outlast_its_rivals_is_not_doubted(transitions):
    job = {"job": ("Uniform(0, 1)", "a", "done", {"guard": "up == 1", "policy": "pri"})}
    net = net_of({"a": 1, "done": 0, "up": 1, "down": 0, "clock": 1}, job | transitions)
    assert not Problem(net, {}, {}).timing().doubtful


@pytest.mark.slow
@pytest.mark.parametrize(("rest", "period"), [("1.0001", 2.0001), ("sqrt(2)", 1 + math.sqrt(2))])
def test_cycles_that_drift_past_each_other_are_independent(rest, period):
    transitions = {
        "stop_a": ("Det(1)", "a", "off_a"),
        "go_a": ("Det(1)", "off_a", "a"),
        "stop_b": ("Det(1)", "b", "off_b"),
        "go_b": (f"Det({rest})", "off_b", "b"),
        "begin": ("Uniform(0, 1)", "wait", "b"),
    }
    places = {"a": 1, "off_a": 0, "b": 0, "off_b": 0, "wait": 1}
    value, error = solved(places, transitions, "P(a == 1 and b == 1) + X(go_b)")
    assert abs(value - 1.5 / period) <= error < 1e-12


@pytest.mark.slow
def test_a_pause_that_begins_between_ticks_and_ends_on_one_is_extrapolated_away():
    transitions = {
        "job": ("Det(1)", "a", "done", WHILE_UP),
        "fail": ("Exp(0.1)", "up", "down"),
        "fix": ("Det(1)", "down", "up"),
    }
    places = {"a": 1, "done": 0, "up": 1, "down": 0}
    value, error = solved(places, transitions, "MeanTimeTo(done == 1)", method="hybrid")
    assert abs(value - 1.1) <= error < 1e-5


def test_a_sweep_sees_a_density_withdraw_from_a_deadline():
    job = "Pdf((0, 3, max(0, c - x)), normalize=true)"
    transitions = {"start": ("Exp(1)", "idle", "a"), "job": (job, "a", "idle"), "miss": ("Det(1)", "a", "late")}
    net = net_of({"idle": 1, "a": 0, "late": 0}, transitions)
    net.parameter("c", 4)
    assert list(spn.sweep(net, over={"c": [4, 0.5, 1, 2]}, measures={"m": "P(late == 1)"})["m"]) == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("step", "speed", "limit"), [("2", "sqrt(2)", "2*sqrt(2)"), ("1 + sqrt(2)", 1, "2*sqrt(3 + 2*sqrt(2))")]
)
def test_a_deadline_that_equals_the_steps_only_as_symbols_is_met(step, speed, limit):
    transitions = {
        "start": ("Exp(1)", "idle", ["a", "open"]),
        "one": (f"Uniform(0, {step})", "a", "b", {"speed": speed}),
        "two": (f"Uniform(0, {step})", ["b", "open"], "idle", {"speed": speed}),
        "miss": (f"Det({limit})", "open", "late"),
    }
    places = {"idle": 1, "a": 0, "b": 0, "open": 0, "late": 0, "clock": 1}
    assert solved(places, transitions | TICK, "P(late == 1)") == (0, 0)


def test_a_simulated_level_that_will_end_the_net_one_day():
    """The source may be on for any number of spells with hardly a break, so the level passes 30 in the end."""
    transitions = {
        "start": ("Exp(0.3)", (), "on", {"inhibit": "on"}),
        "stop": ("Det(1)", "on", ()),
        "drown": ("Immediate", "ok", (), {"guard": "level > 30"}),
    }
    net = net_of({"on": 0, "ok": 1}, transitions, {"m": "E(ok)"})
    net.fluid("level", flow="2*on - 1", bound=40)
    with pytest.warns(spn.SymspnWarning) as remarks:
        found = spn.steady_state(net, tolerance=0.1)
    assert any("leave for good" in str(remark.message) for remark in remarks)
    assert found["m"] <= found.error["m"]


@pytest.mark.slow
def test_a_deadline_is_met_whatever_the_tickers_that_start_it_do():
    """Two steps of at most 0.5 end within 1. The tickers' offsets never repeat, so the state classes are endless."""
    transitions = {
        "tick": ("Det(1)", "clock", ["clock", "asked"], {"guard": "late == 0"}),
        "tock": ("Det(sqrt(2))", "bell", ["bell", "asked"], {"guard": "late == 0"}),
        "start": ("Immediate", ["asked", "idle"], "a", {"priority": 2}),
        "drop": ("Immediate", "asked", []),
        "one": ("Uniform(0, 0.5)", "a", "b"),
        "two": ("Uniform(0, 0.5)", "b", "idle"),
        "miss": ("Det(1)", [], "late", {"guard": "a + b > 0 and late == 0"}),
    }
    places = {"clock": 1, "bell": 1, "idle": 1, "asked": 0, "a": 0, "b": 0, "late": 0}
    assert solved(places, transitions, "P(late == 1)") == (0, 0)
