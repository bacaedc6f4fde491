"""Fluid nets, against Anick, Mitra and Sondhi's solution and against simulation."""

import math

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from scipy import special

import symspn as spn
from tests.helpers import agrees, at, command, from_text, model, model_text, net_of, same

BOUNDED = {"initial = 0": "initial = 0\nbound = 3"}


def sources(count, drain, rise=0.5):
    net = net_of(
        {"on": 0, "off": count}, {"start": (f"Exp({rise}*off)", "off", "on"), "stop": ("Exp(on)", "on", "off")}
    )
    net.fluid("level", flow=f"on - {drain}")
    return net


def overflow(count, drain, rise, x):
    """P(level > x), from their explicit eigenvalues and coefficients."""
    with mp.workdps(60):
        n, c, lam = count, mp.mpf(drain), mp.mpf(rise)
        roots = []
        for k in range(n // 2 + 1):
            h = mp.mpf(n) / 2 - k
            quadratic = [
                h**2 - (n / 2 - c) ** 2,
                2 * (1 - lam) * h**2 - n * (1 + lam) * (n / 2 - c),
                -((1 + lam) ** 2) * (n**2 / 4 - h**2),
            ]
            spread = mp.sqrt(quadratic[1] ** 2 - 4 * quadratic[0] * quadratic[2]) if h else 0
            roots += [
                z for z in {(-quadratic[1] + sign * spread) / (2 * quadratic[0]) for sign in (1, -1)} if z < -1e-40
            ]
        # At level 0 no marking with a rising level has mass; that fixes the coefficients of the generating function.
        total = 0
        for z in roots:
            spread = mp.sqrt((z + 1 - lam) ** 2 + 4 * lam)
            r1, r2 = ((-(z + 1 - lam) + sign * spread) / (2 * lam) for sign in (1, -1))
            k = mp.nint((z * c - n * lam + n * lam * r1) / (lam * (r1 - r2)))
            total += (
                (1 - r1) ** k * (1 - r2) ** (n - k) * mp.exp(z * x) * mp.fprod(w / (w - z) for w in roots if w != z)
            )
        return float(total * (lam / (1 + lam)) ** n)


@pytest.mark.parametrize(("count", "drain", "x"), [(1, 0.5, 2), (7, 3.3, 1), (200, 75.5, 90)])
def test_many_sources(count, drain, x):
    found, expected = (
        spn.steady_state(sources(count, drain), measures={"tail": f"P(level > {x})"}),
        overflow(count, drain, 0.5, x),
    )
    agrees(found, "tail", expected, slack=1e-16 * expected)
    assert found.error["tail"] < 1e-9 * expected
    assert count < 200 or expected < 1e-12


def test_the_closed_form_and_its_condition():
    found = spn.formula(model("fluid_buffer"), measures=["above_two", "P(level == 0)"])
    a, b, peak, drain = (found.symbols[name] for name in ("a", "b", "peak", "drain"))
    load = a * peak / (drain * (a + b))
    assert same(found["P(level == 0)"], 1 - load)
    assert same(found["above_two"], load * sp.exp(2 * (a / drain - b / (peak - drain))))
    assert any(same(condition.gts - condition.lts, drain * (a + b) - a * peak) for condition in found.conditions)


def test_a_bounded_buffer():
    """With unit flows the two densities are equal, c·e^(−x), and the masses follow from the flux at each end."""
    measures = ["P(level == 0)", "P(level == 3)", "E(level^2)", "P(level <= 1 and on == 1)", "E(max(level - 2, 0))"]
    e = math.exp(-3)
    c = 1 / (1 + e / 2 + 2 * (1 - e))
    expected = [c, c * e / 2, c * (4 - 34 * e + 4.5 * e), c * -math.expm1(-1), c * (2 * math.exp(-2) - 3.5 * e)]
    net = model("fluid_buffer", BOUNDED)
    found, formula = spn.steady_state(net, measures=measures), spn.formula(net, measures=measures).evaluate()
    for name, value in zip(measures, expected, strict=True):
        agrees(found, name, value)
        assert formula[name] == pytest.approx(value, rel=1e-13)
    assert found.probabilities[1, 0] == pytest.approx(1 / 3)


def test_a_closed_form_with_square_roots():
    net, measures = sources(3, 1.5), ["P(level > 1)", "E(level)"]
    formula, numbers = spn.formula(net, measures=measures), spn.steady_state(net, measures=measures)
    assert at(formula["P(level > 1)"]) == pytest.approx(overflow(3, 1.5, 0.5, 1), rel=1e-13)
    agrees(numbers, "E(level)", at(formula["E(level)"]))


CONTROLLED = """
[places]
pump = 1
demand = 0
[fluid.tank]
initial = 1
bound = 5
flow = "if(tank > 3, 1, 2)*pump - 1*demand - if(tank > 2, 0.5, 0)*demand"
[transitions]
more = { output = "demand", inhibit = { demand = 2 }, delay = "Exp(if(tank < 1, 0.5, 1))" }
less = { input = "demand", delay = "Exp(1)" }
halt = { input = "pump", guard = "tank >= 4", delay = "Immediate" }
resume = { output = "pump", inhibit = "pump", guard = "tank < 2", delay = "Exp(3)" }
[measures]
mean = "E(tank)"
dry = "P(tank == 0)"
held = "P(tank == 3)"
halts = "X(halt)"
first = "MeanTimeTo(tank == 4)"
"""


def near(simulated, exact):
    for name in exact:
        assert (np.abs(simulated[name] - exact[name]) <= 2 * simulated.error[name] + exact.error[name]).all(), name


@pytest.mark.slow
def test_thresholds_agree_with_simulation(monkeypatch):
    monkeypatch.setattr("symspn.methods.simulation.method.Effort.SOME", 2e6)
    net = from_text(CONTROLLED)
    exact = spn.steady_state(net)
    assert exact.method == "fluid"
    assert min(exact.values()) > 0.001
    near(spn.steady_state(net, method="simulation"), exact)
    keys = {"measures": ["mean", "Total(mean)", "Reached(tank == 4)", "E(tank^2*pump)"], "tolerance": 1e-3}
    near(
        spn.transient(net, [0, 3.3], method="simulation", **keys | {"tolerance": 1e-2}),
        spn.transient(net, [0, 3.3], **keys),
    )


def test_the_transient_of_a_level_that_only_rises():
    """The level is the time spent on, whose law is a Poisson mixture."""
    net, n = model("fluid_buffer"), np.arange(1, 60)
    found = spn.transient(
        net, [0, 1, 3], values={"peak": 1, "drain": 0}, measures=["mean_level", "P(level == 0)", "above_two"]
    )
    t = found.times
    agrees(found, "mean_level", t / 3 + np.expm1(-3 * t) / 9, tolerance=1e-6)
    agrees(found, "P(level == 0)", np.exp(-t), tolerance=1e-6)
    agrees(
        found,
        "above_two",
        [0, 0, (np.exp(-4) * 4.0 ** (n - 1) / special.gamma(n)) @ special.gammainc(n, 1)],
        tolerance=1e-6,
    )


def test_a_level_that_comes_to_rest():
    net = net_of({"on": 1}, {"stop": ("Exp(2)", "on", ())})
    net.fluid("level", 1, flow="3*on")
    found = spn.steady_state(net, measures=["E(level)", "P(level > 4)", "MeanTimeTo(level > 4)"])
    agrees(found, "E(level)", 2.5)
    agrees(found, "P(level > 4)", math.exp(-2))
    assert found["MeanTimeTo(level > 4)"] == math.inf


@pytest.mark.parametrize(("method", "times"), [("fluid", [0, 0.25]), ("simulation", [0, 0.5])])
def test_a_level_that_passes_a_threshold_is_on_it(method, times, monkeypatch):
    """The level is 0.5 + min(t, W), for an exponential W; it starts after an immediate firing."""
    monkeypatch.setattr("symspn.methods.simulation.method.Effort.SOME", 1e5)
    net = net_of({"ready": 1, "on": 0}, {"go": ("Immediate", "ready", "on"), "stop": ("Exp(1)", "on", ())})
    net.fluid("x", flow="on", initial=0.5, bound=2)
    found = spn.transient(net, times, measures={"start": "P(x == 0.5 and on == 1)", "low": "P(x <= 1)"}, method=method)
    assert found["start"].tolist() == [1, 0] and found["low"] == pytest.approx([1, 1], abs=1e-6)


def test_simulation_takes_several_levels_and_general_delays():
    net = net_of({"on": 1, "off": 0}, {"stop": ("Det(1)", "on", "off"), "start": ("Uniform(2, 4)", "off", "on")})
    net.fluid("first", flow="2*on - 1")
    net.fluid("second", flow="if(first > 0, 1, -4)")
    found = spn.steady_state(net, measures=["E(first)", "P(first > 0)"])
    assert found.method == "simulation"
    assert abs(found["E(first)"] - 0.25) < 2 * found.error["E(first)"]
    assert abs(found["P(first > 0)"] - 0.5) < 2 * found.error["P(first > 0)"]


def test_the_best_drain():
    best = spn.optimize(model("fluid_buffer"), minimize="mean_level + drain", over={"drain": (0.7, 1.9)})
    d = sp.Symbol("d")
    assert best.optimum["drain"] == pytest.approx(
        float(sp.nsolve((2 / (3 * d) / (2 / (2 - d) - 1 / d) + d).diff(d), 1.2)), rel=1e-8
    )


def test_a_fluid_net_is_saved(tmp_path):
    spn.save(from_text(CONTROLLED), tmp_path / "net.toml")
    assert spn.load(tmp_path / "net.toml").fluids == from_text(CONTROLLED).fluids


@pytest.mark.parametrize("name", ["steady", "formula"])
def test_a_buffer_that_grows_is_refused_with_its_drift(name):
    result = command(name, model_text("fluid_buffer", {"drain = 1": "drain = 0.5"}))
    assert result.exit_code == 3
    assert "mean drift is 0.1666666667" in result.stderr


@pytest.mark.parametrize(
    ("edits", "status", "message"),
    [
        ({'input = "on"': 'input = "level"'}, 2, "line 19: transition 'stop', input: 'level' is a fluid place"),
        ({'output = "on"': 'output = { on = "level" }'}, 2, "line 18: transition 'start', output: 'level' is a fluid"),
        ({"Exp(b)": "Det(level)"}, 2, "line 19: transition 'stop', delay"),
        ({"Exp(b)": "Exp(level)"}, 3, "only through thresholds"),
        ({"level > 2": "level > on"}, 3, "only with a constant"),
        ({"initial = 0": "initial = -1"}, 2, "line 14: fluid 'level', initial"),
        ({"initial = 0": "start = 0"}, 2, "unknown key 'start'"),
    ],
)
def test_bad_input(edits, status, message):
    result = command("steady", model_text("fluid_buffer", edits))
    assert result.exit_code == status
    assert message in result.stderr


@pytest.mark.parametrize(("on", "drift"), [("Det(2)", "0.3333333333"), ("Uniform(0, 2)", "0")])
def test_a_simulated_buffer_that_grows_is_refused_with_its_drift(on, drift):
    net = net_of({"a": 1, "b": 0}, {"stop": (on, "a", "b"), "start": ("Exp(1)", "b", "a")})
    net.fluid("x", flow="a - b")
    with pytest.raises(spn.UnsolvableError, match=f"mean drift is {drift},"):
        spn.steady_state(net, measures="E(x)")
