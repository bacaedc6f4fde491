"""Closed forms of nets with one unbounded place. The textbook ones are among the classics."""

import math

import mpmath as mp
import pytest
import sympy as sp

import symspn as spn
from tests.unbounded_nets import breakdowns, net_of, queue, vacations

MEASURES = ["E(q^2)", "X(serve, q > 2)"]


def working_vacations(arrival, cap=None):
    """The server slows down when the queue empties, and speeds up after a while: R is triangular."""
    transitions = {
        "arrive": {"delay": arrival, "output": "q"},
        "serve": {"delay": "Exp(mu)", "input": "q", "inhibit": "away"},
        "leave": {"delay": "Immediate", "output": "away", "inhibit": ["q", "away"]},
        "back": {"delay": "Exp(theta)", "input": "away"},
    }
    return net_of({"away": 0}, transitions, cap, mu=4, theta=1.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda cap: queue(service="Det(d)", batch=2, cap=cap, lam=0.1, d=1),
        lambda cap: queue(bulk=2, cap=cap, lam=1, mu=4),
        pytest.param(lambda cap: queue(bulk=3, cap=cap, lam=1, mu=4), marks=pytest.mark.slow),
        pytest.param(lambda cap: queue("Det(d)", servers=2, cap=cap, d=1, mu=1.5), marks=pytest.mark.slow),
        lambda cap: queue("Det(d)", bulk=2, cap=cap, d=1, mu=1.5),
        pytest.param(lambda cap: working_vacations("Det(1)", cap), marks=pytest.mark.slow),
        pytest.param(lambda cap: breakdowns("Det(1)", "Det(2)", cap=cap, lam=0.1, f=0.1), marks=pytest.mark.slow),
    ],
)
def test_a_formula_agrees_with_the_capped_net(make):
    capped = spn.steady_state(make(45), measures=MEASURES, method="embedded")
    assert spn.formula(make(None), measures=MEASURES).evaluate() == pytest.approx(dict(capped), rel=1e-11)


def test_the_condition_is_stability_whatever_the_defaults():
    found = spn.formula(queue(lam=2, mu=1))
    assert [str(condition) for condition in found.conditions] == ["mu > lam"]
    assert found.evaluate({"mu": 3}) == {"length": 2}
    with pytest.raises(spn.ModelError, match="holds only where mu > lam"):
        found.evaluate()
    with pytest.raises(spn.UnsolvableError, match="unstable"):
        found.evaluate({"mu": 2})


def test_a_net_that_is_never_stable_has_no_formula():
    with pytest.raises(spn.UnsolvableError, match="mean drift of lam"):
        spn.formula(queue("Exp(2*lam)", "Exp(lam)", lam=1))


def test_a_moment_of_a_heavy_tail_is_a_condition():
    net = queue(service="Pareto(a, 0.5)", lam=0.25, a=2.5)
    assert "a > 2" in map(str, spn.formula(net).conditions)
    assert spn.formula(net, values={"a": 1.5})["length"] is sp.oo


def test_dm1_is_solved_by_lambert():
    assert spn.formula(queue("Det(2)", mu=1))["length"].has(sp.LambertW)


def test_a_named_root_is_printed_evaluated_and_exported():
    found = spn.formula(queue("General(G)", mu=1))
    assert "sigma = (the sigma in (0, 1) with sigma - G_star(" in str(found)
    sigma = mp.findroot(lambda x: -mp.expm1(-3 * (1 - x)) / (3 * (1 - x)) - x, 0.5)
    truth = pytest.approx(float(1 / (1.5 * (1 - sigma))), rel=1e-14)
    assert found.evaluate({"G": "Uniform(0, 3)"})["length"] == truth
    module = {}
    exec(found.python(), module)
    assert module["length"](G_mean=1.5, G_star=lambda s: -mp.expm1(-3 * s) / (3 * s)) == truth
    assert float(spn.formula(queue("Uniform(0, 3)", "Exp(1)"))["length"]) == truth


def test_the_derivative_of_a_named_root():
    """With λ = μσ(1 + σ + σ²), the mean length is 1/(1 − σ)."""
    sigma = float(mp.findroot(lambda x: x + x**2 + x**3 - 1, 0.5))
    found = spn.sensitivity(queue(bulk=3, lam=1, mu=1))
    assert found["length"]["lam"] == pytest.approx(1 / (1 - sigma) ** 2 / (1 + 2 * sigma + 3 * sigma**2))


def test_a_series_comes_from_the_closed_form():
    found = spn.formula(queue(lam=0.5, mu=1), series="lam", terms=2)
    assert found.evaluate()["length"] == 0.75
    with pytest.raises(spn.UnsolvableError, match="fails in the limit"):
        spn.formula(queue(lam=0.5, mu=1), series="mu")


def test_the_best_service_rate_is_a_square_root_above_the_load():
    found = spn.optimality(queue(lam=0.5, mu=1), "E(q) + 2*mu", over="mu")
    assert "mu = lam + sqrt(lam/2)" in str(found)


def test_what_needs_a_finite_chain_is_refused():
    found = spn.formula(vacations("Det(1)", "Det(2)", lam=0.5))
    assert math.isclose(found.evaluate()["length"], 1.25)
    with pytest.raises(spn.UnsolvableError, match="no steps"):
        _ = found.steps
    with pytest.raises(spn.UnsolvableError, match="endless `probabilities`"):
        _ = found.probabilities


def exported_length(net):
    module = {}
    exec(spn.formula(net).python(), module)
    return module["length"]


def test_exported_code_finds_a_named_root_at_any_load():
    """U/M/1 has the length 2/(d·u), where u = 1 − σ solves (1 − exp(−d·u))/(d·u) = 1 − u."""
    length = exported_length(queue("Uniform(0, d)", "Exp(1)", d=4))
    for text in ("2.0000001", "2.0001", "2.5", "800"):
        with mp.workdps(60):
            d = mp.mpf(text)
            u = mp.findroot(
                lambda u, d=d: (1 + mp.expm1(-d * u) / (d * u)) / u - 1, (1e-9, 1), solver="bisect", tol=1e-30
            )
        assert length(d=text) == pytest.approx(float(2 / (d * u)), rel=1e-13)


def test_exported_code_takes_lambert_w():
    """D/M/1 has σ = 1/2 where d = 2·log 2, and so the length 2/d."""
    length = exported_length(queue("Det(d)", "Exp(1)", d=2))
    assert length(d=2 * math.log(2)) == pytest.approx(1 / math.log(2), rel=1e-13)


@pytest.mark.parametrize(("command", "servers"), [(spn.info, "infinite"), (spn.formula, "infinite"), (spn.kernels, 1)])
def test_a_command_that_needs_a_bound_names_those_that_do_not(command, servers):
    with pytest.raises(spn.UnsolvableError, match="`steady_state` and `transient` take unbounded nets") as refusal:
        command(queue(servers=servers, lam=1, mu=2))
    assert "simulation" not in str(refusal.value)
