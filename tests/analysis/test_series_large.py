"""`series=` on nets whose marking graph is left unexplored, and on those where that would be wrong.

Unit i fails at the rate i·λ. With one repairer at the rate μ, each order of k failures has the weight Π(iλ/μ).
"""

import itertools
import math
import random

import pytest
import sympy as sp

import symspn as spn
from symspn.analysis.series import solver
from symspn.statespace import way_back

lam, mu, G_mean, G_m2 = sp.symbols("lam mu G_mean G_m2", positive=True)


def orders(units, count):
    return math.factorial(count) * sum(map(math.prod, itertools.combinations(range(1, units + 1), count)))


def total(units):
    return " + ".join(f"d{i}" for i in range(1, units + 1))


def crew(units, repair=lambda _: "Exp(mu)", is_shared=True):
    net = spn.Net()
    for i in range(1, units + 1):
        net.place(f"d{i}", 0)
        net.transition(f"fail{i}", f"Exp({i}*lam)", output=f"d{i}", inhibit=f"d{i}")
        net.transition(f"mend{i}", repair(i), input=f"d{i}", inhibit=[f"d{j}" for j in range(1, i) if is_shared])
    net.measure("two", f"P({total(units)} >= 2)")
    net.measure("mttf", f"MeanTimeTo({total(units)} >= 2)")
    return net


def with_trap(units, depth, back=None):
    """With so many units down, a race with the repair may set `far`."""
    net = crew(units)
    net.place("far", 0)
    net.transition("go", "Exp(mu)", output="far", inhibit="far", guard=f"{total(units)} >= {depth}")
    if back:
        net.transition("back", back, input="far")
    return net


@pytest.fixture
def by_structure(monkeypatch):
    """A small net is treated as one whose graph is out of reach."""
    for module, name in [(solver, "_SMALL_NET"), (solver, "_MOST_WHOLE"), (way_back, "_FEW_MARKINGS")]:
        monkeypatch.setattr(module, name, 1)
    monkeypatch.setattr(way_back, "_MOST_MARKINGS", 1)


@pytest.mark.slow
def test_a_billion_markings():
    result = spn.formula(crew(30), series="lam", budget=1e8, measures="mttf")
    assert result["mttf"] == mu / (orders(30, 2) * lam**2)
    result = spn.formula(crew(30), series="lam", measures="X(mend2)")
    assert dict(result) == {"X(mend2)": 2 * lam}
    assert not result.conditions


def test_any_repair_law(by_structure):
    """A second failure that waits sees the remaining repair, and one that preempts has a whole one."""
    result = spn.formula(crew(5, lambda _: "General(G)"), series="lam")
    assert sp.expand(result["two"] - orders(5, 2) * lam**2 * (G_m2 / 2 + G_mean**2) / 2) == 0
    assert result["mttf"] == 1 / (orders(5, 2) * lam**2 * G_mean)
    assert str(result.conditions) == "(G_m3 < oo,)"


def test_independent_units_with_constant_repairs():
    result = spn.formula(crew(8, lambda _: "Det(1/mu)", is_shared=False), series="lam", measures="two")
    assert result["two"] == orders(8, 2) * lam**2 / (2 * mu**2)


def test_a_slow_repair(by_structure):
    """The last unit is down for 5/6 of the time, and then one more failure is enough."""
    result = spn.formula(crew(5, lambda i: "Exp(lam)" if i == 5 else "Exp(mu)"), series="lam", measures="two")
    assert result["two"] == sp.Rational(5, 6) * orders(4, 1) * lam / mu


def test_a_slow_way_back_raises_the_weight_of_a_far_marking(by_structure):
    result = spn.formula(with_trap(4, 4, "Exp(lam^3)"), series="lam", measures="P(far == 1)")
    assert dict(result) == {"P(far == 1)": orders(4, 4) * lam / (2 * mu**3)}
    assert not result.conditions


def test_an_absorbing_failure_far_out(by_structure):
    result = spn.formula(with_trap(4, 4), series="lam", measures=["P(far == 1)", "P(far == 0)"])
    assert list(result.values()) == [1, 0]


@pytest.mark.slow
def test_an_absorbing_failure_beyond_reach_is_refused():
    with pytest.raises(spn.LimitError, match=r"\(far=1\) has no fast way back"):
        spn.formula(with_trap(19, 12), series="lam", measures="P(far == 0)", budget=1e7)


@pytest.mark.slow
def test_a_heavy_tail_is_not_taken_for_a_power(by_structure):
    """Two more failures during one repair have a weight of λ^2.5."""
    result = spn.formula(crew(4, lambda _: "Pareto(2.5, 1)"), series="lam", measures="two")
    assert result.order["two"].args[0] == lam ** sp.Rational(5, 2)


def test_a_way_back_that_is_not_proved_is_a_condition(by_structure, monkeypatch):
    monkeypatch.setattr(way_back, "_MOST_BOXES", 1)
    with pytest.warns(spn.SymspnWarning, match="way back"):
        result = spn.formula(crew(11), series="lam", measures="two")  # too large for a closed form to stand in
    assert "way back" in str(result)


def random_net(seed):
    pick = random.Random(seed).choice
    places = ["a", "b", "c"]
    net = spn.Net()
    for place in places:
        other = pick([x for x in places if x != place])
        net.place(place, 0)
        net.transition(
            f"to_{place}", pick(["Exp(lam)", "Exp(lam^2)", f"Exp(lam*(1 + {other}))"]), output=place, inhibit={place: 2}
        )
        back = pick(["Exp(1)", f"Exp(3*{place})", "Exp(lam)", f"Exp(if({other} > 1, lam, 2))"])
        net.transition(f"from_{place}", back, input=place)
    net.transition("move", pick(["Exp(1)", "Immediate"]), input={"a": 2}, output="b", inhibit={"b": 2}, guard="c > 0")
    net.measure("some", "P(a + b + c >= 2)")
    return net


@pytest.mark.parametrize("seed", range(4))
def test_random_nets_against_their_numbers(by_structure, seed):
    series = spn.formula(random_net(seed), series="lam", terms=2).evaluate({"lam": 1e-6})
    steady = spn.steady_state(random_net(seed), values={"lam": 1e-6})
    assert series["some"] == pytest.approx(steady["some"], rel=1e-9, abs=0)
