"""The exchanges of symbols that leave a ratio as it is, which a reader expects its form to show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import sympy as sp

from symspn.calculus.shortening.variables import Quotient

# Limits on work.
_MOST_TERMS = 120
_MOST_PAIRS = 12

Exchange = dict[sp.Expr, sp.Expr]


def exchanges(quotient: Quotient) -> Iterator[Exchange]:
    """Those of one pair of symbols, as of λ₁ and λ₂, or of two pairs at once, as of these and of μ₁ and μ₂."""
    quantities = quotient.quantities
    if quotient.terms > _MOST_TERMS or not all(quantity.is_Symbol for quantity in quantities):
        return
    parts = quotient.top, quotient.bottom
    powers = [[Counter(term[k] for term in part.monoms()) for part in parts] for k in range(len(quantities))]
    pairs = [(i, j) for i, j in combinations(range(len(quantities)), 2) if powers[i] == powers[j]][:_MOST_PAIRS]
    variables = quotient.top.context().gens()
    for chosen in [*combinations(pairs, 1), *combinations(pairs, 2)]:
        partner = dict(chosen) | {j: i for i, j in chosen}
        images = [variables[partner.get(k, k)] for k in range(len(variables))]
        if len(partner) == 2 * len(chosen) and all(part.compose(*images) == part for part in parts):
            yield {quantities[i]: quantities[j] for i, j in partner.items()}


def is_symmetric(form: sp.Expr, symmetries: list[Exchange]) -> bool:
    return all(form.xreplace(exchange) == form for exchange in symmetries)
