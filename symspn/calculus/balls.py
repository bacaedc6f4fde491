"""Numbers from SymPy expressions, in ball arithmetic: each comes with a radius that covers its error.

Closed forms cancel badly (M/D/1/40 loses every digit of a float), so callers raise the precision until
the ball is small. Nothing is compiled from text.
"""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache, partial, reduce
from typing import TypeVar

import sympy as sp
from flint import acb, acb_poly, arb, ctx

from symspn.allowance import OutOfTimeError, afford
from symspn.calculus.analytic import enclosure
from symspn.calculus.field import Polynomial, Ratio
from symspn.calculus.peaks import Peaks, cuts
from symspn.calculus.quadrature import Tail, quadrature
from symspn.calculus.renewal import Renewal, RenewalFunction, edges_of
from symspn.calculus.special import Held
from symspn.calculus.unit_root import UnitRoot, unit_root
from symspn.errors import LimitError, ModelError, shorten

Key = TypeVar("Key")

FIRST_PRECISION = 128  # bits: a float's 53, and as many again to lose
# Limits on work, in bits.
_LAST_PRECISION = 2**15
MODEST_PRECISION = 2**11
_LAST_WITH_QUADRATURE = 2**9
# A little more than a float holds: 53 bits, and nothing below 2^−1074.
_SHARP_BITS = 56
_UNDERFLOW = -1080
_CLOSE_BITS = 36  # a little more than the default tolerance asks of a value that rests on floats
_CDF_ERROR = 1e-19  # well below the rounding of a float beside 1
_NAN = acb("nan")

