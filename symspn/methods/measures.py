"""From the primitives that a method computes to the measures, with their errors carried through."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, arb, ctx

from symspn.calculus.balls import Evaluator, to_float
from symspn.errors import LimitError, NoAnswerError, located, quoted
from symspn.methods.base import Found, Times
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.primitives import Throughput, kind_of
from symspn.numeric.curves import Curves
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats

_NOISE = 1e-12  # a value below both this and its error is shown as 0


def combined(problem: Problem, primitives: Mapping[Hashable, arb | None]) -> dict[str, arb]:
    """The measures, with the errors of their primitives carried through. None stands for infinity."""
    evaluate, exact = _evaluator(problem, primitives)
    return {
        name: evaluate.real(defined(name, formula.xreplace(exact)))
        for name, formula in problem.measures.formulas.items()
    }


def _evaluator(
    problem: Problem, primitives: Mapping[Hashable, arb | None]
) -> tuple[Evaluator, dict[sp.Dummy, sp.Expr]]:
    unknowns = problem.measures.unknowns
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


def as_float(ball: arb) -> Estimate:
    infinite = ball.is_exact() and not ball.is_finite() and not ball.is_nan()
    if ball.is_finite() and ball.contains(0) and abs(float(ball.mid())) > _NOISE:
        return Estimate(float(ball.mid()), float(ball.rad()))  # a wide ball, whose midpoint is still the best value
    return Estimate(float(ball), 0.0) if infinite else Estimate(*to_float(ball))


def _ball(value: float, error: float) -> arb | None:
    """An infinite error would lose the value, so it is left out here and put back by `_unbounded_if`."""
    return None if value == np.inf else arb(float(value), float(error) if error < np.inf else 0)


def _unbounded_if(problem: Problem, formula: sp.Expr, errors: Mapping[Any, Any], estimate: Estimate) -> Estimate:
    """A measure has no bound on its error wherever one of its primitives has none."""
    used = [errors[key] for key, unknown in problem.measures.unknowns.items() if formula.has(unknown)]
    return Estimate(estimate.value, np.where(np.isfinite(used).all(axis=0), estimate.error, np.inf)[()])


def steady_measures(problem: Problem, found: Found) -> dict[str, Estimate]:
    with ctx.workprec(128):
        measures = as_floats(combined(problem, {key: _ball(*estimate) for key, estimate in found.items()}))
    # A ball around 0 has lost its midpoint, which is still the best estimate of a primitive.
    plain = {unknown: found[key] for key, unknown in problem.measures.unknowns.items()}
    errors = {key: error for key, (_, error) in found.items()}
    return {
        name: Estimate(*map(float, plain.get(formula) or _unbounded_if(problem, formula, errors, measures[name])))
        for name, formula in problem.measures.formulas.items()
    }


def rough_steady_measures(problem: Problem, found: Found, source: str) -> dict[str, Estimate]:
    """For wide errors. A measure that is undefined somewhere within them, such as a ratio, has an infinite one."""
    try:
        return steady_measures(problem, found)
    except NoAnswerError:
        if not any(error for _, error in found.values()):
            raise
    # A transient leaves such a measure undefined, and the others as they are.
    points = {key: Estimate(np.array([value]), np.array([error])) for key, (value, error) in found.items()}
    wide = transient_measures(problem, points)
    centres = transient_measures(problem, {key: point._replace(error=np.zeros(1)) for key, point in points.items()})
    if unknown := [
        name for name, (value, _) in centres.items() if not np.isfinite(value[0]) and np.isnan(wide[name].value[0])
    ]:
        raise LimitError(
            f"{source} has seen too little to give {quoted(unknown)} a value; use an analytic method that is exact"
        )
    errors = {name: np.inf if np.isnan(value + error)[0] else float(error[0]) for name, (value, error) in wide.items()}
    return {name: Estimate(float(value[0]), errors[name]) for name, (value, _) in centres.items()}


def transient_measures(problem: Problem, found: Found) -> dict[str, Estimate]:
    """A measure that is undefined at some time, as a ratio is at 0/0, is nan there with an infinite error."""
    curves = {key: _cleaned(key, *estimate) for key, estimate in found.items()}
    plain = {unknown: curves[key] for key, unknown in problem.measures.unknowns.items()}
    result = {name: plain.get(formula) for name, formula in problem.measures.formulas.items()}
    derived = {name: problem.measures.formulas[name] for name, curve in result.items() if curve is None}
    points: dict[str, list[Estimate]] = {name: [] for name in derived}
    with ctx.workprec(128):
        for k in range(len(next(iter(curves.values()))[0]) if derived else 0):
            evaluate, exact = _evaluator(problem, {key: _ball(x[k], error[k]) for key, (x, error) in curves.items()})
            for name, formula in derived.items():
                points[name].append(as_float(evaluate.real(formula.xreplace(exact))))
    errors = {key: error for key, (_, error) in curves.items()}
    return {
        name: curve or _unbounded_if(problem, derived[name], errors, Estimate(*np.array(points[name]).T))
        for name, curve in result.items()
    }


def with_impulses(primitives: list[Expression], result: Curves, times: Times, found: Found) -> list[str]:
    """Enter the curves. A rate of firing is infinite at an instant when the transition may well fire."""
    notes = []
    for k, primitive in enumerate(primitives):
        values, errors = found[primitive] = Estimate(result.values[:, k].copy(), result.errors[:, k].copy())
        instants = [float(tau) for tau, size in result.impulses.items() if size[k] and tau <= times[-1]]
        if Throughput.matches(primitive) and instants:
            hit = np.isin([float(t) for t in times], instants)
            values[hit] = np.inf
            errors[hit] = 0
            notes.append(impulse_note(primitive, min(instants)))
    return notes


def impulse_note(primitive: Expression, first: float) -> str:
    return (
        f"{primitive} has impulses, one at t = {first:.10g}: it is infinite there and "
        f"leaves them out elsewhere; Total({primitive}) counts them"
    )


def _cleaned(primitive: Expression, values: Floats, errors: Floats) -> Estimate:
    """Rounding noise must not make a probability negative, nor show as a tiny probability of the impossible."""
    noise = np.abs(values) <= np.minimum(errors, _NOISE)
    values, errors = np.where(noise, 0, values), errors + np.where(noise, np.abs(values), 0)
    return Estimate(np.clip(values, 0, 1) if kind_of(primitive).is_probability else values, errors)
