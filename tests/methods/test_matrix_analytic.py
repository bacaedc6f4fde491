"""The method `matrix-analytic`, against textbook results and the same nets capped far out."""

import math

import mpmath as mp
import pytest

import symspn as spn
from tests.unbounded_nets import breakdowns, modulated, n_policy, net_of, queue, random_queue, vacations

ARRIVE = {"delay": "Exp(1)", "output": "q"}


def holds(net, truths, error=1e-10, **keywords):
    """Each value is within its stated error of the truth, and that error is small beside it."""
    result = spn.steady_state(net, measures=list(truths), **keywords)
    assert result.method == "matrix-analytic"
    assert not result.approximate
    for name, truth in truths.items():
        assert abs(result[name] - truth) <= result.error[name] + 2e-16 * abs(truth), name
        assert result.error[name] <= error * abs(truth), name


@pytest.mark.parametrize("load", ["0.01", "0.5", "0.9999"])
def test_the_errors_of_mm1_cover_the_geometric_law(load):
    with mp.workdps(40):
        rho = mp.mpf(load)
        far = int(-30 / mp.log(rho))
        truths = {
            "E(q)": rho / (1 - rho),
            "E(q^2)": rho * (1 + rho) / (1 - rho) ** 2,
            f"P(q > {far})": rho ** (far + 1),
            "P(q == 5)": (1 - rho) * rho**5,
            "P(mod(q, 3) == 1)": (1 - rho) * rho / (1 - rho**3),
            "E(min(q, 100)^2)": sum((2 * k - 1) * rho**k for k in range(1, 101)),
            "P(q^2 < 50 and q != 3)": 1 - rho**8 - (1 - rho) * rho**3,
            "E(floor(q/2))": rho**2 / (1 - rho**2),
            "X(serve)": rho,
        }
        holds(queue(lam=load, mu=1), {name: float(x) for name, x in truths.items()}, error=1e-9)


def test_a_far_tail_of_md1_is_that_of_the_dominant_root():
    with mp.workdps(40):
        rho = mp.mpf("0.9999")
        z = mp.findroot(lambda z: mp.log(z) / (z - 1) - rho, 1.0002)
        truths = {"E(q)": rho + rho**2 / (2 * (1 - rho)), "P(q > 300000)": (1 - rho) / (rho * z - 1) / z**300000}
        holds(queue(service="Det(1)", lam="0.9999"), {name: float(x) for name, x in truths.items()}, error=1e-9)


def test_dm1_has_the_root_of_its_transform():
    sigma = mp.findroot(lambda x: mp.exp(-1.25 * (1 - x)) - x, 0.5)
    holds(queue("Det(1.25)", mu=1), {"E(q)": float(0.8 / (1 - sigma)), "P(q > 40)": float(0.8 * sigma**40)})


def test_erlang_c_with_a_thousand_servers():
    blocking = 1.0
    for servers in range(1, 1001):
        blocking = 950 * blocking / (servers + 950 * blocking)
    result = spn.steady_state(queue(lam=950, mu=1, servers=1000), measures="P(q >= 1000)")
    assert result["P(q >= 1000)"] == pytest.approx(blocking / (1 - 0.95 * (1 - blocking)), rel=1e-12)


def test_decompositions_of_fuhrmann_and_cooper():
    holds(vacations("Det(1)", "Uniform(0, 3)", lam=0.5), {"E(q)": 0.75 + 0.5})
    holds(n_policy("Det(1)", 40, lam=0.5), {"E(q)": 0.75 + 39 / 2})


def test_a_moment_that_does_not_exist_is_infinite():
    result = spn.steady_state(queue(service="Pareto(2.5, 0.5)", lam=0.5), measures=["E(q)", "E(q^2)"])
    assert result["E(q)"] == pytest.approx(5 / 12 + 0.25 * 1.25 / (2 * 7 / 12), rel=1e-14)
    assert result["E(q^2)"] == math.inf


def test_restarts_under_pri_lengthen_the_service():
    """With instant repairs, a sample w takes C with E[C] = (e^(fw) − 1)/f and E[C²] = 2e^(fw) (E[C] − w)/f."""
    mean = math.expm1(1) / 2
    square = math.e * (mean - 0.5)
    net = breakdowns("Det(0.5)", "Immediate", policy="pri", lam=1, f=2)
    assert spn.formula(net).evaluate()["length"] == pytest.approx(mean + square / (2 * (1 - mean)), rel=1e-13)


@pytest.mark.parametrize("seed", [1, 3, 4, 7, 8, 9, *(pytest.param(k, marks=pytest.mark.slow) for k in (5, 12, 13))])
def test_random_nets_agree_with_their_capped_twins(seed):
    measures = ["E(q)", "E(q^2*e)", "P(q > 5)", "X(serve, q)", "P(q == 0)"]
    capped = spn.steady_state(random_queue(seed, cap=70), measures=measures, method="embedded")
    assert dict(spn.steady_state(random_queue(seed), measures=measures)) == pytest.approx(dict(capped), rel=1e-11)


@pytest.mark.parametrize("policy", ["prd", "prs", "pri"])
def test_each_policy_agrees_with_its_capped_twin(policy):
    keys = {"service": "Det(0.5)", "policy": policy, "lam": 0.25, "f": 0.2, "r": 5}
    capped = spn.steady_state(breakdowns(cap=30, **keys), method="embedded")
    assert spn.steady_state(breakdowns(**keys))["length"] == pytest.approx(capped["length"], rel=1e-12)


