"""Small nets on which every resolution, or every replication, misses the same thing. The truths are closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import symspn as spn
from symspn.allowance import allowance
from symspn.methods.hybrid.method import _Hybrid
from symspn.methods.simulation.jobs import Effort
from tests.helpers import agrees, net_of

pytestmark = pytest.mark.filterwarnings("ignore::symspn.SymspnWarning")


def net(transitions, measure, start):
    arcs = (side for _, source, target, *_ in transitions.values() for side in (source, target))
    places = {place: 0 for side in arcs for place in ([side] if isinstance(side, str) else side)}
    return net_of(places | dict.fromkeys(start, 1), transitions, {"m": measure})


def fork(beside, *chain):
    """A delay beside a chain of others. `done` is marked when all are over."""
    places = [*"abc"[: len(chain)], "x"]
    steps = {f"t{k}": (delay, places[k], places[k + 1]) for k, delay in enumerate(chain)}
    return {"other": (beside, "y", "z"), **steps, "join": ("Immediate", ["x", "z"], "done")}


@pytest.fixture
def briefly(monkeypatch):
    """Little work, and wide errors in place of a refusal, as under `auto`."""
    monkeypatch.setattr(Effort, "SOME", 5e5)
    monkeypatch.setattr(Effort, "MOST", 2e6)
    with allowance(1e6):
        yield


def covers(found, truth):
    return np.all(np.abs(found["m"] - np.array(truth)) <= found.error["m"])


def test_a_grid_counts_the_variance_of_a_narrow_law():
    """P(Exp + W ≤ t) = 1 − e^(−t) E[e^W]."""
    model = net(fork("Uniform(0.5, 1.5)", "Exp(1)", "LogNormal(0, 0.001)"), "P(done == 1)", "ay")
    found = spn.transient(model, [1.3], method="hybrid")
    assert covers(found, 0.8 * (1 - stats.norm.expect(lambda z: np.exp(np.exp(z / 1000) - 1.3), lb=-9, ub=9)))
    assert found.error["m"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain", "time", "truth"),
    [
        (
            ["Exp(1)", "LogNormal(0, 0.001)"],
            1.001,
            integrate.quad(
                lambda z: stats.norm.pdf(z) * math.exp(math.exp(z / 1000) - 1.001), -9, 1000 * math.log(1.001)
            )[0],
        ),
        (["Det(1)", "Exp(1e7)", "Uniform(0, 1)"], 1.0000001, 1 - math.exp(-1)),
    ],
)
def test_a_simulated_rate_does_not_step_over_a_steep_rise(briefly, chain, time, truth):
    model = net(fork("Uniform(0.5, 1.5)", *chain), f"X(t{len(chain) - 1})", "ay")
    assert covers(spn.transient(model, [time], method="simulation"), truth)


RESTARTS = {"fail": ("Exp(1)", "b", ["b", "o"]), "mend": ("Immediate", "o", [])}
UNDER_PRI = {"t1": ("Gamma(2, 1.15)", "b", "x", {"policy": "pri", "guard": "o == 0"})}
HALF_CUT = {"yes": ("Immediate", "s", "k"), "no": ("Immediate", "s", []), "cut": ("Exp(1)", ["k", "b"], "x")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "truth"),
    [({}, math.inf), (HALF_CUT, math.inf), (RESTARTS | UNDER_PRI, 1 + (1.15 / 0.15) ** 2 - 1)],
)
def test_a_simulated_mean_time_doubts_a_heavy_tail(briefly, more, truth):
    """Under pri a sample w takes e^w − 1 on average."""
    model = net(fork("Det(0.5)", "Det(1)", "Pareto(0.9, 1)") | more, "MeanTimeTo(done == 1)", "ays")
    assert covers(spn.steady_state(model, method="simulation"), truth)


def test_a_simulation_that_cannot_get_there_gives_the_range(briefly):
    found = spn.transient(
        net({"t": ("Det(1)", "a", "b"), "u": ("Exp(1)", "b", "a")}, "P(a == 1)", "a"), [1e9], method="simulation"
    )
    assert (found["m"], found.error["m"]) == (0.5, 0.5)


def test_a_grid_leaps_to_a_late_time():
    """The token spends 0.7 of each unit of time in b, where it dies at the rate 1e-7."""
    transitions = {"t": ("Det(0.3)", "a", "b"), "u": ("Det(0.7)", "b", "a"), "die": ("Exp(1e-7)", "b", [])}
    rounds = math.expm1(-0.7e-7 * (1e6 + 1)) / math.expm1(-0.7e-7)
    for measure, truth in [("P(b == 1)", [math.exp(-0.07), 0]), ("Total(X(t))", [rounds, rounds])]:
        found = spn.transient(net(transitions, measure, "a"), [1000000.3, 1000001], method="hybrid")
        agrees(found, "m", truth, tolerance=1e-5)


def test_a_density_whose_values_underflow_has_a_rate():
    found = spn.transient(net({"t": ("LogNormal(0, 6)", "a", "b")}, "X(t)", "a"), [1], method="laplace")
    agrees(found, "m", [stats.norm.pdf(0) / 6])


@pytest.mark.parametrize(
    ("own", "rival", "wins"),
    [("Gamma(0.5, 1)", "Exp(1e6)", (1 + 1e6) ** -0.5), ("Uniform(0, 1)", "Uniform(0, 1e-6)", 5e-7)],
)
@pytest.mark.slow
def test_stages_doubt_a_race_that_is_over_within_one(own, rival, wins):
    """The race takes 1e-6 or less, and what follows takes 1."""
    race = {"own": (own, "a", "b"), "rival": (rival, "a", "c"), "r": ("Exp(1)", "b", "a"), "q": ("Exp(1)", "c", "a")}
    assert covers(spn.steady_state(net(race, "E(1e6*b)", "a"), method="phase", order=4), 1e6 * wins)


RECORDED = {"early": ("Immediate", ["z", "a"], ["w", "a"]), "late": ("Immediate", "z", "w", {"inhibit": "a"})}


@pytest.mark.parametrize(("more", "measure"), [({}, "Total(X(other, a))"), (RECORDED, "Total(X(early))")])
@pytest.mark.slow
def test_a_grid_doubts_an_order_that_disables_nothing(more, measure):
    """A uniform time on (0, 1) is below an exponential one of the rate r with the probability (1 − e^(−r))/r."""
    transitions = {"other": ("Uniform(0, 1)", "y", "z"), "fast": ("Exp(2000)", "a", "b"), **more}
    assert covers(spn.transient(net(transitions, measure, "ay"), [1], method="hybrid", step=1 / 16), 1 / 2000)


def test_a_grid_doubts_a_brief_window_that_another_clock_opens():
    """The density is 2 while the window is open, which is for 1/900 on average."""
    race = {"own": ("Uniform(0.5, 1)", "a", "b"), "open": ("Det(0.5)", "s", "u"), "shut": ("Exp(900)", ["u", "a"], "v")}
    assert covers(spn.transient(net(race, "P(b == 1)", "as"), [1.25], method="hybrid", step=1 / 32), 2 / 900)


def test_a_ratio_of_rough_values_is_not_undefined(monkeypatch):
    monkeypatch.setattr(_Hybrid, "_lost_spread", lambda *_: 10)
    cycle = {"t": ("Uniform(0, 2)", "a", "b"), "u": ("Exp(1)", "b", "a")}
    found = spn.steady_state(net(cycle, "E(a)/E(b)", "a"), method="hybrid", step=0.125)
    assert found["m"] == pytest.approx(1, rel=0.05)
    assert found.error["m"] == math.inf


@pytest.mark.slow
def test_a_measure_that_magnifies_errors_solves_no_grid_twice(monkeypatch):
    solved = []

    def counted(self, fineness, own=_Hybrid.long_run, **keywords):
        solved.append(fineness)
        return own(self, fineness, **keywords)

    monkeypatch.setattr(_Hybrid, "long_run", counted)
    cycle = {"t": ("Uniform(0, 2)", "a", "b"), "u": ("Exp(1)", "b", "a"), "v": ("Exp(1)", "a", "b")}
    stay = (1 + math.exp(-2)) / 2
    found = spn.steady_state(net(cycle, "20*E(a) - 7", "a"), method="hybrid")
    agrees(found, "m", 20 * stay / (1 + stay) - 7, tolerance=1e-4)
    assert len(solved) == len(set(solved))
