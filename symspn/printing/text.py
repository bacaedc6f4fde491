"""SymPy expressions as text and LaTeX."""

from __future__ import annotations

import builtins
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from symspn.calculus.renewal import Renewal
from symspn.calculus.special import parts_of
from symspn.calculus.unit_root import UnitRoot
from symspn.model.moments import named_moment
from symspn.printing.abbreviate import abbreviated
from symspn.printing.order import layout, ordered_terms
from symspn.printing.polynomials import polynomial_text

_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_SMALL_LETTERS = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu"),
    *("nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
)
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_WORDS = re.compile(r"\\text\{((?:\\.|[^\\{}]|\{[^{}]*\})*)\}")
_ESCAPED = re.compile(r"\[U\+([0-9A-F]{4,5})\]|\\[#$%&_{}]|\\(?:[A-Za-z]+|.)\{[^{}]*\}")
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}


def _in_words(condition: sp.Rel) -> list[sp.Expr | str]:
    """The condition on an unspecified law that G(T) = G(T−) or ∫ G′ = 1 stands for; nothing for any other."""
    left, right = condition.args
    if isinstance(left, AppliedUndef) and isinstance(right, sp.Limit):
        return [sp.Symbol(left.name), " is continuous at ", left.args[0]]
    if (
        isinstance(left, sp.Integral)
        and isinstance(left.function, sp.Derivative)
        and left.limits[0][2] is sp.oo
        and right == 1
    ):
        return [sp.Symbol(left.function.expr.name), " has a density"]
    return []


class _Plain(StrPrinter):
    """Writes a formula as plain text."""

    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        return ordered_terms(total)

    def _print_Mul(self, node: sp.Expr) -> str:
        is_negative, above, below, nest = layout(node)
        top, bottom = ("*".join(self.parenthesize(x, PRECEDENCE["Mul"]) for x in side) for side in (above, below))
        text = "-" * is_negative + (top or "1")
        if below:
            text += f"/({bottom})" if len(below) > 1 else f"/{bottom}"
        return text if nest is None else f"{text}*({self._print(nest)})"

    def _print_Pow(self, node: sp.Pow, rational: bool = False) -> str:
        is_fraction = node.exp.is_Integer and node.exp < 0
        return self._print_Mul(node) if is_fraction else str(super()._print_Pow(node, rational))

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return str(symbol.name) if symbol.name.isidentifier() else f"`{symbol.name}`"

    def _print_Add(self, node: sp.Add, order: str | None = None) -> str:
        return polynomial_text(node, self._print, "*") or str(super()._print_Add(node, order))

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return str(symbol.name)

    def _print_UnitRoot(self, node: UnitRoot) -> str:
        [x], f = node.args[0].args
        return f"(the {self._print(x)} in (0, 1) with {self._print(f)} = 0)"

    def _print_RootSum(self, node: sp.RootSum) -> str:
        return f"RootSum({self._print(node.expr)}, {self._print(node.fun)}, {self._print(node.poly.gen)})"

    def _print_Relational(self, node: sp.Rel) -> str:
        if parts := _in_words(node):
            return "".join(part if isinstance(part, str) else self._print(part) for part in parts)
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

    def _print_Limit(self, node: sp.Limit) -> str:
        *arguments, side = node.args  # the side is a Symbol, but no name
        return f"Limit({self.stringify(arguments, ', ')}, {side.name!r})"

    _print_Dummy = StrPrinter._print_Dummy
    _print_Relational = StrPrinter._print_Relational
    _print_Or = StrPrinter._print_Or
    _print_UnitRoot = StrPrinter._print_Function

    def _print_Add(self, node: sp.Add, order: str | None = None) -> str:
        # Python's parser nests a long sum too deeply to read it.
        if len(node.args) > 200:
            text = polynomial_text(node, self._print, "*", plus=", ", minus=", -")
            return f"Add({text or ', '.join(map(self._print, node.args))})"
        return str(super()._print_Add(node, order))


def _reads_as_itself(name: str) -> bool:
    taken = keyword.iskeyword(name) or name in sp.__all__ or hasattr(builtins, name)
    return name.isascii() and name.isidentifier() and not taken


