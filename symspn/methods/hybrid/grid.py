"""The approximate process on one grid. Its matrices are applied block by block, and never built.

With the step h, the generator Q of the exponential events, and the matrix P of a tick, at which the residuals
fall and the clocks that run out fire,

    π((k + 1)h) = π(kh) e^(Qh) P

The exponential is applied by uniformization.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy

from symspn.methods.hybrid.axis import Axis
from symspn.methods.hybrid.blocks import Blocks, Events, Link, Shape
from symspn.numeric.markov import Floats
from symspn.numeric.uniformization import poisson, poisson_terms, powers, tails
from symspn.process.outputs import Outputs
from symspn.statespace.cascade import FRESH

# The Poisson mass that is cut off, for each exponential event.
_LOST_IF_CLOCKED = 1e-15  # near rounding, since the grid may be exact
_LOST = 1e-9  # far below the error of any grid
_SOME_EVENTS = 100  # a transient of more loses no more in all


class _Span(NamedTuple):
    """Where a block lies in a vector, and the sides of its tensor."""

    rows: slice
    sides: tuple[int, ...]


class Grid:
    """The process on a grid, as a `Stepper`. A vector holds the tensors of all blocks, one after another.

    A clock's residual counts units of its age; it loses speed/`pace` of them at each tick. `counts` has each clock's
    probabilities of 1, 2, ... units. A clock that starts between ticks counts the next one in the lower approximation,
    and does not in the `upper`. The outputs get last columns for the `ties` that nothing decides.
    """

    def __init__(
        self,
        blocks: Blocks,
        counts: Sequence[Floats],
        pace: Sequence[float],
        step: Fraction,
        upper: bool,
        outputs: Outputs,
        ties: sparse.csr_array,
        horizon: float = math.inf,
    ) -> None:
        self.blocks = blocks
        self.step = step
        self._pace = pace
        # The units that each axis of a block loses at a tick.
        self._shifts = {shape: [round(speed / pace[k]) for k, speed in shape] for shape in blocks.members}
        slots = {slot for shape in blocks.members for slot in shape}
        spare = [max((round(speed / pace[k]) for j, speed in slots if j == k), default=0) for k in range(len(counts))]
        self._axes = [Axis(*given) for given in zip(counts, spare, blocks.keeps_sample, strict=True)]
        self._layout: dict[Shape, _Span] = {}
        self.size = 0
        for shape, nodes in blocks.members.items():
            sides = (len(nodes), *(self._axes[k].size for k, _ in shape))
            self._layout[shape] = _Span(slice(self.size, self.size + math.prod(sides)), sides)
            self.size += math.prod(sides)
        self._upper = upper
        self._at_ticks: dict[Shape, dict[tuple[int, ...], Events]] = {shape: {} for shape in blocks.members}
        for (shape, due), events in blocks.events.items():
            if due is not None:
                self._at_ticks[shape][due] = events
        earned = sparse.hstack([blocks.stay @ outputs.rate + blocks.fired @ outputs.impulse, ties], format="csr")
        self._earned = {
            key: (events.uses @ earned[: events.uses.shape[1]]).T.tocsr() for key, events in blocks.events.items()
        }
        self._at_once = earned[[0]].toarray()[0]
        rate = sparse.hstack([outputs.rate, sparse.csr_array((len(blocks.graph), ties.shape[1]))], format="csr")
        self._rates = {
            shape: rate[[node.marking for node in nodes]].T.tocsr() for shape, nodes in blocks.members.items()
        }
        for shape in blocks.exponential:
            self._rates[shape] += self._earned[shape, None]
        self._outflow = {shape: events.uses.sum(axis=1) for shape, events in blocks.exponential.items()}
        self._rate = max((outflow.max() for outflow in self._outflow.values()), default=0)
        mean = self._rate * float(step)
        jumps = self._rate * horizon if horizon < math.inf else 0
        lost = _LOST_IF_CLOCKED if blocks.is_clocked else max(_LOST_IF_CLOCKED, _LOST / max(1, jumps / _SOME_EVENTS))
        self.lost = lost * min(1, mean)  # at most, in each step
        terms = poisson_terms(mean, self.lost)
        self._poisson = poisson(mean, terms)
        self._poisson /= self._poisson.sum()
        calls = sum(len(events.links) * (terms if cause is None else 1) for (_, cause), events in blocks.events.items())
        self.work = 6.0 * self.size * (1 + terms) + 25_000 * (calls + len(self._layout) * terms)

    @cached_property
    def markings(self) -> np.ndarray:
        return self.spread(
            {shape: np.array([node.marking for node in nodes]) for shape, nodes in self.blocks.members.items()}
        )

    def spread(self, by_node: dict[Shape, np.ndarray]) -> np.ndarray:
        """A value for each state, from one for each node of each block."""
        return np.concatenate(
            [np.repeat(by_node[shape], math.prod(sides[1:])) for shape, (_, sides) in self._layout.items()]
        )

    def initial(self) -> tuple[Floats, Floats]:
        vector = np.zeros((self.size, 1))
        for link in self.blocks.start.links:
            matrix = sparse.csr_array(link.matrix, copy=True)
            matrix.resize((self._layout[link.target].sides[0], 1))
            self._carry(np.ones((1, 1)), [], Link(link.target, link.origins, matrix), vector, 1, late=False)
        return vector, self._at_once

    def rates(self, vector: Floats) -> Floats:
        return sum(rates @ _by_node(self._tensor(vector, shape)) for shape, rates in self._rates.items())  # type: ignore[return-value]

    def advanced(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        if not self._rate:
            after, at_tick = self._ticked(vector)
            return after, float(self.step) * self.rates(vector), at_tick
        # Not `weighted_sums`, since the time spent is wanted for the first column only.
        reached = np.zeros(vector.shape)
        stayed = np.zeros(self.size)
        for exactly, more, power in zip(
            self._poisson, tails(self._poisson), powers(self._jumped, vector), strict=False
        ):
            daxpy(power.ravel(), reached.ravel(), a=exactly)
            daxpy(power[:, 0], stayed, a=more)
        del power
        after, at_tick = self._ticked(reached)
        return after, self.rates(stayed[:, None]) / self._rate, at_tick

    def _tensor(self, vector: Floats, shape: Shape) -> Floats:
        rows, sides = self._layout[shape]
        return vector[rows].reshape(*sides, vector.shape[1])

    def _jumped(self, vector: Floats) -> Floats:
        """The vector times I + Q/rate."""
        result = vector.copy()
        occupied = [shape for shape in self._outflow if self._tensor(vector, shape).any()]
        for shape in occupied:
            outflow = self._outflow[shape]
            self._tensor(result, shape).reshape(len(outflow), -1)[:] *= (1 - outflow / self._rate)[:, None]
        for shape in occupied:
            tensor = self._tensor(vector, shape)
            axes = list(range(len(shape)))
            for link in self.blocks.events[shape, None].links:
                self._carry(tensor, axes, link, result, 1 / self._rate, self._upper)
        return result

    def _ticked(self, vector: Floats) -> tuple[Floats, Floats]:
        """The vector times P, and what the firings earn."""
        result = np.zeros_like(vector)
        earned = np.zeros(len(self._at_once))
        for shape, shifts in self._shifts.items():
            whole = self._tensor(vector, shape)
            # The marking graph knows nothing of timing, so whole blocks may never be reached.
            if not whole.any():
                continue
            quiet = whole[(slice(None), *(slice(shift, None) for shift in shifts))]
            self._tensor(result, shape)[tuple(map(slice, quiet.shape))] += quiet
            for due, events in self._at_ticks[shape].items():
                part = (slice(shift) if axis in due else slice(shift, None) for axis, shift in enumerate(shifts))
                tensor = whole[(slice(None), *part)]
                if not tensor.any():
                    continue
                tensor = tensor.sum(axis=tuple(1 + axis for axis in due))
                earned += self._earned[shape, due] @ _by_node(tensor)
                for link in events.links:
                    self._carry(tensor, [axis for axis in range(len(shape)) if axis not in due], link, result, 1, False)
        return result, earned

    def _carry(self, tensor: Floats, axes: list[int], link: Link, result: Floats, factor: float, late: bool) -> None:
        """Add factor × tensor to the result, along a link. `axes` are those of the source that the tensor still has.

        A clock that starts `late` does not count the next tick.
        """
        if dropped := tuple(1 + k for k, axis in enumerate(axes) if axis not in link.origins):
            tensor = tensor.sum(axis=dropped)
        moved = (link.matrix @ tensor.reshape(len(tensor), -1)).reshape(-1, *tensor.shape[1:])
        moved *= factor
        for axis, (origin, (k, speed)) in enumerate(zip(link.origins, link.target, strict=True), start=1):
            if origin == FRESH:
                probabilities = self._axes[k].fresh
                if late:  # the last, spare units are empty, so nothing wraps round
                    probabilities = np.roll(probabilities, round(speed / self._pace[k]))
                moved = moved[(*[slice(None)] * axis, None)] * probabilities.reshape(-1, *[1] * (moved.ndim - axis))
        self._tensor(result, link.target)[tuple(map(slice, moved.shape))] += moved


def _by_node(tensor: Floats) -> Floats:
    """The probability of each node, in the first column."""
    return tensor[..., 0].reshape(len(tensor), -1).sum(axis=1)
