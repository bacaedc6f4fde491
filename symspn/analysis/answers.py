"""What a method has answered, and the best of several answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symspn.analysis.reductions.split import tangible_count
from symspn.analysis.results import Frozen
from symspn.calculus.graphs import Mask
from symspn.errors import shorten
from symspn.methods.base import Method, Solution, Times
from symspn.methods.problem import Problem
from symspn.numeric.estimate import SAFETY, Estimate, weakest

# A result of a simulation says how many markings there are only if counting them is quick.
COUNTED_MARKINGS = 20_000


@dataclass(frozen=True)
class Answer:
    """A solution, with the method that gave it, why that was tried, and the tolerance that it was held to."""

    method: Method
    reason: str
    tolerance: float
    solution: Solution
    reductions: tuple[str, ...] = ()

    @property
    def shortfall(self) -> float:
        return self.solution.worst / self.tolerance

    def description(self, problem: Problem) -> dict[str, Any]:
        """The fields that every numeric result has."""
        markings = tangible_count(problem, COUNTED_MARKINGS)
        return {
            "method": self.method.name if problem.options.method == "auto" else problem.options.method,
            "reason": self.reason,
            "markings": markings,
            "states": self.solution.states or markings,
            "approximate": self.solution.is_approximate,
            "error_kind": self.solution.error_kind,
            "reductions": self.reductions,
            "facts": Frozen(self.solution.facts),
        }


def best_of(answers: Sequence[Answer], times: Times | None) -> Answer:
    """The answer whose worst error is least, with each value that another knows far better taken from there."""
    best, *others = sorted(answers, key=lambda answer: answer.solution.worst)
    strictest = min(answer.tolerance for answer in answers)
    for other in others:
        best = _borrowing(best, other, times, strictest)
    return best


def _borrowing(answer: Answer, other: Answer, times: Times | None, tolerance: float) -> Answer:
    own = answer.solution
    lent = other.solution
    measures = dict(own.measures)
    taken = []
    for name, estimate in own.measures.items():
        offer = lent.measures[name]
        is_better = estimate.scaled_error > np.maximum(tolerance, SAFETY * offer.scaled_error)
        if is_better.any():
            measures[name] = _replaced(estimate, offer, is_better.reshape(np.shape(estimate.value)))
            taken.append(f"'{name}'{_when(times, is_better)}")
    if not taken:
        return answer
    solution = replace(
        own,
        measures=measures,
        notes=tuple(dict.fromkeys([*own.notes, *lent.notes])),
        jumps=tuple(sorted({*own.jumps, *lent.jumps})),
        is_approximate=own.is_approximate or lent.is_approximate,
        error_kind=weakest([own.error_kind, lent.error_kind]),
    )
    reason = f"{answer.reason}; the method `{other.method.name}` gave {shorten(' and '.join(taken))}"
    return replace(answer, reason=reason, solution=solution)


def _replaced(estimate: Estimate, offer: Estimate, where: Mask) -> Estimate:
    """If the two are far further apart than their errors allow, either may be wrong, so the error takes in both."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(estimate.value - offer.value)
        error = np.where(distance > SAFETY * estimate.error + offer.error, distance + estimate.error, offer.error)
    return Estimate(np.where(where, offer.value, estimate.value)[()], np.where(where, error, estimate.error)[()])


def _when(times: Times | None, chosen: Mask) -> str:
    if times is None or chosen.all():
        return ""
    if chosen.mean() > 1 / 2:
        return f" but{_when(times, ~chosen)}"
    return " at t = " + ", ".join(f"{float(times[k]):.10g}" for k in np.flatnonzero(chosen).tolist())
