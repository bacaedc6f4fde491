"""A distribution in the place of a `General` law, its moments as names, and values that bring new symbols."""

import math

import pytest
import sympy as sp

import symspn as spn
from tests.helpers import at, command, command_json, from_text, same

# Age replacement: cost = (cp + (cf − cp)·G(T)) / ∫₀ᵀ (1 − G).
AGE = """
parameters = { T = 1, cp = 1, cf = 5 }
places = { up = 1 }
measures = { cost = "cp*X(replace) + cf*X(fail)" }
[transitions]
fail = { input = "up", output = "up", delay = "General(G)", resample_on = "replace" }
replace = { input = "up", output = "up", delay = "Det(T)", resample_on = "fail" }
"""
# One unit: availability = 1/(1 + λ·mean). `residual` is the mean rest of a repair that is under way.
UNIT = """
parameters = { lam = 0.5, mu = 2 }
places = { up = 1 }
measures = { A = "P(up == 1)", residual = "G_m2/(2*G_mean)" }
[transitions]
fail = { input = "up", delay = "Exp(lam)" }
repair = { output = "up", inhibit = "up", delay = "General(G)" }
"""


def uniform_cost(period, high):
    return (1 + 4 * period / high) / (period - period**2 / (2 * high))


def test_a_general_law_knows_its_mass_and_its_moments():
    mean, second = sp.symbols("G_mean G_m2", positive=True)
    law = spn.General("G")
    assert law.transform(0) == 1
    assert law.moment(2) == second
    assert same(spn.Shifted(3, law).moment(2), 9 + 6 * mean + second)


def test_a_measure_may_use_the_moments():
    formula = spn.formula(from_text(UNIT))
    mean, second = sp.symbols("G_mean G_m2", positive=True)
    assert formula["residual"] == second / (2 * mean)
    assert r"\overline{G^{2}}" in formula.latex()
    assert formula.evaluate({"G_mean": 4, "G_m2": 20}) == pytest.approx({"A": 1 / 3, "residual": 2.5})
    assert formula.evaluate({"G": "Uniform(0, b)", "b": 6}) == pytest.approx({"A": 0.4, "residual": 2})


def test_a_moment_may_be_given_or_define_a_parameter():
    net = from_text(UNIT)
    assert at(spn.formula(net, values={"G_mean": 4})["A"], lam=0.5) == pytest.approx(1 / 3)
    assert str(spn.formula(net, values={"lam": "rho/G_mean"})["A"]) == "1/(rho + 1)"
    assert spn.steady_state(net, values={"lam": "3/G_mean", "G": spn.Det(7)})["A"] == pytest.approx(0.25)


def test_a_declared_parameter_keeps_a_name_like_a_moment():
    net = from_text(UNIT.replace("mu = 2", "G_m2 = 12"))
    assert spn.steady_state(net, values={"G": "Det(2)"})["residual"] == 3


@pytest.mark.parametrize("law", ["Uniform(0, 2)", "Uniform(low=0, high=2)", "Mixture((1, Uniform(0, 2)))"])
def test_the_command_line_takes_a_law(law):
    found = command_json("steady", AGE, "--set", f"G={law},T=0.5")
    assert found["measures"]["cost"]["value"] == pytest.approx(uniform_cost(0.5, 2))


def test_every_analysis_takes_a_law():
    net = from_text(AGE)
    high = sp.Symbol("b", positive=True)
    law = {"G": spn.Uniform(0, high), high: 2}
    assert at(spn.formula(net, values=law | {"T": "1/2"})["cost"], cp=1, cf=5) == pytest.approx(uniform_cost(0.5, 2))
    assert spn.transient(net, [0.5], values=law, measures="X(fail)")["X(fail)"] == pytest.approx(math.exp(0.25) / 2)
    swept = spn.sweep(net, over={"b": [2, 3]}, values={"G": "Uniform(0, b)"})
    assert swept["cost"] == pytest.approx([uniform_cost(1, 2), uniform_cost(1, 3)])
    assert spn.optimize(net, minimize="cost", over={"T": (0.1, 1.9)}, values=law).optimum["T"] == pytest.approx(1)
    slope = (uniform_cost(1, 2 + 1e-6) - uniform_cost(1, 2 - 1e-6)) / 2e-6
    assert spn.sensitivity(net, values=law)["cost"]["b"] == pytest.approx(slope)
    assert at(spn.kernels(net, values=law).alpha[0, 0], T=1) == pytest.approx(0.75)
    assert spn.info(net, values=law).methods["embedded"] is True


