"""The choice of a method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from symspn.analysis.methods.base import Method, Solution, Times
from symspn.analysis.methods.embedded import Embedded
from symspn.analysis.methods.expanding import Discrete, Phase
from symspn.analysis.methods.fluid import Fluid
from symspn.analysis.methods.hybrid import Hybrid
from symspn.analysis.methods.laplace import Laplace
from symspn.analysis.methods.simulation import Simulation
from symspn.analysis.methods.supplementary import Supplementary
from symspn.analysis.methods.symbolic import Symbolic, is_cheap
from symspn.analysis.options import Options
from symspn.analysis.results import Frozen
from symspn.analysis.run import Run
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.errors import NoAnswerError, UnsolvableError, unknown
from symspn.model.expression import call
from symspn.numeric.markov import RangeError
from symspn.numeric.threads import one_thread
from symspn.symbolic.fluid import unstable

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Symbolic(),
        Laplace(),
        Embedded(),
        Supplementary(),
        Phase(),
        Discrete(),
        Hybrid(),
        Fluid(),
        Simulation(),
    )
}
_FEW_MARKINGS, _COUNTED_MARKINGS = 40, 20_000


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
        try:
            markings = run.counts(run.graph(run.stops[0], _COUNTED_MARKINGS))[0]
        except UnsolvableError:  # only a simulation gets this far without a graph
            markings = None
        return {
            "method": self.method.name,
            "reason": self.reason,
            "markings": markings,
            "states": self.solution.states or markings,
            "approximate": self.solution.is_approximate,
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
    if times is None and run.averages:
        _refuse_growing_levels(run)
    failures: dict[str, UnsolvableError] = {}
    best: Answer | None = None
    for method, reason in _candidates(run, times):
        tolerance = method.tolerance_for(run, times is not None)
        # An approximation is no remedy for a good result, nor for chances beyond the range of floats.
        rough = tolerance > 1e-10 and run.options.method == "auto"
        if rough and (
            (best and best.solution.worst <= min(10 * tolerance, 1e-2))
            or any(isinstance(f, RangeError) for f in failures.values())
        ):
            continue
        try:
            if refusal := method.objection(run, times is not None):
                raise UnsolvableError(refusal)
            answer = _attempt(run, times, method, reason, run.options.tolerance or tolerance)
        except NoAnswerError:
            raise
        except UnsolvableError as error:
            failures[method.name] = error
            continue
        if best is None or answer.solution.worst < best.solution.worst:
            best = answer
        if answer.shortfall <= 1:
            break
    if best is None:
        raise _most_telling(failures)
    return best


def _refuse_growing_levels(run: Run) -> None:
    """Where no level acts on the rest of the net, the drift is a measure of the discrete part alone."""
    if run.levels is None or not Fluid().refusal(run, False) or (net := run.levels.without_levels()) is None:
        return
    for level in (level for level in run.levels.levels.values() if level.bound.is_infinite):
        measures = {"drift": call("E", level.flow), "speed": call("E", call("abs", level.flow))}
        try:
            found = solved(Run(net, run.values, measures, options=Options(max_markings=_COUNTED_MARKINGS))).solution
        except UnsolvableError:  # a simulation still notices a level that does not settle
            return
        (drift, error), (speed, doubt) = found.measures["drift"], found.measures["speed"]
        if speed > doubt and drift > (3 * error if found.is_approximate else -error - 1e-13 * speed):
            raise unstable(level.name, f"{drift if drift > error else 0:.{3 if found.is_approximate else 10}g}")


def _most_telling(failures: dict[str, UnsolvableError]) -> UnsolvableError:
    last = failures.get("simulation") or failures.get("embedded") or next(iter(failures.values()))
    if "simulation" in failures and len(failures) > 1:
        last.cause += ". No other method took the net; `symspn info` says why"
    return last


@one_thread()
def _attempt(run: Run, times: Times | None, method: Method, reason: str, tolerance: float) -> Answer:
    solution = method.steady(run, tolerance) if times is None else method.transient(run, times, tolerance)
    return Answer(method, reason + solution.detail, tolerance, solution)


def _candidates(run: Run, times: Times | None) -> Iterator[tuple[Method, str]]:
    if run.options.method != "auto":
        yield METHODS[run.options.method], "as asked"
        return
    every = run.every_periods()
    if run.levels is not None:
        yield METHODS["fluid"], "the net has a fluid place"
        yield METHODS["simulation"], "the method `fluid` was not enough"
        return
    overlap, discrete, phase = any(periods.overlap for periods in every), Discrete(), Phase()
    if not overlap:
        if run.distributions and run.semantics.general and discrete.is_exact_for(run):
            yield discrete, "all delays are discrete, so an accumulated reward has jumps"
        yield from _regenerative(run, times)
    why = "general clocks overlap" if overlap else "the regenerative methods were not enough"
    exact = [method for method in (discrete, phase) if run.semantics.general and method.is_exact_for(run)]
    for method in exact:
        yield method, f"{why}, and all delays are {'discrete' if method is discrete else 'of phase type'}"
    if run.semantics.general:
        yield METHODS["hybrid"], why
        if phase not in exact:
            yield phase, f"{why}, and a grid was not enough"
    yield METHODS["simulation"], "no analytic method was enough"


def _regenerative(run: Run, times: Times | None) -> Iterator[tuple[Method, str]]:
    every = run.every_periods()
    if times is None:
        if all(map(is_cheap, every)):
            yield Symbolic(DEFAULT_BUDGET / 20), "the net is small enough for exact kernels"
        yield METHODS["embedded"], "exact kernels would take too long"
        yield METHODS["symbolic"], "floating point was not enough"
    # Rewards of many levels give the transform many kinks, and uniformization none.
    elif all(len(p.graph) <= _FEW_MARKINGS for p in every) and not (run.distributions and not run.periods().dominated):
        yield METHODS["laplace"], "the net is small enough for its transform"
        yield METHODS["supplementary"], "inversion was not enough"
    else:
        yield METHODS["supplementary"], "inversion would take longer"
        yield METHODS["laplace"], "a grid in time was not enough"
