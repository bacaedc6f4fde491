"""The parameters that make a steady-state measure largest or smallest."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from symspn.analysis.attempts import checking_keywords, taking_laws
from symspn.analysis.choice import check_method
from symspn.analysis.counts import inside, whole_parameters
from symspn.analysis.forms import decimal
from symspn.analysis.objective import Objective
from symspn.analysis.optimality import Optimality, at_optimum
from symspn.analysis.peak_error import peak_errors
from symspn.analysis.results import Frozen, SteadyState
from symspn.analysis.search import Peak, Point, maximum
from symspn.analysis.steady import steady_result
from symspn.analysis.sweep import Sweep, sweep_result
from symspn.errors import LimitError, ModelError, SymspnError, UnsolvableError, located, shorten, warn, worded
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.expression import Expression, number
from symspn.model.grammar import Quantity, expression
from symspn.model.measures import Selection, selected, steady_only
from symspn.model.net import Net, blaming
from symspn.model.scope import Scope
from symspn.model.values import Values, parsed_values
from symspn.printing import tables, text

# Limits on work: the nets to solve for whole parameters, and the samples along one axis.
_MOST_COMBINATIONS = 2000
_EXACT_DENSITY = 96
_NUMERIC_DENSITY = 16
_LONGEST_EQUATION = 1500  # characters; about a screen
_MOST_OPERATIONS = 120  # of the equations in numbers. Empirical: with symbols a longer one would pass that screen


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(SteadyState):
    """What `optimize` returns: the steady state at the best parameters.

    Attributes
    ----------
    objective : str
        The measure that was optimised.
    optimum, optimum_error : mapping
        The best value of each parameter, and its error.
    on_bound : mapping
        "lower" or "upper", for each parameter that its range holds back.
    equations : mapping
        For each of the others, the derivative of the closed form set to 0, if the optimum solves it.
    optimality : Optimality or None
        The same with the other parameters as symbols, if that is quick to derive. It is computed when first used.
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
    >>> spn.optimize(net, over={"d": (1, 5)}, maximize="availability", values={"lam": 0.125}).on_bound
    {'d': 'lower'}
    """

    objective: str
    optimum: Mapping[str, float]
    optimum_error: Mapping[str, float]
    on_bound: Mapping[str, str]
    equations: Mapping[str, sp.Eq]
    _over_its_ranges: Callable[..., Sweep]
    _in_symbols: Callable[[], Optimality | None]

    @cached_property
    def optimality(self) -> Optimality | None:
        is_short = sp.count_ops(list(self.equations.values())) <= _MOST_OPERATIONS
        return self._in_symbols() if is_short else None

    def _readable_optimality(self) -> Optimality | None:
        return self.optimality if len(str(self.optimality)) <= _LONGEST_EQUATION else None

    def __str__(self) -> str:
        lines = []
        for name, value in self.optimum.items():
            side = self.on_bound.get(name)
            remark = f" (on the {side} bound; a wider range may do better)" if side else ""
            remark += " (the best whole number)" if isinstance(value, int) and not side else ""
            lines.append(f"{name} = {tables.number(value, self.optimum_error[name])}{remark}")
        sides = {f"optimality in {name}:  0": equation.lhs for name, equation in self.equations.items()}
        equations = str(self._readable_optimality() or (text.equations_text(sides) if sides else ""))
        if len(equations) > _LONGEST_EQUATION:
            equations = worded("The optimality equation is too long to show here; --format json has it.")
        return "\n\n".join(filter(None, ["\n".join(lines), super().__str__(), equations]))

    def latex(self) -> str:
        header, *body = self._rows()
        found = [
            [name, tables.number(x, self.optimum_error[name]), tables.bound(self.optimum_error[name])]
            for name, x in self.optimum.items()
        ]
        equations = [f"{text.latex(equation.lhs)} &= 0" for equation in self.equations.values()]
        if general := self._readable_optimality():
            equations = [f"&{general.latex()}"]
        return text.aligned(["&" + tables.latex_table([["", *header[1:]], *found, *body]), *equations])


@checking_keywords
@taking_laws
def optimize(
    net: Net,
    *,
    over: Mapping[Any, Sequence[Quantity]],
    maximize: Quantity | None = None,
    minimize: Quantity | None = None,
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
) -> Optimum:
    """Search ranges of parameters for the global optimum of a steady-state measure.

    A parameter that counts tokens, servers or stages is tried at each whole number of its range, and its optimum is
    an int.

    Parameters
    ----------
    net : Net
        The net.
    over : mapping
        Parameter → its lower and upper bound.
    maximize, minimize : str
        The measure, by name or as an expression. Give one of the two.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        Others to give at the optimum.
    method, tolerance, max_markings, chain, order, step, seed, executor
        As in `steady_state`.

    Returns
    -------
    Optimum
        The steady state at the best parameters.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> gain = "availability - 0.02/d"  # quick repairs cost more
    >>> best = spn.optimize(net, over={"d": (0.1, 10)}, maximize=gain, values={"lam": 0.5})
    >>> round(best.optimum["d"], 9)
    0.222222222
    """
    with blaming(net):
        settings = Options.of(locals())
        check_method(settings, transient=False)
        if (maximize is None) == (minimize is None):
            raise ModelError("give one measure to optimise, with either maximize or minimize")
        wanted = maximize if minimize is None else minimize
        [measure] = steady_only(selected(net, {str(wanted): wanted}), asked_for=True).items()
        given = parsed_values(values)
        box = _ranges(net, over, given, measure)
        whole = whole_parameters(net, given, dict([measure]), box)
        axes = [name for name in box if name not in whole]
        ranges = {axis: box[axis] for axis in axes}
        best: tuple[Peak, Objective] | None = None
        failures: list[SymspnError] = []
        for counts in _combinations({name: box[name] for name in whole}):
            objective = Objective(net, given | counts, measure, ranges, 1 if minimize is None else -1, settings)
            peak = _peak(objective)
            failures += objective.failures
            if peak is not None and (best is None or peak.height > best[0].height):
                best = peak, objective
        if best is None:
            raise (failures[0] if failures else UnsolvableError(f"'{measure[0]}' is infinite in the whole range"))
        if failures:
            warn(f"part of the range was left out of the search, because there {failures[0]}")
        others = selected(net, measures) if measures is not None or net.measures else {}
        shown = dict([measure]) | (steady_only(dict([measure]) | others, asked_for=measures is not None))
        state = steady_result(Problem(net, best[1].values_at(best[0].point), shown, options=settings))
        count = 20 if len(box) > 1 else 400 if state.method == "symbolic" else 60
        grid = {name: _grid(*box[name], name in whole, count) for name in box}
        again = partial(
            sweep_result, copy.copy(net), grid, None, given, dict([measure]), replace(settings, executor=None)
        )
        settings.warn_of_ignored([state.method])
        return _result(state, measure[0], box, axes, *best, again, partial(at_optimum, copy.copy(net), dict([measure])))


def _peak(objective: Objective) -> Peak | None:
    if not (box := objective.box):
        height = objective.height(())
        return None if height is None else Peak((), height, ())
    objective.height(inside(box))  # learn whether a closed form is affordable
    numeric = _NUMERIC_DENSITY * (3 if objective.is_small and len(box) == 1 else 1)
    peak = maximum(objective, box, _EXACT_DENSITY if objective.is_exact else numeric)
    return objective.or_a_tie(peak) if peak is not None and len(box) == 1 else peak


def _grid(low: float, high: float, is_whole: bool, count: int) -> list[float]:
    """For a plot."""
    spaced = np.linspace(low, high, count)
    return (
        sorted({min(max(round(x), math.ceil(low)), math.floor(high)) for x in spaced}) if is_whole else spaced.tolist()
    )


def _result(
    state: SteadyState,
    name: str,
    box: Mapping[str, tuple[float, float]],
    axes: list[str],
    peak: Peak,
    objective: Objective,
    over_its_ranges: Callable[..., Sweep],
    in_symbols: Callable[..., Optimality | None],
) -> Optimum:
    found = {
        key: float(node.value) for key, node in objective.values_at(peak.point).items() if key in box.keys() - axes
    }
    found |= dict(zip(axes, peak.point, strict=True))
    if objective.tie is not None and objective.tie != sp.Rational(decimal(peak.point[0])):
        warn(f"the optimum lies on a tie, so it needs {axes[0]} = {text.plain(objective.tie)} exactly")
    errors = dict.fromkeys(box, 0.0) | dict(zip(axes, peak.error, strict=True))
    on_bound = {}
    equations = {}
    for key, (low, high) in box.items():
        ends = (low, high) if key in axes else (math.ceil(low), math.floor(high))
        for side, end in zip(("lower", "upper"), ends, strict=True):
            if abs(found[key] - end) <= 1e-12 * min(high - low, abs(end) or math.inf) and ends[0] < ends[1]:
                on_bound[key] = side
    free = [axis for axis, key in enumerate(axes) if key not in on_bound]
    if free and not objective.has_form_at(peak.point) and peak.height.is_finite():
        numeric = peak_errors(objective, peak.point, free)
        for axis, error in zip(free, numeric, strict=True):
            errors[axes[axis]] = error if len(axes) == 1 else max(error, errors[axes[axis]])
    for axis, key in ((axis, axes[axis]) for axis in free):
        size = objective.size(peak.point, axis)
        beside = _beside(peak.point, axis, 1e-4 * size)
        left, right = (objective.slope(point, axis) for point in beside)
        here = abs(objective.slope(peak.point, axis))
        if doubt := objective.slope_error(peak.point, axis):  # a slope known only so well has its root in a range
            bend = abs(left - right) / (2e-4 * size)
            errors[key] += doubt / bend if bend > 0 else math.inf
        errors[key] = min(errors[key], box[key][1] - box[key][0])
        heights = (height for point in beside if (height := objective.height(point)) is not None)
        if left == right == 0 and not all(height < peak.height for height in heights):
            warn(f"'{name}' does not change with '{key}' here, so other values of it are as good")
        elif errors[key] > 1e-8 * size:
            warn(f"the optimal '{key}' is known only to within {errors[key]:.1e}")
        if (
            here < 1e-3 * abs(left - right)
            and objective.is_smooth_between(*beside)
            and (equation := objective.equation(peak.point, axis)) is not None
        ):
            equations[key] = equation
    return Optimum(
        **{field.name: getattr(state, field.name) for field in fields(state)},
        objective=name,
        optimum=Frozen({key: found[key] if key in axes else int(found[key]) for key in box}),
        optimum_error=Frozen(errors),
        on_bound=Frozen(on_bound),
        equations=Frozen(equations),
        _over_its_ranges=over_its_ranges,
        _in_symbols=partial(in_symbols, objective.values_at(peak.point), list(equations)),
    )


def _beside(point: Point, axis: int, step: float) -> list[Point]:
    return [(*point[:axis], point[axis] + way * step, *point[axis + 1 :]) for way in (-1, 1)]


def _ranges(
    net: Net, over: Mapping[Any, Sequence[Quantity]], given: Mapping[str, Expression], measure: tuple[str, Expression]
) -> dict[str, tuple[float, float]]:
    if not isinstance(over, Mapping) or not over:
        raise ModelError("give the parameters to vary and their ranges, as in --over d=1:5000")
    named = {getattr(key, "name", key): bounds for key, bounds in over.items()}
    box = {}
    for name, bounds in named.items():
        with located("ranges", name):
            if name in given:
                raise ModelError("the parameter also has a fixed value; drop one of the two")
            if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise ModelError(f"expected a lower and an upper bound, not {shorten(bounds)}")
            ends = []
            for node in map(expression, bounds):
                scope = Scope(
                    Names(net, dict([measure]), {**given, **dict.fromkeys(named, number(1)), name: node}).parameters
                )
                if node.names & named.keys():
                    raise ModelError("a bound cannot depend on a parameter that is varied; give a number")
                ends.append(float(scope.parameter(name)))
            if not -math.inf < ends[0] < ends[1] < math.inf:
                raise ModelError(f"the bounds must be finite and the lower one first, not {ends[0]:g} and {ends[1]:g}")
            box[name] = ends[0], ends[1]
    return box


def _combinations(box: Mapping[str, tuple[float, float]]) -> list[dict[str, Expression]]:
    ranges = [range(math.ceil(low), math.floor(high) + 1) for low, high in box.values()]
    count = math.prod(max(choices.stop - choices.start, 0) for choices in ranges)
    if count == 0:
        raise ModelError(f"{', '.join(box)} must be whole, but the range holds no whole number; widen it")
    if count > _MOST_COMBINATIONS:
        raise LimitError(
            f"{', '.join(box)} must be whole, which makes {count:,} nets to solve, "
            f"past the limit of {_MOST_COMBINATIONS:,}; narrow the range"
        )
    return [dict(zip(box, map(number, counts), strict=True)) for counts in itertools.product(*ranges)]
