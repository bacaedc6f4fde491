"""Zones: sets of the times that running clocks have left, as difference-bound matrices.

With τ₀ = 0, entry (i, j) bounds τᵢ − τⱼ from above. Times are whole numbers of some unit, so that ties are exact.
The bound "< c" is stored as 2c and "≤ c" as 2c + 1, which orders them by strictness. Every entry is kept as tight as
the others allow, so equal zones are equal tuples.

Source: Berthomieu and Diaz, "Modeling and Verification of Time Dependent Systems Using Time Petri Nets", 1991.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

Bound = Any  # an int, or inf
Zone = tuple[tuple[Bound, ...], ...]
# The entries (i, 0) and (0, i) of a clock that is independent of the others.
Span = tuple[Bound, Bound]

BELOW_ZERO = 0
AT_MOST_ZERO = 1
NO_CLOCKS: Zone = ((AT_MOST_ZERO,),)
ANY_TIME: Span = (math.inf, BELOW_ZERO)


def plus(a: Bound, b: Bound) -> Bound:
    """The bound of a sum, which is strict if either is."""
    return math.inf if a == math.inf or b == math.inf else a + b - ((a | b) & 1)


def assembled(zone: Zone, clocks: Sequence[int | Span]) -> Zone:
    """A zone of these clocks, each of which is one of the old zone by its number, or else a new and independent one."""
    every = [0, *clocks]
    spans = [(zone[i][0], zone[0][i]) if isinstance(i, int) else i for i in every]

    def entry(a: int, b: int) -> Bound:
        i, j = every[a], every[b]
        if isinstance(i, int) and isinstance(j, int):
            return zone[i][j]
        return AT_MOST_ZERO if a == b else plus(spans[a][0], spans[b][1])

    return tuple(tuple(entry(a, b) for b in range(len(every))) for a in range(len(every)))


def are_equal(zone: Zone, i: int, j: int) -> bool:
    return bool(zone[i][j] == zone[j][i] == AT_MOST_ZERO)


def fixed_differences(zone: Zone) -> tuple[tuple[int, int], ...]:
    """The pairs whose difference has only one value."""
    return tuple((i, j) for i, row in enumerate(zone) for j in range(i) if plus(row[j], zone[j][i]) == AT_MOST_ZERO)


def includes(zone: Zone, other: Zone) -> bool:
    return all(a >= b for row, others in zip(zone, other, strict=True) for a, b in zip(row, others, strict=True))


def tightened(zone: Zone) -> Zone:
    """With each entry as tight as the others allow, by Floyd and Warshall's algorithm."""
    for k in range(len(zone)):
        onward = zone[k]
        zone = tuple(tuple(min(old, plus(row[k], new)) for old, new in zip(row, onward, strict=True)) for row in zone)
    return zone


def is_independent(zone: Zone, i: int) -> bool:
    """Whether the zone says no more of this clock than its own span."""
    return zone == assembled(zone, [(zone[i][0], zone[0][i]) if k == i else k for k in range(1, len(zone))])


def when_due(zone: Zone, due: Collection[int]) -> Zone | None:
    """The times left at the instant when these clocks run out together, before all others. None if they cannot."""
    first, *others = due
    for other in others:
        if (narrowed := _narrowed(zone, other, {first: AT_MOST_ZERO})) is None:
            return None
        zone = narrowed
    leads = {k: AT_MOST_ZERO if k in due else BELOW_ZERO for k in range(1, len(zone))}
    narrowed = _narrowed(zone, first, leads)
    if narrowed is None:
        return None
    every = [first, *range(1, len(zone))]  # time now counts from that instant
    return tuple(tuple(narrowed[i][j] for j in every) for i in every)


def _narrowed(zone: Zone, i: int, bounds: dict[int, Bound]) -> Zone | None:
    """With τᵢ − τₖ bounded for each k. All new bounds start at i, so a tightest path takes at most one of them."""
    onward = [min(plus(bound, zone[k][j]) for k, bound in bounds.items()) for j in range(len(zone))]
    if onward[i] < AT_MOST_ZERO:
        return None
    return tuple(tuple(min(old, plus(row[i], new)) for old, new in zip(row, onward, strict=True)) for row in zone)
