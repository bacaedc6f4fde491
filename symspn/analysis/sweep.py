"""The measures over a grid of parameter values."""

from __future__ import annotations

import copy
import itertools
import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from symspn.analysis.attempts import checking_keywords, forgiving, taking_laws
from symspn.analysis.choice import check_method
from symspn.analysis.forms import Exact, decimal
from symspn.analysis.journal import journal, key_of
from symspn.analysis.points import Job, Outcome, Solver, outcomes
from symspn.analysis.results import Frozen, Numeric, Plotted, read_only
from symspn.analysis.steady import steady_result
from symspn.analysis.transient import Transient, listed, parsed_times, transient_result
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.calculus.rounding import exact
from symspn.errors import LimitError, ModelError, UnsolvableError, located, shorten, warn, worded
from symspn.interrupts import interruptible
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.methods.problem import Problem
from symspn.methods.workers import mapped
from symspn.model.checks import Names
from symspn.model.expression import Expression, number
from symspn.model.grammar import Quantity, expression
from symspn.model.measures import CERTAINTY, Selection, selected, steady_only, transient_only
from symspn.model.net import Net, blaming
from symspn.model.scope import Scope
from symspn.model.values import Values, name_of, parsed_values
from symspn.numeric.estimate import weakest
from symspn.numeric.markov import Floats
from symspn.printing import tables
from symspn.progress import progress
from symspn.statespace.marking import Marking

_MOST_POINTS = 2_000_000  # a limit on memory
_TASKS = 200  # enough to keep the workers evenly busy
# About as much algebra as one numeric solution of a small net takes.
_BUDGET_A_POINT = 1e6
_UNFINISHED = Outcome(failure="the sweep was interrupted before this point")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Numeric[Floats], Plotted):
    """What `sweep` returns: a mapping from each measure to an array over the grid, and over any times.

    Attributes
    ----------
    axes, points : mapping
        Each parameter's values, and its value at each point of the grid.
    times : ndarray or None
        Those of the last axis.
    failures : mapping
        The reason for each point that failed, by its index. Its values are nan.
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
    >>> swept = spn.sweep(net, over={"d": [2, 8]}, values={"lam": 0.125})
    >>> swept.axes["d"].tolist(), len(swept.failures)
    ([2.0, 8.0], 0)
    """

    axes: Mapping[str, Floats]
    times: Floats | None
    failures: Mapping[tuple[int, ...], str]
    _curve_at: Callable[[tuple[int, ...]], Transient]

    @property
    def points(self) -> Mapping[str, Floats]:
        """The value of each parameter at each point of the grid."""
        return Frozen(dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True)))

    def coordinates(self) -> dict[str, Floats]:
        """Of each entry of a flattened measure."""
        axes = dict(self.axes) | ({} if self.times is None else {"t_" if "t" in self.axes else "t": self.times})
        return {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}

    def _rows(self) -> list[list[str]]:
        return tables.curves(
            self.coordinates(), *({x: y.ravel() for x, y in part.items()} for part in (self, self.error))
        )

    def __str__(self) -> str:
        lines = [
            f"failed at {_place(self.axes, index)}: {why}" for index, why in itertools.islice(self.failures.items(), 20)
        ]
        if len(self.failures) > len(lines):
            lines.append("...")
        return "\n".join([super().__str__(), *lines])


class SweepInterrupted(KeyboardInterrupt):
    """`result` has the points that were finished."""

    def __init__(self, result: Sweep) -> None:
        self.result = result


@checking_keywords
@taking_laws
@forgiving
def sweep(
    net: Net,
    *,
    over: Mapping[Any, Iterable[Quantity]],
    times: Iterable[Quantity] | Quantity | None = None,
    values: Values = None,
    measures: Selection = None,
    method: MethodName = "auto",
    tolerance: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_markings: int | None = None,
    chain: ChainForm | None = None,
    order: int | None = None,
    step: float | None = None,
    seed: int | None = None,
    executor: Executor | DaskClient | None = None,
) -> Sweep:
    """The measures at every combination of some values of the parameters.

    Parameters
    ----------
    net : Net
        The net.
    over : mapping
        Parameter → its values.
    times : sequence, optional
        For transients. Without them the measures are in the steady state.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    checkpoint : path-like, optional
        A file that keeps the finished points, from which a later call goes on.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Shares out the points.
    method, tolerance, max_markings, chain, order, step, seed
        As in `steady_state`.

    Returns
    -------
    Sweep
        An array for each measure, with one axis for each parameter and a last one for any times.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> swept = spn.sweep(net, over={"d": [2, 8]}, values={"lam": 0.125})
    >>> swept["availability"].tolist()
    [0.8, 0.5]
    """
    with blaming(net):
        settings = Options.of(locals())
        check_method(settings, transient=times is not None)
        chosen = (steady_only if times is None else transient_only)(selected(net, measures), measures is not None)
        return sweep_result(net, over, times, parsed_values(values), chosen, settings, checkpoint)