def test_a_law_in_the_transforms():
    net = from_text(UNIT)
    curve = spn.transient_formula(net, values={"G": "Exp(mu)"}, measures="A")["A"]
    assert at(curve, lam=1, mu=3, t=0.5) == pytest.approx(0.75 + 0.25 * math.exp(-2))
    transform = spn.transform(net, values={"G": "Exp(nu)"}, measures="A")["A"]
    assert at(transform, lam=1, nu=3, s=1) == pytest.approx(0.8)


def test_a_formula_takes_a_law_afterwards():
    cost = spn.formula(from_text(UNIT)).function("A")
    assert cost(G=spn.Erlang("k", 2), k=4) == pytest.approx(0.5)
    formula = spn.formula(from_text(AGE))
    assert formula.evaluate({"G": "Uniform(0, 2)", "T": 0.5})["cost"] == pytest.approx(uniform_cost(0.5, 2))
    # Past the law's end the form is another: every unit fails.
    assert formula.evaluate({"G": "Uniform(0, 2)", "T": 3})["cost"] == pytest.approx(5)


def test_a_law_that_ties_is_not_put_into_the_formula_blindly():
    formula = spn.formula(from_text(AGE.replace('"fail" }', '"fail", priority = 1 }')))
    assert formula.evaluate({"G": "Det(1)"})["cost"] == pytest.approx(1)


def test_a_law_may_hold_another():
    values = {"G": "Shifted(1, General(H))", "H": "Det(1)"}
    assert dict(spn.steady_state(from_text(UNIT), values=values)) == pytest.approx({"A": 0.5, "residual": 1})


def test_a_converted_net_keeps_the_law_and_its_moments():
    general = from_text(command("convert", UNIT).stdout)
    assert spn.steady_state(general, values={"G": "Det(2)"})["residual"] == 1
    specified = from_text(command("convert", UNIT, "--set", "G=Exp(mu)").stdout)
    assert dict(spn.steady_state(specified, values={"mu": 4})) == pytest.approx({"A": 8 / 9, "residual": 0.25})


def test_a_new_name_in_a_value_becomes_a_symbol():
    formula = spn.formula(from_text(UNIT), values={"lam": "rho*mu", "G": "Exp(mu)"}, measures="A")
    assert str(formula["A"]) == "1/(rho + 1)"
    assert formula.evaluate() == pytest.approx({"A": 0.8})


def test_a_new_symbol_keeps_the_case_that_the_defaults_pick():
    net = from_text(AGE.replace("General(G)", "Uniform(0, b)").replace("T = 1", "b = 2, T = 1"))
    formula = spn.formula(net, values={"T": "k*b"})
    assert formula.evaluate({"k": 0.25})["cost"] == pytest.approx(uniform_cost(0.5, 2))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, r"give it a distribution, as in values=\{\"G\": \"Weibull"),
        ({"G": 2}, "'G' is a law, so it takes a distribution"),
        ({"G": "Immediate()"}, "must be a timed distribution"),
        ({"g": spn.Det(1)}, "unknown General law 'g'; did you mean 'G'"),
        ({"lam": spn.Det(1)}, "takes a distribution only if"),
        ({"G": "Det(d)"}, "parameter 'd' has no value"),
        ({"G": "Shifted(1, General(G))"}, "defined by itself"),
        ({"G": "Det(1)", "G_mean": 2}, "follows from the law"),
        ({"G": "Pareto(1.5, 1)"}, "moment 2 of Pareto.* is infinite"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(values, message):
    with pytest.raises(spn.SymspnError, match=message):
        spn.steady_state(from_text(UNIT), values=values)
