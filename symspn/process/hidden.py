"""What hides inside one step of every grid, so that comparing their values does not show it. The tests are our own."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from symspn.numeric.estimate import SAFETY
from symspn.numeric.extrapolation import extrapolated, lasting_part, surely_lasting
from symspn.numeric.markov import Floats
from symspn.process.stepping import Interpolation, steps_until

_LEAST_IMPULSE = 1e-9  # a smaller one may be rounding, unless every grid has it alike
_ALIKE = 1e-6  # relative; rounding differs from grid to grid by far more


class Hidden:
    """Watches the transients on ever finer grids for amounts that should fall with the step, and do not.

    The firings at a point of the lattice that remain in all approximations are `impulses`, unless a narrow density
    may account for them.
    """

    def __init__(self, lattice: Fraction) -> None:
        self.impulses: dict[Fraction, Floats] = {}
        self._lattice = lattice
        self._roughness: dict[int, Floats] = {}
        self._at_start: dict[int, Floats] = {}
        self._near_start: dict[int, Floats] = {}

    def of(
        self,
        fineness: int,
        sides: Sequence[Interpolation],
        step: Fraction,
        times: Sequence[Fraction],
        narrow: float = 0,
    ) -> Floats:
        """How far each value may be off for it, given the approximations on one more grid.

        `narrow` is the most that a density has within less than a step. So much of a jump may lie on its wrong side.
        """
        self._roughness[fineness] = np.max([side.roughness for side in sides], axis=0)
        self._at_start[fineness] = np.abs([side.at_start for side in sides]).min(axis=0)
        grids = sorted(self._at_start)
        at_start = np.array([self._at_start[n] for n in grids])
        masses = extrapolated(grids, at_start, 1)
        doubt = np.abs(masses - extrapolated(grids[:-1], at_start[:-1], 1)) if len(grids) > 1 else np.inf
        least = np.where(np.ptp(at_start, axis=0) < _ALIKE * masses, 0, _LEAST_IMPULSE)
        is_impulse = masses > least + 2 * narrow + SAFETY**2 * doubt
        rows = zip(sides[0].cells.tolist(), masses * is_impulse, strict=True)
        self.impulses = {k * self._lattice: row for k, row in rows if row.any()}

        near = np.abs([side.near_start for side in sides]).max(axis=0)
        self._near_start[fineness] = np.maximum(0, near - is_impulse * self._at_start[fineness])
        # An impulse may hide behind the end of a density, whose firings fall with the step in one approximation only.
        in_all = surely_lasting(self._at_start) * ~is_impulse
        lasting = np.maximum(surely_lasting(self._near_start), in_all)
        bursts = np.where(lasting > _LEAST_IMPULSE, np.inf, 0)  # of any height
        cells = [steps_until(t, self._lattice) for t in times]
        bursts = bursts[sides[0].cells.searchsorted(cells)]
        is_near = np.array([t - k * self._lattice < 3 * step for t, k in zip(times, cells, strict=True)])
        jumps = np.max([side.jump for side in sides], axis=0)
        bends = SAFETY * np.max([side.bend for side in sides], axis=0)
        return lasting_part(self._roughness) + narrow * jumps + bends + np.where(is_near[:, None], bursts, 0)
