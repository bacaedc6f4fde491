"""Primitives that the timing leaves only one value, so that nothing has to be computed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symspn.calculus.balls import ball_of, to_float
from symspn.calculus.rounding import exact
from symspn.methods.base import Found, Times
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.measures import CERTAINTY, without_totals
from symspn.model.primitives import TotalCdf
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.statespace.beats import beat_of
from symspn.statespace.timed import Timing

_NEAR = 10  # empirical: cycles that miss the tolerance by less have too long a round for a grid or a simulation


class Foregone(NamedTuple):
    """The long run of one graph, as far as it is known: the averages, or the passage's mean time; and the `shares`.

    The primitives that are `wanted` must still be computed, if only for the shares.
    """

    values: Found
    shares: Floats | None
    wanted: list[Expression]


def unambiguous(timing: Timing) -> Timing:
    """Refuse a tie that surely can come and that nothing decides. An approximation or a short run may not meet it."""
    if timing.is_exact and timing.ambiguity is not None:
        raise timing.ambiguity
    return timing


def foregone_in_long_run(
    problem: Problem, timing: Timing | None, passage: Expression | None, tolerance: float | None = None
) -> Foregone:
    """With a `tolerance`, the averages of cycles that drift past each other count too, if they nearly meet it."""
    values: Found = {}
    shares = None
    if timing is not None and unambiguous(timing).ambiguity is None:
        if passage is None:
            values, shares = _averages(problem, timing, tolerance)
        elif timing.may_never_stop():
            values[passage] = Estimate(math.inf, 0.0)
    if passage is not None:
        return Foregone(values, None, [] if values else [passage])
    lacks_shares = problem.selection == CERTAINTY and shares is None
    return Foregone(values, shares, [key for key in problem.averages if lacks_shares or key not in values])


def foregone_curves(problem: Problem, timing: Timing | None, primitives: Sequence[Expression], times: Times) -> Found:
    """Those of the primitives whose reward is the same at all times."""
    found: Found = {}
    if timing is None or timing.ambiguity is not None:
        return found
    for primitive in primitives:
        if (rate := timing.constant_value(problem.reward(primitive))) is None:
            continue
        base, integrations = without_totals(primitive)
        if TotalCdf.matches(primitive):
            bound = problem.accumulated(primitive)[1]
            if bound.is_finite:
                values = np.array([exact(rate) * t <= exact(bound) for t in times], dtype=float)
                found[primitive] = Estimate(values, np.zeros(len(times)))
        elif not TotalCdf.matches(base):
            factors = [t**integrations / math.factorial(integrations) for t in times]
            points = [to_float(ball_of(rate * sp.Rational(x.numerator, x.denominator))) for x in factors]
            found[primitive] = Estimate(*np.array(points).T)
    return found


def _averages(problem: Problem, timing: Timing, tolerance: float | None) -> tuple[Found, Floats | None]:
    values = {primitive: timing.long_run_value(reward) for primitive, reward in problem.rewards().items()}
    known: Found = {key: Estimate(*to_float(ball_of(value))) for key, value in values.items() if value is not None}
    if (end := timing.only_end()) is not None:
        return known, 1.0 * (np.arange(len(timing.graph)) == end)
    if tolerance is None or (beat := beat_of(timing)) is None:
        return known, None
    means = {key: Estimate(*beat.mean(timing.graph, reward)) for key, reward in problem.rewards().items()}
    drifting: Found = {key: mean for key, mean in means.items() if mean.meets(_NEAR * tolerance)}
    weights = np.outer(beat.shares(0), beat.shares(1))
    shares = np.bincount(beat.markings.ravel(), weights.ravel(), len(timing.graph))
    return drifting | known, shares if beat.discrepancy <= tolerance else None
