"""Random delays, by inverting a table of each law's survival function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symspn.model.distributions import Geometric
from symspn.model.race import Race
from symspn.numeric.delay import Delay, listed
from symspn.numeric.legendre import values_at
from symspn.numeric.markov import Floats
from symspn.statespace.semantics import Semantics

Sampler = Callable[[np.random.Generator, int], Floats]
# The survival function is linear between these shares of a panel, which is right to about 1e-7.
_SHARES = np.linspace(0, 1, 1025)


def sampler(semantics: Semantics, t: int) -> tuple[Sampler, float]:
    """And a typical delay."""
    stated, law = semantics.transitions[t].delay, semantics.laws[t]
    if isinstance(stated, Geometric):
        p, step = (float(semantics.scope.value(argument)) for argument in stated.arguments())
        return (lambda rng, count: step * rng.geometric(p, count)), step / p
    with semantics.blame(t):
        delay = Delay(Race({(t,): listed(law)}), semantics.scope)
        instants = np.array([float(instant) for instant, _ in delay.impulses])
        if not any(stretch.has_density for stretch in delay.stretches):
            below = np.cumsum([chance[0] for _, chance in delay.impulses])[:-1]
            return (lambda rng, count: instants[below.searchsorted(rng.random(count))]), delay.median
        ages, alive = [np.zeros(1)], [np.ones(1)]
        for stretch in delay.stretches:
            for start, width, series in stretch.tabulators[0](stretch.extent(1e100)).panels():
                ages.append(float(stretch.low) + start + width * _SHARES)
                alive.append(values_at(_SHARES, len(series)) @ series[:, -1])
    ended = np.append(np.maximum.accumulate(np.clip(1 - np.concatenate(alive), 0, 1)), 1)
    x = np.concatenate([*ages, ages[-1][-1:]])
    return (lambda rng, count: np.interp(rng.random(count), ended, x)), delay.median
