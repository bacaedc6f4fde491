"""Names for the parts of long formulas, as a paper would give them."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

_LONG = 24  # leaves
_OPAQUE = (sp.Integral, sp.RootSum, sp.Subs, sp.Derivative)


def abbreviated(formulas: Mapping[str, sp.Expr]) -> tuple[dict[str, sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """The formulas in terms of new symbols, and the meaning of each symbol in terms of the earlier ones."""
    short = dict(formulas)
    if all(_leaves(formula) <= _LONG for formula in short.values()):
        return short, {}
    taken = {*formulas, *(symbol.name for formula in short.values() for symbol in formula.atoms(sp.Symbol))}
    definitions: dict[sp.Symbol, sp.Expr] = {}

    def name(parts: list[sp.Expr], letter: str) -> dict[sp.Expr, sp.Expr]:
        numbered = (f"{letter}{k}" for k in itertools.count(1))
        candidates = itertools.chain([letter] if len(parts) == 1 else [], numbered)
        free = (sp.Symbol(candidate, positive=True) for candidate in candidates if candidate not in taken)
        symbols = dict(zip(parts, free, strict=False))
        definitions.update({symbol: part for part, symbol in symbols.items()})
        return symbols

    def replace(table: Mapping[sp.Expr, sp.Expr]) -> None:
        short.update({key: formula.xreplace(table) for key, formula in short.items()})

    counts = Counter(part for formula in short.values() for part in _transcendentals(formula))
    powers = _as_powers([part for part in counts if isinstance(part, sp.exp)])
    uses = Counter[sp.Expr]()
    for part, count in counts.items():
        uses[powers.get(part, (part, 1))[0]] += count
    symbols = name([part for part, count in uses.items() if count > 1 or _leaves(part) > _LONG / 2], "z")
    replace(symbols | {part: symbols[base] ** power for part, (base, power) in powers.items() if base in symbols})

    sums = Counter(part for formula in short.values() for part in _summed_factors(formula))
    shared = [part for part, count in sums.items() if count > 1 and _leaves(part) > _LONG / 3]
    replace(name(shared, "D"))
    return short, definitions


def _leaves(expression: sp.Basic) -> int:
    atoms = (node for node in sp.preorder_traversal(expression) if not node.args and node != -1)
    return sum(1 for _ in itertools.islice(atoms, 10 * _LONG))


def _transcendentals(expression: sp.Basic) -> Iterator[sp.Expr]:
    is_radical = expression.is_Pow and expression.base.is_Add and not expression.exp.is_Integer
    is_special = isinstance(expression, sp.Function) and not isinstance(expression, sp.Piecewise | AppliedUndef)
    if is_radical or is_special or isinstance(expression, _OPAQUE):
        yield expression
    elif expression.is_Add or expression.is_Mul or expression.is_Pow:
        for argument in expression.args:
            yield from _transcendentals(argument)


def _as_powers(exponentials: list[sp.exp]) -> dict[sp.Expr, tuple[sp.Expr, int]]:
    """e^(−2λd) as the square of e^(−λd), where that occurs too."""
    split = {part: part.args[0].as_coeff_Mul() for part in exponentials}
    result = {}
    for part, (multiple, unit) in split.items():
        bases = [
            other
            for other, (m, u) in split.items()
            if u == unit and (multiple / m).is_Integer and 0 < multiple / m <= 1000
        ]
        base = min(bases, key=lambda other: abs(split[other][0]), default=part)
        result[part] = base, int(multiple / split[base][0])
    return result


def _summed_factors(formula: sp.Expr) -> Iterator[sp.Expr]:
    bases = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(formula))
    return (base for base in bases if base.is_Add)
