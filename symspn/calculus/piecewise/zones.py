"""Open zones of instants, as difference-bound matrices: entry (i, j) bounds xᵢ − xⱼ from above.

Each entry is as tight as the others allow, so equal zones are equal tuples. A zone without volume is None, since it
has no probability. The bounds are any numbers that add and compare, and may hold symbols.

Source: Vicario, Sassoli and Carnevali, "Using Stochastic State Classes in Quantitative Evaluation of Dense-Time
Reactive Systems", 2009.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from symspn.calculus.piecewise.constants import Constant

Zone = tuple[tuple[Constant, ...], ...]
ONE_INSTANT: Zone = ((0,),)
_NO_LIMIT = (None,)


class Instant(NamedTuple):
    """A variable of a zone, plus a constant."""

    variable: int
    offset: Constant = 0


class Limits(NamedTuple):
    """Where a variable runs from and to, in terms of the others. None is infinitely far."""

    lower: Instant | None
    upper: Instant | None


def narrowed(zone: Zone | None, i: int, j: int, bound: Constant) -> Zone | None:
    """With xᵢ − xⱼ < bound."""
    if zone is None or not bound < zone[i][j]:
        return zone
    if bound + zone[j][i] <= 0:
        return None
    rows = list(zone)
    for k, row in enumerate(zone):
        if k != j and (via := row[i] + bound) < row[j]:
            rows[k] = tuple([new if (new := via + b) < old else old for old, b in zip(row, zone[j], strict=True)])
    return tuple(rows)


def between(zone: Zone, i: int, j: int, low: Constant, high: Constant) -> Zone | None:
    """With low < xᵢ − xⱼ < high."""
    return narrowed(narrowed(zone, i, j, high), j, i, -low)


def extended(zone: Zone) -> Zone:
    """With one more variable, which is free."""
    return (*((*row, math.inf) for row in zone), (*(math.inf,) * len(zone), 0))


def selected(zone: Zone, variables: Sequence[int]) -> Zone:
    """The projection on these variables, in this order."""
    return tuple([tuple([zone[i][j] for j in variables]) for i in variables])


def without(zone: Zone, v: int) -> Zone:
    return tuple([row[:v] + row[v + 1 :] for row in zone[:v] + zone[v + 1 :]])


def shifted(zone: Zone, offsets: Sequence[Constant]) -> Zone:
    """The zone of each variable plus its offset."""
    return tuple(
        tuple([bound + a - b for bound, b in zip(row, offsets, strict=True)])
        for row, a in zip(zone, offsets, strict=True)
    )


def slices(zone: Zone, v: int) -> Iterator[tuple[Zone, Limits]]:
    """The zone of the other variables, cut into parts on each of which the limits of v are the same."""
    others = [k for k in range(len(zone)) if k != v]
    rest = without(zone, v)
    above = _binding([zone[v][k] for k in others], rest)
    below = _binding([zone[k][v] for k in others], tuple(zip(*rest, strict=True)))
    for upper in above or _NO_LIMIT:
        part: Zone | None = rest
        for other in above:
            if upper is not None and other is not upper:
                part = narrowed(part, upper.variable, other.variable, other.offset - upper.offset)
        for lower in below or _NO_LIMIT:
            cell = part
            for other in below:
                if lower is not None and other is not lower:
                    cell = narrowed(cell, other.variable, lower.variable, other.offset - lower.offset)
            if cell is not None:
                yield cell, Limits(lower and Instant(lower.variable, -lower.offset), upper)


def cells(zone: Zone, kept: int) -> Iterator[tuple[Zone, tuple[Limits, ...]]]:
    """The zone as iterated ranges: that of the first `kept` variables, and the limits of each later one."""
    if len(zone) == kept:
        yield zone, ()
        return
    for rest, limits in slices(zone, len(zone) - 1):
        for first, outer in cells(rest, kept):
            yield first, (*outer, limits)


def partitions(every: Sequence[Zone], most: int) -> list[list[Zone]] | None:
    """Each zone cut along the faces of all, so that any two parts are equal or apart. None past so many parts."""
    faces = {
        (i, j, bound)
        for zone in every
        for i, row in enumerate(zone)
        for j, bound in enumerate(row)
        if i != j
        and bound != math.inf
        and not any(row[k] + zone[k][j] == bound for k in range(len(row)) if k not in (i, j))
    }
    parts = [[zone] for zone in every]
    for i, j, bound in sorted(faces, key=lambda face: (*face[:2], hash(face[2]))):
        parts = [
            [x for zone in own for x in (narrowed(zone, i, j, bound), narrowed(zone, j, i, -bound)) if x]
            for own in parts
        ]
        if sum(map(len, parts)) > most:
            return None
    return parts


def union(left: Zone, right: Zone) -> Zone | None:
    """Of two zones that are the two sides of a cut through one; else None."""
    size = range(len(left))
    face = next(((i, j) for i in size for j in size if i != j and left[i][j] == -right[j][i]), None)
    if face is None:
        return None
    i, j = face
    hull = tuple(tuple(b if a < b else a for a, b in zip(*rows, strict=True)) for rows in zip(left, right, strict=True))
    return hull if (narrowed(hull, i, j, left[i][j]), narrowed(hull, j, i, right[j][i])) == (left, right) else None


def _binding(bounds: list[Constant], rest: Zone) -> list[Instant]:
    """The finite bounds on one side that do not follow from another."""
    finite = [Instant(k, bound) for k, bound in enumerate(bounds) if bound != math.inf]
    return [x for x in finite if not any(k != x.variable and b + rest[k][x.variable] == x.offset for k, b in finite)]
