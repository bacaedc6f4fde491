"""An equation P = 0 as a paper writes it, with the variables on the left and the constants on the right.

Each way to part P into A + B gives −A/B = 1. Its factors are sorted into those that vary and those that do not, and
the shortest result is kept. It is our own method.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator

import sympy as sp

from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, factorised, grouped
from symspn.calculus.positivity import Signs, sides
from symspn.calculus.tidy import Tidy

# Limits on work.
_MOST_TERMS = 150
_MOST_GROUPS = 12
_MOST_WRITTEN = 4
_TERMS_WRITTEN = 160  # over all the candidates
_LONGER = 1.25  # chosen by eye: parted sides are worth a quarter more operations
_PLAIN = 20  # chosen by eye: the operations that are read at a glance
# Chosen by eye, in operations: what it costs to divide a sum by a variable; to start with a minus or to leave a
# constant term on the left; and to have a parameter there.
_DIVIDING = 2.5
_UNTIDY = 0.7
_PARAMETER = 0.4


class Sides:
    """Writes equations in some variables. Nothing that varies is divided by unless `signs` proves that it is not 0."""

    def __init__(self, field: Field, tidy: Tidy, signs: Signs, variables: Collection[sp.Symbol]) -> None:
        self._field = field
        self._tidy = tidy
        self._signs = signs
        self._variables = set(variables)

    def __call__(self, polynomial: Polynomial, leading: Collection[sp.Expr] = ()) -> tuple[Ratio, Ratio, sp.Eq]:
        """The two sides, and the equation between them. The terms with a `leading` quantity get a plus sign."""
        field = self._field
        whole, _ = self._oriented(field.polynomial(polynomial), field.zero, leading)
        plain = sp.Eq(*sides(self._written(whole)), evaluate=False)
        if len(polynomial) > _MOST_TERMS:
            return whole, field.zero, plain
        partings = sorted(self._partings(field.lift(polynomial)), key=lambda pair: self._promise(*pair))
        scaled = [
            self._oriented(left / unit, right / unit, leading)
            for left, right in partings[: 2 * _MOST_WRITTEN]
            for unit in self._units(left, right)
        ]
        found = [self._equation(left, right) for left, right in scaled[: _TERMS_WRITTEN // len(polynomial)]]
        best = min(found, key=lambda candidate: self._length(candidate[2]), default=None)
        if best is None or sp.count_ops(best[2].args) > _LONGER * sp.count_ops(plain.args) + 2:
            return whole, field.zero, plain
        left, right, equation = best
        return left, right, sp.Eq(plainly(self._tidy, left, equation.lhs), equation.rhs, evaluate=False)

    def _equation(self, left: Ratio, right: Ratio) -> tuple[Ratio, Ratio, sp.Eq]:
        written = self._written(left)
        if written.is_Add and sides(written)[0] == 0:  # each term has a minus sign
            written = -written
            left, right = -left, -right
        return left, right, sp.Eq(written, without_minus(joined_powers(self._tidy.factored(right))), evaluate=False)

    def _oriented(self, left: Ratio, right: Ratio, leading: Collection[sp.Expr]) -> tuple[Ratio, Ratio]:
        """Both sides, or their negatives. Without a leading quantity, the right side is to read as positive."""
        field = self._field
        top, bottom = left.parts
        positions = [k for k in field.quantities(top) if field.generators[k] in leading]
        if positions:
            signs = [coefficients(field, top, positions[0])[-1].parts[0], bottom]
        else:
            signs = list(right.parts) if right else []
        is_negative = math.prod(self._tidy.factors(part)[0] for part in signs) < 0
        return (-left, -right) if is_negative else (left, right)

    def _promise(self, left: Ratio, right: Ratio) -> float:
        """A guess at the length, before anything is written."""
        divisors = (self._field.generators[k] for k in self.varying(left.parts[1]))
        return _size(left) + _size(right) + 2 * _DIVIDING * any(not isinstance(z, sp.exp) for z in divisors)

    def _length(self, equation: sp.Eq) -> float:
        powers = (power for power in equation.lhs.atoms(sp.Pow) if power.exp.is_Integer and power.exp < 0)
        has_sum = any(factor.is_Add for factor in sp.Mul.make_args(equation.lhs))
        divides = has_sum and any(power.base.free_symbols & self._variables for power in powers)
        has_constant = any(not term.free_symbols & self._variables for term in sp.Add.make_args(equation.lhs))
        minuses = sum(side.is_Mul and side.could_extract_minus_sign() for side in equation.args)
        parameters = len(equation.lhs.free_symbols - self._variables)
        blemishes = _DIVIDING * divides + _UNTIDY * (has_constant + minuses) + _PARAMETER * parameters
        return sp.count_ops(equation.args) + blemishes

    def varying(self, polynomial: Polynomial) -> list[int]:
        """The positions of its quantities that hold a variable."""
        generators = self._field.generators
        return [k for k in self._field.quantities(polynomial) if generators[k].free_symbols & self._variables]

    def _partings(self, polynomial: Polynomial) -> Iterator[tuple[Ratio, Ratio]]:
        """A has the terms with one monomial in the varying quantities, or with one power of a constant."""
        field = self._field
        varying = self.varying(polynomial)
        constants = [[k] for k in field.quantities(polynomial) if k not in varying]
        seen = set()
        for positions in [varying, *constants]:
            groups = self._groups(polynomial, positions)
            if not 2 <= len(groups) <= (_MOST_GROUPS if positions is varying else 2):
                continue
            for part in groups:
                ratio = -part / (field.polynomial(polynomial) - part)
                for candidate in (ratio, ratio**-1):
                    left = self._varying_part(candidate)
                    is_safe = self._signs(field.polynomial(left.parts[1]))
                    if is_safe and str(left.parts) not in seen:
                        seen.add(str(left.parts))
                        yield left, left / candidate

    def _groups(self, polynomial: Polynomial, positions: list[int]) -> list[Ratio]:
        """The sums of the terms that have the same powers of these quantities."""
        field = self._field
        polynomial = field.lift(polynomial)
        monomial = polynomial.context().from_dict
        return [field.polynomial(monomial({key: 1}) * rest) for key, rest in grouped(polynomial, positions).items()]

    def _varying_part(self, ratio: Ratio) -> Ratio:
        result = self._field.one
        for part, side in zip(ratio.parts, (1, -1), strict=True):
            for factor, power in self._tidy.factors(part)[1]:
                if self.varying(factor):
                    result *= self._field.polynomial(factor) ** (side * power)
        return result

    def _units(self, left: Ratio, right: Ratio) -> list[Ratio]:
        """What both sides may be divided by: 1, a power such as η^b, or a monomial that would leave one term bare."""
        field = self._field
        top = left.parts[0]
        used = (field.generators[k] for k in field.quantities(right.parts[0].term_content()))
        powers = [field.generator(quantity).parts[0] for quantity in used if not quantity.is_Symbol]
        contents = [rest.term_content() for rest in grouped(top, self.varying(top)).values()]
        units = {str(unit): field.polynomial(unit) for unit in [field.one.parts[0], *powers, *contents]}
        return [unit for unit in units.values() if self._signs(unit) > 0][:_MOST_WRITTEN]

    def _written(self, side: Ratio) -> sp.Expr:
        """As a whole; or collected by some quantities, with a monomial divisor carried into each term."""
        field = self._field
        top, bottom = side.parts
        forms = [self._tidy.factored(side)]
        if len(bottom) == 1 and 1 < len(top) <= _MOST_TERMS:
            varying = self.varying(top)
            functions = [k for k in varying if not field.generators[k].is_Symbol]
            for positions in dict.fromkeys(
                [tuple(varying), tuple(functions), *((k,) for k in functions[-_MOST_WRITTEN:])]
            ):
                groups = self._groups(top, list(positions))
                forms.append(sp.Add(*(self._tidy.factored(group / field.polynomial(bottom)) for group in groups)))
        return min((joined_powers(sp.expand_power_base(form)) for form in forms), key=sp.count_ops)


def _size(ratio: Ratio) -> int:
    """About how many symbols its factors take."""
    factors = (factor for part in ratio.parts for factor, _ in factorised(part)[1])
    return sum(1 + sum(map(bool, powers)) for factor in factors for powers in factor.monoms())


def plainly(tidy: Tidy, ratio: Ratio, form: sp.Expr | None = None) -> sp.Expr:
    """The factored form, or the given one, which are easier to check; but the shortest where that saves much."""
    form = tidy.factored(ratio) if form is None else form
    if sp.count_ops(form) <= _PLAIN:
        return form
    shortest = tidy(ratio)
    return shortest if _LONGER * sp.count_ops(shortest) < sp.count_ops(form) else form


def without_minus(product: sp.Expr) -> sp.Expr:
    """a/(b − c) for −a/(c − b)."""
    if product.is_Mul and product.could_extract_minus_sign():
        for factor in product.args:
            base, power = factor.as_base_exp()
            if power.is_odd and base.is_Add and 0 not in sides(base):
                return -product / factor * (-base) ** power
    return product


def joined_powers(expression: sp.Expr, root: Callable[[sp.Expr, int], sp.Expr] | None = None) -> sp.Expr:
    """With (T/η)^b for T^b/η^b. SymPy would part a root of a product again, so those are left to `root`, if given."""

    def joined(product: sp.Mul) -> sp.Expr:
        alike: dict[sp.Expr, list[tuple[sp.Expr, int]]] = defaultdict(list)
        number, powers = _powers(product)
        rest = [number]
        for base, exponent in powers.items():
            is_root = root is not None and exponent.is_Rational and not exponent.is_Integer and base is not sp.E
            if is_root:
                alike[sp.Rational(1, exponent.q)].append((base, exponent.p))
            elif not (base is sp.E or exponent.is_number):
                sign = -1 if _reads_negative(exponent) else 1
                alike[sign * exponent].append((base, sign))
            else:
                rest.append(base**exponent)
        for exponent, bases in alike.items():
            whole = sp.Mul(*(base**times for base, times in bases))
            if len(bases) == 1:
                rest += [base ** (times * exponent) for base, times in bases]
            else:
                rest.append(root(whole, exponent.q) if root and exponent.is_Rational else whole**exponent)
        return sp.Mul(*rest)

    return expression.replace(lambda part: part.is_Mul and any(map(_is_uneven_power, part.args)), joined)


def _is_uneven_power(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and not factor.exp.is_Integer)


def _powers(product: sp.Mul) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """A number, and the exponent of each base. SymPy's √2/2 is 2^(−1/2) again."""
    number, factors = product.as_coeff_mul()
    exponents: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for factor in factors:
        base, exponent = factor.as_base_exp()
        if base.is_Integer and exponent.is_Rational and number.q % base == 0:
            number *= base
            exponent -= 1
        exponents[base] += exponent
    return number, exponents


def _reads_negative(exponent: sp.Expr) -> bool:
    """−b and 1 − b do."""
    return exponent.as_coeff_Add()[1].could_extract_minus_sign()
