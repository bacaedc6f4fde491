"""Transients by Laplace inversion: in floats, and in high precision at the points where those fall short."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import sympy as sp

from symspn.analysis.methods.base import Found, Method, Solution, Times, transient_measures, with_impulses
from symspn.analysis.methods.symbolic import is_cheap
from symspn.analysis.run import Run
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field
from symspn.errors import LimitError, UnsolvableError, located
from symspn.model.expression import Expression
from symspn.model.measures import without_totals
from symspn.numeric.delay import listed_laws
from symspn.numeric.laplace import sparse
from symspn.numeric.laplace.accumulated import total_cdf
from symspn.numeric.laplace.curves import curves
from symspn.numeric.laplace.levels import MOST_STATES
from symspn.numeric.markov import Floats
from symspn.numeric.outputs import Curves, Outputs
from symspn.numeric.supplementary.flat import Flat
from symspn.statespace.marking import Marking
from symspn.statespace.periods import Periods
from symspn.symbolic import transforms
from symspn.symbolic.precise import PreciseInverse

_FEW_ROWS = 20


class Laplace(Method):
    name = "laplace"
    has_steady_state = False

    def refusal(self, run: Run, transient: bool) -> str | None:
        if refusal := super().refusal(run, transient):
            return refusal
        for passage in run.stops:
            if _rows(run.periods(passage)) > MOST_STATES and not sparse.applies(run.simplest_periods(passage)):
                return (
                    f"its matrices would have more than {MOST_STATES:,} rows, and only constant delays that never "
                    "pause are solved sparsely; use the method `supplementary` or `hybrid`"
                )
        return None

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        notes, jumps, precise = [], set(), 0
        for passage, primitives in run.curves().items():
            result = _curves(run, passage, run.outputs(passage, primitives), times, tolerance)
            jumps |= set(result.jumps)
            notes += with_impulses(primitives, result, times, found)
            if is_cheap(run.periods(passage)):
                precise += sum(_mend(run, primitive, times, tolerance, *found[primitive]) for primitive in primitives)
        for primitive in run.distributions:
            with located("measures", run.measures.user_of(primitive)):
                found[primitive] = total_cdf(run.periods(), *run.accumulated(primitive), times, tolerance)
        detail = f"; {precise:,} values in high precision" if precise else ""
        return Solution(transient_measures(run, found), detail=detail, notes=tuple(notes), jumps=tuple(sorted(jumps)))

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        graph = run.periods().graph
        return graph.tangible_markings(), _curves(run, None, Outputs.of_markings(graph), times, tolerance).values


def _rows(periods: Periods) -> int:
    return max(len(periods.states), *(len(period.markings) for period in periods.dominated), 0)


def _curves(run: Run, passage: Expression | None, outputs: Outputs, times: Times, tolerance: float) -> Curves:
    """Dense matrices cost the cube of their size, but keep their digits at any time."""
    periods, simplest, found = run.periods(passage), run.simplest_periods(passage), None
    if _rows(periods) > _FEW_ROWS and sparse.applies(simplest):
        try:
            found = sparse.curves(Flat(simplest, outputs, listed_laws(periods.graph)), outputs.order, times)
        except LimitError:
            if _rows(periods) > MOST_STATES:
                raise
    is_enough = found and (found.errors <= tolerance * np.maximum(1, abs(found.values))).all()
    if found and (is_enough or _rows(periods) > 10 * _FEW_ROWS):
        return found
    dense = curves(periods, outputs, times, tolerance)
    return found if found and found.errors.max() < dense.errors.max() else dense


def _mend(run: Run, primitive: Expression, times: Times, tolerance: float, values: Floats, errors: Floats) -> int:
    """Redo the points that missed the tolerance from the exact transform. Returns how many got better."""
    with np.errstate(invalid="ignore"):
        missed = np.flatnonzero(~(errors <= tolerance * np.maximum(1, np.abs(values))))
    mended = 0
    if len(missed):
        field, s = Field(Budget(DEFAULT_BUDGET / 20)), sp.Dummy("s", positive=True)
        base, order = without_totals(primitive)
        try:
            periods = run.periods(run.passage_of(base))
            transform = transforms.of_rewards(periods, field, s, {base: run.reward(base)})[base]
            inverse = PreciseInverse(transform / field(s) ** order, s, run.scope)
            for k in missed:
                value, error = inverse(Fraction(times[int(k)]))
                if error < errors[k] and not abs(value - values[k]) > errors[k] + error:
                    values[k], errors[k], mended = value, error, mended + 1
        except (UnsolvableError, ZeroDivisionError):
            pass  # the float result stands, with its error
    return mended
