"""Closed forms where general clocks overlap, against textbooks and derivations by hand."""

import mpmath
import pytest
import sympy as sp

import symspn as spn
from tests.helpers import at, model, net_of, same
from tests.workflows import cold_standby, cycle_of, fork_and_join, under_a_timeout

T = sp.Symbol("t", positive=True)


def with_erlangs(formula, **rates):
    """Erlang laws of two stages in place of the general ones, integrated by SymPy."""
    for name, rate in rates.items():
        formula = formula.replace(sp.Function(name), sp.Lambda(T, 1 - sp.exp(-rate * T) * (1 + rate * T)))
        formula = formula.subs(sp.Symbol(f"{name}_mean", positive=True), sp.Rational(2, rate))
    return formula.replace(lambda x: isinstance(x, sp.Derivative | sp.Subs), lambda x: x.doit())


def test_csma_is_kleinrock_and_tobagis():
    found = spn.formula(model("csma"))
    g, a = found.symbols["g"], found.symbols["a"]
    assert same(found["S"], g * sp.exp(-a * g) / (g * (1 + 2 * a) + sp.exp(-a * g)))
    assert not found.conditions


@pytest.mark.slow
def test_the_orderings_are_conditions():
    found = spn.formula(fork_and_join("Uniform(a, b)", "Uniform(c, d)", a=1, b=3, c=2, d=6))
    a, b, c, d, lam = (found.symbols[name] for name in ("a", "b", "c", "d", "lam"))
    longest = (c + d) / 2 + (b - c) ** 3 / (6 * (b - a) * (d - c))
    assert same(found["idle_share"], 1 / (1 + lam * longest))
    assert {b > c, c > a, d > b} <= set(found.conditions)


def test_a_tie_of_edges_gives_the_formula_of_one_side():
    found = spn.formula(fork_and_join("Uniform(a, b)", "Uniform(c, d)", a=1, b=2, c=2, d=4))
    assert not any(isinstance(condition, sp.Eq) for condition in found.conditions)
    assert found.evaluate()["idle_share"] == pytest.approx(10 / 13, rel=1e-14)


def test_a_tie_that_rules_out_a_firing_holds_in_the_formula():
    """Just past the tie the net would be late in the end."""
    net = fork_and_join("Uniform(0, a)", "Uniform(0, 1)", a=2, d=2)
    net.place("late")
    net.transition("miss", "Det(d)", input="todo0", output="late")
    assert spn.formula(net, measures="P(late == 1)").evaluate() == {"P(late == 1)": 0}


def test_clocks_that_start_together_give_one_integral():
    found = spn.formula(fork_and_join("General(F)", "General(G)", "General(H)"))
    [integral] = found["idle_share"].atoms(sp.Integral)
    [(t, *_)] = integral.limits
    assert same(integral.function, 1 - sp.prod(sp.Function(name)(t) for name in "FGH"))


def test_cold_standby():
    """Gnedenko's F_mean (1 + 1/p). With the rates 1 and 2, a life ends before a repair with p = 7/27."""
    mttf = with_erlangs(spn.formula(cold_standby())["mttf"], F=1, G=2)
    [integral] = mttf.atoms(sp.Integral)
    [(t, low, high)] = integral.limits
    value = mpmath.quad(sp.lambdify(t, integral.function, "mpmath"), [float(low), float(high)])
    assert float(mttf.xreplace({integral: sp.Float(value)})) == pytest.approx(2 * (1 + 27 / 7), rel=1e-12)


def test_a_general_life_under_a_proof_test():
    transitions = {
        "fail": ("General(G)", "up", "down", {"resample_on": "test"}),
        "test": ("Det(T)", [], [], {"update": {"up": 1, "down": 0}}),
    }
    found = spn.formula(net_of({"up": 1, "down": 0}, transitions, {"pfd": "P(down == 1)"}, {"T": 1}))
    assert at(with_erlangs(found["pfd"], G=1), T=1) == pytest.approx(float(3 / sp.E - 1), rel=1e-12)


def test_general_steps_under_a_timeout():
    """Together they are an Erlang law of four stages."""
    found = spn.formula(under_a_timeout(["General(F)", "General(G)"], "Det(3)"), measures="idle_share")
    busy = sum(sp.lowergamma(k + 1, 3) / sp.factorial(k) for k in range(4))
    assert float(with_erlangs(found["idle_share"], F=1, G=1).evalf()) == pytest.approx(float(1 / (1 + busy)), rel=1e-12)


def test_delays_of_zero():
    """E(W1 − W0)⁺ = 7/32 in a cycle of 23/32."""
    net = cycle_of("Mixture((0.5, Det(0)), (0.5, Uniform(0, 2)))", "Mixture((0.25, Det(0)), (0.75, Uniform(0, 1)))")
    assert spn.formula(net)["waiting"] == sp.Rational(7, 23)


def test_kernels():
    found = spn.kernels(fork_and_join("Uniform(0, 1)", "Uniform(0, 1)"))
    s = found.s
    assert same(found.K[1, 0], 2 * (1 - sp.exp(-s) * (1 + s)) / s**2)
    assert list(found.alpha[1, :]) == [0, sp.Rational(1, 3), sp.Rational(1, 6), sp.Rational(1, 6)]


def test_a_net_that_ends_has_its_curve_for_any_laws():
    transitions = {"left": ("General(F)", "a", "done"), "right": ("General(G)", "b", "done")}
    found = spn.transient_formula(net_of({"a": 1, "b": 1, "done": 0}, transitions, {"both": "Reached(done == 2)"}))
    t = found.variable
    assert same(found["both"], sp.Function("F")(t) * sp.Function("G")(t))


def test_the_steps_describe_the_tree():
    text = str(spn.formula(model("fork_join_exact")).steps)
    assert "state classes" in text and "480/673" in text


def test_a_loop_has_no_formula():
    with pytest.raises(spn.UnsolvableError, match="no bound was found on the firings"):
        spn.formula(model("producers"), budget=5e7)


def test_a_series():
    """The longer task takes 13/12 on average."""
    found = spn.formula(fork_and_join("Uniform(0, 1)", "Uniform(0, 2)"), series="lam", terms=2)
    assert same(found["idle_share"], 1 - 13 * found.symbols["lam"] / 12)
