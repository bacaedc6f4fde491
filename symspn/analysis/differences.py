"""Derivatives of values that come with errors, by differences whose step shrinks until it fits.

The step must fit the domain, since the edge of a domain is often a pole, and the function's own scale. It does when
the order of the difference no longer matters, and a value a million times nearer agrees. The two sides are
extrapolated apart, so that a kink shows. The scheme is our own, after Richardson's extrapolation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symspn.allowance import processor_time
from symspn.numeric.estimate import SAFETY, Estimate
from symspn.numeric.markov import Floats

# The values at an offset from the point; None outside the domain.
Beside = Callable[[Fraction], Estimate | None]
_LEAST_STEP = Fraction(1, 10**19)  # as a share of the parameter: finer than its float
_NEARER = 2**20  # how much nearer than the step the value is that checks a slope
_SLOWEST = SAFETY / (SAFETY + 1)  # the ratio of one error to the last that still counts as convergence
_KINK_ROUNDS = 3  # a kink or a stall that outlasts so many steps is taken to lie on the point itself


class Scheme(NamedTuple):
    """The first step as a share of the parameter, what divides it, the points on a side, and the relative goal.

    `rounds` limits the work: so many steps within the domain are tried.
    """

    share: Fraction
    shrink: int
    points: int
    goal: float
    rounds: int


# Empirical: steps that balance truncation against errors of about 1e-14, and of about 1e-3.
SHARP = Scheme(Fraction(1, 2000), 16, 3, 1e-6, 14)
NOISY = Scheme(Fraction(1, 5), 2, 2, 1e-2, 12)


class Slopes(NamedTuple):
    """The derivatives, which are nan where none was found, and the last slopes from each side that has values."""

    found: Estimate
    sides: dict[int, Floats]  # by direction: −1 or 1
    is_cut_short: bool = False


class _Side(NamedTuple):
    """The slopes from one side, with two parts of their error, and whether a shorter step would gain nothing."""

    slope: Estimate
    truncation: Floats  # with its sign, since that of the other side may cancel it
    noise: Floats
    is_settled: NDArray[np.bool_]


class _Trend:
    """How the slopes converge from one step to the next. Those of x^1.5 at 0 do so slower than their order says."""

    def __init__(self, count: int) -> None:
        self._slope, self._truncation = np.full((2, count), np.nan)
        self._stalls = np.zeros(count, dtype=int)

    def after(self, slope: Floats, truncation: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The changes still to come at the observed rate, and whether the slopes have ceased to converge."""
        ratio = truncation / self._truncation
        self._stalls = np.where(ratio > _SLOWEST, self._stalls + 1, 0)
        ratio = np.minimum(ratio, _SLOWEST)
        rest = np.abs(slope - self._slope) * ratio / (1 - ratio)
        self._slope, self._truncation = slope, truncation
        return np.where(np.isfinite(rest), rest, 0), self._stalls >= _KINK_ROUNDS


def differentiate(
    beside: Beside, centre: Estimate, size: Fraction, scheme: Scheme, deadline: float = math.inf
) -> Slopes | None:
    """For a parameter of about that size. None if there is no value on either side.

    No round of noisy differences starts after the `deadline` in processor time. The errors of the slopes that have
    not settled then take in both sides.
    """
    beside = cache(beside)
    step = size * scheme.share
    least = size * _LEAST_STEP
    ways = [way for way in (-1, 1) if beside(way * step) is not None or beside(way * least) is not None]
    count = len(centre.value)
    value = np.full(count, np.nan)
    last = {way: np.full(count, np.nan) for way in ways}
    error = np.full(count, np.inf)
    kinks = np.zeros(count, dtype=int)
    is_open = np.isfinite(centre.value)
    trend = _Trend(count)
    rounds = 0
    while ways and step >= least and rounds < scheme.rounds and is_open.any():
        with np.errstate(all="ignore"):
            sides = [side for way in ways if (side := _side(beside, centre, way * step, scheme, is_open)) is not None]
            step /= scheme.shrink
            if len(sides) < len(ways):
                continue
            rounds += 1
            left, right = sides[0].slope, sides[-1].slope
            for way, side in zip(ways, sides, strict=True):
                last[way][is_open] = side.slope.value[is_open]
            gap = np.abs(left.value - right.value)
            is_settled = is_open & sides[0].is_settled & sides[-1].is_settled
            middle = (left.value + right.value) / 2
            truncation, noise = np.mean([(side.truncation, side.noise) for side in sides], axis=0)
            rest, is_stalled = trend.after(middle, np.abs([side.truncation for side in sides]).max(axis=0))
            is_smooth = is_settled & ~is_stalled & (gap <= left.error + right.error)
            value[is_smooth] = middle[is_smooth]
            error[is_smooth] = (SAFETY * np.fmax(np.abs(truncation), rest) + noise + gap / 2)[is_smooth]
        kinks += is_settled
        is_open &= ~(is_smooth | (is_settled & is_stalled)) & (kinks < _KINK_ROUNDS)
        if scheme is NOISY and is_open.any() and processor_time() > deadline:
            value[is_open] = middle[is_open]
            error[is_open] = (np.maximum(left.error, right.error) + gap / 2)[is_open]
            return Slopes(Estimate(value, error), last, is_cut_short=True)
    return Slopes(Estimate(value, error), last) if rounds or not is_open.any() else None


def _side(beside: Beside, centre: Estimate, step: Fraction, scheme: Scheme, wanted: NDArray[np.bool_]) -> _Side | None:
    """The slope at 0 of the polynomial through the values. The effect of the furthest estimates its truncation."""
    known = []
    for k in range(scheme.points):
        if (found := beside(step / 2**k)) is None:
            return None
        known.append(found)
    fine, coarse = (_fitted(centre, known[k:], step / 2**k) for k in (0, 1))
    truncation = np.abs(fine.value - coarse.value)
    slope = Estimate(fine.value, SAFETY * truncation + fine.error)
    is_settled = np.isfinite(slope.error) & (truncation <= np.maximum(fine.error, scheme.goal * np.abs(fine.value)))
    # All the points so far may lie beyond a narrow feature. Noisy values could not show it.
    if scheme is SHARP and (wanted & is_settled).any() and (near := beside(step / _NEARER)) is not None:
        secant = _fitted(centre, [near], step / _NEARER)
        bend = np.abs(_fitted(centre, known[:1], step).value - slope.value) / _NEARER
        is_settled &= np.abs(secant.value - slope.value) <= slope.error + SAFETY * (bend + secant.error)
    return _Side(slope, fine.value - coarse.value, fine.error, is_settled)


def _fitted(centre: Estimate, known: list[Estimate], step: Fraction) -> Estimate:
    """The slope from the values at 0, step, step/2 and so on, with the effect of their errors and their rounding."""
    values, errors = np.array([centre, *known]).swapaxes(0, 1)
    nodes = np.array([0, *0.5 ** np.arange(len(known))])
    powers = np.arange(len(nodes))
    weights = np.linalg.solve(nodes ** powers[:, None], powers == 1) / float(step)
    return Estimate(weights @ (values - values[0]), np.abs(weights) @ (errors + np.spacing(np.abs(values))))