class _Latex(LatexPrinter):
    """Names that would look alike, such as lam and lambda, are spelled out; and beside an e, so is exp."""

    def __init__(self, own: set[str], beside: Collection[str]) -> None:
        looks = {name: _latex_name(name) for name in {*own, *beside}}
        counts = Counter(looks.values())
        self._laws = {name.removesuffix("_mean") for name in looks if name.endswith("_mean")}
        self._has_e = "e" in looks
        self._alike = {name for name, look in looks.items() if counts[look] > 1}
        # Names of several letters would run together without a sign between them.
        has_words = any(name in self._alike or re.search(r"\\mathit|\\text", looks[name]) for name in own)
        super().__init__({"ln_notation": True, "mul_symbol": "dot" if has_words else None})

    def _print_Add(self, node: sp.Add, order: str | None = None) -> str:
        times = self._settings["mul_symbol_latex"]
        return polynomial_text(node, self._print, times) or str(super()._print_Add(node, order))

    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        return ordered_terms(total)

    def _print_Mul(self, node: sp.Mul) -> str:
        is_negative, above, below, nest = layout(node)
        if below:
            top, bottom = (
                self._print(*side) if len(side) == 1 else self._side_by_side(side) for side in (above, below)
            )
            text = rf"\frac{{{top}}}{{{bottom}}}"
        else:
            text = self._side_by_side(above)
        return "- " * is_negative + text + ("" if nest is None else rf" \left({self._print(nest)}\right)")

    def _side_by_side(self, factors: list[sp.Expr]) -> str:
        text = ""
        for k, factor in enumerate(factors):
            written = self._print(factor)
            if self._needs_mul_brackets(factor, first=k == 0, last=k == len(factors) - 1):
                written = rf"\left({written}\right)"
            if k:
                text += self._settings["mul_symbol_latex_numbers" if written[0].isdigit() else "mul_symbol_latex"]
            text += written
        return text or "1"

    def _print_ExpBase(self, node: sp.exp, exp: str | None = None) -> str:
        if not self._has_e:
            return str(super()._print_ExpBase(node, exp))
        call = rf"\exp\left({self._print(node.args[0])}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    def _print_Exp1(self, node: sp.Expr, exp: str | None = None) -> str:
        return r"\exp(1)" if self._has_e else "e"

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if symbol.name in self._alike:
            return latex_text(symbol.name)
        if symbol.name.endswith("_renewal") and len(symbol.name) > len("_renewal"):
            return f"M_{{{_latex_name(symbol.name.removesuffix('_renewal'))}}}"
        if symbol.name.endswith("_mean") and len(symbol.name) > 5:
            return rf"\overline{{{_latex_name(symbol.name[:-5])}}}"
        if (moment := named_moment(symbol.name))[0] in self._laws:
            return rf"\overline{{{_latex_name(moment[0])}^{{{moment[1]}}}}}"
        return _latex_name(symbol.name)

    def _print_Function(self, node: sp.Function, exp: str | None = None) -> str:
        if not isinstance(node, AppliedUndef):
            return str(super()._print_Function(node, exp))
        star = "^{*}" if node.name.endswith("_star") else ""
        name = _latex_name(node.name.removesuffix("_star").removesuffix("_renewal"))
        name = f"M_{{{name}}}" if node.name.endswith("_renewal") else name + star
        call = rf"{name}\left({self._print(node.args[0])}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    def _print_Relational(self, node: sp.Rel) -> str:
        if parts := _in_words(node):
            return "".join(latex_text(part) if isinstance(part, str) else self._print(part) for part in parts)
        return str(super()._print_Relational(node))

    def _print_UnitRoot(self, node: UnitRoot, exp: str | None = None) -> str:
        [x], f = node.args[0].args
        root = rf"\left(\text{{the }} {self._print(x)} \in (0, 1) \text{{ with }} {self._print(f)} = 0\right)"
        return root if exp is None else f"{root}^{{{exp}}}"

    def _print_Renewal(self, node: Renewal, exp: str | None = None) -> str:
        law, time = map(self._print, node.args[:2])
        call = rf"\operatorname{{Renewal}}{chr(39) * node.order}\left({time};\ {law}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    def _print_RootSum(self, node: sp.RootSum) -> str:
        return rf"\left(\sum_{{{self._print(node.expr)} = 0}} {self._print(node.fun.expr)}\right)"


def _latex_name(name: str) -> str:
    match = re.fullmatch(r"([A-Za-z]+|[^\W\d_])(?:_?([0-9]+)|_([A-Za-z0-9]+))?", name)
    if match is None:
        return latex_text(name)
    stem, index = match[1], match[2] or match[3]
    if greek := _greek("lambda" if stem == "lam" else stem):
        stem = greek
    elif not stem.isascii():
        return latex_text(name)
    elif len(stem) > 1:
        stem = rf"\mathit{{{stem}}}"
    return f"{stem}_{{{index}}}" if index else stem


