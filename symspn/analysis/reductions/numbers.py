"""Numbers for a problem by way of its parts, each of which gets its own method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from symspn.allowance import processor_time
from symspn.analysis import choice
from symspn.analysis.answers import COUNTED_MARKINGS, Answer
from symspn.analysis.choice import check_method, method_named
from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.choice import has_overlap, rewriting_of
from symspn.analysis.reductions.counters import counters_of, is_unbounded
from symspn.analysis.reductions.split import factors_of, split_of, tangible_count
from symspn.calculus.balls import ball_of, to_float
from symspn.errors import NoAnswerError, UnsolvableError
from symspn.methods.base import Solution, Times
from symspn.methods.measures import steady_measures, transient_measures
from symspn.methods.problem import Problem
from symspn.model.measures import CERTAINTY
from symspn.numeric.estimate import Estimate, weakest
from symspn.statespace.gated import GATE

_NEED_NO_GRAPH = ("simulation", "matrix-analytic")
_RESERVE = 1.5  # seconds; empirical: what a short simulation needs
_ROUNDING = np.finfo(float).eps
_UNDERFLOW = np.finfo(float).smallest_subnormal


def solved(problem: Problem, times: Times | None = None, seconds: float | None = None) -> Answer:
    """The measures in the steady state, or at these times. The parts share the `seconds`, if any are given."""
    check_method(problem.options, times is not None)
    problem.refuse_unspecified()
    reduction = _reduction_for(problem, times is not None)
    if reduction is None:
        return _whole_or_truncated(problem, times, seconds)
    answers = _of_parts(problem, reduction, times, seconds)
    solutions = [answer.solution for answer in answers.values()]
    measures = _combined(reduction, {key: answer.solution for key, answer in answers.items()}, times)
    roughest = max(answers.values(), key=lambda x: (x.solution.is_approximate, x.tolerance, x.solution.worst))
    methods = list(dict.fromkeys(answer.method.name for answer in answers.values()))
    states = [x.solution.states or x.description(reduction.parts[key])["markings"] for key, x in answers.items()]
    solution = Solution(
        {name: measures[name] for name in problem.selection},
        states=None if None in states else sum(states),
        notes=tuple(dict.fromkeys(note for solution in solutions for note in solution.notes)),
        jumps=tuple(sorted({jump for solution in solutions for jump in solution.jumps})),
        facts={**roughest.solution.facts, "methods": methods},
        is_approximate=roughest.solution.is_approximate,
        error_kind=weakest(solution.error_kind for solution in solutions),
    )
    others = [name for name in methods if name != roughest.method.name]
    reason = f"{reduction.description}; {roughest.reason}" + (f"; others by {', '.join(others)}" if others else "")
    later = (name for answer in answers.values() for name in answer.reductions)
    return replace(
        roughest, reason=reason, solution=solution, reductions=tuple(dict.fromkeys([reduction.name, *later]))
    )


def _of_parts(problem: Problem, reduction: Reduction, times: Times | None, seconds: float | None) -> dict[Any, Answer]:
    """The parts of a small net share its time. Each may take what is left, less a little for each later one."""
    parts = reduction.parts
    if seconds is None and len(parts) > 1 and choice.is_small(tangible_count(problem, COUNTED_MARKINGS)):
        seconds = choice.seconds_allowed(problem)
    began = processor_time()
    answers = {}
    for later, (key, part) in zip(reversed(range(len(parts))), parts.items(), strict=True):
        own = seconds and max(seconds - (processor_time() - began) - later * _RESERVE, seconds / (4 * len(parts)))
        answers[key] = solved(part, times, own)
    return answers


def _whole_or_truncated(problem: Problem, times: Times | None, seconds: float | None) -> Answer:
    """An unbounded net is truncated if no method takes it as it is."""
    try:
        return choice.solved(problem, times, seconds)
    except UnsolvableError as error:
        is_final = isinstance(error, NoAnswerError) or problem.options.method in _NEED_NO_GRAPH
        if is_final or GATE in problem.net.places or not problem.has_met_pump:
            raise
        from symspn.analysis.truncation.growth import truncated  # it loads SciPy

        return truncated(problem, times, solved, error)


def solvable_factors(problem: Problem, transient: bool) -> list[Problem]:
    """`factors_of`, or the whole if that is what the method takes; each rewritten, where that is needed."""
    factors = [problem] if _is_taken_whole(problem, transient) else factors_of(problem, transient)
    factors = [factor.asking(CERTAINTY) for factor in factors]
    plain = [_rewritten(factor, transient) for factor in factors]
    return plain if _takes_all(plain, transient) else [_rewritten(problem.asking(CERTAINTY), transient)]


def _rewritten(problem: Problem, transient: bool) -> Problem:
    reduction = _rewriting_for(problem, transient)
    return problem if reduction is None else _rewritten(next(iter(reduction.parts.values())), transient)


def _reduction_for(problem: Problem, transient: bool) -> Reduction | None:
    """The first that leaves what the method takes."""
    split = None if _is_taken_whole(problem, transient) else split_of(problem, transient)
    return split if split and _is_solvable(split, transient) else _rewriting_for(problem, transient)


def _rewriting_for(problem: Problem, transient: bool) -> Reduction | None:
    """A method that is named takes the net as it is if it can, whatever its size."""
    name = problem.options.method
    if name != "simulation" and counters_of(problem.net) and is_unbounded(problem, None):
        return rewriting_of(problem, transient, limit=None)
    if name == "simulation" or not has_overlap(problem, None) or (name != "auto" and _takes_all([problem], transient)):
        return None
    reduction = rewriting_of(problem, transient, limit=None)
    return reduction if reduction and _is_solvable(reduction, transient) else None


def _is_solvable(reduction: Reduction, transient: bool) -> bool:
    return all(_takes_all([part], transient) or _reduction_for(part, transient) for part in reduction.parts.values())


def _is_taken_whole(problem: Problem, transient: bool) -> bool:
    """A method that is named takes a small net whole if it can, so that it is a check on the reduction too.

    A step, an order or a form of the chain is meant for the whole net as well.
    """
    options = problem.options
    name = options.method
    is_free = name == "auto" and options.step is None and options.order is None and options.chain == "auto"
    if problem.subnets.count < 2 or name == "simulation":
        return True
    if is_free or (tangible_count(problem, COUNTED_MARKINGS) or math.inf) > COUNTED_MARKINGS:
        return False
    return _takes_all([problem], transient)


def _takes_all(parts: list[Problem], transient: bool) -> bool:
    name = parts[0].options.method
    try:
        return name == "auto" or not any(method_named(name, transient).objection(part, transient) for part in parts)
    except UnsolvableError:
        return False


def _combined(reduction: Reduction, solutions: Mapping[Any, Solution], times: Times | None) -> dict[str, Estimate]:
    shape = () if times is None else len(times)

    def constant(value: sp.Expr) -> _Rounded:
        return _Rounded(*(np.full(shape, x) for x in to_float(ball_of(value))))

    with np.errstate(all="ignore"):
        steps = reduction.circuit.values(lambda x: _Rounded(*solutions[x.part].measures[reduction.names[x]]), constant)
    found = {primitive: Estimate(steps[k].value, steps[k].error) for primitive, k in reduction.steps.items()}
    rest = steady_measures(reduction.rest, found) if times is None else transient_measures(reduction.rest, found)
    return rest | {name: solutions[key].measures[name] for name, key in reduction.whole.items()}


@dataclass(frozen=True)
class _Rounded:
    """Floats or arrays with their errors, which take in each rounding."""

    value: Any
    error: Any

    def __add__(self, other: _Rounded) -> _Rounded:
        return self._rounded(self.value + other.value, self.error + other.error)

    def __mul__(self, other: _Rounded) -> _Rounded:
        product = self.value * other.value
        error = np.abs(self.value) * other.error + (np.abs(other.value) + other.error) * self.error
        is_tiny = (np.abs(product) < np.finfo(float).tiny) & (self.value != 0) & (other.value != 0)
        return self._rounded(product, error + _UNDERFLOW * is_tiny)

    @staticmethod
    def _rounded(value: Any, error: Any) -> _Rounded:
        return _Rounded(value, np.nan_to_num(error + _ROUNDING * np.abs(value), nan=np.inf, posinf=np.inf))
