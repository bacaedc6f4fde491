"""Double-exponential quadrature in ball arithmetic.

The rule takes singular ends and infinite ranges. Halving its step about doubles the correct digits, so the
difference between two steps is a generous estimate of the error; it goes into the radius of the result.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from flint import acb, arb, ctx

_FIRST_LEVEL, _LAST_LEVEL = 3, 7
_MOST_REFINEMENTS = 150
_FARTHEST = 9  # in the rule's own variable: 10^-5500 from an end


def panels(low: arb, high: arb | None, landmarks: Iterable[arb]) -> list[tuple[arb, arb | None]]:
    """The range cut at the landmarks, so that no narrow peak can hide between nodes. None is infinity."""
    cuts = [low]
    for mark in sorted(mark.mid() for mark in landmarks if mark.is_finite()):
        if mark > cuts[-1] * (1 + 2.0**-30) and (high is None or mark * (1 + 2.0**-30) < high):
            cuts.append(mark)
    return list(itertools.pairwise([*cuts, high]))


@lru_cache(maxsize=50_000)
def _abscissa(t: float, precision: int) -> tuple[arb, arb]:
    return (arb.pi() * arb(t).sinh()).exp().mid(), (arb.pi() * arb(t).cosh()).mid()


def nodes(low: arb, high: arb | None, level: int, side: int, stride: int = 1) -> Iterator[tuple[float, arb, arb]]:
    """(t, x, weight), from the middle of a panel towards one end. A stride of 2 gives what a level adds."""
    step = 2.0**-level
    first = 0 if side > 0 and stride == 1 else 1
    for k in range(first, _FARTHEST * 2**level, stride):
        growth, slope = _abscissa(k * step, ctx.prec)
        if high is None:
            distance = (low if low > 0 else 1) * growth.sqrt() ** side
            x, weight = low + distance, distance * slope / 2
        else:
            distance = (high - low) / (1 + growth)
            x, weight = (high - distance if side > 0 else low + distance, distance * slope * growth / (1 + growth))
        x = x.mid()
        if not (x > low and (high is None or x < high)):
            return
        yield k * step, x, weight * step


class _Panel:
    def __init__(self, integrand: Callable[[arb], acb], low: arb, high: arb | None, negligible: arb) -> None:
        self.integrand, self.low, self.high, self.negligible = integrand, low, high, negligible
        self.level = _FIRST_LEVEL - 1
        self.value, _ = self._sum(stride=1)
        self.refine()

    def refine(self) -> None:
        self.level += 1
        added, cut_off = self._sum(stride=2)
        previous, self.value = self.value, self.value / 2 + added
        self.error = (self.value - previous).mid().abs_upper() + cut_off

    def halves(self) -> list[_Panel]:
        middle = (16 * self.low + 1 if self.high is None else (self.low + self.high) / 2).mid()
        return [_Panel(self.integrand, a, b, self.negligible) for a, b in [(self.low, middle), (middle, self.high)]]

    def _sum(self, stride: int) -> tuple[acb, arb]:
        total, cut_off = acb(0), arb(0)
        for side in (1, -1):
            size = arb(0)
            for t, x, weight in nodes(self.low, self.high, self.level, side, stride):
                term = self.integrand(x) * weight
                if not term.is_finite() and t > 2.5:
                    break
                total += term
                previous, size = size, term.abs_upper()
                if t > 2.5 and size <= previous and size <= self.negligible * total.abs_upper():
                    break
            cut_off += size * 2 ** (self.level + 2)
        return total, cut_off


def quadrature(integrand: Callable[[arb], acb], low: arb, high: arb | None, landmarks: Iterable[arb]) -> acb:
    """The integral, aiming at half of the working precision."""
    goal = arb(2) ** -(ctx.prec // 2)
    parts = [_Panel(integrand, a, b, goal / 2**20) for a, b in panels(low, high, landmarks)]
    for _ in range(_MOST_REFINEMENTS + 4 * len(parts)):
        total = sum((part.value for part in parts), acb(0))
        if not total.is_finite():
            break
        if sum(part.error for part in parts) <= goal * total.abs_upper() + total.rad():
            break
        worst = max(parts, key=lambda part: part.error.mid())
        if worst.level < _LAST_LEVEL:
            worst.refine()
        else:
            parts.remove(worst)
            parts += worst.halves()
    total = sum((part.value for part in parts), acb(0))
    error = arb(0, sum((part.error for part in parts), arb(0)).upper())
    return total + (error if total.imag.is_zero() else acb(error, error))
