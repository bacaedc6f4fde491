"""Changes of variables that make a ratio of polynomials plainer.

A formula of λ and μ often depends only on λ/μ, and one of a transform G* is often far sparser in 1 − G* or in the
odds 1/G* − 1: Takács' sum for N machines has 2^(N−1) terms in the transforms, and N in their odds.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from operator import mul
from typing import NamedTuple

import flint
import numpy as np
import sympy as sp

from symspn.calculus.field import Ratio
from symspn.calculus.length import operations
from symspn.calculus.shortening.factors import Polynomial, coefficients

# Limits on work.
_LARGEST_CHANGED = 70_000  # terms
_HIGHEST_SHIFTED = 12  # degree
_MOST_SHIFT_WORK = 1_500_000  # terms
_SPARSER = 0.8  # by eye: the share of the terms that may be left, if a longer variable is to pay


class Quotient(NamedTuple):
    """top/bottom, two polynomials over ℚ whose k-th indeterminate stands for `quantities[k]`."""

    quantities: tuple[sp.Expr, ...]
    top: Polynomial
    bottom: Polynomial

    @property
    def terms(self) -> int:
        return len(self.top) + len(self.bottom)

    @property
    def has_one_variable(self) -> bool:
        """Apart from those that are only factors."""
        degrees = [(part / part.term_content()).degrees() for part in (self.top, self.bottom)]
        return sum(map(any, zip(*degrees, strict=True))) == 1


class _Shift(NamedTuple):
    """A new variable y as a function of x, and the numerator and denominator of x as a function of y."""

    new: Callable[[sp.Expr], sp.Expr]
    old: Callable[[Polynomial], tuple[Polynomial, Polynomial]]


_SHIFTS = (
    _Shift(lambda x: 1 - x, lambda y: (1 - y, y**0)),
    _Shift(lambda x: 1 + x, lambda y: (y - 1, y**0)),
    _Shift(lambda x: 1 / x - 1, lambda y: (y**0, y + 1)),
    _Shift(lambda x: 1 / x + 1, lambda y: (y**0, y - 1)),
)


def as_quotient(ratio: Ratio) -> Quotient:
    """The ratio, in only the indeterminates that it has."""
    field = ratio.field
    used = ratio.positions()
    context = flint.fmpq_mpoly_ctx.get(("x", len(used)), "lex")
    whole = flint.fmpz_mpoly_ctx.get(("x", len(used)), "lex")
    places = {position: k for k, position in enumerate(used)}
    top, bottom = (flint.fmpq_mpoly(part.project_to_context(whole, places), context) for part in ratio.parts)
    return Quotient(tuple(field.generators[position] for position in used), top, bottom)


def in_other_variables(quotient: Quotient) -> Iterator[Quotient]:
    """The quotient in the monomials on which it depends, and then in the shifts of those that make it sparser."""
    if quotient.terms > _LARGEST_CHANGED:
        return
    scaled = _in_monomials(quotient)
    if scaled is not quotient:
        yield scaled
    shifted = _in_shifts(scaled)
    if shifted is not scaled:
        yield shifted


def _in_monomials(quotient: Quotient) -> Quotient:
    """The exponents of two terms of a polynomial differ by a vector of a lattice. Each row of its echelon form is a
    monomial that takes the place of the row's pivot. The other indeterminates are then left only as a factor.
    """
    monomials = [np.array(part.monoms(), dtype=np.int64) for part in (quotient.top, quotient.bottom)]
    steps = np.vstack([part[1:] - part[0] for part in monomials])
    if not len(steps):
        return quotient
    # The Gram matrix has the same row space, and is small.
    echelon, _, rank = flint.fmpz_mat((steps.T @ steps).tolist()).rref()
    basis = [[echelon[i, j] for j in range(echelon.ncols())] for i in range(rank)]
    quantities = quotient.quantities
    # A long quantity had better be a pivot. Which of the symbols is not one is a matter of trial.
    order = sorted(range(len(quantities)), key=lambda k: -operations(quantities[k]))
    orders = ([*(k for k in order if k != last), last] for last in reversed(order) if rank < len(order))
    choices = [rows for columns in orders if (rows := _whole_echelon(basis, columns))]
    rows = min(choices, key=lambda rows: _length(rows, quantities), default={})
    if all(sum(map(abs, row)) == 1 for row in rows.values()):
        return quotient
    # x_pivot = y / Π x_j^row[j], so each term loses row[j] powers of x_j for each of the pivot.
    change = np.eye(len(quantities), dtype=np.int64)
    for pivot, row in rows.items():
        change[pivot] = 2 * change[pivot] - row
    changed = [part @ change for part in monomials]
    lowest = np.vstack(changed).min(axis=0)
    top, bottom = (
        part.context().from_dict(dict(zip(map(tuple, (terms - lowest).tolist()), part.coeffs(), strict=True)))
        for part, terms in zip((quotient.top, quotient.bottom), changed, strict=True)
    )
    new = (_monomial(rows[k], quantities) if k in rows else quantity for k, quantity in enumerate(quantities))
    return Quotient(tuple(new), top, bottom)


def _whole_echelon(basis: list[list[int]], columns: list[int]) -> dict[int, list[int]]:
    """The rows of the reduced echelon form in this order of the columns, by pivot; none if it has a fraction."""
    echelon, _ = flint.fmpq_mat([[row[k] for k in columns] for row in basis]).rref()
    if any(entry.q != 1 for entry in echelon.entries()):
        return {}
    rows = [dict(zip(columns, (int(entry.p) for entry in row), strict=True)) for row in echelon.tolist()]
    return {next(k for k in columns if row[k]): [row[k] for k in sorted(row)] for row in rows}


def _length(rows: dict[int, list[int]], quantities: tuple[sp.Expr, ...]) -> tuple[int, int]:
    """About the operations in the monomials; and their divisions, since λ·mean is plainer than G′/mean."""
    powers = [(x, power) for row in rows.values() for x, power in zip(quantities, row, strict=True) if power]
    return sum(operations(x) + 1 + (abs(power) > 1) for x, power in powers), sum(power < 0 for _, power in powers)


def _monomial(powers: list[int], quantities: tuple[sp.Expr, ...]) -> sp.Expr:
    return sp.Mul(*(quantity**power for quantity, power in zip(quantities, powers, strict=True)))


def _in_shifts(quotient: Quotient) -> Quotient:
    """The kind of shift that drops the most terms is made first, and then the others on the variables left."""
    # No derivative of a sum with terms of one sign vanishes at 1, so it is dense in 1 − x and in the odds.
    has_one_sign = all(len({c > 0 for c in part.coeffs()}) == 1 for part in (quotient.top, quotient.bottom))
    shifts = [shift for shift in _SHIFTS if not (has_one_sign and shift.new(sp.S.One) == 0)]
    result = quotient
    while shifts:
        left = [k for k, quantity in enumerate(quotient.quantities) if result.quantities[k] == quantity]
        trials = {shift: _shifted_everywhere(result, left, shift) for shift in shifts}
        best = min(trials, key=lambda shift: trials[shift].terms)
        shifts = [shift for shift in shifts if shift is not best and trials[shift] is not result]
        result = trials[best]
    return result


def _shifted_everywhere(quotient: Quotient, positions: list[int], shift: _Shift) -> Quotient:
    """Each variable is shifted as soon as that drops enough terms, which one shift may make true of the next."""
    waiting = deque(positions)
    failures = 0
    work = 0
    while failures < len(waiting) and work < _MOST_SHIFT_WORK:
        position = waiting.popleft()
        degree = int(max(quotient.top.degrees()[position], quotient.bottom.degrees()[position]))
        if 0 < degree <= _HIGHEST_SHIFTED:
            work += quotient.terms * degree**2
            shifted = _shifted(quotient, position, degree, shift)
            if shifted.terms <= _SPARSER * quotient.terms:
                quotient = shifted
                failures = 0
            else:
                waiting.append(position)
                failures += 1
    return quotient


def _shifted(quotient: Quotient, position: int, degree: int, shift: _Shift) -> Quotient:
    variable = quotient.top.context().gen(position)
    above, below = shift.old(variable)
    powers = [above**k * below ** (degree - k) for k in range(degree + 1)]
    top, bottom = (sum(map(mul, coefficients(part, variable), powers)) for part in (quotient.top, quotient.bottom))
    quantities = list(quotient.quantities)
    quantities[position] = shift.new(quantities[position])
    return Quotient(tuple(quantities), top, bottom)
