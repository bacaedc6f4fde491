"""Long polynomials as SymPy expressions, built without asking SymPy whether their terms simplify.

The arguments are put in SymPy's own order, or the result would not equal the same sum made by SymPy.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cmp_to_key

import sympy as sp
from sympy.core.function import AppliedUndef

_CANONICAL_ORDER = cmp_to_key(sp.Basic.compare)


def is_inert(quantity: sp.Expr) -> bool:
    """Whether SymPy leaves its powers alone in any product, as it does not those of e^x or √x."""
    return isinstance(quantity, sp.Symbol | AppliedUndef)


class Monomials:
    """The sums of products of some inert quantities, which are given by their positions in a growing list."""

    def __init__(self, quantities: Sequence[sp.Expr]) -> None:
        self._quantities = quantities
        self._powers: dict[tuple[int, int], sp.Expr] = {}

    def sum(self, terms: Iterable[tuple[Sequence[int], int]]) -> sp.Expr:
        """Σ coefficient · Π quantities[k]^powers[k], for distinct powers."""
        sparse = [([(k, int(power)) for k, power in enumerate(powers) if power], int(c)) for powers, c in terms]
        used = {key for keys, _ in sparse for key in keys}
        factors = sorted(used, key=lambda key: _CANONICAL_ORDER(self._power(*key)))
        rank = {key: k for k, key in enumerate(factors)}
        powers = [self._powers[key] for key in factors]
        constant = []
        singles = []
        products = []
        for keys, coefficient in sparse:
            ranks = sorted(rank[key] for key in keys)
            arguments = [powers[k] for k in ranks]
            if not keys:
                constant.append(sp.Integer(coefficient))
            elif coefficient == 1 and len(keys) == 1:
                singles += arguments
            elif coefficient == 1:
                products.append(((len(keys), 2, 0, ranks), arguments))
            else:  # −1 has a class of its own, which comes before the other integers
                order = len(keys) + 1, int(coefficient != -1), coefficient, ranks
                products.append((order, [sp.Integer(coefficient), *arguments]))
        products.sort(key=lambda product: product[0])
        summands = [sp.Mul._from_args(arguments, is_commutative=True) for _, arguments in products]
        # The products are in order, and a lone factor goes before or after them all.
        if singles:
            singles.sort(key=_CANONICAL_ORDER)
            before = sum(not summands or single.compare(summands[0]) < 0 for single in singles)
            summands = [*singles[:before], *summands, *singles[before:]]
        return sp.Add._from_args([*constant, *summands], is_commutative=True)

    def _power(self, position: int, power: int) -> sp.Expr:
        if (position, power) not in self._powers:
            quantity = self._quantities[position]
            self._powers[position, power] = sp.Pow(quantity, power, evaluate=False) if power > 1 else quantity
        return self._powers[position, power]
