"""The limit of results on finer and finer grids, by Richardson's extrapolation.

A grid's fineness n says how many times finer it is than the coarsest. With the step h ∝ 1/n, a result is taken to be

    v(h) = v(0) + c₀ hᵖ + c₁ hᵖ⁺¹ + ...

where p is the order. The limit v(0) is fitted to the last few grids, and its error is estimated from how the fit
changes from grid to grid. That estimate is our own, and no bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symspn.allowance import afford, processor_time
from symspn.numeric.estimate import SAFETY, Estimate, refine
from symspn.numeric.markov import Floats

# From a fineness to the values on that grid and their noise, which is the error of solving on it.
Solver = Callable[[int], tuple[Floats, Floats]]
# From the errors on a grid, and its fineness, to those that count.
Widener = Callable[[Floats, int], Floats]

GENTLE = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # for work that grows fast with the fineness
DOUBLING = tuple(2**k for k in range(13))
MOST_GRIDS = 4  # in one fit, since more would magnify the noise
_CHANGE_DECAY = 6  # empirical: the most by which a change is believed to fall from one grid to the next
_STALLED = 0.8  # a change that keeps more of itself, as the step is halved, outruns what SAFETY covers
_UNFELT = 300  # empirical: how much larger than its first sign such a thing may turn out
_NOISE_GAIN = 20  # empirical: how far a fit magnifies the noise
NOISE_FLOOR = 22  # just above the gain: an error below so much noise is one that no finer grid lessens


@dataclass(frozen=True)
class Limit:
    """Values and their errors, with the finest grid that they draw on."""

    values: Floats
    errors: Floats
    fineness: int


def as_they_are(errors: Floats, fineness: int) -> Floats:
    return errors


def extrapolated(finenesses: list[int], values: Floats, order: int) -> Floats:
    """The fit Σ wᵢ v(hᵢ) to the last grids, with Σ wᵢ = 1 and Σ wᵢ hᵢᵏ = 0 for k = order, order + 1, ...

    `values` has the grids on its first axis. A value that is infinite on the finest stays so.
    """
    count = min(len(finenesses), MOST_GRIDS)
    steps = finenesses[-1] / np.array(finenesses[-count:])
    powers = np.array([0, *range(order, order + count - 1)])
    weights = np.linalg.solve(steps ** powers[:, None], np.eye(count)[0])
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(values[-1]), values[-1], np.tensordot(weights, values[-count:], 1))


def lasting_part(amounts: Mapping[Any, Floats]) -> Floats:
    """Of an amount that should fall at least as fast as the step, what it has not lost on the finest grid."""
    *coarser, finest = sorted(amounts)[-3:]
    if not coarser:
        return amounts[finest]
    expected = np.max([amounts[n] * n / finest for n in coarser], axis=0)
    return np.clip((amounts[finest] - expected) / (1 - coarser[-1] / finest), 0, amounts[finest])


def surely_lasting(amounts: Mapping[Any, Floats]) -> Floats:
    """The `lasting_part` where it is too much of the amount to be curvature."""
    lasting = lasting_part(amounts)
    return np.where(lasting > amounts[max(amounts)] / 4, lasting, 0)


def limit(
    solve: Solver, finenesses: Iterable[int], order: int, tolerance: float, widened: Widener = as_they_are
) -> Limit:
    """Refine until the fit settles, or the solver meets a limit on work. That is an error up to the third grid."""
    grids: dict[int, Estimate] = {}

    seconds: list[float] = []

    def fit(fineness: int) -> Floats:
        if len(seconds) > 1:
            afford(seconds[-1] * np.clip(seconds[-1] / seconds[-2], 1, 4))
        began = processor_time()
        grids[fineness] = Estimate(*solve(fineness))
        seconds.append(processor_time() - began + 1e-3)
        return extrapolated(list(grids), np.array([grid.value for grid in grids.values()]), order)

    def compare(fits: Sequence[Floats]) -> Estimate | None:
        if len(fits) < 3:
            return None
        values, noise = grids[max(grids)]
        # One small change may be an accident, so the one before it counts too.
        earlier, latest = np.abs(np.diff(np.where(np.isinf(values), 0, fits[-3:]), axis=0))
        errors = SAFETY * np.maximum(latest, earlier / _CHANGE_DECAY) + _NOISE_GAIN * noise
        return Estimate(fits[-1], widened(np.maximum(errors, _still_to_come(grids)), max(grids)))

    def is_settled(estimates: Sequence[Estimate]) -> bool:
        is_noise = estimates[-1].error <= NOISE_FLOOR * grids[max(grids)].error
        return bool((is_noise | (estimates[-1].scaled_error <= tolerance)).all())

    estimate, fineness, _ = refine(fit, finenesses, compare, is_settled)
    return Limit(*estimate, fineness)


def _still_to_come(grids: Mapping[int, Estimate]) -> Floats:
    """An error for the values whose changes do not fall as the step shrinks, and 0 for the others.

    Such grids have only begun to feel something that is far smaller than their step, so the fit means nothing.
    """
    finenesses = list(grids)[-4:]
    values = np.array([grids[n].value for n in finenesses])
    changes = np.diff(np.where(np.isinf(values), 0, values), axis=0)
    speeds = (changes.T / np.diff(np.log(finenesses))).T
    is_stalled = (speeds[1:] * speeds[:-1] > _STALLED * speeds[:-1] ** 2).all(axis=0)
    is_felt = np.abs(changes[-1]) > NOISE_FLOOR * grids[finenesses[-1]].error + 1e-12 * np.abs(values[-1])
    errors = np.minimum(_UNFELT * np.abs(changes[-1]), np.maximum(1, np.abs(values[-1])))
    return np.where(is_stalled & is_felt, errors, 0)


def at_fineness(solve: Solver, fineness: int, order: int, widened: Widener = as_they_are) -> Limit:
    """The values on one grid. Two more show how far they are from the limit."""
    others = [fineness // 4, fineness // 2, fineness] if fineness % 4 == 0 else [fineness, 2 * fineness, 3 * fineness]
    solved = {n: solve(n) for n in sorted(others, key=lambda n: n == fineness)}  # what the solver keeps is of the last
    far = limit(solved.__getitem__, others, order, 0, widened)
    values = solved[fineness][0]
    with np.errstate(invalid="ignore"):
        return Limit(values, np.nan_to_num(np.abs(values - far.values)) + far.errors, fineness)
