"""The shortest of some equal forms that hold sums, factorials and powers with symbolic exponents."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence

import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.hypergeometric import gathered
from symspn.calculus.tidy import Tidy

_SHORT_ENOUGH = 12  # operations, as in `tidy`
_LEEWAY = 1.15  # how many times the fewest operations a form may have, as in `tidy`
_LONGEST_SEARCHED = 150  # operations; a limit on work
_WORK = 300_000  # a quarter of what `tidy` has for a net


def shortest(forms: Sequence[sp.Expr]) -> sp.Expr:
    best = _first_short([gathered(form) if form.is_Mul else form for form in forms])
    if not _SHORT_ENOUGH < sp.count_ops(best) <= _LONGEST_SEARCHED or best.has(sp.oo, sp.Piecewise):
        return best
    # An empty sum is 0, and so may be a difference of sizes; a new form must not divide by one.
    tidied = (form for shift in (0, 1) if _divisors(form := _tidied(best, shift)) <= _divisors(best))
    return _first_short([best, *tidied])


def _first_short(forms: Sequence[sp.Expr]) -> sp.Expr:
    """The earlier forms are the more familiar."""
    fewest = min(map(sp.count_ops, forms))
    return next(form for form in forms if sp.count_ops(form) <= _LEEWAY * fewest)


def _divisors(form: sp.Expr) -> set[sp.Expr]:
    bases = (x.base for x in form.atoms(sp.Pow) if x.exp.is_negative)
    return {x for x in bases if isinstance(x, sp.Sum) or (x.is_Add and x.is_integer and not x.is_positive)}


def _tidied(form: sp.Expr, shift: int) -> sp.Expr:
    names: dict[sp.Expr, sp.Symbol] = {}
    field = Field()
    written = Tidy(field, work=_WORK)(field(_rational(form, shift, names)))
    written = written.xreplace({symbol: part for part, symbol in names.items()})
    return written.replace(lambda x: x.is_Mul, lambda x: min(x, gathered(x), key=sp.count_ops))


def are_same(a: sp.Expr, b: sp.Expr) -> bool:
    """Whether rational algebra shows it."""
    if a == b or sp.Tuple(a, b).has(sp.oo, sp.zoo, sp.nan):
        return bool(a == b)
    difference = (a - b).replace(lambda x: x.is_Mul, gathered)
    return not Field()(_rational(difference, 0, {}))


def _rational(node: sp.Expr, shift: int, names: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    """As a ratio of polynomials in ρ^(K + shift) and in the other parts that are not rational, which get `names`."""

    def name(part: sp.Expr) -> sp.Symbol:
        return names.setdefault(part, sp.Symbol(f"_{len(names)}", positive=True))

    if node.is_Pow and not node.exp.is_number:
        top, bottom = sp.fraction(node.base)
        if 1 not in (top, bottom) and _letters(top) > _letters(bottom):  # ρ and 1/ρ must share a name
            return 1 / _rational((bottom / top) ** node.exp, shift, names)
        constant, moving = node.exp.as_coeff_Add()
        sign = -1 if moving.could_extract_minus_sign() else 1
        base = _rational(node.base, shift, names)
        return (name(node.base ** (sign * moving + shift)) / base**shift) ** sign * base**constant
    if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
        return node.func(*(_rational(x, shift, names) for x in node.args))
    return node if node.is_Atom else name(node)


def _letters(side: sp.Expr) -> tuple[list[str], str]:
    return sorted(symbol.name for symbol in side.free_symbols), str(side)


def with_named_indices(form: sp.Expr, taken: Collection[str]) -> sp.Expr:
    """With k for the index of each outer sum or product, j for one inside it, and so on."""
    letters = itertools.chain("kjiml", (f"k{n}" for n in itertools.count(1)))
    free: Iterator[str] = (letter for letter in letters if letter not in taken)
    indices = [sp.Symbol(next(free), integer=True, nonnegative=True) for _ in range(4)]

    def renamed(node: sp.Basic, depth: int) -> sp.Basic:
        if isinstance(node, sp.Sum | sp.Product):
            *inner, (index, low, high) = node.limits
            term = node.func(node.function, *inner) if inner else node.function
            return node.func(renamed(term.xreplace({index: indices[depth]}), depth + 1), (indices[depth], low, high))
        return node.func(*(renamed(x, depth) for x in node.args)) if node.has(sp.Sum, sp.Product) else node

    return renamed(form, 0)