def _greek(letter: str) -> str | None:
    """The command for a Greek letter, given as itself or by its name."""
    if len(letter) == 1:
        kind, _, word = unicodedata.name(unicodedata.normalize("NFKC", letter)[0], "").partition(" LETTER ")
        word = word.lower().replace("lamda", "lambda")
        letter = {"GREEK SMALL": word, "GREEK CAPITAL": word.title()}.get(kind, "")
    is_known = letter in _SMALL_LETTERS or letter in _CAPITALS
    return f"\\{letter}" if is_known else None


def latex_text(text: str) -> str:
    """A user's words, safe inside a formula."""
    return rf"\text{{{escaped(text)}}}"


def escaped(text: str) -> str:
    """For text mode, in ASCII. A character that plain LaTeX has no glyph for shows as its code."""

    def character(c: str) -> str:
        if c.isascii():
            return _ESCAPES.get(c, c if c.isprintable() else " ")
        letter, *marks = list(unicodedata.normalize("NFD", c))
        if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
        if c in _LETTERS:
            return f"\\{_LETTERS[c]}{{}}"
        return rf"\ensuremath{{{greek}}}" if (greek := _greek(c)) else f"[U+{ord(c):04X}]"

    return "".join(map(character, text))


def with_words(formula: str, change: Callable[[str], str]) -> str:
    """A formula of ours, with each \\text{...} replaced by a function of the words that it stands for."""
    return _WORDS.sub(lambda match: change(_ESCAPED.sub(_unescaped, match[1])), formula)


def _unescaped(match: re.Match[str]) -> str:
    return chr(int(match[1], 16)) if match[1] else _originals().get(match[0], match[0])


@cache
def _originals() -> dict[str, str]:
    return {escaped(c): c for c in map(chr, [*range(32, 0x400), *range(0x1E00, 0x1F00)])}


def for_mathjax(formula: str) -> str:
    """MathJax shows the commands in a \\text as they stand, so special characters go between pieces of it."""
    signs = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", "<": r"\lt ", ">": r"\gt ", "`": r"\grave{}"}

    def pieces(words: str) -> str:
        parts = re.findall(r"[#$%&_{}\\^~<>`]|[^#$%&_{}\\^~<>`]+", words)
        return (
            "{" + "".join(signs.get(x, f"\\{x}") if x[0] in "#$%&_{}\\^~<>`" else rf"\text{{{x}}}" for x in parts) + "}"
        )

    return with_words(formula, pieces)


def plain(expression: sp.Basic) -> str:
    return str(_Plain().doprint(expression)).replace("**", "^")


def readable(expression: sp.Basic) -> str:
    """Text that `sympify` reads back."""
    return str(_Readable().doprint(expression))


def latex(expression: sp.Basic, beside: Collection[str] = ()) -> str:
    """`beside` has the names in the formulas that are shown with it."""
    return str(_Latex(names_in([expression]), beside).doprint(expression))


def names_in(expressions: Iterable[sp.Basic]) -> set[str]:
    return {symbol.name for expression in expressions for symbol in parts_of(expression, sp.Symbol)}


def equations_text(formulas: Mapping[str, sp.Expr], conditions: Iterable[sp.Basic] = ()) -> str:
    short, definitions = abbreviated(formulas)
    lines = [f"{name} = {plain(formula)}" for name, formula in short.items()]
    if definitions:
        lines += ["where", *(f"  {symbol} = {plain(value)}" for symbol, value in definitions.items())]
    if stated := [f"  {plain(condition)}" for condition in conditions]:
        lines += ["provided that", *stated]
    return "\n".join(lines)


def fixed_text(fixed: Mapping[str, sp.Expr]) -> str:
    return "\nfor " + ", ".join(f"{name} = {plain(value)}" for name, value in fixed.items()) if fixed else ""


def equations_latex(formulas: Mapping[str, sp.Expr], conditions: Collection[sp.Basic] = ()) -> str:
    short, definitions = abbreviated(formulas)
    names = names_in([*short.values(), *definitions, *definitions.values(), *conditions])
    rows = [f"{latex_text(name)} &= {latex(formula, names)}" for name, formula in short.items()]
    rows += [f"{latex(symbol, names)} &= {latex(value, names)}" for symbol, value in definitions.items()]
    return aligned(rows, conditions, names)


def aligned(rows: list[str], conditions: Iterable[Any] = (), names: Collection[str] = ()) -> str:
    rows = rows + [rf"&\quad\text{{if }} {latex(condition, names)}" for condition in conditions]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
