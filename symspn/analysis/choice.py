"""The choice of a method."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

from symspn.allowance import OutOfTimeError, allowance, processor_time
from symspn.analysis.answers import COUNTED_MARKINGS, Answer, best_of
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.errors import NoAnswerError, UnsolvableError, quoted, unknown, warn
from symspn.methods.base import Method, Times
from symspn.methods.options import Options
from symspn.methods.problem import Problem
from symspn.model.expression import call
from symspn.model.primitives import Mean
from symspn.numeric.markov import RangeError
from symspn.numeric.threads import one_thread
from symspn.statespace.tree.clocks import has_expolynomial_laws
from symspn.statespace.unbounded import PumpError
from symspn.symbolic.fluid import unstable
from symspn.symbolic.solve import is_cheap

# Name -> its module and class. A method is loaded when it is tried, which keeps small jobs quick.
METHODS = {
    "symbolic": ("symbolic", "Symbolic"),
    "laplace": ("laplace.method", "Laplace"),
    "embedded": ("embedded", "Embedded"),
    "supplementary": ("supplementary.method", "Supplementary"),
    "classes": ("classes.method", "Classes"),
    "phase": ("expansion.phase", "Phase"),
    "discrete": ("expansion.discrete", "Discrete"),
    "hybrid": ("hybrid.method", "Hybrid"),
    "fluid": ("fluid.method", "Fluid"),
    "matrix-analytic": ("matrix_analytic.method", "MatrixAnalytic"),
    "simulation": ("simulation.method", "Simulation"),
}
_EXPANSIONS = {"discrete": "discrete", "phase": "of phase type"}  # with the delays for which each is exact
_SAME_AS_EMBEDDED = "in the steady state it is the method `embedded`, so neither checks the other"
# Up to here inversion is quicker than a grid in time, as measured on the examples.
_FEW_MARKINGS = 40
_EXPANDED_MARKINGS = 2000  # empirical: with the phases of ordinary delays, so many still make a quick chain
_MANY_EVENTS = 1e5  # at the fastest rate, until the last time; empirical: a grid for so many takes over ten seconds
# A net with fewer tangible markings is answered within ten seconds of processor time, start-up included.
_SMALL_NET = 50
_SECONDS = 8.0
_SHARE = 0.85  # of those for the analytic methods, each of which may take as much of what is left; a simulation follows


def method_named(name: str, transient: bool = True, **settings: Any) -> Any:
    """The steady-state equations of supplementary variables are those of the embedded chain."""
    module, kind = METHODS["embedded" if name == "supplementary" and not transient else name]
    return getattr(import_module(f"symspn.methods.{module}"), kind)(**settings)


def check_method(options: Options, transient: bool) -> None:
    def is_able(name: str) -> bool:
        method = method_named(name, transient)
        return bool(method.has_transient if transient else method.has_steady_state)

    if options.method not in ("auto", *METHODS):
        raise unknown("method", options.method, ["auto", *METHODS])
    if options.method != "auto" and not is_able(options.method):
        kind = "transient" if transient else "steady-state"
        able = ", ".join(filter(is_able, METHODS))
        raise UnsolvableError(f"the method '{options.method}' has no {kind} analysis; use auto, {able}")


def solved(problem: Problem, times: Times | None = None, seconds: float | None = None) -> Answer:
    """By the first method that meets its tolerance, or else the one that came nearest, with the best of the others.

    `seconds` replaces the time that `seconds_allowed` gives.
    """
    check_method(problem.options, times is not None)
    problem.refuse_unspecified()
    if times is None and problem.averages:
        _refuse_growing_levels(problem)
    failures: dict[str, UnsolvableError] = {}
    too_slow: list[tuple[Method, str]] = []
    answers: list[Answer] = []
    best: Answer | None = None
    began = processor_time()
    for method, reason in _candidates(problem, times):
        tolerance = method.tolerance_for(problem, times is not None)
        # An approximation is no remedy for a good result, nor for probabilities beyond the range of floats.
        rough = tolerance > 1e-10 and problem.options.method == "auto"
        if rough and (
            (best and best.solution.worst <= min(10 * tolerance, 1e-2))
            or any(isinstance(f, RangeError) for f in failures.values())
        ):
            continue
        try:
            if refusal := method.objection(problem, times is not None):
                raise UnsolvableError(refusal)
            seconds = seconds_allowed(problem) if seconds is None else seconds
            own = _share_for(method, problem, seconds, processor_time() - began)
            answers.append(_attempt(problem, times, method, reason, own))
        except NoAnswerError:
            raise
        except UnsolvableError as error:
            failures[method.name] = error
            if isinstance(error, OutOfTimeError) and problem.options.method == "auto":
                too_slow.append((method, reason))
            continue
        best = best_of(answers, times)
        if min(best.shortfall, answers[-1].shortfall) <= 1:
            break
    if best is None:
        return _in_its_own_time(problem, times, too_slow, failures)
    if too_slow and (best.solution.is_approximate or best.shortfall > 1):
        slow = quoted(dict.fromkeys(method.name for method, _ in too_slow))
        note = f"the method {slow} would have taken too long, so the errors are larger; name it to give it time"
        return replace(best, solution=replace(best.solution, notes=(*best.solution.notes, note)))
    return best


def _in_its_own_time(
    problem: Problem, times: Times | None, too_slow: list[tuple[Method, str]], failures: dict[str, UnsolvableError]
) -> Answer:
    """A late answer is better than none, so the first method that ran out of time gets all that it needs."""
    if not too_slow:
        raise _most_telling(failures)
    method, reason = too_slow[0]
    warn(f"no method has a quick answer, so '{method.name}' goes on for as long as it takes")
    return _attempt(problem, times, method, reason, math.inf)


def seconds_allowed(problem: Problem) -> float:
    """There is a limit only for a small net. Whoever names a method or a tolerance has chosen to wait."""
    if problem.options.method != "auto" or problem.options.tolerance is not None:
        return math.inf
    problem = problem.original
    try:
        graphs = [problem.graph(stop, min(COUNTED_MARKINGS, problem.options.max_markings)) for stop in problem.stops]
    except UnsolvableError:
        return math.inf
    return _SECONDS if all(is_small(problem.counts(graph)[0]) for graph in graphs) else math.inf


def is_small(markings: int | None) -> bool:
    return markings is not None and markings < _SMALL_NET


def _share_for(method: Method, problem: Problem, seconds: float, used: float) -> float:
    """Of the seconds for all the methods, of which some are used."""
    if problem.options.method != "auto":
        return seconds
    if method.name == "simulation":
        return max(seconds - used, (1 - _SHARE) * seconds)
    return _SHARE * (_SHARE * seconds - used)


def _refuse_growing_levels(problem: Problem) -> None:
    """Where no level acts on the rest of the net, the drift is a measure of the discrete part alone."""
    if (
        problem.levels is None
        or not method_named("fluid").refusal(problem, False)
        or (net := problem.levels.without_levels()) is None
    ):
        return
    for level in (level for level in problem.levels.levels.values() if level.bound.is_infinite):
        measures = {"drift": Mean.of(level.flow), "speed": Mean.of(call("abs", level.flow))}
        try:
            found = solved(
                Problem(net, problem.values, measures, options=Options(max_markings=COUNTED_MARKINGS))
            ).solution
        except UnsolvableError:  # a simulation still notices a level that does not settle
            return
        drift, error = found.measures["drift"]
        speed, doubt = found.measures["speed"]
        if speed > doubt and drift > (3 * error if found.is_approximate else -error - 1e-13 * speed):
            raise unstable(level.name, f"{drift if drift > error else 0:.{3 if found.is_approximate else 10}g}")


def _most_telling(failures: dict[str, UnsolvableError]) -> UnsolvableError:
    last = failures.get("simulation") or failures.get("embedded") or next(iter(failures.values()))
    if "simulation" in failures and len(failures) > 1:
        last.cause += ". No other method took the net; `symspn info` says why"
    return last


@one_thread()
def _attempt(problem: Problem, times: Times | None, method: Method, reason: str, seconds: float) -> Answer:
    tolerance = problem.options.tolerance or method.tolerance_for(problem, times is not None)
    with allowance(seconds):
        solution = method.steady(problem, tolerance) if times is None else method.transient(problem, times, tolerance)
    # A named method is hurried only beside a point of `sensitivity`, which has had its check.
    is_repeat = problem.options.method != "auto" and seconds < math.inf
    if solution.is_approximate and solution.error_kind == "estimate" and not is_repeat:
        from symspn.analysis.checking import checked  # it loads the simulator

        solution = checked(problem, times, solution)
    return Answer(method, reason + solution.detail, tolerance, solution)


def _candidates(problem: Problem, times: Times | None) -> Iterator[tuple[Method, str]]:
    if problem.options.method != "auto":
        method = method_named(problem.options.method, times is not None)
        is_alias = method.name != problem.options.method
        yield method, f"as asked; {_SAME_AS_EMBEDDED}" if is_alias else "as asked"
        return
    try:
        overlap = any(periods.overlap for periods in problem.every_periods())
    except PumpError as pump:
        yield from _for_unbounded(problem, times, pump)
        return
    if problem.levels is not None:
        yield method_named("fluid"), "the net has a fluid place"
        yield method_named("simulation"), "the method `fluid` was not enough"
        return
    is_nested = any(periods.is_nested for periods in problem.every_periods())
    waiting = dict(_EXPANSIONS) if problem.semantics.general else {}
    if not overlap:
        yield from _exact_expansions(problem, waiting, _head_starts(problem, times))
        if is_nested and not (times is None and _has_quick_kernels(problem)):
            yield method_named("classes", may_cut=False), "nested clocks regenerate within a few firings"
        yield from _regenerative(problem, times)
    why = "general clocks overlap" if overlap else "the regenerative methods were not enough"
    yield from _exact_expansions(problem, waiting, dict.fromkeys(waiting, why))
    if overlap or is_nested:
        yield method_named("classes"), why
    if problem.semantics.general:
        yield method_named("hybrid"), why
    if "phase" in waiting:
        yield method_named("phase"), f"{why}, and a grid was not enough"
    yield method_named("simulation"), "no analytic method was enough"


def _for_unbounded(problem: Problem, times: Times | None, pump: PumpError) -> Iterator[tuple[Method, str]]:
    """The methods that need no finite marking graph."""
    if times is not None or problem.levels is not None or not problem.averages:
        raise pump
    yield method_named("matrix-analytic"), "one place is unbounded"


def _exact_expansions(
    problem: Problem, waiting: dict[str, str], reasons: dict[str, str]
) -> Iterator[tuple[Method, str]]:
    """Those that have a reason and are exact for the net. They are taken from among the `waiting` ones."""
    for name, reason in reasons.items():
        if name in waiting and (method := method_named(name)).is_exact_for(problem):
            yield method, f"{reason}, and all delays are {waiting.pop(name)}"


def _head_starts(problem: Problem, times: Times | None) -> dict[str, str]:
    """Why an expansion, if it is exact, would do better than the regenerative methods."""
    reasons = {}
    if problem.distributions:
        reasons["discrete"] = "an accumulated reward has jumps"
    if _is_small_and_stiff(problem, times):
        reasons["phase"] = "the time is long beside the fastest rate"
    return reasons


def _is_small_and_stiff(problem: Problem, times: Times | None) -> bool:
    """Whether a chain of phases, squared or projected, would be far quicker than inversion, or than a grid in time."""
    if times is None or problem.distributions or not problem.semantics.general:
        return False
    graphs = [periods.graph for periods in problem.every_periods()]
    fastest = max((float(pace) for graph in graphs for pace in graph.pace.values), default=0)
    return all(len(graph) <= _EXPANDED_MARKINGS for graph in graphs) and fastest * times[-1] > _MANY_EVENTS


def _has_quick_kernels(problem: Problem) -> bool:
    """Nested clocks have closed forms only if their laws are piecewise expolynomial."""
    return all(map(is_cheap, problem.every_periods())) and has_expolynomial_laws(problem.semantics)


def _regenerative(problem: Problem, times: Times | None) -> Iterator[tuple[Method, str]]:
    every = problem.every_periods()
    if times is None:
        if all(map(is_cheap, every)):
            yield method_named("symbolic", budget=DEFAULT_BUDGET / 20), "the net is small enough for exact kernels"
        yield method_named("embedded"), "exact kernels would take too long"
        yield method_named("symbolic"), "floating point was not enough"
    # Rewards of many levels give the transform many kinks, and uniformization none.
    elif all(len(p.graph) <= _FEW_MARKINGS for p in every) and not (
        problem.distributions and not problem.periods().dominated
    ):
        yield method_named("laplace"), "the net is small enough for its transform"
        yield method_named("supplementary"), "inversion was not enough"
    else:
        yield method_named("supplementary"), "inversion would take longer"
        yield method_named("laplace"), "a grid in time was not enough"
