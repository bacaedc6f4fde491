"""Transients at singular edges, on sharp cycles and at late times, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import gammainc

import symspn as spn
from symspn.numeric.inversion import inverter
from tests.helpers import net_of

pytestmark = pytest.mark.filterwarnings("ignore::symspn.errors.SymspnWarning")


def alternating(stop, go):
    net = spn.Net("alternating")
    net.place("on", 1)
    net.transition("stop", stop, input="on")
    net.transition("go", go, output="on", inhibit="on")
    return net


def racing(job, rival):
    """A race for one token, beside a cycle whose clock overlaps it."""
    net = alternating("Det(1)", "Exp(1)")
    net.place("waiting", 1)
    net.transition("job", job, input="waiting")
    net.transition("rival", rival, input="waiting")
    return net


@pytest.mark.parametrize(("law", "edge"), [("Gamma(0.5, 1)", 0), ("Shifted(1, Gamma(0.5, 1))", 1)])
def test_a_rate_is_infinite_where_a_singular_density_starts(law, edge):
    found = spn.transient(alternating(law, "Exp(1)"), edge, measures=["X(stop)", "X(go)"], method="supplementary")
    assert found["X(stop)"][0] == math.inf
    assert abs(found["X(go)"][0]) <= found.error["X(go)"][0] < 1e-10


def test_a_pole_that_a_constant_hands_on_has_no_finite_error():
    found = spn.transient(alternating("Gamma(0.5, 1)", "Det(1)"), 1, measures="X(go)", method="supplementary")
    assert found.error["X(go)"][0] == math.inf


def test_a_grid_keeps_a_rare_impulse():
    found = spn.transient(racing("Det(0.5)", "Exp(50)"), 0.5, measures="X(job)", method="hybrid")
    assert found["X(job)"][0] == math.inf


def test_an_impulse_behind_the_end_of_a_density_is_not_denied():
    net = racing("Det(1)", "Uniform(0.5, 1.001)")
    found = spn.transient(net, 1, measures="X(job)", method="hybrid", step=1 / 16)
    assert math.inf in (found["X(job)"][0], found.error["X(job)"][0])


def test_a_grid_does_not_vouch_for_a_blurred_comb():
    # The firings lie near 10n + 0.3k with a deviation of 0.025. The truth is from the Fourier series of their density.
    teeth = ", ".join(f"(1/3, LogNormal(log({mean}), 0.004/{mean}))" for mean in (10, 10.3, 10.6))
    net = spn.Net("comb")
    net.place("on", 1)
    net.transition("t", f"Mixture({teeth})", input="on", output="on")
    found = spn.transient(net, 401.2, measures="X(t)", method="hybrid", step=401.2 / 1024)
    assert abs(found["X(t)"][0] - 3.8438e-4) <= found.error["X(t)"][0]


def test_stages_do_not_vouch_for_the_rate_on_a_faint_spike():
    law = "Mixture((0.99999, Uniform(0, 2)), (0.00001, Uniform(0.7301, 0.7302)))"
    found = spn.transient(alternating(law, "Exp(1e-9)"), 0.73015, measures="X(stop)", method="phase", order=256)
    assert abs(found["X(stop)"][0] - 0.599995) <= found.error["X(stop)"][0]


def test_a_discrete_chain_leaps_to_late_times():
    measures = ["P(on == 1)", "X(stop)", "Total(X(stop))", "Total(P(on == 1))"]
    times = [0.25, 1.5e6 + 0.25, 1.5e6 + 1, 1.5e6 + 1.25]
    found = spn.transient(alternating("Det(1)", "Det(0.5)"), times, measures=measures, method="discrete")
    truths = [[1, 1, 0, 0], [0, 0, math.inf, 0], [0, 1e6, 1e6 + 1, 1e6 + 1], [0.25, 1e6 + 0.25, 1e6 + 1, 1e6 + 1]]
    for name, truth in zip(measures, truths, strict=True):
        assert found[name] == pytest.approx(truth, rel=1e-12)


def test_the_times_of_a_ringing_sweep_share_their_plans(monkeypatch):
    tops = []
    plan_for = inverter.plan_for
    monkeypatch.setattr(inverter, "plan_for", lambda terms, top: tops.append(top) or plan_for(terms, top))
    spn.transient(alternating("Det(0.1)", "Exp(50)"), np.linspace(30, 60, 301), measures="P(on == 1)")
    assert len(tops) < 10


@pytest.mark.parametrize("tokens", [1, 4])
def test_a_grid_counts_the_time_of_events_far_faster_than_its_step(tokens):
    net = alternating("Det(1)", "Exp(1)")
    net.place("early", tokens)
    net.place("done")
    net.transition("hurry", "Exp(1000)", input="early")
    net.transition("finish", "Det(0.5)", output="done", guard="early + done == 0")
    found = spn.transient(net, 0.75, measures={"m": "Total(E(done))"}, method="hybrid", step=0.25)
    assert abs(found["m"][0] - (0.25 - tokens / 1000)) <= found.error["m"][0]


def test_a_grid_counts_the_samples_far_below_its_step():
    net = racing("Mixture((0.3, Exp(2000)), (0.7, Uniform(0, 1)))", "Det(5)")
    found = spn.transient(net, 1.5, measures={"m": "Total(E(waiting))"}, method="hybrid", tolerance=2e-3)
    assert abs(found["m"][0] - (0.3 / 2000 + 0.7 / 2)) <= found.error["m"][0] < 2e-3


def test_a_grid_counts_the_rare_wins_against_a_fast_event():
    net = racing("Uniform(0, 1)", "Exp(2000)")
    found = spn.transient(net, 1.5, measures={"m": "Total(X(job))"}, method="hybrid", tolerance=1e-2)
    assert abs(found["m"][0] - 1 / 2000) <= found.error["m"][0] < 1e-2


def test_a_term_too_rare_to_keep_may_have_a_large_reward():
    net = spn.Net("rare")
    net.place("waiting", 1)
    net.place("done")
    net.transition("job", "Det(1)", input="waiting", output="done")
    net.transition("rival", "Exp(60)", input="waiting")
    found = spn.transient(net, [1, 2], measures={"m": "E(1e26*done)"}, method="laplace")
    assert (abs(found["m"] - 1e26 * math.exp(-60)) <= found.error["m"] + 1e-14).all()


@pytest.mark.slow
def test_a_simulated_rate_owns_up_to_a_faint_spike():
    net = net_of({"a": 1}, {"x": ("Mixture((0.00001, Uniform(0.5, 0.5001)), (0.99999, Uniform(0, 2)))", "a", ())})
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        found = spn.transient(net, [0.50005], measures={"m": "X(x)"}, method="simulation", tolerance=0.05)
    assert abs(found["m"][0] - 0.6) <= found.error["m"][0] < 0.2


def test_a_rate_just_after_a_density_starts_as_a_root():
    net = spn.Net("wear")
    net.place("up", 1)
    net.transition("fail", "Gamma(1.5, 0.001)", input="up")
    times = np.geomspace(0.05, 400, 20).round(3)
    found = spn.transient(net, times, measures="X(fail)", method="hybrid")
    expected = 2e-3 * np.sqrt(times / 1000 / math.pi) * np.exp(-times / 1000)
    assert (np.abs(found["X(fail)"] - expected) <= found.error["X(fail)"]).all()


@pytest.mark.parametrize("t", [1.5, 3, 6])
def test_a_probability_beyond_the_end_of_a_series(t):
    net = spn.Net("spares")
    net.place("spares", 35)
    net.transition("fail", "Exp(1)", input="spares")
    found = spn.transient(net, t, measures={"out": "P(spares == 0)"})
    assert abs(found["out"][0] - gammainc(35, t)) <= found.error["out"][0] < 1e-26


def test_an_inversion_counts_its_copy_of_later_times():
    net = spn.Net("tank")
    net.place("on", 1)
    net.fluid("level", flow="if(level > 1, 1, 2)*on", bound=3)
    net.transition("stop", "Exp(0.5)", input="on")
    found = spn.transient(net, [0.25, 0.5, 2.6], measures={"high": "P(level > 2)"})
    assert (np.abs(found["high"] - [0, 0, math.exp(-0.75)]) <= found.error["high"]).all()