FUNCTIONS: dict[type, Callable[..., acb]] = {
    sp.Add: lambda *terms: sum(terms[1:], terms[0]),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.exp: acb.exp,
    sp.log: acb.log,
    sp.sin: acb.sin,
    sp.cos: acb.cos,
    sp.erf: acb.erf,
    sp.erfc: acb.erfc,
    sp.erfi: acb.erfi,
    sp.Ei: acb.ei,
    sp.gamma: acb.gamma,
    sp.polygamma: lambda a, x: x.polygamma(a),
    sp.lowergamma: lambda a, x: x.gamma_lower(a),
    sp.uppergamma: lambda a, x: x.gamma_upper(a),
    sp.expint: lambda a, x: x.expint(a),
    sp.LambertW: lambda x, branch=0: x.lambertw(int(acb(branch).real.unique_fmpz())),
    sp.Abs: lambda x: acb(abs(x)),
    sp.re: lambda x: acb(x.real),
    sp.sign: lambda x: acb(x.real.sgn()),
    sp.floor: lambda x: acb(x.real.floor()),
    sp.ceiling: lambda x: acb(x.real.ceil()),
    sp.Mod: lambda x, y: x - y * (x / y).real.floor(),
    sp.Heaviside: lambda x, _: acb(x.real.sgn() + 1) / 2,
    sp.Min: lambda *xs: acb(reduce(arb.min, (x.real for x in xs))),
    sp.Max: lambda *xs: acb(reduce(arb.max, (x.real for x in xs))),
    Held: lambda x: x,
}
_CONSTANTS: dict[sp.Basic, Callable[[], acb]] = {
    sp.pi: acb.pi,
    sp.E: lambda: acb(1).exp(),
    sp.I: lambda: acb(0, 1),
    sp.EulerGamma: lambda: acb(arb.const_euler()),
    sp.nan: lambda: _NAN,
    sp.zoo: lambda: _NAN,
    sp.oo: lambda: acb(arb.pos_inf()),
    -sp.oo: lambda: acb(arb.neg_inf()),
}
_COMPARISONS: dict[str, Callable[[arb, arb], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class Evaluator:
    """The values of expressions at one point, as complex balls at the current precision. Each part is computed once.

    `landmarks` are the points around which the integrands have their mass. A ball is rigorous unless
    `used_quadrature` is set: the error of an integral is an estimate. With `used_floats`, as for a renewal
    function, no precision makes it sharp.
    """

    def __init__(self, point: Mapping[sp.Basic, sp.Expr | acb], landmarks: Iterable[sp.Expr] = ()) -> None:
        self._landmarks = tuple(landmarks)
        self._known: dict[sp.Basic, acb] = {}
        self._marks: list[arb] | None = None
        self._tails: dict[sp.Basic, Tail] = {}
        self.used_quadrature = False
        self.used_floats = False
        for symbol, value in point.items():
            self.give(symbol, value)

    def give(self, symbol: sp.Basic, value: sp.Expr | acb) -> None:
        self._known[symbol] = value if isinstance(value, acb) else self(value)

    def __call__(self, expression: sp.Basic) -> acb:
        value = self._known.get(expression)
        if value is None:
            value = self._known[expression] = self._compute(expression)
        return value

    def real(self, expression: sp.Basic) -> arb:
        return self(expression).real

    def ratio(self, ratio: Ratio) -> arb:
        return self.complex_ratio(ratio).real

    def complex_ratio(self, ratio: Ratio) -> acb:
        top, bottom = (self.polynomial(part, ratio.field.generators) for part in ratio.parts)
        return top / bottom

    def holds(self, condition: sp.Basic) -> bool | None:
        """Whether the condition is true; None where the balls are too wide to tell."""
        if condition in (sp.true, sp.false):
            return bool(condition)
        if condition.is_Relational:
            left, right = self.real(condition.lhs), self.real(condition.rhs)
            if _COMPARISONS[condition.rel_op](left, right):
                return True
            return False if _COMPARISONS[condition.negated.rel_op](left, right) else None
        parts = [self.holds(part) for part in condition.args]
        if isinstance(condition, sp.Not):
            return None if parts[0] is None else not parts[0]
        decisive = isinstance(condition, sp.Or)
        if decisive in parts:
            return decisive
        return None if None in parts else not decisive

    def function(self, expression: sp.Expr, variable: sp.Symbol) -> Callable[[arb | acb], acb]:
        """The expression as a function of one variable. What does not depend on it is computed once."""
        fixed = {part: self(part) for part in _parts_free_of(expression, variable)}
        fixed |= {symbol: value for symbol, value in self._known.items() if symbol.is_Symbol}
        inner = Evaluator({}, self._landmarks if expression.has(Renewal, UnitRoot) else ())
        if integrals := expression.atoms(sp.Integral):
            inner._marks = self.marks()
            inner._tails = {part: tail for part in integrals if (tail := self._tail(part, variable))}

        def at(x: arb | acb) -> acb:
            inner._known = {**fixed, variable: acb(x)}
            value = inner(expression)
            self.used_quadrature |= inner.used_quadrature
            self.used_floats |= inner.used_floats
            return value

        return at

    def marks(self) -> list[arb]:
        """The landmarks at this point. One that holds `Peaks` stands for as many as the density needs here."""
        if self._marks is None:
            plain = [self.real(mark) for mark in self._landmarks if not mark.has(Peaks)]
            found = [self._at_peaks(mark) for mark in self._landmarks if mark.has(Peaks)]
            self._marks = [*plain, *(x for some in found for x in some)]
        return self._marks

    def polynomial(self, polynomial: Polynomial, generators: list[sp.Expr]) -> acb:
        afford()
        total = acb(0)
        for powers, coefficient in polynomial.terms():
            term = acb(coefficient)
            for quantity, power in zip(generators, powers, strict=False):
                if power:
                    term *= self(quantity) ** int(power)
            total += term
        return total

    def _compute(self, expression: sp.Basic) -> acb:
        function = FUNCTIONS.get(type(expression))
        if function is not None:
            return function(*map(self, expression.args))
        if expression.is_Rational:
            return acb(expression.p) / expression.q
        if expression.is_Pow:
            base, power = expression.args
            return self(base) ** (int(power) if power.is_Integer else self(power))
        if expression.is_Float:
            return self(sp.Rational(expression))
        if expression in _CONSTANTS:
            return _CONSTANTS[expression]()
        if isinstance(expression, sp.Integral):
            return self._integral(expression)
        if isinstance(expression, Renewal) and expression.order < 2:
            return self._renewal(expression)
        if isinstance(expression, UnitRoot):
            equation = self.function(expression.args[0].expr, *expression.args[0].variables)
            return acb(unit_root(lambda x: equation(x).real))
        if isinstance(expression, sp.RootSum):
            return self._root_sum(expression)
        if isinstance(expression, Peaks):  # where one number must do for them all, it is the end of their range
            _, low, high, *_ = expression.args
            return self(low if high is sp.oo else high)
        if isinstance(expression, sp.Piecewise):
            return self._piecewise(expression.args)
        raise ModelError(f"'{shorten(expression)}' has no numeric value")

    def _piecewise(self, cases: tuple[sp.Basic, ...]) -> acb:
        """Where a condition cannot be decided, the ball covers both cases."""
        if not cases:
            return _NAN
        value, condition = cases[0].args
        holds = self.holds(condition)
        if holds is None:
            return self(value).union(self._piecewise(cases[1:]))
        return self(value) if holds else self._piecewise(cases[1:])

    def _integral(self, integral: sp.Integral) -> acb:
        self.used_quadrature = True
        *inner, (variable, low, high) = integral.limits
        if integral in self._tails:
            return self._tails[integral](self.real(low))
        integrand = sp.Integral(integral.function, *inner) if inner else integral.function
        marks = self.marks()
        end = None if high is sp.oo else self.real(high)
        return _directed(self.function(integrand, variable), self.real(low), end=end, marks=marks)

    def _renewal(self, renewal: Renewal) -> acb:
        """It has no value where the equation is too rough, or a parameter is not a sharp real number."""
        self.used_quadrature = self.used_floats = True
        law, time, *_ = renewal.args
        landmarks = self._landmarks if law.has(sp.Integral) else ()
        symbols = sorted(sp.Tuple(law, *landmarks).free_symbols, key=str)
        values = [self(x) for x in [*symbols, time]]
        if not all(x.imag.is_zero() and is_sharp(x.real) for x in values):
            return _NAN
        *parameters, end = (x.real for x in values)
        point = tuple((symbol, x.mid().str(25, radius=False)) for symbol, x in zip(symbols, parameters, strict=True))
        try:
            return acb(arb(*_renewal_function(law, point, landmarks, threading.get_ident())(float(end), renewal.order)))
        except OutOfTimeError:
            raise
        except LimitError:
            return _NAN

    def _tail(self, integral: sp.Integral, variable: sp.Symbol) -> Tail | None:
        """For an integral of an elementary function, of which only the lower limit depends on the variable."""
        (bound, low, high), *others = integral.limits
        moving = sp.Tuple(integral.function, high).free_symbols - {bound, *self._known}
        if others or moving or not low.has(variable) or sp.Tuple(integral.function, high).has(variable):
            return None
        if (integrand := enclosure(integral.function, bound, self)) is None:
            return None
        end = None if high is sp.oo else self.real(high)
        return Tail(integrand, partial(_directed, self.function(integral.function, bound), marks=self.marks()), end)

    def _at_peaks(self, mark: sp.Expr) -> list[arb]:
        [peaks] = mark.atoms(Peaks)
        place = sp.Dummy("x")
        moved = self.function(mark.xreplace({peaks: place}), place)
        return [moved(cut).real for cut in cuts(peaks, self)]

    def _root_sum(self, root_sum: sp.RootSum) -> acb:
        polynomial = acb_poly([self(coefficient) for coefficient in reversed(root_sum.poly.all_coeffs())])
        try:
            roots = polynomial.roots(tol=arb(2) ** -(3 * ctx.prec // 4), maxprec=4 * ctx.prec)
        except ValueError:  # the roots cannot be told apart at this precision
            return _NAN
        summand = self.function(root_sum.fun.expr, root_sum.fun.variables[0])
        return sum((summand(root) for root in roots), acb(0))


@lru_cache(maxsize=32)
def _renewal_function(
    law: sp.Lambda, point: tuple[tuple[sp.Symbol, str], ...], landmarks: tuple[sp.Expr, ...], thread: int
) -> RenewalFunction:
    """One solution serves all times. It grows as it is used, so each thread has its own."""

    @cache
    def evaluator(precision: int) -> Evaluator:
        return Evaluator({symbol: acb(arb(digits).mid()) for symbol, digits in point}, landmarks)

    compiled = cache(lambda precision: evaluator(precision).function(law.expr, law.variables[0]))

    def cdf(age: float) -> float:
        for precision in (FIRST_PRECISION, 4 * FIRST_PRECISION, MODEST_PRECISION):
            with ctx.workprec(precision):
                ball = compiled(precision)(arb(age)).real
            if ball.is_finite() and ball.rad() < _CDF_ERROR:
                return float(ball)
        raise LimitError("its cdf has no value")

    with ctx.workprec(FIRST_PRECISION):
        return RenewalFunction(cdf, [float(evaluator(FIRST_PRECISION).real(edge)) for edge in edges_of(law)])


def _directed(integrand: Callable[[arb], acb], start: arb, end: arb | None, marks: list[arb]) -> acb:
    if end is not None and end < start:
        return -quadrature(integrand, end, start, marks)
    return quadrature(integrand, start, end, marks)


def _parts_free_of(expression: sp.Basic, variable: sp.Symbol) -> Iterator[sp.Basic]:
    if isinstance(expression, sp.Expr) and variable not in expression.free_symbols:
        yield expression
    elif not isinstance(expression, sp.Integral | sp.RootSum | UnitRoot):
        for argument in expression.args[1:] if isinstance(expression, Renewal) else expression.args:
            yield from _parts_free_of(argument, variable)


def with_rising_precision(
    compute: Callable[[Evaluator], dict[Key, arb]],
    point: Mapping[sp.Basic, sp.Expr | acb] | None = None,
    landmarks: Iterable[sp.Expr] = (),
    last_precision: int = _LAST_PRECISION,
) -> dict[Key, arb]:
    """Repeat a computation at doubled precision until each ball pins down a float, or no more can be done."""
    precision = FIRST_PRECISION
    while True:
        with ctx.workprec(precision):
            evaluator = Evaluator(point or {}, landmarks)
            balls = compute(evaluator)
        precision *= 2
        limit = min(last_precision, _LAST_WITH_QUADRATURE) if evaluator.used_quadrature else last_precision
        if evaluator.used_floats:
            limit = 0 if all(map(is_close, balls.values())) else 2 * FIRST_PRECISION
        if precision > limit or all(map(is_sharp, balls.values())):
            return balls
        afford()


def is_sharp(ball: arb) -> bool:
    """Whether the ball pins down a float."""
    return ball.is_finite() and (ball.rel_accuracy_bits() >= _SHARP_BITS or ball.rad() < arb(2) ** _UNDERFLOW)


def is_close(ball: arb) -> bool:
    """Whether the ball is as small as a value that rests on floats need be."""
    return is_sharp(ball) or (ball.is_finite() and ball.rel_accuracy_bits() >= _CLOSE_BITS)


def ball_of(
    expression: sp.Expr, point: Mapping[sp.Basic, sp.Expr] | None = None, landmarks: Iterable[sp.Expr] = ()
) -> arb:
    """The real part of an expression at a point, sharp if a modest precision can make it so."""
    return with_rising_precision(
        lambda evaluate: {0: evaluate.real(expression)}, point, landmarks, last_precision=MODEST_PRECISION
    )[0]


def to_float(ball: arb) -> tuple[float, float]:
    """The nearest float and a bound on its distance from the true value."""
    if not ball.is_finite():
        return math.nan, math.inf
    value = 0.0 if ball.contains(0) else float(ball.mid())
    if math.isinf(value):
        return value, math.inf
    with ctx.workprec(FIRST_PRECISION):
        distance = (ball - value).abs_upper()
    return value, 0.0 if distance.is_zero() else math.nextafter(float(distance), math.inf)