def sweep_result(
    net: Net,
    over: Mapping[Any, Iterable[Quantity]],
    times: Iterable[Quantity] | Quantity | None,
    values: Mapping[str, Expression],
    measures: Mapping[str, Expression],
    options: Options,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Sweep:
    grid = _named(over)
    # Anything that uses a swept parameter must fail, rather than see a stand-in.
    names = Names(net, measures, {**values, **dict.fromkeys(grid, number(1))})
    scope = Scope(names.parameters | dict.fromkeys(grid))
    irrationals: dict[Fraction, Expression] = {}
    axes = {name: _axis(name, series, values, names, scope, irrationals) for name, series in grid.items()}
    instants = None if times is None else parsed_times(names, scope, times)
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise LimitError(f"the grid has {count:,} points, past the limit of {_MOST_POINTS:,}; take fewer")
    distinct = None if instants is None else tuple(sorted(set(instants)))
    budget = DEFAULT_BUDGET if options.method == "symbolic" else min(DEFAULT_BUDGET / 5, count * _BUDGET_A_POINT)
    local = replace(options, executor=None)
    job = Job(copy.copy(net), values, measures, tuple(axes), distinct, local, budget, irrationals)
    found = [_UNFINISHED] * count
    try:
        _fill(found, job, list(itertools.product(*axes.values())), options, checkpoint)
    except KeyboardInterrupt:
        raise SweepInterrupted(_result(job, axes, instants, found)) from None
    if all(outcome.failure for outcome in found):
        raise (ModelError if found[0].exit_status == 2 else UnsolvableError)(found[0].failure)
    result = _result(job, axes, instants, found)
    for note, often in Counter(note for outcome in found for note in outcome.notes).most_common(10):
        warn(f"at {often:,} of {count:,} points: {note}")
    if result.failures:
        index, why = next(iter(result.failures.items()))
        warn(f"{len(result.failures):,} of {count:,} points failed, the first at {_place(result.axes, index)}: {why}")
    job.options.warn_of_ignored({outcome.method for outcome in found} - {""}, transient=times is not None)
    return result


def _named(over: Mapping[Any, Iterable[Quantity]]) -> dict[str, Iterable[Quantity]]:
    if not isinstance(over, Mapping) or not over:
        raise ModelError("give the parameters to vary and their values, as in --over d=1,2,5")
    return {name_of(key): series for key, series in over.items()}


def _axis(
    name: str,
    series: Any,
    given: Mapping[str, Expression],
    names: Names,
    scope: Scope,
    irrationals: dict[Fraction, Expression],
) -> list[Fraction]:
    """Its values. The expression of each that had to be rounded is added to `irrationals`."""

    def value(entry: Any) -> Fraction:
        if type(entry) is float and math.isfinite(entry):
            return decimal(entry)
        if (node := expression(entry)).operator == "number":
            return Fraction(node.value)
        if not (found := scope.value(names.check_constant(node))).is_finite:
            raise ModelError(f"a value must be finite, not {shorten(entry)}")
        if not found.is_Rational:
            irrationals[exact(found)] = node
        return exact(found)

    with located("values", name):
        if name in given:
            raise ModelError("the parameter also has a fixed value; drop one of the two")
        if not (axis := list(map(value, listed(series)))):
            raise ModelError("give at least one")
        if not all(abs(x) < 1e300 for x in axis):
            raise ModelError("a value is too large for a float; change the units")
        return axis


def _fill(found: list[Outcome], job: Job, points: Sequence[Exact], options: Options, checkpoint: Any) -> None:
    with (
        interruptible() as stop_if_asked,
        journal(checkpoint, job) as (known, record),
        progress("sweeping", len(points)) as report,
    ):
        if known:
            found[:] = [known.get(key_of(point), _UNFINISHED) for point in points]
        pending = [(k, point) for k, point in enumerate(points) if found[k] is _UNFINISHED]
        for done, (k, outcome) in enumerate(_solved(job, pending, options), len(points) - len(pending) + 1):
            stop_if_asked()
            found[k] = outcome
            record(points[k], outcome)
            report(done)


def _solved(job: Job, pending: list[tuple[int, Exact]], options: Options) -> Iterator[tuple[int, Outcome]]:
    if options.executor is None:
        solver = Solver(job)
        return ((k, solver.outcome(point)) for k, point in pending)
    size = math.ceil(len(pending) / _TASKS) or 1
    tasks = [pending[k : k + size] for k in range(0, len(pending), size)]
    return (pair for part in mapped(partial(outcomes, job), tasks, options.executor, in_order=False) for pair in part)


def _result(job: Job, axes: dict[str, list[Fraction]], times: list[Fraction] | None, found: list[Outcome]) -> Sweep:
    shape = tuple(map(len, axes.values()))
    solved = [k for k, outcome in enumerate(found) if not outcome.failure]
    good = [found[k] for k in solved]
    inner = () if job.times is None else (len(job.times),)
    position = {t: k for k, t in enumerate(job.times or ())}

    def table(rows: list[Sequence[Any]], missing: float) -> Frozen[str, Floats]:
        whole = np.full((len(found), len(job.measures), *inner), missing)
        whole[solved] = np.reshape(rows, (len(rows), *whole.shape[1:]))
        whole = whole if times is None else whole[..., [position[t] for t in times]]
        columns = (read_only(whole[:, k].reshape(*shape, *whole.shape[2:])) for k in range(len(job.measures)))
        return Frozen(dict(zip(job.measures, columns, strict=True)))

    methods = Counter(outcome.method for outcome in good).most_common()
    failed = {k: worded(outcome.failure) for k, outcome in enumerate(found) if outcome.failure}
    counts = [f"{n:,} points by {name}" for name, n in methods]
    if failed:
        counts.append(f"{len(failed):,} failed")
    return Sweep(
        table([outcome.values for outcome in good], np.nan),
        error=table([outcome.errors for outcome in good], np.inf),
        method=methods[0][0] if methods else "none",
        reason=", ".join(counts),
        markings=max((outcome.markings or 0 for outcome in good), default=0) or None,
        states=max((outcome.states or 0 for outcome in good), default=0) or None,
        approximate=any(outcome.is_approximate for outcome in good),
        # A checkpoint of format 1 has no kinds.
        error_kind=weakest("interval" if x.method == "simulation" else x.error_kind for x in good),
        facts=Frozen({}),
        axes=Frozen({name: read_only(np.array(axis, dtype=float)) for name, axis in axes.items()}),
        times=None if times is None else read_only(np.array(times, dtype=float)),
        failures=Frozen({tuple(map(int, np.unravel_index(k, shape))): why for k, why in failed.items()}),
        _curve_at=partial(_curve_at, job, axes),
        _probabilities=partial(_probabilities, job, axes, times, set(failed)),
    )


def _curve_at(job: Job, axes: dict[str, list[Fraction]], index: tuple[int, ...]) -> Transient:
    """For a plot, which needs the jumps."""
    values = job.values_at([axis[k] for axis, k in zip(axes.values(), index, strict=True)])
    return transient_result(job.net, job.times, values, job.measures, job.options)


def _probabilities(
    job: Job, axes: dict[str, list[Fraction]], times: list[Fraction] | None, failed: set[int]
) -> dict[Marking, Floats]:
    grid = tuple(map(len, axes.values()))
    inner = () if times is None else (len(times),)
    blank = np.zeros((math.prod(grid), *inner))
    blank[list(failed)] = np.nan
    found: dict[Marking, Floats] = defaultdict(blank.copy)
    for k, point in enumerate(itertools.product(*axes.values())):
        if k in failed:
            continue
        result: Numeric[Any]
        if times is None:
            result = steady_result(Problem(job.net, job.values_at(point), CERTAINTY, options=job.options))
        else:
            result = transient_result(job.net, times, job.values_at(point), CERTAINTY, job.options)
        for marking, probability in result.probabilities.items():
            found[marking][k] = probability
    return {marking: read_only(probabilities.reshape(*grid, *inner)) for marking, probabilities in found.items()}


def _place(axes: Mapping[str, Floats], index: tuple[int, ...]) -> str:
    return ", ".join(f"{name} = {tables.number(axis[k])}" for (name, axis), k in zip(axes.items(), index, strict=True))
