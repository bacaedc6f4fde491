"""How much each steady-state measure changes with each parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symspn.allowance import allowance, processor_time
from symspn.analysis.attempts import checking_keywords, forgiving, taking_laws
from symspn.analysis.choice import check_method, seconds_allowed
from symspn.analysis.counts import is_count
from symspn.analysis.differences import NOISY, SHARP, differentiate
from symspn.analysis.forms import Form, wants_form
from symspn.analysis.points import Job, Outcome, Solver
from symspn.analysis.results import KIND_IN_WORDS, Deferred, Frozen, Named, Plotted, SteadyState
from symspn.analysis.steady import steady_result
from symspn.calculus.balls import to_float
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.calculus.rounding import exact
from symspn.errors import ModelError, SymspnError, quoted, unknown, warn
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.methods.problem import Problem
from symspn.model.measures import Selection, selected, steady_only
from symspn.model.net import Net, blaming
from symspn.model.scope import ShapeParametersError
from symspn.model.values import Values, name_of, parsed_values
from symspn.numeric.estimate import ErrorKind, Estimate, weakest
from symspn.printing import tables
from symspn.progress import progress

ByParameter = Mapping[str, float]
_SIZE_OF_ZERO = Fraction(1, 1000)  # a guess at the scale of a parameter that is 0; the step shrinks if it is less
_CENTRE_SHARE = 0.35  # empirical: of the time for a small net, what the measures themselves may take
_LEAST_FOR_A_FORM = 1.0  # empirical, in seconds: differences would take about as long
_LEAST_FOR_A_POINT = 0.3  # empirical, in seconds: three coarse grids, or a short simulation
_SIMULATED = 1e-2  # the tolerance that such a simulation meets
_POINTS = 5  # the four of the first round of noisy differences, and one that runs out of time


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Named[ByParameter], Plotted):
    """What `sensitivity` returns: `result[measure][parameter]` is a derivative. Parameters are ranked by elasticity.

    Attributes
    ----------
    elasticity : mapping
        The per cent that a measure gains for one per cent of a parameter.
    error, formulas : mapping
        The error of each derivative, and those that are closed forms.
    error_kind : {"bound", "estimate", "interval"}
        What holds for all the errors, those of `state` too. See `SteadyState`.
    parameters : mapping
        The point at which they are taken.
    whole : tuple of str
        The parameters that fix the net's shape, and so have no derivative.
    state : SteadyState
        The measures themselves.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> slopes = spn.sensitivity(net, values={"lam": 0.125, "d": 2})
    >>> round(slopes.elasticity["availability"]["lam"], 12)
    -0.2
    """

    elasticity: Mapping[str, ByParameter]
    error: Mapping[str, ByParameter]
    formulas: Mapping[str, Mapping[str, sp.Expr]]
    parameters: Mapping[str, float]
    whole: tuple[str, ...]
    state: SteadyState
    error_kind: ErrorKind = field(default="estimate", kw_only=True)

    def elasticity_error(self, measure: str, parameter: str) -> float:
        value = self.state[measure]
        size = abs(self.elasticity[measure][parameter])
        doubt = self.error[measure][parameter] * abs(self.parameters[parameter]) + size * self.state.error[measure]
        return doubt / abs(value) if value and math.isfinite(size) else math.inf

    def _rows(self) -> list[list[str]]:
        body = [
            [
                name,
                parameter,
                tables.number(slope, self.error[name][parameter]),
                tables.bound(self.error[name][parameter]),
                tables.number(self.elasticity[name][parameter], self.elasticity_error(name, parameter)),
            ]
            for name, slopes in self.items()
            for parameter, slope in slopes.items()
        ]
        return [["measure", "parameter", "derivative", "error", "elasticity"], *body]

    @property
    def how(self) -> str:
        differenced = [x for x in self.parameters if not all(x in known for known in self.formulas.values())]
        how = f"by differences of the method {self.state.method} for {quoted(differenced)}" if differenced else "exact"
        return how + (f"; none for {quoted(self.whole)}, on which the net's shape depends" if self.whole else "")

    def __str__(self) -> str:
        return f"{tables.table(self._rows())}\nderivatives: {self.how}; errors are {KIND_IN_WORDS[self.error_kind]}"

    def latex(self) -> str:
        return tables.latex_table(self._rows(), words=2)


@checking_keywords
@taking_laws
@forgiving
def sensitivity(
    net: Net,
    *,
    parameters: Iterable[Any] | None = None,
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
) -> Sensitivity:
    """The derivative and the elasticity of each steady-state measure with respect to each parameter.

    They are exact where there is a closed form, and else come from differences. At a kink they are nan, with a warning.

    Parameters
    ----------
    net : Net
        The net.
    parameters : sequence, optional
        By default all that have a number of their own; one that is defined by others moves with them.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    method, tolerance, max_markings, chain, order, step, seed, executor
        As in `steady_state`.

    Returns
    -------
    Sensitivity
        The derivatives by measure and parameter, ranked.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> slopes = spn.sensitivity(net, values={"lam": 0.125, "d": 2})
    >>> slopes["availability"]["d"]
    -0.08
    """
    with blaming(net):
        settings = Options.of(locals())
        check_method(settings, transient=False)
        chosen = steady_only(selected(net, measures), asked_for=measures is not None)
        problem = Problem(net, parsed_values(values), chosen, options=settings)
        wanted = _wanted(problem, parameters)
        seconds = seconds_allowed(problem)
        deadline = processor_time() + seconds
        state = steady_result(problem, _CENTRE_SHARE * seconds)
        found: dict[str, dict[str, _Slope]] = {}
        with progress("differentiating", len(wanted)) as report:
            for k, name in enumerate(wanted):
                share = (deadline - processor_time()) / (len(wanted) - k)
                if (own := _slopes(problem, name, state, processor_time() + share)) is not None:
                    found[name] = own
                report(k + 1)
        if not found:
            cause = (
                f"{quoted(wanted)} fixes the net's shape; use `sweep`" if wanted else "declare some under [parameters]"
            )
            raise ModelError(f"there is no parameter to differentiate by: {cause}")
        settings.warn_of_ignored([state.method])
        at = {name: float(problem.scope.parameter(name)) for name in found}
        return _result(found, at, tuple(name for name in wanted if name not in found), state)


def _wanted(problem: Problem, parameters: Iterable[Any] | None) -> list[str]:
    known = problem.names.parameters
    if parameters is None:
        own = [name for name, node in problem.names.declared.items() if node and node.names.isdisjoint(known)]
        return [name for name in own if problem.scope.parameter(name).is_finite]
    given = [parameters] if isinstance(parameters, str | sp.Symbol) else parameters
    names = list(dict.fromkeys(map(name_of, given)))
    for name in names:
        if name not in known:
            raise unknown("parameter", name, known)
        if not problem.scope.parameter(name).is_finite:
            raise ModelError(f"parameter '{name}' is infinite, so it has no derivative; give it a number")
    return names


class _Slope(NamedTuple):
    """A derivative, with its closed form if it has one."""

    value: float
    error: float
    formula: sp.Expr | None = None
    shortest: Callable[[], sp.Expr] | None = None


def _slopes(problem: Problem, name: str, state: SteadyState, deadline: float) -> dict[str, _Slope] | None:
    """Of each measure, if possible by the `deadline` in processor time. None if the parameter is a count."""
    slopes = None
    shape = None
    try:
        free = Problem(problem.net, problem.values, problem.selection, [name], problem.options)
        if wants_form(free) and not is_count(problem, name, None):
            with allowance(max(_LEAST_FOR_A_FORM, (deadline - processor_time()) * 2 / 3)):
                slopes = _by_formula(free, name)
    except ShapeParametersError as error:
        shape = error
    except (SymspnError, ZeroDivisionError):
        pass  # differences will do
    if is_count(problem, name, shape):
        return None
    return slopes or dict(zip(state, map(_Slope, *_differences(problem, name, state, deadline)), strict=True))


def _by_formula(free: Problem, name: str) -> dict[str, _Slope] | None:
    """The problem has the parameter as its one symbol. None if the closed form does not hold on both sides."""
    form = Form(free, [name], DEFAULT_BUDGET / 10)
    if form.region.has_ties or not form.region.holds_at(at := free.scope.defaults):
        return None
    formulas = {measure: form.derivative(measure, 0) for measure in free.selection}
    balls = {measure: ball for measure, x in formulas.items() if (ball := form.ball_at(x, at)) is not None}
    if len(balls) < len(formulas):
        return None
    return {x: _Slope(*to_float(ball), formulas[x], partial(form.shortest, formulas[x])) for x, ball in balls.items()}


def _attempts(job: Job, state: SteadyState, seconds: float) -> list[Job]:
    """The ways to solve a point nearby, in turn. `seconds` are for all the points."""

    def by(method: str, seconds: float, tolerance: float | None = job.options.tolerance) -> Job:
        return replace(job, options=replace(job.options, method=method, tolerance=tolerance), seconds=seconds)

    each = max(_LEAST_FOR_A_POINT, seconds / _POINTS)
    if seconds == math.inf:  # the methods that failed at the centre are skipped
        return [by(state.method, each) if state.approximate else job]
    if state.approximate:
        tolerance = _SIMULATED * math.sqrt(_LEAST_FOR_A_POINT / each)  # so that a simulation uses its time
        return [by(state.method, each), by("simulation", each, tolerance), by("simulation", 4 * each), job]
    if state.method == "symbolic":  # floats are far quicker, and sharp differences need exact values
        return [by("symbolic", each / 2), by("embedded", math.inf), job]
    return [job]


def _first_success(solvers: list[Solver], at: Fraction) -> Outcome:
    """A way that has failed where another succeeds is too slow or unfit, so it is taken from the list."""
    for k, solver in enumerate(solvers):
        if not (outcome := solver.outcome([at])).failure:
            del solvers[:k]
            break
    return outcome


def _differences(problem: Problem, name: str, state: SteadyState, deadline: float) -> tuple[list[float], list[float]]:
    at = exact(problem.scope.parameter(name))
    others = {key: value for key, value in problem.values.items() if key != name}
    job = Job(problem.net, others, problem.selection, (name,), None, problem.options, budget=0)
    solvers = list(map(Solver, _attempts(job, state, deadline - processor_time())))
    centre = Estimate(*(np.array(list(part.values())) for part in (state, state.error)))

    methods = set()

    def beside(offset: Fraction) -> Estimate | None:
        outcome = _first_success(solvers, at + offset)
        methods.add(outcome.method)
        return None if outcome.failure else Estimate(np.array(outcome.values), np.array(outcome.errors))

    size = abs(at) or _SIZE_OF_ZERO
    # A reduction may hold at this very value only, as where two rates are equal.
    may_differ = not state.approximate and bool(set(state.reductions) - {"subnets"})
    is_noisy = _first_success(solvers, at + size / 1000).is_approximate if may_differ else state.approximate
    result = differentiate(beside, centre, size, NOISY if is_noisy else SHARP, deadline)
    if result is None:
        warn(f"the net cannot be solved on either side of {name} = {float(at):g}, so it has no derivative")
        return [math.nan] * len(state), [math.inf] * len(state)
    if result.is_cut_short or "simulation" in methods - {state.method}:
        how = ", some of them simulated," if "simulation" in methods else ""
        warn(f"the differences by {name}{how} are rough for lack of time; name a method to give them more")
    for k in np.flatnonzero(np.isnan(result.found.value) & np.isfinite(centre.value)):
        sides = (f"{side[k]:.6g} just {'below' if way < 0 else 'above'}" for way, side in result.sides.items())
        warn(
            f"'{list(state)[k]}' has no derivative at {name} = {float(at):g}, but a kink or a jump: differences "
            f"give {' and '.join(sides)}"
        )
    return result.found.value.tolist(), result.found.error.tolist()


def _result(
    found: dict[str, dict[str, _Slope]],
    at: dict[str, float],
    whole: tuple[str, ...],
    state: SteadyState,
) -> Sensitivity:
    slopes, elasticities, errors, formulas = (dict[str, Any]() for _ in range(4))
    for measure, value in state.items():
        own = {name: found[name][measure] if math.isfinite(value) else _Slope(math.nan, math.inf) for name in found}
        shares = {name: slope * at[name] / value + 0 if value else math.nan for name, (slope, *_) in own.items()}
        ranked = sorted(own, key=lambda name: math.inf if math.isnan(shares[name]) else -abs(shares[name]))
        elasticities[measure] = Frozen({name: shares[name] for name in ranked})
        slopes[measure], errors[measure] = (Frozen({name: own[name][k] for name in ranked}) for k in (0, 1))
        formulas[measure] = Deferred({name: x for name in ranked if (x := found[name][measure].shortest)})
    # The ball of an integral is only as sure as its quadrature.
    forms = (slope.formula for by_measure in found.values() for slope in by_measure.values())
    is_proven = all(form is not None and not form.has(sp.Integral) for form in forms)
    kind = weakest([state.error_kind, "bound" if is_proven else "estimate"])
    return Sensitivity(
        Frozen(slopes),
        Frozen(elasticities),
        Frozen(errors),
        Frozen(formulas),
        Frozen(at),
        whole,
        state,
        error_kind=kind,
    )
