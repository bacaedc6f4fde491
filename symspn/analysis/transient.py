"""The measures as functions of time."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from symspn.analysis import choice
from symspn.analysis.answers import Answer
from symspn.analysis.attempts import checking_keywords, forgiving, taking_laws
from symspn.analysis.choice import check_method, method_named
from symspn.analysis.reductions.numbers import solvable_factors, solved
from symspn.analysis.reductions.split import product_of
from symspn.analysis.results import Frozen, Numeric, Plotted, read_only
from symspn.calculus.rounding import exact
from symspn.errors import ModelError, located, shorten, warn
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity, expression
from symspn.model.measures import Selection, selected, transient_only
from symspn.model.net import Net, blaming
from symspn.model.scope import Scope
from symspn.model.values import Values, parsed_values
from symspn.numeric.markov import Floats
from symspn.printing import tables
from symspn.statespace.marking import Marking

# Products and squares of times must stay within the range of floats.
_EARLIEST = 1e-100
_LATEST = 1e100


@dataclass(frozen=True, eq=False, repr=False)
class Transient(Numeric[Floats], Plotted):
    """What `transient` returns: a mapping from each measure to an array over the times.

    Attributes
    ----------
    times : ndarray
        In the order in which they were given.
    jumps : tuple of float
        The times at which some curve is known to jump.
    error, error_kind, method, reason, approximate, markings, states, facts, probabilities
        As in `SteadyState`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.transient(net, ["d", 1], values={"lam": 0.125, "d": 2}).times.tolist()
    [2.0, 1.0]
    """

    times: Floats
    jumps: tuple[float, ...]
    _at: Callable[[list[float]], Transient]

    def _rows(self) -> list[list[str]]:
        return tables.curves({"t": self.times}, self, self.error)


@checking_keywords
@taking_laws
@forgiving
def transient(
    net: Net,
    times: Iterable[Quantity] | Quantity,
    *,
    values: Values = None,
    measures: Selection = None,
    method: MethodName = "auto",
    tolerance: float | None = None,
    max_markings: int | None = None,
    chain: ChainForm | None = None,
    order: int | None = None,
    step: float | None = None,
    seed: int | None = None,
    executor: Executor | DaskClient | None = None,
) -> Transient:
    """The measures at each time, with their errors. Curves are right-continuous.

    Parameters
    ----------
    net : Net
        The net.
    times : number, str or a sequence of them
        Numbers, or expressions in the parameters. A float counts as its shortest decimal.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    method : str, default "auto"
        One of "laplace", "supplementary", "classes", "phase", "discrete", "hybrid", "fluid" and "simulation".
    tolerance, max_markings, chain, order, step, seed, executor
        As in `steady_state`.

    Returns
    -------
    Transient
        An array over the times for each measure.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.transient(net, [0, 1], values={"lam": 0.125, "d": 2})["availability"].round(6).tolist()
    [1.0, 0.882497]
    """
    with blaming(net):
        settings = Options.of(locals())
        check_method(settings, transient=True)
        chosen = transient_only(selected(net, measures), asked_for=measures is not None)
        result = transient_result(net, times, parsed_values(values), chosen, settings)
        settings.warn_of_ignored([result.method], transient=True)
        return result


def transient_result(
    net: Net, times: Any, values: Mapping[str, Expression], measures: Mapping[str, Expression], options: Options
) -> Transient:
    problem = Problem(net, values, measures, options=options)
    instants = parsed_times(problem.names, problem.scope, times)
    distinct = sorted(set(instants))
    answer = solved(problem, distinct)
    _warn_of_misses(answer, distinct)
    position = {t: k for k, t in enumerate(distinct)}
    as_given = [position[t] for t in instants]
    again = replace(options, method=options.method if answer.reductions else answer.method.name, executor=None)
    curves = answer.solution.measures
    return Transient(
        Frozen({name: read_only(np.asarray(curve.value)[as_given]) for name, curve in curves.items()}),
        error=Frozen({name: read_only(np.asarray(curve.error)[as_given]) for name, curve in curves.items()}),
        **answer.description(problem),
        times=read_only(np.array([float(t) for t in instants])),
        jumps=answer.solution.jumps,
        _at=partial(transient_result, problem.net, values=problem.values, measures=measures, options=again),
        _probabilities=_Later(problem.net, problem.values, again, distinct, as_given),
    )


def listed(given: Any) -> list[Any]:
    """One value counts as a list of it."""
    given = given.ravel().tolist() if isinstance(given, np.ndarray) else given
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping) else [given]


def parsed_times(names: Names, scope: Scope, times: Iterable[Quantity] | Quantity) -> list[Fraction]:
    """A float counts as its shortest decimal, so 0.3 is exactly three delays of 0.1."""
    if not (given := listed(times)):
        raise ModelError("give at least one time, as in --times 1,2,5")
    return [_time(names, scope, time) for time in given]


def _time(names: Names, scope: Scope, given: Any) -> Fraction:
    with located("times", shorten(given)):
        if isinstance(given, bool):
            raise ModelError("a time must be a number")
        node = expression(given)
        if isinstance(given, numbers.Real) and node.operator == "number":
            time = node.value
        else:
            value = scope.value(names.check_constant(node))
            time = exact(value) if value.is_finite else float(value)
        if not (time == 0 or _EARLIEST <= time <= _LATEST):
            rule = "must not be negative" if time < 0 else f"must be 0, or between {_EARLIEST:g} and {_LATEST:g}"
            raise ModelError(f"a time {rule}{'; for the long run, use `steady`' if time > 1 else ''}")
        return Fraction(time)


def _warn_of_misses(answer: Answer, times: list[Fraction]) -> None:
    for note in answer.solution.notes:
        warn(note)
    for name, (values, errors) in answer.solution.measures.items():
        missed = np.flatnonzero(answer.solution.measures[name].scaled_error > answer.tolerance)
        if len(missed):
            where = shorten(", ".join(f"{float(times[k]):.10g}" for k in missed))
            worst = np.max(np.asarray(errors)[missed])
            how = (
                "it has no value there"
                if np.isnan(np.asarray(values)[missed]).all()
                else f"its error is up to {worst:.1e}"
            )
            warn(f"measure '{name}' missed the tolerance {answer.tolerance:g} at t = {where}: {how}")


@dataclass(frozen=True)
class _Later:
    """The probability of each marking is computed only when asked. A class, so that results pickle."""

    net: Net
    values: Mapping[str, Expression]
    options: Options
    times: list[Fraction]
    as_given: list[int]

    def __call__(self) -> dict[Marking, Floats]:
        problem = Problem(self.net, self.values, {}, options=self.options)
        joint = product_of(problem, [self._of(part) for part in solvable_factors(problem, transient=True)])
        return {marking: read_only(curve) for marking, curve in joint.items()}

    def _of(self, problem: Problem) -> dict[Marking, Floats]:
        if self.options.method == "auto":
            method = choice.solved(problem, self.times).method
        else:
            method = method_named(self.options.method)
        tolerance = self.options.tolerance or method.tolerance_for(problem, True)
        markings, probabilities = method.probabilities(problem, self.times, tolerance)
        curves = problem.by_original_marking(zip(markings, probabilities.T, strict=True))
        return {marking: np.clip(curve[self.as_given], 0, 1) for marking, curve in curves.items()}
