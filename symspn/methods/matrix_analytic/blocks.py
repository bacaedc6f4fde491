"""The embedded chain of a net with one unbounded place, as a quasi-birth-death process in floats.

Φ and α are computed on a window of tiers, so wide that a period which starts in its `middle` tier reaches neither the
boundary nor the top, but for a negligible share of its time. The rows of that tier then serve for all higher ones.
A *block* is as many tiers as a period can span, so the chain moves by at most one block. That covers chains of M/G/1
type, of GI/M/1 type, and those that are neither. The window limits how far one period goes, and not the level.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symspn.calculus.graphs import Indices
from symspn.errors import LimitError
from symspn.numeric.markov import Floats
from symspn.process.delay import listed
from symspn.process.embedded.quadrature import COARSEST, tail_left_out
from symspn.process.embedded.rows import Kernel, Rows
from symspn.statespace.repeating import Repetition
from symspn.statespace.tiers import Tiers

# Limits on work, which grows as the cube of the markings in the window, or in a block if there is no general clock.
MOST_MARKINGS = 2500
FEW_MARKINGS = 300  # where the rows are dear, or there is an answer already
_MOST_IMPULSES = 60_000
# Empirical: by how much a narrow window grows beyond what seems enough, and at most.
_MARGIN = 1.1
_MOST_GROWTH = 3
# The share of a period that may lie outside the window, by resolution. The first is about the rounding of a float; the
# later ones are for small tails.
_CUT_OFFS = (1e-16, 1e-19, 1e-40, 1e-80, 1e-160)
_TINY = np.finfo(float).tiny
RESOLUTIONS = range(COARSEST, COARSEST + len(_CUT_OFFS))


class Window(NamedTuple):
    """How many tiers lie below the middle one, and above it."""

    below: int = 1
    above: int = 2


class Blocks:
    """The rows of one resolution. Block 0 begins with the middle tier, and the `real` states are all below it.

    `phases` are those of the regeneration states. `reach` is the number of tiers in a block.
    """

    def __init__(self, repetition: Repetition, resolution: int, window: Window, most_markings: int) -> None:
        self._most = most_markings
        self.cut_off = _CUT_OFFS[resolution - COARSEST]
        self.window = window
        laws = repetition.semantics.laws
        self._laws = {
            t: listed(law, negligible=tail_left_out(resolution), most=_MOST_IMPULSES) for t, law in laws.items()
        }
        while self._is_narrow(repetition, resolution):
            pass
        self.real = self._states[self._states < self.tiers.number(self.middle)]
        self.phases = self.tiers.phase[self._starts]

    @property
    def middle(self) -> int:
        return self.window.below

    def moves(self) -> list[Floats]:
        """The blocks down, local and up."""
        by_rise = self.by_rise(self.rows.moves, self.phases)
        reach = self.reach
        stacked = np.zeros((reach, len(self.phases), 3 * reach, len(self.phases)))
        for position in range(reach):
            stacked[position, :, position : position + 2 * reach + 1] = by_rise
        return np.hsplit(stacked.reshape(reach * len(self.phases), -1), 3)

    def by_rise(self, matrix: sparse.csr_array, phases: Indices) -> Floats:
        """The middle rows of a matrix over the markings, as starts × the rises from −reach to reach × these phases."""
        tiers = self.tiers
        rows = matrix[self._starts][:, tiers.low :].toarray().reshape(len(self._starts), -1, tiers.count)
        padded = np.pad(rows[:, : tiers.top, phases], [(0, 0), (self.reach, self.reach + 1), (0, 0)])
        return padded[:, self.middle : self.middle + 2 * self.reach + 1]

    def censored(self, down: Floats, returning: Floats) -> sparse.csr_array:
        """The moves among the real states and block 0, with each excursion above it as one move."""
        tiers = self.tiers
        count = len(self.phases)
        block = (tiers.number(self.middle) + tiers.count * np.arange(self.reach)[:, None] + self.phases).ravel()
        lower = self.rows.moves[self.real]
        lower.resize(len(self.real), max(lower.shape[1], block[-1] + 1))
        # The real states end with whole tiers, and no period from block 0 goes below those.
        shared = min(self.middle, self.reach) * count
        falling = sparse.csr_array(down[:, len(down) - shared :])
        upper = [sparse.csr_array((len(block), len(self.real) - shared)), falling, sparse.csr_array(returning)]
        moves = sparse.vstack([lower[:, np.concatenate([self.real, block])], sparse.hstack(upper)], format="csr")
        moves.eliminate_zeros()
        return moves

    def _is_narrow(self, repetition: Repetition, resolution: int) -> bool:
        """Compute the rows in the window, and widen it if that is too narrow."""
        below, above = self.window
        # What reaches a far top stays there and is dropped, so the window adds no path that the net lacks.
        tiers = Tiers(repetition, below + above + 1, is_far=True)
        self.tiers = tiers = tiers if tiers.do_periods_end else Tiers(repetition, below + above + 1)
        periods = tiers.periods
        step = int(np.abs(tiers.rise[tiers.tier[tiers.graph.source] >= 0]).max(initial=1))
        if (below + above + 1 if periods.dominated else step) * tiers.count > self._most:
            raise LimitError(
                f"'{repetition.name}' may change by so much in one period of a delay or one firing that more than "
                f"{self._most:,} markings are needed"
            )
        self.kernel = Kernel(self._laws, resolution, "explicit")
        self.rows: Rows = self.kernel.rows(periods)
        self._states = states = periods.states
        self._starts = states[tiers.tier[states] == below]
        own = self._shares(self._starts)
        lower = self._shares(states[tiers.tier[states] < below])
        reached = np.flatnonzero(own > self.cut_off) - 1
        lowest = int(reached.min(initial=below))
        highest = int(reached.max(initial=below))
        overshoot = int(np.flatnonzero(lower > self.cut_off).max(initial=0)) - 1
        self.reach = max(1, below - lowest, highest - below, overshoot - below + 1)
        self.window = Window(self._enough(below, own[0]), self._enough(above, max(own[-1], lower[-1])))
        return self.window != (below, above)

    def _shares(self, starts: Indices) -> Floats:
        """For the boundary and each tier, the most of its time or its moves that a period from these states has there.

        A single firing counts in full, however rare.
        """
        tiers = self.tiers
        is_firing = np.isin(starts, tiers.periods.memoryless)
        shares = np.zeros(tiers.top + 2)
        for matrix in (self.rows.moves[starts], self.rows.stay[starts]):
            entries = matrix.tocoo()
            parts = entries.data / np.maximum(matrix.sum(axis=1), _TINY)[entries.row]
            np.maximum.at(shares, tiers.tier[entries.col] + 1, np.where(is_firing[entries.row], parts > 0, parts))
        return shares

    def _enough(self, tiers: int, share: float) -> int:
        """The tiers on one side, if that share at its edge falls geometrically from 1."""
        cut_off = min(self.cut_off, _CUT_OFFS[1])  # the first two resolutions are always needed, and share a window
        if share <= cut_off:
            return tiers
        needed = math.log(cut_off) / math.log(min(share, 1 / 2))
        return math.ceil(tiers * min(_MARGIN * needed, _MOST_GROWTH))
