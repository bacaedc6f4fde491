"""Closed forms by interpolation, against exact linear algebra at a point and against product forms."""

import itertools
import random

import pytest
import sympy as sp

import symspn as spn
from symspn.calculus import interpolation
from symspn.calculus.budget import OverBudgetError
from symspn.calculus.field import Field
from symspn.symbolic import exact
from symspn.symbolic.elimination import TIME, Visit, discounted, long_run
from tests.helpers import model, net_of

a, b, d = sp.symbols("a b d", positive=True)
POINT = {a: sp.Rational(3, 7), b: sp.Rational(11, 5), d: sp.Rational(2, 13)}
PALETTES = {
    "homogeneous": [a, b, 2 * a, a + b, 1 / d],
    "one symbol": [a, sp.Integer(2), sp.Rational(1, 1000), sp.Integer(2**31 - 1)],
    "nothing but a scale": [a, 3 * a],
    "two gradings": [a * d, b * d],
    "unequal weights": [a**2, b**3],
    "ratios": [a / (a + b), sp.S.One, (a - b) ** 2, 10**30 * b],
}


@pytest.fixture
def without_polynomials(monkeypatch):
    def refuse(field):
        raise OverBudgetError("no polynomials")

    monkeypatch.setattr(exact, "Polynomials", refuse)


def random_rates(palette, seed, size=6):
    """A ring with chords."""
    chance = random.Random(seed)
    edges = [(k, (k + 1) % size) for k in range(size)] + [tuple(chance.sample(range(size), 2)) for _ in range(size)]
    return sp.SparseMatrix(size, size, {edge: chance.choice(palette) for edge in edges})


def visits_of(field, rates, states):
    """Each state is a reward too."""
    moves = [{j: field(rate) for j, rate in enumerate(row) if rate} for row in rates.tolist()]
    return {i: Visit(moves[i], {TIME: field.one, i: field.one}) for i in states}


def generator_at_point(rates):
    numbers = sp.Matrix(rates).xreplace(POINT)
    return numbers - sp.diag(*map(sum, numbers.tolist()))


def stationary(generator):
    [weights] = generator.T.nullspace()
    return weights / sum(weights)


def value(ratio):
    return ratio.expanded().xreplace(POINT)


@pytest.mark.usefixtures("without_polynomials")
@pytest.mark.parametrize("palette", PALETTES)
def test_each_elimination_against_linear_algebra(palette):
    rates = random_rates(PALETTES[palette], seed=1)
    generator = generator_at_point(rates)
    field = Field()
    shares = exact.exactly(long_run, visits_of(field, rates, range(6)), field)
    assert [value(shares[k]) for k in range(6)] == list(stationary(generator))
    sojourns = (-generator[:5, :5]).inv()[0, :]
    found = exact.exactly(discounted, visits_of(field, rates, range(5)), field)
    assert [value(found[k]) if k in found else 0 for k in range(5)] == list(sojourns)
    rates[5, :] = sp.zeros(1, 6)
    assert value(exact.exact_mean_time(visits_of(field, rates, range(6)), {5}, field)) == sum(sojourns)


@pytest.mark.usefixtures("without_polynomials")
def test_several_closed_classes():
    left, right = (random_rates([a, b, sp.S.One], seed, size=4) for seed in (2, 3))
    rates = sp.diag(0, left, right)
    rates[0, 1] = a
    rates[0, 5] = d
    field = Field()
    shares = exact.exactly(long_run, visits_of(field, rates, range(9)), field)
    share = (a / (a + d)).xreplace(POINT)
    expected = [*stationary(generator_at_point(left)) * share, *stationary(generator_at_point(right)) * (1 - share)]
    assert [value(shares[k]) for k in range(1, 9)] == expected


@pytest.mark.usefixtures("without_polynomials")
def test_a_wrong_reconstruction_is_never_given(monkeypatch):
    right = interpolation.integers_of

    def wrong(images, chance):
        terms = right(images, chance)
        return terms and [{**terms[0], (0,): terms[0].get((0,), 0) + 1}, *terms[1:]]

    monkeypatch.setattr(interpolation, "integers_of", wrong)
    field = Field()
    with pytest.raises(OverBudgetError, match="no polynomials"):
        exact.exactly(long_run, visits_of(field, random_rates([a, b], seed=1), range(6)), field)


@pytest.mark.usefixtures("without_polynomials")
def test_a_transcendental_is_one_more_indeterminate():
    """A busy period of M/D/1/2 ends with the first service that sees no arrival, so it has e^ρ services."""
    found = spn.formula(model("mdck"), values={"K": 2}, measures="empty")
    rho = found.symbols["lam"] * found.symbols["d"]
    assert sp.simplify(found["empty"] - 1 / (1 + rho * sp.exp(rho))) == 0


def test_a_product_form_costs_what_its_result_does():
    """Gordon and Newell's weights. The 56 markings swell the polynomials past the budget."""
    net = net_of(
        {f"q{k}": 5 * (k == 0) for k in range(4)},
        {f"s{k}": (f"Exp(mu{k})", f"q{k}", f"q{(k + 1) % 4}") for k in range(4)},
        {"idle": "P(q0 == 0)"},
    )
    found = spn.formula(net)
    rates = {found.symbols[f"mu{k}"]: sp.Integer(k + 2) for k in range(4)}
    markings = [counts for counts in itertools.product(range(6), repeat=4) if sum(counts) == 5]
    weights = {m: sp.prod(mu**-count for mu, count in zip(rates.values(), m, strict=True)) for m in markings}
    idle = sum(weight for marking, weight in weights.items() if marking[0] == 0)
    assert found["idle"].xreplace(rates) == idle / sum(weights.values())


@pytest.mark.slow
@pytest.mark.parametrize("values", [{"C": 6}, {"C": 10, "mu1": 2, "mu2": 3}])
@pytest.mark.usefixtures("without_polynomials")
def test_a_wide_chain_against_the_numeric_solver(values):
    found = spn.formula(model("tandem"), values=values).evaluate({"lam": 1.75})
    numbers = spn.steady_state(model("tandem"), values={"C": values["C"], "lam": 1.75}, method="embedded")
    assert found["empty"] == pytest.approx(numbers["empty"], rel=1e-11)
