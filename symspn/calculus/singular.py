"""Whether sparse homogeneous equations have a solution other than 0, in exact arithmetic."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from flint import fmpq

from symspn.calculus.budget import OverBudgetError

# Limits on work, in products of numbers of one word: for any equations, and besides for each of their entries.
_MOST_WORK = 2e6
_WORK_AN_ENTRY = 50
_WORD = 512  # bits; empirical: up to here a product costs less than Python adds to it


def is_singular(equations: Iterable[Mapping[int, Any]]) -> bool:
    """Whether they have a solution with no unknown 0, given that any solution but 0 is such a one.

    Each is unknown → coefficient, in any exact field. Gaussian elimination takes the shortest equation first, and in
    it the rarest unknown, so equations of two terms cause no fill. One of a single term is a no.
    """
    rows = [{x: value for x, value in equation.items() if value} for equation in equations]
    rows_of: dict[int, set[int]] = defaultdict(set)
    for k, row in enumerate(rows):
        for x in row:
            rows_of[x].add(k)
    work = _MOST_WORK + _WORK_AN_ENTRY * sum(map(len, rows))
    waiting = sorted((len(row), k) for k, row in enumerate(rows))
    while waiting:
        length, k = heapq.heappop(waiting)
        if length != len(rows[k]) or not length:
            continue
        if length == 1:
            return False
        row = rows[k]
        rows[k] = {}
        for x in row:
            rows_of[x].remove(k)
        pivot = min(row, key=lambda x: len(rows_of[x]))
        leading = -row.pop(pivot)
        solved = {x: value / leading for x, value in row.items()}
        work -= len(rows_of[pivot]) * sum(map(_words, solved.values()))
        if work < 0:
            raise OverBudgetError("the equations are too large to solve exactly")
        for other in rows_of.pop(pivot):
            _substitute(rows[other], other, pivot, solved, rows_of)
            heapq.heappush(waiting, (len(rows[other]), other))
    return True


def _substitute(row: dict[int, Any], k: int, pivot: int, solved: dict[int, Any], rows_of: dict[int, set[int]]) -> None:
    """In row k, the pivot becomes the combination that it has been solved as."""
    factor = row.pop(pivot)
    for x, value in solved.items():
        row[x] = row[x] + factor * value if x in row else factor * value
        rows_of[x].add(k)
        if not row[x]:
            del row[x]
            rows_of[x].remove(k)


def _words(value: Any) -> int:
    """Rational functions have a budget of their own."""
    return 1 + value.height_bits() // _WORD if isinstance(value, fmpq) else 1
