"""The moves and gains of a forest as functions of the time since a regeneration, in numbers."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import arb, ctx, fmpq

from symspn.calculus.balls import FIRST_PRECISION, Evaluator, to_float
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.terms import Piece
from symspn.methods.classes.cubature import Cubature, Times
from symspn.methods.classes.integrals import Integrals, is_closed, real_time, scales_of
from symspn.methods.classes.tables import table_of
from symspn.numeric.estimate import Estimate
from symspn.numeric.panels import Panels
from symspn.numeric.renewal import Measure
from symspn.statespace.tree.periods import Curve, Forest

_SHARP = 2.0**-60  # relative to a value, or to this where the value is less
# Limits on work, in bits.
_LAST_PRECISION = 2**14
_LAST_WITH_QUADRATURE = 2**8
# Empirical: shares of the tolerance, which is for a sum over many regenerations.
_SAMPLE_SHARE = 1 / 300
_CANCELLATION = 1e-13  # of the largest value: past this, floats give way to balls


class Kernels:
    """`is_bound` says that all errors so far were bounds. `error` is the most that a `Measure` lacks of its mass."""

    def __init__(self, forest: Forest, tolerance: float, seconds: float) -> None:
        self._forest = forest
        self._ring = forest.ring
        self._goal = _SAMPLE_SHARE * tolerance
        self._cubature = Cubature(seconds)
        self._integrals = Integrals(forest, self._cubature)
        self._evaluators: dict[int, PieceEvaluator] = {}
        self.horizon = Fraction(str(forest.question.horizon))
        self.error = 0.0
        self.is_bound = True

    def edges(self, curve: Curve) -> list[Fraction]:
        """The times at which it has an impulse or changes its formula."""
        edges = {real_time(self._ring, when) for when in curve if when is not None}
        if None in curve:
            edges |= {end for piece in curve[None] if is_closed(piece) for end in self._range(piece)}
            edges |= {end for cell in self._integrals.cells(curve[None]) for end in (cell.low, cell.high)}
        return sorted(Fraction(edge) for edge in edges if edge < self.horizon)

    def measure(self, curve: Curve) -> Measure:
        return Measure(self._table(curve) if curve.get(None) else None, self.masses(curve))

    def masses(self, curve: Curve) -> dict[Fraction, float]:
        masses: dict[Fraction, float] = {}
        for when, amount in curve.items():
            if when is not None:
                [([value], [error])] = self.values([(amount, None)], self._goal)
                at = Fraction(real_time(self._ring, when))
                masses[at] = masses.get(at, 0) + value
                self.error = max(self.error, error / max(1, abs(value)))
        return masses

    def values(self, jobs: Sequence[tuple[Density, Times]], goal: float) -> list[Estimate]:
        """Of each density at its times, as limits from the right."""
        found = self._cubature.sums([(self._integrals.cells(density), times) for density, times in jobs], goal)
        for (density, times), (values, errors) in zip(jobs, found, strict=True):
            closed = [(piece, *self._range(piece)) for piece in density if is_closed(piece)]
            self.is_bound &= len(closed) == len(density)
            for k, t in enumerate([None] if times is None else times):
                value, error = self._in_balls([x for x, low, high in closed if t is None or low <= t < high], t)
                values[k] += value
                errors[k] += error
        return found

    def _range(self, piece: Piece) -> tuple[Fraction | float, Fraction | float]:
        return -real_time(self._ring, piece.zone[0][-1]), real_time(self._ring, piece.zone[-1][0])

    def _table(self, curve: Curve) -> Panels:
        density = curve[None]
        cells = [*self._integrals.cells(density), *self._integrals.closed_cells(density)]
        largest = 0.0

        def function(times: list[Fraction]) -> Estimate:
            nonlocal largest
            [found] = self._cubature.sums([(cells, times)], self._goal)
            largest = max(largest, (np.abs(found.value) - found.error).max())
            if density.hidden_count or found.error.max() <= _CANCELLATION * largest:
                return found
            return self.values([(density, times)], self._goal)[0]

        table = table_of(function, sorted({Fraction(0), *self.edges(curve), self.horizon}), scales_of(cells))
        self.error = max(self.error, table.errors.masses.sum() / max(1, np.abs(table.values.masses).sum()))
        return table.values

    def _in_balls(self, pieces: list[Piece], t: Fraction | None) -> tuple[float, float]:
        precision = FIRST_PRECISION
        while True:
            with ctx.workprec(precision):
                balls = self._evaluator(precision)
                ball = balls.total(pieces, [] if t is None else [arb(fmpq(t.numerator, t.denominator))])
                self.is_bound &= not balls.used_quadrature
                last = _LAST_WITH_QUADRATURE if balls.used_quadrature else _LAST_PRECISION
                if precision >= last or ball.rad() <= _SHARP * abs(ball).max(_SHARP):
                    return to_float(ball)
            precision *= 2

    def _evaluator(self, precision: int) -> PieceEvaluator:
        if precision not in self._evaluators:
            evaluate = Evaluator({}, self._forest.graph.semantics.scope.landmarks)
            self._evaluators[precision] = PieceEvaluator(self._ring, evaluate)
        return self._evaluators[precision]
