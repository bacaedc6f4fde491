"""A short document of sentences, tables and equations, set as text or as LaTeX."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from symspn.printing import tables, text

# In characters: a terminal, and a line of a page.
_TERMINAL = 110
_PAGE = 90
_GREEK = ("Phi", "alpha", "pi", "tau")


@dataclass(frozen=True)
class Heading:
    """Of a part if its depth is 0, and of a step within a part if it is 1."""

    text: str
    depth: int


@dataclass(frozen=True)
class Table:
    """After the first `words` columns come numbers."""

    rows: Sequence[Sequence[str]]
    words: int


@dataclass(frozen=True)
class Math:
    """One displayed line."""

    text: str
    latex: str

    @classmethod
    def of(cls, parts: Iterable[sp.Basic | str], names: Collection[str] = ()) -> Math:
        """The parts with equals signs between them. `names` are those of the formulas shown with it."""
        parts = list(parts)
        return cls(
            " = ".join(part if isinstance(part, str) else text.plain(part) for part in parts),
            " = ".join(text.latex_text(part) if isinstance(part, str) else text.latex(part, names) for part in parts),
        )


Block = str | Heading | Table | Math


class Entry(sp.Expr):
    """An entry of a vector or a matrix, such as Phi[1,2]. It is bold in LaTeX, so no parameter looks like it."""

    is_commutative = True

    def __new__(cls, letter: str | Str, *indices: int) -> Entry:
        return super().__new__(cls, Str(str(letter)), *map(sp.Integer, indices))

    def _sympystr(self, printer: Any) -> str:
        letter, *indices = self.args
        return f"{letter.name}[{','.join(map(str, indices))}]"

    def _latex(self, printer: Any) -> str:
        letter, *indices = self.args
        bold = rf"\boldsymbol{{\{letter.name}}}" if letter.name in _GREEK else rf"\mathbf{{{letter.name}}}"
        return f"{bold}_{{{','.join(map(str, indices))}}}"


class Radical(sp.Function):
    """The n-th root of a product, only to be printed. SymPy's own would write sqrt(2)*sqrt(C)*sqrt(M)."""

    def _sympystr(self, printer: Any) -> str:
        inside = printer._print(self.args[0])
        return f"sqrt({inside})" if self.args[1] == 2 else f"({inside})**(1/{self.args[1]})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        index = "" if self.args[1] == 2 else f"[{self.args[1]}]"
        root = rf"\sqrt{index}{{{printer._print(self.args[0])}}}"
        return root if exp is None else rf"\left({root}\right)^{{{exp}}}"


def listed(words: str, conditions: Sequence[sp.Basic], names: Collection[str]) -> list[Block]:
    """Conditions after some words, one a line. Those on a bare symbol share the last."""
    lines = {condition: Math.of([condition], names) for condition in conditions}
    if bare := [lines.pop(x) for x in list(lines) if isinstance(x, sp.Gt) and x.lhs.is_Symbol and x.rhs == 0]:
        lines[sp.true] = Math(", ".join(x.text for x in bare), r",\ ".join(x.latex for x in bare))
    return [words, *lines.values()] if lines else []


def as_text(blocks: Iterable[Block]) -> str:
    lines = []
    for block in blocks:
        if isinstance(block, Heading):
            lines += ["", block.text] + ["=" * len(block.text)] * (block.depth == 0)
        elif isinstance(block, Table):
            lines.append(textwrap.indent(tables.table(block.rows), "  "))
        else:
            lines += [f"  {block.text}"] if isinstance(block, Math) else _wrapped(block, _TERMINAL)
    return "\n".join(lines).strip("\n")


def as_math(blocks: Iterable[Block]) -> str:
    """One box for math mode."""
    rows = []
    for block in blocks:
        if isinstance(block, Heading):
            rows.append(rf"\rule{{0pt}}{{2em}}\underline{{{text.latex_text(block.text)}}}")
        elif isinstance(block, Table):
            rows.append(tables.latex_table(block.rows, block.words))
        elif isinstance(block, Math):
            rows.append(rf"\quad {block.latex}")
        else:
            rows += map(text.latex_text, _wrapped(block, _PAGE))
    return text.aligned([f"&{row}" for row in rows])


def as_paragraphs(blocks: Iterable[Block]) -> str:
    """For LaTeX's text mode, in which pages can break."""
    paragraphs = []
    for block in blocks:
        if isinstance(block, Heading):
            paragraphs.append(rf"\{'sub' * (block.depth + 1)}section*{{{text.escaped(block.text)}}}")
        elif isinstance(block, Table):
            paragraphs.append(f"\\[\n{tables.latex_table(block.rows, block.words)}\n\\]")
        elif isinstance(block, Math):
            paragraphs.append(rf"\noindent\quad $\displaystyle {block.latex}$\smallskip")
        else:
            paragraphs.append(rf"\noindent {text.escaped(block)}")
    return "\n\n".join(paragraphs)


def _wrapped(sentences: str, width: int) -> list[str]:
    return textwrap.wrap(sentences, width, break_long_words=False, break_on_hyphens=False)
