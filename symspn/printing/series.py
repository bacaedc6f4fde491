"""Series as text and LaTeX: the terms in rising order, which SymPy's sums do not keep, and then the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

import sympy as sp

from symspn.printing import text
from symspn.printing.abbreviate import abbreviated

Terms = Mapping[str, Sequence[sp.Expr]]


def summed(terms: Sequence[sp.Expr], write: Callable[[sp.Expr], str], brackets: str = "({})") -> str:
    """A term that is a sum keeps its brackets, unless it is alone."""
    parts = [brackets.format(write(term)) if term.is_Add and len(terms) > 1 else write(term) for term in terms]
    first, *others = parts or ["0"]
    return first + "".join(f" - {part[1:].lstrip()}" if part[0] == "-" else f" + {part}" for part in others)


def series_text(terms: Terms, rests: Mapping[str, sp.Expr], conditions: Collection[sp.Basic]) -> str:
    short, definitions = _abbreviated(terms)
    lines = []
    for name, rest in rests.items():
        order = f" + {plain_rest(rest)}" if rest.args else ""
        lines.append(f"{name} = {summed(short[name], text.plain)}{order}")
    if definitions:
        lines += ["where", *(f"  {symbol} = {text.plain(value)}" for symbol, value in definitions.items())]
    if conditions:
        lines += ["provided that", *(f"  {x.name if x.is_Symbol else text.plain(x)}" for x in conditions)]
    return "\n".join(lines)


def series_latex(terms: Terms, rests: Mapping[str, sp.Expr], conditions: Collection[sp.Basic]) -> str:
    short, definitions = _abbreviated(terms)
    shown = [term for own in short.values() for term in own]
    names = text.names_in([*shown, *definitions, *definitions.values(), *conditions])
    rows = [f"{text.latex_text(name)} &= {in_latex(short[name], rest, names)}" for name, rest in rests.items()]
    rows += [f"{text.latex(symbol, names)} &= {text.latex(value, names)}" for symbol, value in definitions.items()]
    return text.aligned(rows, conditions, names)


def in_latex(terms: Sequence[sp.Expr], rest: sp.Expr, names: Collection[str]) -> str:
    order = rf" + O\left({text.latex(rest.args[0], names)}\right)" if rest.args else ""
    return summed(terms, lambda term: text.latex(term, names), r"\left({}\right)") + order


def plain_rest(rest: sp.Expr) -> str:
    size = rest.args[0]
    is_inverse = size.is_Pow and size.exp.is_negative and size.exp != -1  # SymPy would write T^(-2)
    return f"O(1/{text.plain(1 / size)})" if is_inverse else f"O({text.plain(size)})"


def readable_rest(rest: sp.Expr) -> str:
    """As `sympify` reads it back."""
    return f"O({', '.join(map(text.readable, rest.args))})" if rest.args else "0"


def _abbreviated(terms: Terms) -> tuple[dict[str, list[sp.Expr]], dict[sp.Symbol, sp.Expr]]:
    # The first term keeps the measure's name, which no abbreviation may then take.
    keys = {name: [name + "\n" * k for k in range(len(own))] for name, own in terms.items()}
    short, definitions = abbreviated({key: x for name in terms for key, x in zip(keys[name], terms[name], strict=True)})
    return {name: [short[key] for key in own] for name, own in keys.items()}, definitions
