"""What the user sees of the shortest form."""

import pickle
import random
import re

import pytest
import sympy as sp

import symspn as spn
from symspn.calculus.field import Field
from symspn.calculus.tidy import Tidy
from symspn.printing import text
from symspn.printing.abbreviate import abbreviated
from symspn.symbolic import elimination
from symspn.symbolic.as_done import AsDone
from symspn.symbolic.elimination import TIME, Visit
from tests.forms import are_equal, ball, with_erlang_laws

lam, mu, d = sp.symbols("lam mu d", positive=True)


def queue(arrival="Exp(lam)", service="Exp(mu)", size=10):
    net = spn.Net()
    net.parameter("lam", 0.5)
    net.parameter("mu", 1)
    net.place("q")
    net.transition("arrive", arrival, update={"q": f"min(q + 1, {size})"})
    net.transition("serve", service, input="q")
    net.measure("full", f"P(q == {size})")
    return net


def test_a_folded_sum_states_its_pole_and_is_evaluated_there():
    formula = spn.formula(queue())
    assert [text.plain(condition) for condition in formula.conditions] in (["mu != lam"], ["lam != mu"])
    exported = {}
    exec(formula.python(), exported)
    assert [formula.evaluate({"lam": 1})["full"], exported["full"](lam=1)] == pytest.approx([1 / 11] * 2, rel=1e-14)


def test_a_sum_is_not_folded_where_the_defaults_are_its_pole():
    formula = spn.formula(queue(service="Exp(mu/2)"))
    assert not formula.conditions and formula["full"].subs({lam: 1, mu: 2}) == sp.Rational(1, 11)


def test_sensitivity_is_exact_at_the_pole_of_a_folded_sum():
    found = spn.sensitivity(queue(), values={"lam": 1}, parameters="lam")
    # The derivative of ρ^K / Σ ρ^k at 1 is K / (2(K + 1)).
    assert found.how == "exact" and found["full"]["lam"] == pytest.approx(10 / 22, rel=1e-14)


def test_sensitivity_shows_short_forms():
    found = spn.sensitivity(queue(), parameters="lam")
    shown = pickle.loads(pickle.dumps(found)).formulas["full"]["lam"]
    assert are_equal(shown, (lam**10 * (1 - lam) / (1 - lam**11)).diff(lam)) and sp.count_ops(shown) < 25


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["mu", "2"])
def test_no_subs_is_shown(rate):
    net = queue("General(G)", f"Exp({rate}*min(q, 2))", size=3)
    formula = spn.formula(net)
    assert "Subs" not in str(formula)
    mean = -with_erlang_laws(sp.Function("G_star")(d)).diff(d).subs(d, 0)
    numbers = spn.steady_state(net, values={"G": f"Erlang(2, {2 / mean})"}, method="embedded")
    assert float(ball(formula["full"], {"G_mean": mean, "mu": 1})) == pytest.approx(numbers["full"], rel=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_the_elimination_as_done_gives_what_the_polynomials_give(seed):
    rng = random.Random(seed)
    field = Field()
    weights = [field(x) for x in (lam, mu, lam / (lam + mu), 2 * d, sp.exp(-lam * d), 1 + mu)]
    visits = {
        state: Visit(
            {after: rng.choice(weights) for after in ((state + 1) % 5, rng.randrange(5))},
            {TIME: rng.choice(weights), "reward": rng.choice(weights)},
        )
        for state in range(5)
    }
    chain = AsDone(visits, Tidy(field).factored)
    rate = elimination.long_run(visits, elimination.Polynomials(field))["reward"].expanded()
    stopped = visits | {4: Visit({}, {})}
    time = elimination.mean_time(stopped, {4}, elimination.Polynomials(field)).expanded()
    assert [are_equal(form, rate) for form in chain.long_run("reward")] == [True, True]
    assert [are_equal(form, time) for form in chain.mean_time({4})] == [True, True]


def test_abbreviations_are_numbered_in_order_of_use_and_keep_the_value():
    t = sp.Symbol("t", positive=True)
    area = sp.Integral(1 - sp.Function("G")(t), (t, 0, d))
    decay, error = sp.exp(-mu * d), sp.erf(d + 3)
    ratio = lam / mu
    long = (error + decay**2 * (1 + ratio * (2 + ratio**2))) / (area + ratio * error * (decay + area * (3 + ratio)))
    short, definitions = abbreviated({"x": long})
    assert re.findall(r"z\d", text.plain(short["x"]))[:2] == ["z1", "z2"]
    assert list(dict.fromkeys(re.findall(r"z\d", text.plain(short["x"])))) == ["z1", "z2", "z3"]
    assert {area, ratio} <= set(definitions.values())
    assert are_equal(short["x"].subs(list(reversed(definitions.items()))), long)


def test_nests_open_to_the_right():
    nest = 1 + lam / mu * (1 + 2 * lam / mu * (1 + (lam / mu) ** 2))
    assert text.plain(nest) == "1 + lam/mu*(1 + 2*lam/mu*(1 + (lam/mu)^2))"
    assert text.latex(nest).startswith(r"1 + \frac{\lambda}{\mu} \left(1 + \frac{2 \lambda}{\mu} \left(")
