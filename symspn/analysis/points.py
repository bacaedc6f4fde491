"""Solves the points of a sweep. What a point gives does not depend on which were solved before it."""

from __future__ import annotations

import hashlib
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import symspn
from symspn.analysis.family import Family
from symspn.analysis.forms import Exact, Form, Region, wants_form
from symspn.analysis.reductions.numbers import solved
from symspn.errors import ModelError, SymspnError, SymspnWarning, UnsolvableError, on_command_line
from symspn.methods.measures import as_float
from symspn.methods.options import Options
from symspn.methods.problem import Problem
from symspn.model.expression import Expression, number
from symspn.model.net import Net
from symspn.model.scope import ShapeParametersError
from symspn.model.thresholds import token_thresholds
from symspn.numeric.estimate import ErrorKind

# Limits on memory.
_MOST_REMEMBERED = 4
_MOST_REGIONS = 200


class Outcome(NamedTuple):
    """The values and errors of the measures, in order; or why there are none. It is plain enough for JSON."""

    values: Sequence[Any] = ()
    errors: Sequence[Any] = ()
    method: str = ""
    markings: int | None = None
    states: int | None = None
    is_approximate: bool = False
    notes: Sequence[str] = ()
    failure: str = ""
    exit_status: int = 0
    error_kind: ErrorKind = "estimate"


@dataclass(frozen=True)
class Job:
    """All that another process needs. `budget` is for each closed form, and `times` is None in the steady state.

    `irrationals` has the expression for each coordinate that is a rounded one, since a tie needs the number itself.
    """

    net: Net
    values: Mapping[str, Expression]
    measures: Mapping[str, Expression]
    axes: tuple[str, ...]
    times: tuple[Fraction, ...] | None
    options: Options
    budget: float
    irrationals: Mapping[Fraction, Expression] = field(default_factory=dict)
    seconds: float | None = None  # for each point, in place of what `auto` allows

    @cached_property
    def fingerprint(self) -> str:
        net = self.net
        parts = [dict(part) for part in (net.parameters, net.places, net.fluids, net.transitions, self.measures)]
        everything = symspn.__version__, parts, sorted(self.values.items()), self.axes, self.times, self.options
        spelled = repr(self.irrationals) if self.irrationals else ""
        return hashlib.sha256((repr(everything) + spelled).encode()).hexdigest()[:16]

    def values_at(self, point: Exact) -> dict[str, Expression]:
        nodes = (self.irrationals.get(x) or number(x) for x in point)
        return {**self.values, **dict(zip(self.axes, nodes, strict=True))}


class Solver:
    """Solves the points of one job: by a closed form where one is affordable, and else by numbers.

    A parameter that turns out to fix the net's shape is handed on to one solver for each of its values.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._family = Family(job.net, job.measures, job.axes, job.options, False, job.times is not None)
        self._regions: list[tuple[Region, Form | None]] = []
        self._shape: set[str] = set()
        self._shaped: OrderedDict[tuple, Solver] = OrderedDict()

    def outcome(self, point: Exact) -> Outcome:
        """Its messages keep their flags, since another process, or a later one, will word them."""
        with on_command_line():
            try:
                return self._with_shape(point, self._shape) if self._shape else self._by_form_or_numbers(point)
            except SymspnError as error:
                error.source = ""
                return Outcome(failure=str(error), exit_status=error.exit_status)

    def _by_form_or_numbers(self, point: Exact) -> Outcome:
        job = self._job
        is_rounded = bool(job.irrationals) and any(x in job.irrationals for x in point)
        try:
            form = self._form_at(point) if point and not is_rounded else None
        except ShapeParametersError as shape:
            # The tie of a real parameter concerns this point alone.
            if not shape.is_tie or shape.names & token_thresholds(job.net, job.measures.values()):
                self._shape = shape.names
            return self._with_shape(point, shape.names)
        return (form and self._by_formula(form, point)) or self._by_numbers(point)

    def _form_at(self, point: Exact) -> Form | None:
        """A closed form, if there is one."""
        for region, form in self._regions:
            if region.covers(point):
                return form
        job = self._job
        problem = None
        form = None
        try:
            problem = Problem(job.net, job.values_at(point), job.measures, job.axes, job.options)
            problem.refuse_unspecified()
            if wants_form(problem) and job.times is None and job.budget:
                form = Form(problem, job.axes, job.budget)
        except ModelError:  # of this point alone, and numbers will give it again
            return None
        except (UnsolvableError, ZeroDivisionError):
            pass
        if problem is None or not (region := form.region if form else Region(problem.scope, job.axes)).covers(point):
            return None
        self._regions = [(region, form), *self._regions[:_MOST_REGIONS]]
        return form

    def _with_shape(self, point: Exact, names: set[str]) -> Outcome:
        job = self._job
        at = dict(zip(self._job.axes, point, strict=True))
        fixed = tuple((name, value) for name, value in at.items() if name in names)
        rest = tuple(name for name in job.axes if name not in names)
        values = {name: node for name, node in job.values_at(point).items() if name not in rest}
        solver = _remembered(self._shaped, fixed, replace(job, values=values, axes=rest), _MOST_REGIONS // 10)
        return solver.outcome([at[name] for name in rest])

    def _by_formula(self, form: Form, point: Exact) -> Outcome | None:
        balls = form.balls(point)
        if any(ball is None for ball in balls):
            return None
        values, errors = zip(*(as_float(ball) for ball in balls if ball is not None), strict=True)
        return Outcome(values, errors, "symbolic", form.markings, form.markings, error_kind=form.error_kind)

    def _by_numbers(self, point: Exact) -> Outcome:
        job = self._job
        values = self._job.values_at(point)
        with warnings.catch_warnings(record=True, action="always", category=SymspnWarning) as caught:
            problem = (
                self._family.problem(values) if point else Problem(job.net, values, job.measures, options=job.options)
            )
            answer = solved(problem, job.times, job.seconds)
            about = answer.description(problem)
            solution = answer.solution
        notes = [*(str(x.message) for x in caught or () if x.category is SymspnWarning), *solution.notes]
        for name in (name for name in job.measures if not solution.measures[name].meets(answer.tolerance)):
            notes.append(f"measure '{name}' missed the tolerance {answer.tolerance:g}; see its errors")
        found, errors = np.array([solution.measures[name] for name in job.measures]).swapaxes(0, 1).tolist()
        plain = Outcome(found, errors, about["method"], about["markings"], about["states"], about["approximate"], notes)
        return plain._replace(error_kind=solution.error_kind)


_SOLVERS: OrderedDict[Any, Solver] = OrderedDict()


def outcomes(job: Job, points: Iterable[tuple[int, Exact]]) -> list[tuple[int, Outcome]]:
    """For a worker, which keeps its closed forms and graphs from one task to the next."""
    solver = _remembered(_SOLVERS, (job.fingerprint, job.budget), job, _MOST_REMEMBERED)
    return [(k, solver.outcome(point)) for k, point in points]


def _remembered(solvers: OrderedDict[Any, Solver], key: object, job: Job, most: int) -> Solver:
    solvers[key] = solvers.pop(key) if key in solvers else Solver(job)
    if len(solvers) > most:
        solvers.popitem(last=False)
    return solvers[key]
