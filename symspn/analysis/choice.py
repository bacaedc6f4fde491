"""The choice of a method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from symspn.analysis.methods.base import Method, Solution, Times
from symspn.analysis.methods.embedded import Embedded
from symspn.analysis.methods.laplace import Laplace
from symspn.analysis.methods.supplementary import Supplementary
from symspn.analysis.methods.symbolic import Symbolic, is_cheap
from symspn.analysis.options import Options
from symspn.analysis.results import Frozen
from symspn.analysis.run import Run
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.errors import UnsolvableError, unknown
from symspn.numeric.threads import one_thread

METHODS: dict[str, Method] = {method.name: method for method in (Symbolic(), Embedded(), Laplace(), Supplementary())}
_FEW_MARKINGS = 40


@dataclass(frozen=True)
class Answer:
    method: Method
    reason: str
    tolerance: float
    solution: Solution

    @property
    def shortfall(self) -> float:
        return self.solution.worst / self.tolerance

    def description(self, run: Run) -> dict[str, Any]:
        """The fields that every numeric result has."""
        markings = run.every_periods()[0].graph.tangible_count
        return {
            "method": self.method.name,
            "reason": self.reason,
            "markings": markings,
            "states": self.solution.states or markings,
            "approximate": not self.method.is_exact,
            "facts": Frozen(self.solution.facts),
        }


def check_method(options: Options, transient: bool) -> None:
    able = [name for name, m in METHODS.items() if (m.has_transient if transient else m.has_steady_state)]
    if options.method not in ("auto", *METHODS):
        raise unknown("method", options.method, ["auto", *METHODS])
    if options.method not in ("auto", *able):
        kind = "transient" if transient else "steady-state"
        raise UnsolvableError(f"the method '{options.method}' has no {kind} analysis; use auto, {', '.join(able)}")


def solved(run: Run, times: Times | None = None) -> Answer:
    """By the first method that meets its tolerance, or else the one that came nearest."""
    check_method(run.options, times is not None)
    run.refuse_unspecified()
    failure: UnsolvableError | None = None
    best: Answer | None = None
    for method, reason in _candidates(run, times):
        try:
            if refusal := method.refusal(run, times is not None):
                raise UnsolvableError(refusal)
            answer = _attempt(run, times, method, reason)
        except UnsolvableError as error:
            failure = error if failure is None or method.name == "embedded" else failure
            continue
        if answer.shortfall <= 1:
            return answer
        if best is None or answer.solution.worst < best.solution.worst:
            best = answer
    if best is None:
        assert failure is not None
        raise failure
    return best


@one_thread()
def _attempt(run: Run, times: Times | None, method: Method, reason: str) -> Answer:
    tolerance = run.options.tolerance or method.tolerance
    solution = method.steady(run, tolerance) if times is None else method.transient(run, times, tolerance)
    return Answer(method, reason + solution.detail, tolerance, solution)


def _candidates(run: Run, times: Times | None) -> Iterator[tuple[Method, str]]:
    every = run.every_periods()
    if run.options.method != "auto":
        yield METHODS[run.options.method], "as asked"
    elif times is not None:
        small = all(len(periods.graph) <= _FEW_MARKINGS for periods in every)
        # Rewards of many levels give the transform many kinks, and uniformization none.
        if small and not (run.distributions and not run.periods().dominated):
            yield METHODS["laplace"], "the net is small enough for its transform"
            yield METHODS["supplementary"], "inversion was not enough"
        else:
            yield METHODS["supplementary"], "inversion would take longer"
            yield METHODS["laplace"], "a grid in time was not enough"
    else:
        if all(map(is_cheap, every)):
            yield Symbolic(DEFAULT_BUDGET / 20), "the net is small enough for exact kernels"
        yield METHODS["embedded"], "exact kernels would take too long"
        yield METHODS["symbolic"], "floating point was not enough"
