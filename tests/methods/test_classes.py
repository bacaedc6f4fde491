"""The method `classes`, against derivations by hand, the other exact methods, and simulation."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg

import symspn as spn
from tests.helpers import agrees, model, net_of
from tests.random_nets import build, random_transitions
from tests.workflows import (
    DISCRETE,
    MIXED,
    PHASE_TYPE,
    WORKFLOW_CURVES,
    WORKFLOW_MEASURES,
    cold_standby,
    cycle_of,
    fork_and_join,
    ring,
    under_a_timeout,
    workflow,
)

MEASURES = WORKFLOW_MEASURES | {"first": "MeanTimeTo(done0 > 0 and done2 > 0)"}


def overlap(ours, theirs, factor=1):
    for name in ours:
        gap = np.where(ours[name] == theirs[name], 0, np.abs(np.subtract(ours[name], theirs[name])))
        assert (gap <= ours.error[name] + factor * theirs.error[name] + 1e-14).all(), name


def test_auto_takes_a_fork_and_join_exactly():
    result = spn.steady_state(model("fork_join_exact"))
    assert (result.method, result.error_kind, result.approximate) == ("classes", "bound", False)
    agrees(result, "idle_share", 10 / (14 + 1 / 48))
    assert sum(result.probabilities.values()) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(("laws", "method"), [(PHASE_TYPE, "phase"), (DISCRETE, "discrete")])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_random_workflows_agree_with_the_expansions(laws, method, seed):
    net = workflow(seed, laws)
    overlap(*(spn.steady_state(net, measures=MEASURES, method=name) for name in ("classes", method)))


@pytest.mark.slow
@pytest.mark.parametrize(("laws", "method", "seed"), [(PHASE_TYPE, "phase", 1), (DISCRETE, "discrete", 0)])
def test_and_so_do_their_curves(laws, method, seed):
    net = workflow(seed, laws)
    overlap(*(spn.transient(net, [0, 1, 2.5, 7], measures=WORKFLOW_CURVES, method=x) for x in ("classes", method)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_random_workflows_agree_with_simulation(seed):
    net = workflow(seed, MIXED)
    simulated = spn.steady_state(net, measures=WORKFLOW_MEASURES, method="simulation", tolerance=0.02)
    overlap(spn.steady_state(net, measures=WORKFLOW_MEASURES, method="classes"), simulated, factor=2)


@pytest.mark.parametrize(
    ("seed", "law"), [(2, "Weibull(1.5, 1)"), (3, "Det(sqrt(2))"), (5, "Mixture((0.5, Det(0)), (0.5, Uniform(0, 2)))")]
)
def test_dominated_periods_agree_with_embedded(seed, law):
    places, transitions = random_transitions(seed, tokens=1 + seed % 2)
    transitions["work"].pop("speed", None)
    net = build(places, transitions, law)
    measures = ["E(a)", "X(work)", "X(ring1)", "MeanTimeTo(c > 0)"]
    overlap(*(spn.steady_state(net, measures=measures, method=name) for name in ("classes", "embedded")))


def test_a_cut_is_in_the_error():
    net = ring(4, PHASE_TYPE)
    measures = ["E(a)", "X(t1)", "MeanTimeTo(c == 2)"]
    rough = spn.steady_state(net, measures=measures, method="classes", tolerance=1e-4)
    assert "cut" in rough.reason and rough.error_kind == "estimate"
    overlap(rough, spn.steady_state(net, measures=measures, method="phase"))


def test_a_cut_does_not_hide_an_end():
    """The job is given up after 60, which its retries outlast with a probability far below the tolerance."""
    transitions = {
        "go": ("Exp(1)", "idle", ["busy", "trying"]),
        "try": ("Uniform(0.9, 1)", "trying", "tried"),
        "again": ("Immediate", "tried", "trying", {"weight": 1}),
        "done": ("Immediate", ["tried", "busy"], "idle", {"weight": 99}),
        "quit": ("Det(60)", "busy", "lost", {"update": {"trying": 0}}),
    }
    net = net_of({"idle": 1, "busy": 0, "trying": 0, "tried": 0, "lost": 0}, transitions)
    with pytest.raises(spn.UnsolvableError, match="too rarely"):
        spn.steady_state(net, measures="P(lost == 1)", method="classes")


def test_a_queue_beside_the_clocks():
    """It runs while the longer task does, and is emptied after it."""
    net = fork_and_join("Uniform(1, 2)", "Uniform(0, 1)")
    net.place("q")
    net.transition("arrive", "Exp(2)", output="q", guard="q < 2 and idle == 0")
    net.transition("serve", "Exp(3)", input="q", guard="idle == 0")
    net.transition("flush", "Immediate", input="q", guard="idle == 1", priority=3)
    generator = np.array([[-2, 2, 0], [3, -5, 2], [0, 3, -3]])

    def length(t):
        return linalg.expm(generator * t)[0] @ [0, 1, 2] * min(1, 2 - t)

    result = spn.steady_state(net, measures="E(q)")
    assert result.error_kind == "bound"
    agrees(result, "E(q)", integrate.quad(length, 0, 2, points=[1], epsrel=1e-13)[0] / 11.5)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        ("Gamma(0.5, 1)", lambda x: mpmath.erf(mpmath.sqrt(x))),
        ("LogNormal(0, 0.01)", lambda x: mpmath.ncdf(100 * mpmath.log(x))),
        ("Pareto(2, 1)", lambda x: max(0, 1 - x**-2)),
        ("Pdf((0, 2, abs(x - 1)))", lambda x: min(1, (1 + (x - 1) * abs(x - 1)) / 2)),
    ],
)
def test_singular_narrow_heavy_and_kinked_laws(law, cdf):
    with mpmath.workdps(20):
        longest = mpmath.quad(lambda x: 1 - cdf(x) * -mpmath.expm1(-(x**1.5)), [0, 0.9, 1, 1.1, 2, 8, 40, mpmath.inf])
    agrees(spn.steady_state(fork_and_join(law, "Weibull(1.5, 1)")), "idle_share", float(10 / (10 + longest)))


def test_an_infinite_mean_is_refused():
    with pytest.raises(spn.UnsolvableError, match="mean of its delay is infinite"):
        spn.formula(fork_and_join("Pareto(0.8, 1)", "Uniform(1, 3)"))


@pytest.mark.slow
def test_five_steps_under_a_timeout():
    """Gamma laws of one rate add their shapes."""
    shapes = [0.5, 1.5, 2.25, 0.75, 1.25]
    late = mpmath.gammainc(sum(shapes), 6, regularized=True)
    busy = 6 * late + sum(shapes) * mpmath.gammainc(sum(shapes) + 1, 0, 6, regularized=True)
    result = spn.steady_state(under_a_timeout([f"Gamma({shape}, 1)" for shape in shapes], "Det(6)"))
    assert result.method == "classes"
    agrees(result, "idle_share", float(1 / (1 + busy)))
    agrees(result, "missed", float(late / (1 + busy)))


@pytest.mark.parametrize("scale", [1e3, 1e7])
def test_a_rare_failure_keeps_its_digits(scale):
    with mpmath.workdps(25):
        p = mpmath.quad(
            lambda x: -mpmath.expm1(-((x / scale) ** 2)) * 1.5 * x**0.5 * mpmath.exp(-(x**1.5)), [0, 1, 4, 30]
        )
    result = spn.steady_state(cold_standby(), values={"F": f"Weibull(2, {scale})", "G": "Weibull(1.5, 1)"})
    agrees(result, "mttf", float(scale * mpmath.gamma(1.5) * (1 + 1 / p)))


def test_a_regeneration_at_a_constant_age():
    """The second task follows the constant, and the join waits for the longer branch."""
    transitions = {
        "first": ("Det(1)", "a", "b"),
        "second": ("Uniform(0, 1)", "b", "done"),
        "beside": ("Weibull(2, 2)", "c", "done"),
        "join": ("Exp(1)", {"done": 2}, ["a", "c"]),
    }
    result = spn.steady_state(net_of({"a": 1, "b": 0, "c": 1, "done": 0}, transitions), measures="P(done == 2)")
    longest = mpmath.quad(lambda x: 1 + min(1, max(0, x - 1)) * mpmath.expm1(-x * x / 4), [0, 1, 2, 20])
    agrees(result, "P(done == 2)", float(1 / (1 + longest)))


@pytest.mark.parametrize(
    ("low", "high", "times"),
    [("0.99", "1.01", ["0.5", "1", "60.47"]), ("1", "2", ["0.001", "3", "100"]), ("0.9", "1.13717", ["1", "7.1"])],
)
def test_a_cycle_that_rings(low, high, times):
    """The constant is done and the uniform task is not, if n cycles end by t − 0.5 and n + 1 do not by t."""
    low, high = Fraction(low), Fraction(high)

    def cdf(n, x):
        y = (x - n * low) / (high - low)
        if y < 0 or y >= n:
            return y >= n
        return sum((-1) ** k * math.comb(n, k) * (y - k) ** n for k in range(int(y) + 1)) / math.factorial(n)

    truth = [
        float(sum(cdf(n, t - Fraction(1, 2)) - cdf(n + 1, t) for n in range(int(t / low) + 2)))
        for t in map(Fraction, times)
    ]
    result = spn.transient(cycle_of("Det(0.5)", f"Uniform({low}, {high})"), times, method="classes", tolerance=1e-8)
    agrees(result, "waiting", truth, tolerance=1e-8)


def test_a_project_with_other_laws():
    """P(end ≤ t) = P(b ≤ t − 1.5) ∫ P(c ≤ t − 0.5 − a) dF(a), over a ≤ t − 1.5."""
    laws = {"Uniform(1, 3)": "Weibull(2, 1)", "Erlang(2, 1)": "Weibull(1.5, 1)", "Uniform(0, 4)": "Weibull(3, 1)"}
    inner = mpmath.quad(lambda a: 2 * a * mpmath.exp(-a * a) * -mpmath.expm1(-((2.5 - a) ** 3)), [0, 1.5])
    agrees(spn.transient(model("project", laws), [1, 3]), "finished", [0, float(inner * -mpmath.expm1(-(1.5**1.5)))])


def test_impulses_jumps_and_probabilities():
    net = cycle_of("Det(1)", "Uniform(0.5, 2.5)")
    with pytest.warns(spn.SymspnWarning, match="impulses"):
        result = spn.transient(net, [0.75, 1], measures=["X(task0)", "P(done0 == 1)", "Total(X(task0))"])
    assert result["X(task0)"].tolist() == [0, math.inf]
    agrees(result, "P(done0 == 1)", [0, 0.75])
    agrees(result, "Total(X(task0))", [0, 1])
    assert result.jumps == (1,)
    assert sorted(curve[0] for curve in result.probabilities.values()) == pytest.approx([0, 0.125, 0.875])


def test_the_optimum_of_csma():
    """Kleinrock and Tobagi's S is stationary where a(1 + 2a)g² e^(ag) = 1."""
    best = spn.optimize(model("csma"), maximize="S", over={"g": (0.1, 20)})
    assert 0.12 * best.optimum["g"] ** 2 * math.exp(0.1 * best.optimum["g"]) == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("keys", "says"),
    [({"policy": "prs", "inhibit": "done1"}, "keeps a memory"), ({"speed": "1 + done1"}, "changes its speed")],
)
def test_refusals_name_the_clock(keys, says):
    transitions = {
        "task0": ("Uniform(0, 3)", "todo0", [], keys),
        "task1": ("Uniform(0, 2)", "todo1", "done1"),
        "clear": ("Exp(1)", "done1", []),
    }
    net = net_of({"todo0": 1, "todo1": 1, "done1": 0}, transitions, {"end": "MeanTimeTo(todo0 == 0)"})
    with pytest.raises(spn.UnsolvableError, match=f"'task0' {says}"):
        spn.steady_state(net, method="classes")
    assert spn.info(net).overlap.endswith("state classes do not apply")


def test_a_tie_that_nothing_decides_is_an_error():
    net = fork_and_join("Det(1)", "Uniform(0, 2)")
    net.transition("rival", "Det(1)", input="todo0")
    with pytest.raises(spn.ModelError, match="not well defined"):
        spn.steady_state(net, method="classes")


def test_info_explains_the_overlap():
    assert "regenerates or ends within 2 steps" in spn.info(model("fork_join_exact")).overlap
    hopeless = spn.info(model("mdck"), values={"c": 2})
    assert "no bound was found" in hopeless.overlap and "too rarely" in hopeless.methods["classes"]