def test_the_server_of_many_phases_is_busy_for_the_load():
    holds(modulated(60, 0.999), {"P(q == 0)": 0.001})


def test_a_far_exception_is_not_missed():
    """At 300 tokens the server is twice as fast, which halves the weight of every level from there on."""
    rho = 0.99
    total = (1 - rho**300 / 2) / (1 - rho)
    holds(queue(service="Exp(if(q == 300, 2, 1))", lam=rho), {"P(q == 0)": 1 / total})


def test_steps_of_two_keep_the_parity():
    """The timer's periods reach the top of the window, where no path may lead to the odd levels."""
    transitions = {
        "arrive": {"delay": "Exp(1)", "output": {"q": 2}},
        "serve": {"delay": "Exp(2)", "input": {"q": 2}},
        "tick": {"delay": "Det(0.5)", "update": {"q": "q"}},
    }
    holds(net_of({}, transitions), {"E(q)": 2})


def test_each_closed_class_counts_with_its_probability():
    transitions = {
        "arrive": ARRIVE,
        "serve": {"delay": "Exp(2 + 2*fast)", "input": "q"},
        "slowly": {"delay": "Immediate", "input": "start"},
        "quickly": {"delay": "Immediate", "input": "start", "output": "fast"},
    }
    holds(net_of({"start": 1, "fast": 0}, transitions), {"E(q)": (1 + 1 / 3) / 2})


def test_a_job_may_wait_for_the_queue_to_empty():
    transitions = {
        "arrive": ARRIVE,
        "serve": {"delay": "Exp(5)", "input": "q"},
        "job": {"delay": "Det(2)", "inhibit": "q", "policy": "prs"},
    }
    holds(net_of({}, transitions), {"E(q)": 0.25, "X(job)": 0.4})


@pytest.mark.parametrize(
    ("net", "drift"),
    [
        (queue(lam=1.5, mu=1), "0.5"),
        (queue(lam=1, mu=1), "0"),
        (queue(service="Det(1/3)", lam=3), "0"),
        (queue("Det(0.5)", mu=1), "1"),
        (queue(service="Exp(if(q < 500, 9, 1))", lam=2), "1"),
    ],
)
def test_an_unstable_net_is_refused_with_its_drift(net, drift):
    with pytest.raises(spn.UnsolvableError, match=f"unstable.*place 'q' has a mean drift of {drift} tokens"):
        spn.steady_state(net)


@pytest.mark.parametrize(
    ("net", "reason"),
    [
        (queue(lam=3, mu=1, servers="inf"), "'serve': its rate, weight or busy servers keep changing with 'q'"),
        (queue(service="Exp(2 + 1/(q + 1))", lam=1), "keep changing with 'q'"),
        (queue(service="Exp(2 + exp(-q))", lam=1), "cannot be shown to repeat itself"),
        (queue(bulk="q", lam=1, mu=1), "the tokens that it moves keep changing"),
        (queue("Erlang(2, 1)", "Gamma(1.5, 9)"), "general clocks"),
        (
            net_of(
                {"on": 1}, {"arrive": ARRIVE | {"guard": "on == 1"}, "stop": {"delay": "Exp(1)", "input": ["on", "q"]}}
            ),
            "a closed class at every level",
        ),
    ],
)
def test_what_does_not_repeat_is_refused_with_the_reason(net, reason):
    with pytest.raises(spn.UnsolvableError, match=f"unbounded.*does not apply.*{reason}"):
        spn.steady_state(net, method="matrix-analytic")


def test_a_reward_must_be_made_of_polynomials():
    with pytest.raises(spn.UnsolvableError, match="not made of polynomials and thresholds"):
        spn.steady_state(queue(lam=1, mu=2), measures="E(sqrt(q))", method="matrix-analytic")


def test_the_markings_are_too_many_to_list():
    with pytest.raises(spn.UnsolvableError, match="endless `probabilities`"):
        _ = spn.steady_state(queue(lam=1, mu=2), method="matrix-analytic").probabilities


def test_a_mean_time_may_stand_beside_the_averages():
    holds(queue(lam=0.5, mu=1), {"MeanTimeTo(q >= 3)": 22, "E(q)": 1})


def test_info_names_the_place():
    found = spn.info(queue(lam=1, mu=2))
    assert found.methods["matrix-analytic"] is True
    assert "place 'q'" in found.unbounded


def test_a_sweep_marks_unstable_points():
    with pytest.warns(spn.SymspnWarning, match="unstable"):
        lengths = spn.sweep(queue(lam=0.5, mu=1), over={"lam": [0.5, 0.9, 1, 1.2]})["length"]
    assert list(lengths) == pytest.approx([1, 9, math.nan, math.nan], nan_ok=True)


def test_the_best_number_of_servers_skips_the_unstable_ones():
    net = queue(lam=3, mu=1, c=5, servers="c")
    with pytest.warns(spn.SymspnWarning, match="unstable"):
        best = spn.optimize(net, minimize="E(q) + c/2", over={"c": (1, 8)})
    assert best["E(q) + c/2"] == pytest.approx(5.5 + 1.5 * 81 / 343)
