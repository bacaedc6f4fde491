"""Random delays, by inverting a table of each law's survival function."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from symspn.model.distributions import Geometric
from symspn.model.race import Race
from symspn.numeric.legendre import values_at
from symspn.numeric.markov import Floats
from symspn.process.delay import FAR, Delay, listed
from symspn.statespace.semantics import Semantics

Sampler = Callable[[np.random.Generator, int], Floats]
# The survival function is linear between these shares of a panel, which is right to about 1e-7.
_SHARES = np.linspace(0, 1, 1025)
_QUANTILES = np.linspace(0, 1, 33)[1:-1]  # a peak shows if it holds two of them
_ATOM = 1e-12  # quantiles that are relatively nearer than this lie on one atom
_LEAST_CELL = 1e-11  # relative to its age; in a narrower one, the density of the table is rounding
_SINGULAR = 0.85  # empirical: the first gap between quantiles over the second, which is 0.97 for an exponential law
_AT_THE_CUT = 1e-3  # a tail that has more of the mean where it is cut off may have an infinite mean
_MOST_GROWTH = 300  # e^300 is beyond any run, and within the range of floats
_NARROW = 0.2  # empirical: cycles whose quartiles are relatively nearer than this take long to mix


class Sampling(NamedTuple):
    """How to draw a delay W. `typical` is about its median. `beyond(x, r)` is E[(T − x)⁺]/E[T], where
    T = (e^(rW) − 1)/r is the mean time that W takes if it starts over at the rate r. That is W at r = 0.

    `narrowest` is the width of the sharpest peak of its density. `is_narrow` says that the density is one such peak,
    and `is_singular` that it seems to be infinite where it begins. `spike(p)` is how far the density rises above the
    rest on a part of the probability p, too little for a sample to show.
    """

    draw: Sampler
    typical: float
    mean: float
    beyond: Callable[[float, float], float]
    narrowest: float = np.inf
    is_narrow: bool = False
    is_singular: bool = False
    spike: Callable[[float], float] | None = None


def sampling(semantics: Semantics, t: int) -> Sampling:
    """The sampling of a general transition: W = F⁻¹(U), for a uniform U."""
    stated = semantics.transitions[t].delay
    if isinstance(stated, Geometric):
        p, step = (float(semantics.scope.value(argument)) for argument in stated.arguments())
        mean = step / p

        def geometric(length: float, rate: float) -> float:
            """The terms (1 − p)ᵏ e^(r·k·step) fall geometrically, or not at all."""
            return min(1, (1 - p) * np.exp(min(rate * step, _MOST_GROWTH))) ** (_sample_for(length, rate) // step)

        return Sampling(lambda rng, count: step * rng.geometric(p, count), mean, mean, geometric)
    with semantics.blame(t):
        delay = Delay(Race({(t,): listed(semantics.laws[t])}), semantics.scope)
        instants = np.array([float(instant) for instant, _ in delay.impulses])
        if not any(stretch.has_density for stretch in delay.stretches):
            masses = np.array([mass[0] for _, mass in delay.impulses])
            below = np.cumsum(masses)[:-1]
            beyond = partial(_share_beyond, instants, masses)
            mean = float(masses @ instants)
            return Sampling(lambda rng, n: instants[below.searchsorted(rng.random(n))], delay.median, mean, beyond)
        ages = [np.zeros(1)]
        alive = [np.ones(1)]
        for stretch in delay.stretches:
            for start, width, series in stretch.tabulators[0](stretch.extent(FAR)).panels():
                ages.append(float(stretch.low) + start + width * _SHARES)
                alive.append(values_at(_SHARES, len(series)) @ series[:, -1])
    survival = np.append(np.minimum.accumulate(np.clip(np.concatenate(alive), 0, 1)), 0)
    cdf = 1 - survival
    masses = -np.diff(survival)  # they keep their digits in a tail
    x = np.concatenate([*ages, ages[-1][-1:]])
    mean = float(masses @ (x[1:] + x[:-1]) / 2)
    is_endless = x[-1] >= FAR and masses[-1] * x[-1] > _AT_THE_CUT * mean
    beyond = (
        partial(_share_beyond, np.array([FAR]), np.ones(1)) if is_endless else partial(_share_beyond, x[1:], masses)
    )
    quantiles = np.interp(_QUANTILES, cdf, x)
    gaps = np.diff(quantiles)
    narrowest = min([*gaps[gaps > _ATOM * quantiles[1:]], *map(float, delay.widths)], default=np.inf)
    low, high = np.interp([0.25, 0.75], cdf, x)
    is_narrow = bool(high - low < _NARROW * high)
    is_singular = bool(0 < quantiles[0] - x[cdf.searchsorted(_ATOM, "right") - 1] < _SINGULAR * gaps[0])
    shape = narrowest, is_narrow, is_singular, _spike_of(x, cdf)
    return Sampling(lambda rng, count: np.interp(rng.random(count), cdf, x), delay.median, mean, beyond, *shape)


def _spike_of(x: Floats, cdf: Floats) -> Callable[[float], float]:
    """Atoms are left out, and so is the start of the law, where a singular density is dealt with apart."""
    cells = np.flatnonzero((np.diff(x) > _LEAST_CELL * x[1:]) & (cdf[:-1] > _QUANTILES[0]))
    heights = np.diff(cdf)[cells] / np.diff(x)[cells]
    tallest = np.argsort(-heights)
    above = np.cumsum(np.diff(cdf)[cells][tallest])
    return lambda p: float(np.ptp(np.interp([0, p], above, heights[tallest]))) if len(cells) else 0.0


def _share_beyond(delays: Floats, masses: Floats, length: float, rate: float) -> float:
    times = np.expm1(np.minimum(rate * delays, _MOST_GROWTH)) / rate if rate else delays
    return float(masses @ np.maximum(times - length, 0) / (masses @ times or 1))


def _sample_for(length: float, rate: float) -> float:
    """The delay that takes so long on average, if it starts over at the rate."""
    return float(np.log1p(rate * length) / rate) if rate else length
