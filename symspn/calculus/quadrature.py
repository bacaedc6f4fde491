"""Double-exponential quadrature in ball arithmetic: the trapezoidal rule in t, with the step 2^−resolution, after

    x = low + (high − low) / (1 + e^(−π sinh t))        or, up to infinity,        x = low + c · e^(π/2 · sinh t)

where c is `low`, or 1 if that is 0. The rule takes singular ends. Halving its step about doubles the correct digits,
so the difference between two steps is a generous estimate of the error; it goes into the radius of the result.

Source: Takahasi and Mori, "Double Exponential Formulas for Numerical Integration", 1974.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from flint import acb, arb, ctx

from symspn.allowance import afford
from symspn.calculus.analytic import Enclosure

# Empirical: agreement is not trusted below the first resolution, and past the last a panel is halved instead.
_FIRST_RESOLUTION = 3
_LAST_RESOLUTION = 7
_MOST_REFINEMENTS = 150  # a limit on work
_FARTHEST = 9  # in the rule's own variable: 10^-5500 from an end
_TAIL = 2.5  # likewise: 10^-8 from an end. Empirical: only past it may a sum stop early
_TAIL_LENGTH = 4  # likewise. Empirical: what is cut off counts as the last term's height over at least this length
_APART = 2.0**-88  # cuts that are closer, relative to their position, are one: the least precision leaves no room
_SPARE_BITS = 8  # the bits that a node keeps of its distance from an end
_FEW_VALUES = 200  # empirical: with more values of the integrand, a step is dearer than the whole integral


def panels(low: arb, high: arb | None, landmarks: Iterable[arb]) -> list[tuple[arb, arb | None]]:
    """The range cut at the landmarks, so that no narrow peak can hide between nodes. None is infinity."""
    cuts = [low]
    for mark in sorted(mark.mid() for mark in landmarks if mark.is_finite()):
        if mark - cuts[-1] > _APART * abs(mark) and (high is None or high - mark > _APART * mark):
            cuts.append(mark)
    return list(itertools.pairwise([*cuts, high]))


@lru_cache(maxsize=50_000)
def _abscissa(t: float, precision: int) -> tuple[arb, arb]:
    """e^(π sinh t) and π cosh t. The precision is an argument only so that the cache tells them apart by it."""
    return (arb.pi() * arb(t).sinh()).exp().mid(), (arb.pi() * arb(t).cosh()).mid()


def nodes(low: arb, high: arb | None, resolution: int, side: int, stride: int = 1) -> Iterator[tuple[float, arb, arb]]:
    """(|t|, x, weight), from the middle of a panel up (side 1) or down (−1). A stride of 2 gives the new nodes only."""
    step = 2.0**-resolution
    nearest = arb(2) ** (_SPARE_BITS - ctx.prec)
    first = 0 if side > 0 and stride == 1 else 1
    for k in range(first, _FARTHEST * 2**resolution, stride):
        growth, slope = _abscissa(k * step, ctx.prec)
        if high is None:
            distance = (low if low > 0 else 1) * growth.sqrt() ** side
            x = low + distance
            weight = distance * slope / 2
        else:
            distance = (high - low) / (1 + growth)
            x = high - distance if side > 0 else low + distance
            weight = distance * slope * growth / (1 + growth)
        x = x.mid()
        # Nearer to an end, rounding would hold x still, and the terms would seem to die away.
        if not (distance > x * nearest and x > low and (high is None or x < high)):
            return
        yield k * step, x, weight * step


def is_near_end(t: float, x: arb, low: arb, side: int) -> bool:
    """Whether a sum may stop at this node. In a panel of many octaves a node is far from `low` even at a large t."""
    return t > _TAIL and (side > 0 or not low > 0 or x < 2 * low)


class _Panel:
    """The integral over one panel, with its last change and what it cuts off.

    A sum stops at terms that are `negligible` relative to it.
    """

    def __init__(self, integrand: Callable[[arb], acb], low: arb, high: arb | None, negligible: arb) -> None:
        self.integrand = integrand
        self.low = low
        self.high = high
        self.negligible = negligible
        self.resolution = _FIRST_RESOLUTION - 1
        self.value, _ = self._sum(stride=1)
        self.refine()

    def refine(self) -> None:
        afford()
        self.resolution += 1
        added, self.cut_off = self._sum(stride=2)
        previous = self.value
        self.value = self.value / 2 + added
        self.change = (self.value - previous).mid().abs_upper()

    def halves(self) -> list[_Panel]:
        low, high = self.low, self.high
        if high is None:
            middle = (16 * low + 1).mid()
        else:  # a panel of many octaves is halved by their number
            middle = ((low * high).sqrt() if 0 < 16 * low < high else (low + high) / 2).mid()
        return [_Panel(self.integrand, a, b, self.negligible) for a, b in [(low, middle), (middle, high)]]

    def _sum(self, stride: int) -> tuple[acb, arb]:
        """The sum over the nodes, and an estimate of the tails that it leaves out."""
        total = acb(0)
        cut_off = arb(0)
        for side in (1, -1):
            size = previous = arb(0)
            for t, x, weight in nodes(self.low, self.high, self.resolution, side, stride):
                term = self.integrand(x) * weight
                if not term.is_finite() and t > _TAIL:
                    break
                total += term
                previous = size
                size = term.abs_upper()
                if (
                    size <= previous
                    and size <= self.negligible * total.abs_upper()
                    and is_near_end(t, x, self.low, side)
                ):
                    break
            # Terms that fall slowly leave out as much as the geometric series of their last ratio.
            terms_left = size / (previous - size) if size < previous else arb(0)
            cut_off += size * (stride * terms_left + _TAIL_LENGTH * 2**self.resolution)
        return total, cut_off


def quadrature(integrand: Callable[[arb], acb], low: arb, high: arb | None, landmarks: Iterable[arb]) -> acb:
    """The integral, aiming at half of the working precision. The panel that changed most is refined first."""
    goal = arb(2) ** -(ctx.prec // 2)
    parts = [_Panel(integrand, a, b, goal / 2**20) for a, b in panels(low, high, landmarks)]
    for _ in range(_MOST_REFINEMENTS + 4 * len(parts)):
        total = sum((part.value for part in parts), acb(0))
        if not total.is_finite():
            break
        # No finer step wins back what the precision cuts off at a singular end.
        floor = total.rad() + sum(part.cut_off for part in parts)
        if sum(part.change for part in parts) <= goal * total.abs_upper() + floor:
            break
        worst = max(parts, key=lambda part: part.change.mid())
        if worst.resolution < _LAST_RESOLUTION:
            worst.refine()
        else:
            parts.remove(worst)
            parts += worst.halves()
    total = sum((part.value for part in parts), acb(0))
    error = arb(0, sum((part.change + part.cut_off for part in parts), arb(0)).upper())
    return total + (error if total.imag.is_zero() else acb(error, error))


class Tail:
    """The integral from any point to one end. Each is the next known one plus a short step, if that is sharp enough.

    `between` integrates from a point to another, or to the `end`. A step is first tried by Arb's integration, which is
    rigorous.
    """

    def __init__(self, integrand: Enclosure, between: Callable[[arb, arb | None], acb], end: arb | None) -> None:
        self._integrand = integrand
        self._between = between
        self._end = end
        self._points: list[arb] = []
        self._values: list[acb] = []

    def __call__(self, low: arb) -> acb:
        point = low.mid()
        k = bisect.bisect_left(self._points, point)
        if k == len(self._points):
            value = self._between(point, self._end)
        elif (value := self._stepped(point, k)) is None:
            value = self._values[k] + self._between(point, self._points[k])
        self._points.insert(k, point)
        self._values.insert(k, value)
        # The point is itself a ball.
        value += self._integrand(acb(low)) * (low - point) if low.rad() else 0
        return value if value.is_finite() else self._between(low, self._end)

    def _stepped(self, point: arb, k: int) -> acb | None:
        known = self._values[k]
        goal = arb(2) ** -(ctx.prec // 2)
        step = acb.integral(
            lambda z, _: self._integrand(z),
            point,
            self._points[k],
            rel_tol=goal,
            abs_tol=goal * known.abs_lower(),
            eval_limit=_FEW_VALUES,
        )
        # Each of the few values may add the goal to the error.
        is_sharp = step.is_finite() and step.rad() <= _FEW_VALUES * goal * (known + step).abs_lower()
        return known + (step.real if known.imag.is_zero() and step.imag.contains(0) else step) if is_sharp else None
