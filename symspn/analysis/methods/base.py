"""What a method is, and how measures follow from the primitives that it computes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from flint import acb, arb, ctx

from symspn.analysis.run import Run
from symspn.calculus.balls import Evaluator, to_float
from symspn.errors import NoAnswerError, located
from symspn.model.expression import Expression
from symspn.numeric.markov import Floats
from symspn.numeric.outputs import Curves
from symspn.statespace.marking import Marking

Times = Sequence[Fraction]
# Values and errors: two floats in the steady state, two arrays over the times in a transient.
Estimate = tuple[Floats, Floats] | tuple[float, float]
Means = dict[Any, tuple[float, float]]
Found = dict[Expression, tuple[Floats, Floats]]

_PROBABILITIES = ("P", "Reached", "TotalCdf")


@dataclass(frozen=True)
class Solution:
    """`shares` has the probability of each marking of the graph, if it came for free; else `by_marking` may give it.

    `states` counts the method's own states, if they are not the markings. `notes` become warnings, and
    `detail` is added to the reason for the method.
    """

    measures: Mapping[str, Estimate]
    shares: Floats | None = None
    states: int | None = None
    detail: str = ""
    notes: tuple[str, ...] = ()
    jumps: tuple[float, ...] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    is_approximate: bool = False
    by_marking: Callable[[], Mapping[Marking, float]] | None = None

    def excess(self, name: str) -> Floats:
        """The error, relative to the value where that is above 1."""
        value, error = self.measures[name]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.atleast_1d(error / np.maximum(1, np.abs(value))), nan=np.inf, posinf=np.inf)

    @property
    def worst(self) -> float:
        return max((float(self.excess(name).max(initial=0)) for name in self.measures), default=0)


class Method:
    name: ClassVar[str]
    has_steady_state: ClassVar[bool] = True
    has_transient: ClassVar[bool] = True
    takes_fluid: ClassVar[bool] = False

    def objection(self, run: Run, transient: bool) -> str | None:
        """Why it cannot take the run, if it cannot."""
        if run.levels is not None and not self.takes_fluid:
            return f"the net has a fluid place, '{next(iter(run.net.fluids))}'; use the method `fluid` or `simulation`"
        return self.refusal(run, transient)

    def refusal(self, run: Run, transient: bool) -> str | None:
        return next(filter(None, (periods.overlap for periods in run.every_periods())), None)

    def tolerance_for(self, run: Run, transient: bool) -> float:
        """Unless the user gives one."""
        return 1e-10

    def steady(self, run: Run, tolerance: float) -> Solution:
        raise NotImplementedError

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        """The times are distinct, and rise."""
        raise NotImplementedError

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        """The tangible markings, and their chances with one row a time."""
        raise NotImplementedError


def combined(run: Run, primitives: Mapping[Hashable, arb | None]) -> dict[str, arb]:
    """The measures, with the errors of their primitives carried through. None stands for infinity."""
    evaluate, exact = _evaluator(run, primitives)
    return {
        name: evaluate.real(defined(name, formula.xreplace(exact))) for name, formula in run.measures.formulas.items()
    }


def _evaluator(run: Run, primitives: Mapping[Hashable, arb | None]) -> tuple[Evaluator, dict[sp.Dummy, sp.Expr]]:
    unknowns = run.measures.unknowns
    exact = {
        unknown: sp.oo if ball is None else sp.S.Zero
        for key, unknown in unknowns.items()
        if (ball := primitives[key]) is None or ball.is_zero()
    }
    return Evaluator(
        {unknown: acb(primitives[key]) for key, unknown in unknowns.items() if unknown not in exact}
    ), exact


def defined(name: str, formula: sp.Expr) -> sp.Expr:
    if formula.has(sp.nan, sp.zoo):
        with located("measures", name):
            raise NoAnswerError(
                "it is undefined: it divides by 0, or takes infinity from infinity; guard it with if(...)"
            )
    return formula


def as_floats(balls: Mapping[str, arb]) -> dict[str, Estimate]:
    result: dict[str, Estimate] = {}
    for name, ball in balls.items():
        result[name] = as_float(ball)
        if np.isnan(result[name][0]):
            with located("measures", name):
                raise NoAnswerError(
                    "it has no real value that can be computed; check its divisors, roots and logarithms"
                )
    return result


def as_float(ball: arb) -> tuple[float, float]:
    infinite = ball.is_exact() and not ball.is_finite() and not ball.is_nan()
    return (float(ball), 0.0) if infinite else to_float(ball)


def _ball(value: float, error: float) -> arb | None:
    return None if value == np.inf else arb(float(value), float(error))


def steady_measures(run: Run, found: Mapping[Expression, tuple[float, float]]) -> dict[str, Estimate]:
    with ctx.workprec(128):
        measures = as_floats(combined(run, {key: _ball(*estimate) for key, estimate in found.items()}))
    # A ball around 0 has lost its midpoint, which is still the best estimate of a primitive.
    plain = {unknown: found[key] for key, unknown in run.measures.unknowns.items()}
    return {
        name: tuple(map(float, plain[formula])) if formula in plain else measures[name]  # type: ignore[misc]
        for name, formula in run.measures.formulas.items()
    }


def transient_measures(run: Run, found: Mapping[Expression, tuple[Floats, Floats]]) -> dict[str, Estimate]:
    """A measure that is undefined at some time, as a ratio is at 0/0, is nan there with an infinite error."""
    curves = {key: _cleaned(key, *estimate) for key, estimate in found.items()}
    plain = {unknown: curves[key] for key, unknown in run.measures.unknowns.items()}
    result = {name: plain.get(formula) for name, formula in run.measures.formulas.items()}
    derived = {name: run.measures.formulas[name] for name, curve in result.items() if curve is None}
    points: dict[str, list[tuple[float, float]]] = {name: [] for name in derived}
    with ctx.workprec(128):
        for k in range(len(next(iter(curves.values()))[0]) if derived else 0):
            evaluate, exact = _evaluator(run, {key: _ball(x[k], error[k]) for key, (x, error) in curves.items()})
            for name, formula in derived.items():
                points[name].append(as_float(evaluate.real(formula.xreplace(exact))))
    return {name: curve or tuple(np.array(points[name]).T) for name, curve in result.items()}


def with_impulses(primitives: list[Expression], result: Curves, times: Times, found: Found) -> list[str]:
    """Enter the curves. A rate of firing is infinite at an instant when the transition may well fire."""
    notes = []
    for k, primitive in enumerate(primitives):
        values, errors = found[primitive] = result.values[:, k].copy(), result.errors[:, k].copy()
        instants = [float(tau) for tau, size in result.impulses.items() if size[k] and tau <= times[-1]]
        if primitive.value == "X" and instants:
            hit = np.isin([float(t) for t in times], instants)
            values[hit], errors[hit] = np.inf, 0
            notes.append(impulse_note(primitive, min(instants)))
    return notes


def impulse_note(primitive: Expression, first: float) -> str:
    return (
        f"{primitive} has impulses, one at t = {first:.10g}: it is infinite there and "
        f"leaves them out elsewhere; Total({primitive}) counts them"
    )


def _cleaned(primitive: Expression, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Rounding noise must not make a probability negative, nor show as a tiny chance of the impossible."""
    noise = np.abs(values) <= np.minimum(errors, 1e-12)
    values, errors = np.where(noise, 0, values), errors + np.where(noise, np.abs(values), 0)
    return np.clip(values, 0, 1) if primitive.value in _PROBABILITIES else values, errors
