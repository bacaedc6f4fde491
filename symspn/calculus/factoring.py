"""A ratio of polynomials as one fraction: factored, and collected where that is shorter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from symspn.calculus.budget import TERM_COST
from symspn.calculus.field import Field, Polynomial, Ratio, factorised, grouped

# Limits on work.
_LARGEST_FACTORED = 5000  # terms
_LARGEST_SEARCHED = 40  # terms
_MOST_GROUPINGS = 400
# Factors on the size of a form, chosen by eye.
_AS_CASES = 0.85  # λ·G + μ·(1 − G) reads as a mean of cases, so that form is preferred
_TERM_SIZE = 4  # about that of a term of a long sum
_IN_BRACKETS = 1.15  # a little harder to read, which keeps the nesting shallow

# Guesses the sign of a polynomial of the field or of a SymPy sum: 1, −1, or 0 for no guess.
Sign = Callable[[Any], int]


def no_guess(_: object) -> int:
    return 0


def best_sign(total: Any, coefficients: Iterable[int], guess: Sign) -> int:
    """The sign with which a sum reads best: that of its value, or else that of most of its terms, or of its last."""
    signs = [1 if coefficient > 0 else -1 for coefficient in coefficients]
    if len(set(signs)) == 1:
        return signs[0]
    return guess(total) or (-1 if sum(signs) < 0 or (sum(signs) == 0 and signs[-1] < 0) else 1)


class _Form(NamedTuple):
    """A way to write a polynomial: about how many symbols it takes, and how to build it if it is chosen."""

    size: float
    build: Callable[[], sp.Expr]


class Factoring:
    """Writes the ratios of one field. `sign` guesses a polynomial's sign, to choose μ − λ over −(λ − μ)."""

    def __init__(self, field: Field, sign: Sign = no_guess) -> None:
        self._field = field
        self._sign = sign
        self._forms: dict[str, _Form] = {}
        self._built: dict[str, sp.Expr] = {}
        self._factors: dict[str, tuple[int, list[tuple[Polynomial, int]]]] = {}
        self._groupings_left = 0

    def factored(self, ratio: Ratio) -> sp.Expr:
        """It is quick, and divides by nothing but the ratio's own denominator."""
        if not ratio:
            return sp.S.Zero
        top, bottom = self._with_roots_merged(ratio).parts
        self._field.budget.spend(TERM_COST * (len(top) + len(bottom)))
        (above, upper), (below, lower) = self.factors(top), self.factors(bottom)
        # Beside a long factor that stays expanded, little is gained by searching the short ones.
        is_long = any(len(x) > 2 * _LARGEST_SEARCHED and not self._transcendentals(x) for x, _ in upper + lower)
        self._groupings_left = 0 if is_long else _MOST_GROUPINGS
        forms = [(self._form(factor), -power) for factor, power in lower]
        forms += [(self._form(factor), power) for factor, power in upper]
        return _product(sp.Rational(above, below), [form.build() ** power for form, power in forms])

    def factors(self, polynomial: Polynomial) -> tuple[int, list[tuple[Polynomial, int]]]:
        """A constant and the powers of factors, each with the sign that reads best."""
        key = str(polynomial)
        if key not in self._factors:
            if len(polynomial) <= _LARGEST_FACTORED:
                constant, found = factorised(polynomial)
            else:
                content = polynomial.term_content()
                constant, found = factorised(content)
                found.append((polynomial / content, 1))
            signed = []
            for factor, power in self._rejoined(found):
                sign = best_sign(factor, factor.coeffs(), self._sign)
                constant *= sign**power
                signed.append((sign * factor, power))
            self._factors[key] = int(constant), signed
        return self._factors[key]

    def _rejoined(self, factors: list[tuple[Polynomial, int]]) -> list[tuple[Polynomial, int]]:
        """1 − e^(−20s) reads better than its six factors."""
        joined: dict[tuple[int, int], Polynomial] = {}
        rest = []
        for factor, power in factors:
            first, *others = self._field.quantities(factor)
            if others or len(factor) == 1 or not isinstance(self._field.generators[first], sp.exp):
                rest.append((factor, power))
            else:
                joined[first, power] = joined[first, power] * factor if (first, power) in joined else factor
        return rest + [(factor, power) for (_, power), factor in joined.items()]

    def _with_roots_merged(self, ratio: Ratio) -> Ratio:
        """Write c as (√c)² where both occur, so that they can cancel."""
        field = self._field
        used = {field.generators[position] for position in ratio.positions()}
        for root in [quantity for quantity in field.generators if quantity in used and quantity.is_Pow]:
            if root.base in used and root.exp.is_Rational and root.exp.p == 1:
                used.remove(root.base)
                ratio = ratio.at(field.position(root.base), field.generator(root) ** root.exp.q)
        return ratio

    def _transcendentals(self, polynomial: Polynomial) -> list[int]:
        generators = self._field.generators
        return [k for k in self._field.quantities(polynomial) if generators[k].atoms(sp.Function, sp.Integral)]

    def _form(self, polynomial: Polynomial) -> _Form:
        key = str(polynomial)
        if key not in self._forms:
            shortest = self._shortest(self._field.lift(polynomial))

            def build() -> sp.Expr:
                if key not in self._built:
                    self._built[key] = shortest.build()
                return self._built[key]

            self._forms[key] = _Form(shortest.size, build)
        return self._forms[key]

    def _shortest(self, polynomial: Polynomial) -> _Form:
        """The polynomial expanded, or collected by its parameters, by its transcendentals or by one quantity."""
        field = self._field
        used = field.quantities(polynomial)
        named = self._transcendentals(polynomial)
        if not named and len(polynomial) > 2 * _LARGEST_SEARCHED:  # it has no other form, and a rough size will do
            return _Form(len(polynomial) * min(len(used) + 0.5, _TERM_SIZE), lambda: field.expanded(polynomial))
        terms = list(polynomial.terms())
        size = sum(_size(powers, coefficient) for powers, coefficient in terms)
        forms = [_Form(size, lambda: sp.Add(*(self._term(*x) for x in terms)) if named else field.expanded(polynomial))]
        groupings = [named]
        if len(terms) <= _LARGEST_SEARCHED and self._groupings_left > 0:
            groupings = [[k for k in used if k not in named], named, *([k] for k in used)]
        for positions in groupings:
            if 0 < len(positions) < len(used) and len(terms) > 2:
                self._groupings_left -= 1
                form = self._collected(polynomial, positions)
                by_parameters = named and set(positions) == set(used) - set(named)
                forms.append(form._replace(size=_AS_CASES * form.size) if by_parameters else form)
        return min(forms, key=lambda form: form.size)

    def _term(self, powers: Sequence[int], coefficient: int) -> sp.Expr:
        term = self._field.term(powers, coefficient)
        return _product(1, [term]) if sum(isinstance(factor, sp.exp) for factor in term.args) > 1 else term

    def _collected(self, polynomial: Polynomial, positions: list[int]) -> _Form:
        """Σ monomial · coefficient, with the monomials in these indeterminates and each coefficient factored."""
        groups = []
        size = 0.0
        for powers, coefficient in grouped(polynomial, positions).items():
            constant, factors = self.factors(coefficient)
            forms = [(self._form(factor), power) for factor, power in factors]
            groups.append((constant, powers, forms))
            size += _size(powers, constant)
            size += sum(self._form(f).size * (_IN_BRACKETS if len(f) > 1 else 1) for f, _ in factors)

        def build() -> sp.Expr:
            return sp.Add(
                *(
                    _product(constant, [self._field.term(powers), *(form.build() ** k for form, k in forms)])
                    for constant, powers, forms in groups
                )
            )

        return _Form(size, build)


def _size(powers: Sequence[int], coefficient: int) -> float:
    """One for each quantity in a term, and a half each for a number and for a minus sign."""
    return sum(power != 0 for power in powers) + (abs(coefficient) != 1) / 2 + (coefficient < 0) / 2


def _product(constant: sp.Expr | int, factors: list[sp.Expr]) -> sp.Expr:
    """The product, with its exponentials merged."""
    flat = [part for factor in factors for part in sp.Mul.make_args(factor)]
    exponents = [factor.args[0] for factor in flat if isinstance(factor, sp.exp)]
    if len(exponents) > 1:
        flat = [factor for factor in flat if not isinstance(factor, sp.exp)]
        flat.append(sp.exp(sp.factor_terms(sp.Add(*exponents))))
    return sp.Mul(constant, *flat)
