"""The limit of results on finer and finer grids, by Richardson's extrapolation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from symspn.errors import LimitError
from symspn.numeric.markov import Floats

# For a grid so many times finer than the coarsest: the values, and the errors of solving on it.
Solver = Callable[[int], tuple[Floats, Floats]]
# From the errors on a grid, and its fineness, to those that count.
Widener = Callable[[Floats, int], Floats]
GENTLE = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
DOUBLING = tuple(2**k for k in range(13))
_MOST_TERMS = 3


@dataclass(frozen=True)
class Limit:
    values: Floats
    errors: Floats
    fineness: int


def as_they_are(errors: Floats, fineness: int) -> Floats:
    return errors


def extrapolated(finenesses: list[int], values: Floats, order: int) -> Floats:
    """From the last few grids, for an error in the powers order, order + 1, ... of the step."""
    count = min(len(finenesses), _MOST_TERMS + 1)
    steps = finenesses[-1] / np.array(finenesses[-count:])
    weights = np.linalg.solve(steps ** np.array([0, *range(order, order + count - 1)])[:, None], np.eye(count)[0])
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(values[-1]), values[-1], np.tensordot(weights, values[-count:], 1))


def limit(
    solve: Solver,
    finenesses: Iterable[int],
    order: int,
    tolerance: float,
    widened: Widener = as_they_are,
) -> Limit:
    """Refines until the limit settles or the solver meets a limit, which is an error only before the third grid."""
    used, found, limits, best = list[int](), list[Floats](), list[Floats](), None
    for fineness in finenesses:
        try:
            values, noise = solve(fineness)
        except LimitError:
            if best is None:
                raise
            break
        used.append(fineness)
        found.append(values)
        limits.append(extrapolated(used, np.array(found), order))
        if len(used) > 2:
            # One small change may be an accident, so the one before it counts too.
            changes = np.abs(np.diff(np.where(np.isinf(values), 0, limits[-3:]), axis=0))
            errors = widened(3 * np.maximum(changes[1], changes[0] / 6) + 20 * noise, fineness)
            best = Limit(limits[-1], errors, fineness)
            # A finer grid is no remedy for the error of solving on it.
            if (errors <= np.maximum(tolerance * np.maximum(1, np.abs(best.values)), 22 * noise)).all():
                break
    assert best is not None
    return best


def at_fineness(solve: Solver, fineness: int, order: int, widened: Widener = as_they_are) -> Limit:
    """The values on one grid. Two more show how far they are from the limit."""
    others = [fineness // 4, fineness // 2, fineness] if fineness % 4 == 0 else [fineness, 2 * fineness, 3 * fineness]
    solved = {n: solve(n) for n in others}
    far = limit(solved.__getitem__, others, order, 0, widened)
    values = solved[fineness][0]
    with np.errstate(invalid="ignore"):
        return Limit(values, np.nan_to_num(np.abs(values - far.values)) + far.errors, fineness)
