"""Series of expressions, against mpmath's values at a small point."""

import pytest
import sympy as sp

from symspn.calculus.expansion import Expansion, Limit
from symspn.calculus.field import Field
from symspn.calculus.series import EXACT, NoSeriesError, TooFewTermsError

x = sp.Symbol("x", positive=True)
t = sp.Dummy("t", positive=True)
HALF = sp.S.Half
LIMIT = Limit({x: sp.S.Zero})


class Numbers:
    def sign(self, value):
        return int(sp.sign(value))

    def vanishes(self, value):
        return sp.expand(value) == 0


def series(expression, width=6):
    return Expansion(Field(), width, LIMIT, Numbers())(expression).cleaned()


@pytest.mark.parametrize(
    "expression",
    [
        (1 - sp.exp(-x)) / x - 1 / (1 + x),
        sp.sqrt(x + x**2) / (2 - x),
        sp.log(x + x**2),
        x**x,
        1 / (1 - sp.exp(-1 / x)),
        sp.exp(-1 / (x + x**2)),
        sp.erfc(1 / x),
        sp.erf(1 + x),
        sp.uppergamma(-5 * HALF, x),
        sp.uppergamma(sp.Rational(1, 3), 2 / x),
        sp.lowergamma(sp.Rational(1, 3), x**3),
        sp.expint(3, x),
        sp.Ei(-x),
        sp.Max(x, x**2) / (1 - x),
        sp.Integral(sp.exp(-(t**3) - t), (t, 0, x)),
    ],
    ids=str,
)
def test_two_terms_leave_the_third(expression):
    *first, last = (c.expanded() * LIMIT.size(order) for order, c in series(expression).terms[:3])
    point = {x: sp.Rational(1, 50)}
    left = (expression - sum(first)).subs(point).evalf(20, maxn=400)
    assert float(left / last.subs(point)) == pytest.approx(1, abs=0.3)


def test_a_quotient_that_ends_is_exact():
    found = series((1 - sp.exp(-3 / x)) / (1 - sp.exp(-1 / x)))
    assert found.rest == EXACT
    assert [LIMIT.size(order) for order, _ in found.terms] == [1, sp.exp(-1 / x), sp.exp(-2 / x)]


def test_a_cancelled_divisor_asks_for_more_terms():
    expression = 1 / (sp.exp(x) - 1 - x - x**2 / 2)
    with pytest.raises(TooFewTermsError):
        series(expression, width=2)
    assert series(expression).terms[0][0] == -3


@pytest.mark.parametrize(
    "expression", [sp.sin(1 / x), sp.gamma(1 / x), sp.Integral(sp.exp(-t / x) / (1 + t), (t, 0, 1))]
)
def test_what_the_table_lacks_is_refused(expression):
    with pytest.raises(NoSeriesError):
        series(expression)
