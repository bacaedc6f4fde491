"""Long polynomials as SymPy's printers write them, in a twentieth of the time: each power is printed only once."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from symspn.calculus.monomials import is_inert

_LONG = 30  # terms; below this, SymPy is quick enough


def polynomial_text(
    node: sp.Add, write: Callable[[sp.Expr], str], times: str, plus: str = " + ", minus: str = " - "
) -> str | None:
    """The terms in lexicographic order, but for a positive one first. None unless it is a long polynomial."""
    if len(node.args) < _LONG:
        return None
    terms = list(map(_split, node.args))
    powers = {factor: _as_power(factor) for factor in {factor for _, factors in terms for factor in factors}}
    if not all(is_inert(base) and power.is_Integer and power > 0 for base, power in powers.values()):
        return None
    bases = sorted({base for base, _ in powers.values()}, key=sp.default_sort_key)
    rank = {factor: (bases.index(base), -int(power)) for factor, (base, power) in powers.items()}
    texts = {rank[factor]: write(factor) for factor in powers}
    last = (len(bases), 0)  # so that x·y comes before x
    ordered = sorted(([*sorted(map(rank.__getitem__, factors)), last], coefficient) for coefficient, factors in terms)
    ordered.insert(0, ordered.pop(next((k for k, (_, coefficient) in enumerate(ordered) if coefficient > 0), 0)))
    pieces = []
    for (*ranks, _), coefficient in ordered:
        number = [] if abs(coefficient) == 1 and ranks else [write(sp.Integer(abs(coefficient)))]
        pieces += [plus if coefficient > 0 else minus, times.join([*number, *map(texts.__getitem__, ranks)])]
    return ("" if ordered[0][1] > 0 else "-") + "".join(pieces[1:])


def _split(term: sp.Expr) -> tuple[int, tuple[sp.Expr, ...]]:
    """Its integer coefficient and its other factors."""
    factors = sp.Mul.make_args(term)
    return (factors[0].p, factors[1:]) if factors[0].is_Integer else (1, factors)


def _as_power(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return factor.args if factor.is_Pow else (factor, sp.S.One)
