"""SymPy expressions as text and LaTeX."""

from __future__ import annotations

import builtins
import keyword
import re
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from symspn.printing.abbreviate import abbreviated

_GREEK = {"lam": "lambda", "λ": "lambda", "μ": "mu", "ρ": "rho", "α": "alpha", "β": "beta", "γ": "gamma", "θ": "theta"}
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


class _PositiveFirst:
    def _as_ordered_terms(self, expression: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms = expression.as_ordered_terms()
        first = next((k for k, term in enumerate(terms) if not term.could_extract_minus_sign()), 0)
        return [terms[first], *terms[:first], *terms[first + 1 :]]


class _Plain(_PositiveFirst, StrPrinter):
    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return str(symbol.name)

    def _print_RootSum(self, node: sp.RootSum) -> str:
        return f"RootSum({self._print(node.expr)}, {self._print(node.fun)}, {self._print(node.poly.gen)})"

    def _print_Relational(self, node: sp.Rel) -> str:
        return f"{self._print(node.lhs)} {'=' if node.rel_op == '==' else node.rel_op} {self._print(node.rhs)}"

    def _print_Or(self, node: sp.Or) -> str:
        return " or ".join(map(self._print, node.args))


class _Readable(_Plain):
    """Spells out the names that SymPy would take for something of its own, such as E, S, gamma or lambda."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return symbol.name if _reads_as_itself(symbol.name) else f"Symbol({symbol.name!r})"

    def _print_Function(self, node: sp.Function) -> str:
        if isinstance(node, AppliedUndef) and not _reads_as_itself(node.name):
            return f"Function({node.name!r})({self.stringify(node.args, ', ')})"
        return str(super()._print_Function(node))

    _print_Dummy = StrPrinter._print_Dummy
    _print_Relational = StrPrinter._print_Relational
    _print_Or = StrPrinter._print_Or

    def _print_Add(self, node: sp.Add, order: str | None = None) -> str:
        # Python's parser nests a long sum too deeply to read it.
        if len(node.args) > 200:
            return f"Add({', '.join(map(self._print, node.args))})"
        return str(super()._print_Add(node, order))


def _reads_as_itself(name: str) -> bool:
    taken = keyword.iskeyword(name) or name in sp.__all__ or hasattr(builtins, name)
    return name.isascii() and name.isidentifier() and not taken


class _Latex(_PositiveFirst, LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if symbol.name.endswith("_mean") and len(symbol.name) > 5:
            return rf"\overline{{{_latex_name(symbol.name[:-5])}}}"
        return _latex_name(symbol.name)

    def _print_Function(self, node: sp.Function, exp: str | None = None) -> str:
        if not isinstance(node, AppliedUndef):
            return str(super()._print_Function(node, exp))
        star = "^{*}" if node.name.endswith("_star") else ""
        call = rf"{_latex_name(node.name.removesuffix('_star'))}{star}\left({self._print(node.args[0])}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    def _print_RootSum(self, node: sp.RootSum) -> str:
        return rf"\left(\sum_{{{self._print(node.expr)} = 0}} {self._print(node.fun.expr)}\right)"


def _latex_name(name: str) -> str:
    match = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([A-Za-z0-9]+))?", name)
    if match is None:
        return latex_text(name)
    stem, index = _GREEK.get(match[1], match[1]), match[2] or match[3]
    if stem in greek_letters_set - {"omicron"}:
        stem = "\\" + stem
    elif len(stem) > 1:
        stem = rf"\mathit{{{stem}}}"
    return f"{stem}_{{{index}}}" if index else stem


def latex_text(text: str) -> str:
    """A user's words, safe inside a formula."""
    return rf"\text{{{''.join(_ESCAPES.get(c, chr(92) + c if c in '#$%&_{}' else c) for c in text)}}}"


def plain(expression: sp.Basic) -> str:
    return str(_Plain().doprint(expression)).replace("**", "^")


def readable(expression: sp.Basic) -> str:
    """Text that `sympify` reads back."""
    return str(_Readable().doprint(expression))


def latex(expression: sp.Basic) -> str:
    return str(_Latex({"ln_notation": True}).doprint(expression))


def equations_text(formulas: Mapping[str, sp.Expr], conditions: Iterable[sp.Basic] = ()) -> str:
    short, definitions = abbreviated(formulas)
    lines = [f"{name} = {plain(formula)}" for name, formula in short.items()]
    if definitions:
        lines += ["where", *(f"  {symbol} = {plain(value)}" for symbol, value in definitions.items())]
    if stated := [f"  {plain(condition)}" for condition in conditions]:
        lines += ["provided that", *stated]
    return "\n".join(lines)


def equations_latex(formulas: Mapping[str, sp.Expr], conditions: Iterable[sp.Basic] = ()) -> str:
    short, definitions = abbreviated(formulas)
    rows = [f"{latex_text(name)} &= {latex(formula)}" for name, formula in short.items()]
    rows += [f"{latex(symbol)} &= {latex(value)}" for symbol, value in definitions.items()]
    return aligned(rows, conditions)


def aligned(rows: list[str], conditions: Iterable[Any] = ()) -> str:
    rows = rows + [rf"&\quad\text{{if }} {latex(condition)}" for condition in conditions]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
