"""A general clock inside a period.

The classic formulas are those of Barlow and Proschan, "Mathematical Theory of Reliability", and of Rausand and Høyland,
"System Reliability Theory". Other values are sums of gamma cdfs, or come from the residues of expolynomial laws.
"""

import random

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, special

import symspn as spn
from symspn.calculus.balls import ball_of
from symspn.process.embedded import rows
from tests.helpers import net_of

RESET = {"resample_on": "test"}
LIVES = np.arange(1, 400)


def periodic(transitions, measures, period="Det(T)", **parameters):
    """Each test puts the token back in a."""
    inner = {name: (delay, a, b, RESET | dict(*rest)) for name, (delay, a, b, *rest) in transitions.items()}
    test = {"test": (period, (), (), {"update": {"a": 1, "b": 0, "c": 0}})}
    return net_of({"a": 1, "b": 0, "c": 0}, inner | test, measures, {"T": 1} | parameters)


def block(law, **keywords):
    return periodic({"fail": (law, "a", "a")}, {"cost": "cp*X(test) + cf*X(fail)"}, cp=1, cf=10, **keywords)


def repairable(life, repair):
    return periodic({"fail": (life, "a", "b"), "mend": (repair, "b", "a")}, {"up": "P(a == 1)", "rate": "X(fail)"})


def test_the_probability_of_failure_on_demand():
    found = spn.formula(periodic({"fail": ("General(G)", "a", "b")}, {"pfd": "P(b == 1)"}))
    assert str(found) == "pfd = Integral(G(t), (t, 0, T))/T"


def test_block_replacement():
    found = spn.formula(block("General(G)"))
    T, cp, cf = (found.symbols[name] for name in ("T", "cp", "cf"))
    renewals = sp.Function("G_renewal")(T)
    assert sp.simplify(found["cost"] - (cp + cf * renewals) / T) == 0
    assert "G_renewal is continuous at T" in str(found) and "G_renewal(T)" in str(found.steps)
    assert "G_renewal" in found.python() and "M_{G}" in found.latex()
    equation = spn.optimality(block("General(G)"), over="T").equations["T"]
    assert sp.simplify(equation.lhs - equation.rhs - (T * renewals.diff(T) - renewals - cp / cf)) == 0


NETS = {
    "shocks end the lives": periodic(
        {"fail": ("General(G)", "a", "a"), "shock": ("Exp(2)", "a", "c")}, {"m": "X(fail)"}
    ),
    "two stages": periodic({"wear": ("General(G)", "a", "b"), "fail": ("General(G)", "b", "c")}, {"m": "P(c == 1)"}),
    "a mean time": periodic(
        {"wear": ("General(G)", "a", "b"), "fail": ("Exp(2)", "b", "c")}, {"m": "MeanTimeTo(c == 1)"}
    ),
    "a speed": periodic({"fail": ("General(G)", "a", "a", {"speed": 2})}, {"m": "X(fail)"}),
    "a shift": periodic({"fail": ("Shifted(0.2, General(G))", "a", "b")}, {"m": "P(b == 1)"}),
    "a uniform period": periodic({"fail": ("General(G)", "a", "a")}, {"m": "X(fail)"}, "Uniform(1, 2)"),
    "an Erlang period": periodic({"fail": ("General(G)", "a", "a")}, {"m": "X(fail)"}, "Erlang(2, 2)"),
}


@pytest.mark.parametrize("name", NETS)
def test_a_form_holds_for_an_erlang_law(name):
    x = sp.Dummy("x")
    meanings = {
        "G": 1 - (1 + 3 * x) * sp.exp(-3 * x),
        "G_star": (3 / (3 + x)) ** 2,
        "G_renewal": (6 * x - 1 + sp.exp(-6 * x)) / 4,
    }
    found = spn.formula(NETS[name])
    formula = found["m"]
    for function, meaning in meanings.items():
        formula = formula.replace(sp.Function(function), sp.Lambda(x, meaning))
    exact = spn.steady_state(NETS[name], values={"G": "Erlang(2, 3)"}, method="symbolic")["m"]
    assert float(ball_of(formula, {found.symbols["T"]: sp.S.One})) == pytest.approx(exact, rel=1e-12)


