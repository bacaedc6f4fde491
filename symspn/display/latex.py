"""A report as a LaTeX document with its formulas and tables. It needs only packages that every TeX has."""

from __future__ import annotations

from collections.abc import Iterable

from symspn.display.sections import Block, Equation, Picture, Remark
from symspn.printing import tables, text
from symspn.printing.blocks import Heading, Math, Table

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,graphicx,longtable}
\setlength{\textwidth}{17cm}\setlength{\oddsidemargin}{-0.5cm}\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}
\setcounter{LTchunksize}{500}
% Shrinks a formula that is wider than the page.
\newcommand{\fitted}[1]{\par\sbox0{$\displaystyle #1$}%
\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi\par}
\begin{document}"""
# What fits on a page.
_WIDEST = 45
_LONGEST_BOX = 2500
_MOST_COLUMNS = 7


def document(title: str, sections: Iterable[tuple[str, list[Block]]], footer: str) -> str:
    lines = [_PREAMBLE, rf"\section*{{{text.escaped(title)}}}"]
    for name, blocks in sections:
        lines += [rf"\subsection*{{{name}}}", *(_set(block) for block in blocks if not isinstance(block, Picture))]
    return "\n\n".join([*lines, rf"{{\footnotesize {text.escaped(footer)}}}", "\\end{document}\n"])


def _set(block: str | Heading | Math | Remark | Table | Equation) -> str:
    if isinstance(block, str):
        return text.escaped(block)
    if isinstance(block, Remark):
        return rf"\emph{{{text.escaped(block.text)}}}"
    if isinstance(block, Table):
        return "\n\n".join(map(_table, _narrow(block)))
    if isinstance(block, Heading):
        return (
            rf"\textbf{{{text.escaped(block.text)}}}"
            if block.depth
            else rf"\subsubsection*{{{text.escaped(block.text)}}}"
        )
    if isinstance(block, Math):
        is_boxed = len(block.latex) <= _LONGEST_BOX
        return rf"\fitted{{{block.latex}}}" if is_boxed else rf"{{\raggedright {text.escaped(block.text)}\par}}"
    formula = block.latex()
    if len(formula) > _LONGEST_BOX:  # TeX has no box so wide, but breaks a formula in a paragraph
        return (
            rf"{{\raggedright {text.escaped(text.with_words(block.left, str) + ' = ' + text.plain(block.right))}\par}}"
        )
    return rf"\fitted{{{formula}}}"


def _narrow(table: Table) -> list[Table]:
    """A wide table of curves in parts, each with the columns that say where the point is."""
    header = table.rows[0]
    if len(header) <= _MOST_COLUMNS:
        return [table]
    lead = list(header).index("error", 2) - 1
    parts = range(lead, len(header), _MOST_COLUMNS - 1)
    return [Table([[*row[:lead], *row[k : k + _MOST_COLUMNS - 1]] for row in table.rows], table.words) for k in parts]


def _table(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    share = 0.7 / max(1, sum(width > _WIDEST for width in widths)) - 0.2 * (table.words > 2)
    kinds = [
        "r" if k >= table.words else f"p{{{share:.2f}\\linewidth}}" if n > _WIDEST else "l"
        for k, n in enumerate(widths)
    ]
    header, *body = table.rows
    rows = [
        [*map(text.escaped, row[: table.words]), *(f"${tables.latex_number(x)}$" for x in row[table.words :])]
        for row in body
    ]
    lines = [
        " & ".join(map(text.escaped, header)) + r" \\ \hline",
        *("{}" + " & ".join(row) + r" \\" for row in rows),
    ]
    return "\n".join([rf"{{\small\begin{{longtable}}[l]{{{''.join(kinds)}}}", *lines, r"\end{longtable}}"])
