"""Every rewriting keeps the value: each is compared with the expanded ratio, at random points in ball arithmetic."""

import random

import pytest
import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.length import operations, shortest
from symspn.calculus.shortening.factors import Factor, Ring
from symspn.calculus.shortening.nested import Sum, arranged
from symspn.calculus.shortening.quantities import without_subs
from symspn.calculus.shortening.rewritings import Rewritings
from symspn.calculus.shortening.variables import as_quotient, in_other_variables
from symspn.calculus.shortening.writing import Writing
from symspn.calculus.tidy import Tidy
from symspn.printing.text import readable
from tests.forms import are_equal, with_erlang_laws

a, b, c, k = sp.symbols("a b c k", positive=True)
G, G_star = sp.Function("G"), sp.Function("G_star")
z = sp.exp(-a * c)
QUANTITIES = [a, b, c, z, sp.exp(-b * c), G_star(a), G_star(2 * a), G(c), (a / b) ** k, sp.sqrt(a)]
# One for each kind of rewriting that chance would seldom call for.
STRUCTURED = [
    b**7 / sum(a**j * b ** (7 - j) for j in range(8)),
    sum(j * a**j for j in range(9)) / sum(a**j for j in range(9)),
    1 / c + 1 / (c + a) + 2 / (c + b) ** 2 - 1 / (c + a + b),
    ((a + b) ** 5 - b**5) / a,
    1 + (1 / z - 1) * (4 + (1 / z**2 - 1) * (6 + (1 / z**3 - 1) * 4)),
    1 + (1 / G_star(a) - 1) * (3 + (1 / G_star(2 * a) - 1) * (3 + a * c * (1 / G_star(3 * a) - 1))),
    1 - 1 / (a * c + (b / (a + b)) ** k),
]


def random_formula(seed):
    rng = random.Random(seed)
    quantities = rng.sample(QUANTITIES, 3)

    def grown(size):
        if size == 1:
            return rng.choice(quantities) ** rng.choice([1, 1, 1, 2]) if rng.random() < 0.8 else sp.S(rng.randint(1, 3))
        share = rng.randint(1, size - 1)
        left, right = grown(share), grown(size - share)
        return rng.choice([left + right, left + right, left - right, left * right, left / right]) or left

    return grown(7) + 1 / (1 + quantities[0])


FORMULAS = STRUCTURED + [random_formula(seed) for seed in range(6)]


def of_polynomial(polynomial, quantities):
    return sp.Add(*(sp.Rational(str(x)) * sp.prod(map(sp.Pow, quantities, map(int, e))) for e, x in polynomial.terms()))


def of_tree(product, quantities):
    """Without the signs, the merging and the placing that `Writing` does."""

    def of_base(base):
        if isinstance(base, Sum):
            return sp.Add(*(of_tree(term, quantities) for term in base.terms))
        return of_polynomial(base.polynomial, quantities) if isinstance(base, Factor) else quantities[base.position]

    return sp.Rational(str(product.number)) * sp.prod(of_base(base) ** n for base, n in product.powers.items())


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_every_change_of_variables_and_every_rewriting(formula):
    given = as_quotient(Field()(formula))
    for other in in_other_variables(given):
        top, bottom = (of_polynomial(part, other.quantities) for part in (other.top, other.bottom))
        assert are_equal(top / bottom, formula)
    names = sp.symbols(f"x:{len(given.quantities)}")
    writing = Writing(lambda _: 0, lambda argument: argument)
    ring = Ring([writing.indeterminate(name, frozenset(), position) for position, name in enumerate(names)])
    whole = ring.factored(given.top) / ring.factored(given.bottom)
    powers = {base: power for base, power in whole.powers.items() if isinstance(base, Factor)}
    for product in (powers, *({factor: 1} for factor in powers)):
        expanded = sp.prod(of_polynomial(factor.polynomial, names) ** power for factor, power in product.items())
        forms = dict.fromkeys(of_tree(rewriting, names) for rewriting in Rewritings(ring)(product))
        assert all(are_equal(form, expanded) for form in forms)
    for factor in powers:
        collected = ring.collected(factor)
        assert are_equal(writing(arranged(collected)), of_polynomial(factor.polynomial, names))


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_the_shortest_form_has_the_value_and_is_counted_as_sympy_counts(formula):
    field = Field()
    ratio = field(formula)
    form = Tidy(field, work=300_000)(ratio, [formula])
    assert all(are_equal(form, ratio.expanded(), seed=seed) for seed in range(3))
    assert are_equal(Tidy(field).factored(ratio), formula)
    read = sp.sympify(readable(form), locals={x.name: x for x in (a, b, c, k)})
    assert are_equal(read, formula) and abs(operations(form) - sp.count_ops(read)) <= 2


@pytest.mark.parametrize("work", [0, 20_000])
def test_without_work_the_terms_are_still_collected(work):
    field = Field()
    formula = sp.expand((1 + a + b + z) ** 6 + c)
    form = Tidy(field, work=work)(field(formula))
    assert are_equal(form, formula) and sp.count_ops(form) < 0.7 * sp.count_ops(formula)


@pytest.mark.parametrize("point", [2 * a, a + b, (b + 1) * a, 1 / a, sp.S(2)], ids=str)
@pytest.mark.parametrize("order", [1, 2])
def test_a_derivative_at_a_point_needs_no_subs(point, order):
    x = sp.Dummy("x")
    form = without_subs(G_star(x).diff(x, order).subs(x, point))
    assert not form.has(sp.Subs)
    stand_in = sp.Symbol("x", positive=True)
    assert are_equal(form, with_erlang_laws(G_star(stand_in)).diff(stand_in, order).subs(stand_in, point))


def test_nothing_that_may_be_zero_comes_to_divide():
    t = sp.Symbol("t", nonnegative=True)
    field = Field()
    cdf = field(a * G(c) ** 2 / (b + a) + b * G(c) ** 3 * (1 + a * G(c)))
    curve = field((1 - sp.exp(-a * t)) ** 2 * (a * t**3 + b * t**2 * c + c) / (a + b))
    assert Tidy(field)(cdf).subs(G(c), 0) == 0 and Tidy(field)(curve).subs(t, 0) == 0


def test_the_shortest_of_several():
    assert shortest([a * c + b * c, c * (a + b)]) == c * (a + b)
    assert shortest([c * (1 / c + a), 1 + a * c]) == 1 + a * c