def test_a_given_law_has_its_renewal_function_named():
    found = spn.formula(block("Gamma(k, lam)", k=1.5, lam=1))
    assert "(cf*M(T) + cp)/T" in str(found) and "M(x) = Renewal(" in str(found)
    exact = (1 + 10 * special.gammainc(2.5 * LIVES, 6).sum()) / 2
    assert found.function("cost")(k=2.5, lam=3, T=2) == pytest.approx(exact, rel=1e-12)
    with pytest.raises(spn.UnsolvableError, match="renewal function"):
        found.python()
    with pytest.raises(spn.UnsolvableError, match="parameter of its law"):
        spn.optimality(block("Gamma(2.5, lam)", lam=1), over="lam")


def test_a_cycle_of_two_delays_is_refused_with_the_reason():
    with pytest.raises(spn.UnsolvableError, match="in a cycle with other delays"):
        spn.formula(repairable("General(G)", "Exp(1)"))


@pytest.mark.slow
def test_the_best_interval():
    """At the optimum the cost is cf times the renewal density."""
    best = spn.optimize(block("Gamma(4.5, 4.5)"), minimize="cost", over={"T": (0.05, 3)})
    T = best.optimum["T"]
    shapes = 4.5 * LIVES
    density = np.exp(shapes * np.log(4.5 * T) - 4.5 * T - special.gammaln(shapes)).sum() / T
    assert best["cost"] == pytest.approx((1 + 10 * special.gammainc(shapes, 4.5 * T).sum()) / T, rel=1e-12)
    assert best["cost"] == pytest.approx(10 * density, rel=1e-10) and 0 < best.optimum_error["T"] < 1e-9


@pytest.fixture
def without_inversion(monkeypatch):
    monkeypatch.delattr(rows, "inverted_means")


@pytest.mark.usefixtures("without_inversion")
@pytest.mark.parametrize(("life", "repair", "T"), [(4.5, 1, 300), pytest.param(0.8, 1.5, 2, marks=pytest.mark.slow)])
def test_gamma_lives_and_repairs(life, repair, T):
    found = spn.steady_state(repairable(f"Gamma({life}, 1)", f"Gamma({repair}, 1)"), values={"T": T})
    failed, mended = ((life + repair) * LIVES - lack for lack in (repair, 0))

    def time_after(shapes):
        return (T * special.gammainc(shapes, T) - shapes * special.gammainc(shapes + 1, T)).sum()

    exact = {"up": 1 - (time_after(failed) - time_after(mended)) / T, "rate": special.gammainc(failed, T).sum() / T}
    for name, value in exact.items():
        assert abs(found[name] - value) <= found.error[name] + 1e-13 < 1e-10


@pytest.mark.usefixtures("without_inversion")
def test_a_sweep_with_constant_repairs():
    found = spn.sweep(repairable("Gamma(6.5, 1)", "Det(0.4)"), over={"T": [2.1, 5.3, 30.1]}, measures="rate")
    exact = [special.gammainc(6.5 * LIVES, np.maximum(T - 0.4 * (LIVES - 1), 0)).sum() / T for T in (2.1, 5.3, 30.1)]
    assert list(found["rate"]) == pytest.approx(exact, abs=1e-11)


@pytest.mark.usefixtures("without_inversion")
def test_a_rare_failure_keeps_its_digits():
    net = periodic({"fail": ("Weibull(3, 1e4)", "a", "b")}, {"pfd": "P(b == 1)"})
    exact, _ = integrate.quad(lambda t: -np.expm1(-((t / 1e4) ** 3)), 0, 1)
    assert spn.steady_state(net, method="embedded")["pfd"] == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("without_inversion")
@pytest.mark.parametrize("seed", range(2))
def test_the_renewal_equation_agrees_with_residues(seed):
    rng = random.Random(seed)
    laws = [
        "Erlang(2, 3)",
        "Uniform(0.3, 0.9)",
        "Det(0.37)",
        "Exp(2)",
        "Immediate",
        "Mixture((0.5, Det(0)), (0.5, Exp(1)))",
    ]
    transitions = {
        "wear": (rng.choice(laws[:2]), "a", "b", {"speed": rng.choice([1, 0.75])}),
        "rival": (rng.choice(laws[2:4]), "a", "c"),
        "back": (rng.choice(laws), "b", rng.choice("ac")),
        "mend": (rng.choice(laws[:3]), "c", "a"),
    }
    if transitions["back"][0] == "Immediate":
        transitions["back"] = (*transitions["back"], {"resample_on": ()})
    net = periodic(transitions, {"a": "P(a == 1)", "c": "P(c == 1)", "back": "X(back)", "test": "X(test, c)"})
    exact, found = (spn.steady_state(net, method=method) for method in ("symbolic", "embedded"))
    for name in exact:
        assert abs(found[name] - exact[name]) <= found.error[name] < 1e-10
