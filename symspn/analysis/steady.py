"""Steady-state numbers, and the choice of a method for them."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from symspn.analysis.methods import METHODS, Method, Solution, Symbolic
from symspn.analysis.results import Frozen, SteadyState
from symspn.analysis.run import Run, Values, parsed_values, warn
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.errors import ModelError, UnsolvableError, shorten, unknown
from symspn.model.measures import Selection, selected, steady_only
from symspn.model.net import Net, blaming
from symspn.numeric.markov import Floats
from symspn.statespace.marking import Marking

DEFAULT_TOLERANCE = 1e-10
_PLANNED_METHODS = ("laplace", "supplementary", "phase", "discrete", "hybrid", "fluid", "simulation")


def steady_state(
    net: Net, *, values: Values = None, measures: Selection = None, method: str = "auto", tolerance: float | None = None
) -> SteadyState:
    """The long-run value of each measure, with its error.

    `tolerance` is absolute for values up to 1 and relative above; missing it gives a warning.
    """
    with blaming(net):
        tolerance = checked_options(method, tolerance)
        run = Run(net, parsed_values(values), steady_only(selected(net, measures), asked_for=measures is not None))
        chosen, reason, solution = solved(run, method, tolerance)
        for name in solution.misses(tolerance):
            warn(f"measure '{name}' missed the tolerance {tolerance:g}: its error is {solution.measures[name][1]:.1e}")
        count = run.every_periods()[0].graph.tangible_count
        return SteadyState(
            Frozen({name: value for name, (value, _) in solution.measures.items()}),
            error=Frozen({name: error for name, (_, error) in solution.measures.items()}),
            method=chosen,
            reason=reason,
            markings=count,
            states=count,
            _probabilities=_Probabilities.of(run, solution, method),
        )


def checked_options(method: str, tolerance: float | None) -> float:
    if method in _PLANNED_METHODS:
        raise UnsolvableError(f"the method '{method}' is not available for this; use auto, {' or '.join(METHODS)}")
    if method != "auto" and method not in METHODS:
        raise unknown("method", method, ["auto", *METHODS])
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise ModelError(f"the tolerance must be a number between 0 and 1, such as 1e-8, not {shorten(tolerance)}")
    return DEFAULT_TOLERANCE if tolerance is None else float(tolerance)


def solved(run: Run, method: str, tolerance: float) -> tuple[str, str, Solution]:
    """The first method that meets the tolerance, or else the one that came nearest; and why it was tried."""
    run.refuse_unspecified()
    failure: UnsolvableError | None = None
    best: tuple[str, str, Solution] | None = None
    for candidate, reason in _candidates(run, method):
        try:
            for periods in run.every_periods():
                if refusal := candidate.refusal(periods):
                    raise UnsolvableError(refusal)
            solution = candidate.solve(run, tolerance)
        except UnsolvableError as error:
            failure = error if failure is None or candidate.name == "embedded" else failure
            continue
        if solution.meets(tolerance):
            return candidate.name, reason, solution
        if best is None or _worst(solution) < _worst(best[2]):
            best = candidate.name, reason, solution
    if best is None:
        assert failure is not None
        raise failure
    return best


def _candidates(run: Run, method: str) -> Iterator[tuple[Method, str]]:
    every = run.every_periods()
    if method != "auto":
        yield METHODS[method], "as asked"
        return
    if all(map(Symbolic.is_cheap, every)):
        yield Symbolic(DEFAULT_BUDGET / 20), "the net is small enough for exact kernels"
    yield METHODS["embedded"], "exact kernels would take too long"
    yield METHODS["symbolic"], "floating point was not enough"


def _worst(solution: Solution) -> float:
    return max(error / max(1, abs(value)) for value, error in solution.measures.values())


@dataclass(frozen=True)
class _Probabilities:
    """Builds the table of markings only when asked: there may be millions. A class, so that results pickle."""

    places: dict[str, int]
    tokens: np.ndarray
    time: Floats

    @classmethod
    def of(cls, run: Run, solution: Solution, method: str) -> _Probabilities | _Later:
        if solution.time is None:
            return _Later(run.net, run.values, method)
        graph = run.periods().graph
        return cls(run.semantics.places, graph.tokens[:, ~graph.vanishing], solution.time[~graph.vanishing])

    def __call__(self) -> dict[Marking, float]:
        pairs = zip(self.tokens.T.tolist(), self.time.tolist(), strict=True)
        return {Marking(tokens, self.places): share for tokens, share in pairs}


@dataclass(frozen=True)
class _Later:
    """For a run that needed no long-run solution."""

    net: Net
    values: Values
    method: str

    def __call__(self) -> dict[Marking, float]:
        return dict(steady_state(self.net, values=self.values, measures="E(1)", method=self.method).probabilities)
