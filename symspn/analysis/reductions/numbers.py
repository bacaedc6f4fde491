"""Numbers for a problem by way of its parts, each of which gets its own method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from symspn.analysis import choice
from symspn.analysis.answers import COUNTED_MARKINGS, Answer
from symspn.analysis.choice import check_method, method_named
from symspn.analysis.reductions.split import Split, factors_of, split_of, tangible_count
from symspn.calculus.balls import ball_of, to_float
from symspn.errors import UnsolvableError
from symspn.methods.base import Solution, Times
from symspn.methods.measures import steady_measures, transient_measures
from symspn.methods.problem import Problem
from symspn.numeric.estimate import Estimate, weakest

_ROUNDING = np.finfo(float).eps
_UNDERFLOW = np.finfo(float).smallest_subnormal


def solved(problem: Problem, times: Times | None = None, seconds: float | None = None) -> Answer:
    """The measures in the steady state, or at these times. The parts share the `seconds`, if any are given."""
    check_method(problem.options, times is not None)
    problem.refuse_unspecified()
    split = None if _is_taken_whole(problem, times is not None) else split_of(problem, times is not None)
    if split is None or not _takes_all(list(split.parts.values()), times is not None):
        return choice.solved(problem, times, seconds)
    each = seconds and seconds / max(1, len(split.parts))
    answers = {key: choice.solved(part, times, each) for key, part in split.parts.items()}
    solutions = [answer.solution for answer in answers.values()]
    measures = _combined(split, {key: answer.solution for key, answer in answers.items()}, times)
    roughest = max(answers.values(), key=lambda x: (x.solution.is_approximate, x.tolerance, x.solution.worst))
    methods = list(dict.fromkeys(answer.method.name for answer in answers.values()))
    states = [x.solution.states or x.description(split.parts[key])["markings"] for key, x in answers.items()]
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
    reason = f"{split.description}; {roughest.reason}" + (f"; others by {', '.join(others)}" if others else "")
    return replace(roughest, reason=reason, solution=solution, reductions=("subnets",))


def solvable_factors(problem: Problem, transient: bool) -> list[Problem]:
    """`factors_of`, or the whole if that is what the method takes."""
    factors = [problem] if _is_taken_whole(problem, transient) else factors_of(problem, transient)
    return factors if len(factors) > 1 and _takes_all(factors, transient) else [problem]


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


def _combined(split: Split, solutions: Mapping[Any, Solution], times: Times | None) -> dict[str, Estimate]:
    shape = () if times is None else len(times)

    def constant(value: sp.Expr) -> _Rounded:
        return _Rounded(*(np.full(shape, x) for x in to_float(ball_of(value))))

    with np.errstate(all="ignore"):
        steps = split.circuit.values(lambda x: _Rounded(*solutions[x.part].measures[split.names[x]]), constant)
    found = {primitive: Estimate(steps[k].value, steps[k].error) for primitive, k in split.steps.items()}
    rest = steady_measures(split.rest, found) if times is None else transient_measures(split.rest, found)
    return rest | {name: solutions[key].measures[name] for name, key in split.whole.items()}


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
