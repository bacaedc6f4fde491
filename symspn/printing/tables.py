"""Numbers with their errors, and tables of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from symspn.printing.text import latex_text

_MOST_DIGITS = 13


def number(value: float, error: float = 0) -> str:
    """No more digits than the error supports."""
    if not (math.isfinite(value) and value and 0 < error < math.inf):
        return f"{value:.{_MOST_DIGITS}g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return f"{value:.{max(1, min(digits, _MOST_DIGITS))}g}"


def bound(error: float) -> str:
    """One digit, rounded up."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    digits, exponent = f"{error:.10e}".split("e")
    return f"{float(f'{math.ceil(float(digits))}e{exponent}'):.0e}"


def curves(
    axes: Mapping[str, Iterable[float]], values: Mapping[str, Iterable[float]], errors: Mapping[str, Iterable[float]]
) -> list[list[str]]:
    """One row a point: where it is, and each measure with its error."""
    columns = [[name, *map(number, points)] for name, points in axes.items()]
    for name, curve in values.items():
        columns += [[name, *map(number, curve, errors[name])], ["error", *map(bound, errors[name])]]
    return [list(row) for row in zip(*columns, strict=True)]


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def latex_table(rows: Sequence[Sequence[str]], words: int = 1) -> str:
    """The first row and the first few columns are words; the rest are numbers from `number` and `bound`."""
    header, *body = rows
    lines = [" & ".join(map(latex_text, header)) + r" \\ \hline"]
    lines += [" & ".join([*map(latex_text, row[:words]), *map(latex_number, row[words:])]) + r" \\" for row in body]
    return "\n".join([rf"\begin{{array}}{{{'l' * words}{'r' * (len(header) - words)}}}", *lines, r"\end{array}"])


def latex_number(text: str) -> str:
    if text == "nan":
        return latex_text(text)
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits
