"""The equation of an optimum with every other parameter a symbol, and its solution where there is one."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import sympy as sp

from symspn.allowance import allowance
from symspn.analysis.advice import advising
from symspn.analysis.attempts import checking_keywords, symbolically, taking_laws
from symspn.analysis.closed_optimum import ClosedOptimum, closed_optima
from symspn.analysis.derivation import Derivation
from symspn.analysis.findings import StationaryPoint, findings
from symspn.analysis.gradient import Gradient
from symspn.analysis.moving_moments import refuse_moving_moments
from symspn.analysis.reductions.forms import closed_forms
from symspn.analysis.results import Frozen, Printable
from symspn.analysis.smoothness import smoothness
from symspn.analysis.stationary import PAST_AN_EDGE, Landscape, is_alike
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.calculus.sides import joined_powers
from symspn.errors import (
    LimitError,
    ModelError,
    SymspnError,
    SymspnWarning,
    UnsolvableError,
    located,
    quoted,
    shorten,
    unknown,
    worded,
)
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity
from symspn.model.measures import selected, steady_only
from symspn.model.net import Net, blaming
from symspn.model.values import Values, name_of, parsed_values
from symspn.printing import text
from symspn.printing.abbreviate import abbreviated
from symspn.printing.blocks import Block, Math, Radical, as_math, as_text, listed

# Limits on work: the seconds for a solution or for other cases; and the seconds and the products of terms for what
# `optimize` only adds to its result.
_SOLVING = 10
_QUICK = 2
_QUICK_BUDGET = DEFAULT_BUDGET / 20
_MOST_CASES = 6  # a limit on work


class _TieError(ModelError):
    """The default of a parameter to optimise lies just where the formula changes."""

    default: float = 0


@dataclass(frozen=True, eq=False, repr=False)
class Optimality(Printable):
    """What `optimality` returns.

    Attributes
    ----------
    measure : str
        The measure that was differentiated.
    equations : mapping
        Parameter → a SymPy equation that holds just where the derivative by it is 0. A parameter has none if that
        derivative is never 0, or always.
    solutions : mapping
        Parameter → its value at the stationary point. It is empty if no closed form was found.
    conditions : tuple
        The equations and the solutions hold where all of these do, and the symbols are positive or as their
        assumptions say.
    existence : tuple
        Those of the conditions that only the solutions need.
    points : tuple
        The stationary points at the default values. Each has `at`, `value` and `kind`: "minimum", "maximum",
        "saddle point", or "stationary point" if it is none of these or cannot be told.
    remarks : tuple of str
        The same in words, or why there is none.
    symbols, fixed
        As in `Formula`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Exp(mu)", output="up", inhibit="up")
    >>> [best] = spn.optimality(net, "mu + 100*P(up == 0)", over="mu", values={"lam": 1}).points
    >>> best.at, best.kind
    ({'mu': 9.0}, 'minimum')
    """

    measure: str
    equations: Mapping[str, sp.Eq]
    solutions: Mapping[str, sp.Expr]
    conditions: tuple[sp.Basic, ...]
    existence: tuple[sp.Basic, ...]
    points: tuple[StationaryPoint, ...]
    remarks: tuple[str, ...]
    symbols: Mapping[str, sp.Symbol]
    fixed: Mapping[str, sp.Expr]
    # The equations as they are shown, and the meaning of each hazard rate in them.
    _shown: Mapping[str, sp.Eq]
    _hazards: Mapping[sp.Expr, sp.Expr]
    # Whether it has a stationary point, or may have; and if not, a default for the next case on each side.
    _has_root: bool
    _beyond: Mapping[int, float]

    def blocks(self) -> Iterator[Block]:
        sides = {f"{k} {name}": side for name, x in self._shown.items() for k, side in enumerate(x.args)}
        short, definitions = abbreviated(sides | {f"root {name}": x for name, x in self.solutions.items()})
        names = text.names_in([*short.values(), *definitions, *definitions.values(), *self.conditions])
        yield from () if self._shown else self.remarks
        for name in self._shown:
            yield f"{self.measure} is stationary in {name} where"
            yield Math.of([short[f"0 {name}"], short[f"1 {name}"]], names)
        if any(self._shown[name].args != (self.symbols[name], root) for name, root in self.solutions.items()):
            yield "that is, at"
            for name in self.solutions:
                yield Math.of([self.symbols[name], joined_powers(short[f"root {name}"], Radical)], names)
        if meanings := [*self._hazards.items(), *definitions.items()]:
            yield "with"
            yield from (Math.of(pair, names) for pair in meanings)
        yield from listed("provided that", [x for x in self.conditions if x not in self.existence], names)
        yield from listed("The root exists if", self.existence, names)
        yield from [text.fixed_text(self.fixed).strip()] if self.fixed else []
        yield from self.remarks if self._shown else ()

    def __str__(self) -> str:
        return as_text(self.blocks())

    def latex(self) -> str:
        return as_math(self.blocks())


@taking_laws
@checking_keywords
def optimality(
    net: Net,
    measure: Quantity | None = None,
    *,
    over: Any,
    values: Values = None,
    budget: float | None = None,
) -> Optimality:
    """Where the derivative of a steady-state measure vanishes, with every other parameter and law a symbol.

    The equation is cleared of the factors that cannot vanish, and is solved if radicals, logarithms or Lambert's W
    can do it. Where the form depends on an ordering, or there are several roots, the defaults pick the case. If that
    of a single parameter has no stationary point, the cases beside it are tried.

    Parameters
    ----------
    net : Net
        The net.
    measure : str, optional
        A name or an expression. It may be left out if the net has only one.
    over : str or list
        The parameter to optimise, or several. SymPy symbols will do.
    values : mapping, optional
        As in `formula`. A value for a parameter in `over` only picks the case, as its default would.
    budget : float, optional
        The most products of terms to compute before refusing. The default, 5e8, is some seconds of work.

    Returns
    -------
    Optimality
        An equation for each parameter, and any solution.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Exp(mu)", output="up", inhibit="up")
    >>> spn.optimality(net, "mu + 100*P(up == 0)", over="mu").solutions["mu"]
    10*sqrt(lam) - lam
    """
    with blaming(net):
        names = _parameters(over)
        chosen = steady_only(selected(net, None if measure is None else {str(measure): measure}), measure is not None)
        if len(chosen) > 1:
            raise ModelError(f"name one measure to optimise, of {quoted(chosen)}")

        def case(defaults: Mapping[str, float]) -> Optimality:
            job = partial(derived, names=names, budget=budget)
            return symbolically(net, {**(values or {}), **defaults}, chosen, job, kept=names)

        is_picked = len(names) > 1 or names[0] in parsed_values(values)
        return case({}) if is_picked else _first_with_a_root(case, names[0])


def _first_with_a_root(case: Callable[[Mapping[str, float]], Optimality], name: str) -> Optimality:
    """The case of the default; or, if that is a tie or has no stationary point, the nearest case that has one."""
    try:
        first = case({})
    except _TieError as tie:
        first = case({name: tie.default * (1 - PAST_AN_EDGE)})
    waiting = list(first._beyond.items())
    with allowance(_SOLVING):
        for way, default in itertools.islice(waiting, _MOST_CASES):
            with suppress(SymspnError):
                other = case({name: default})
                if other._has_root:
                    remark = f"The default of {name} lies in a case without a stationary point; this is the next one."
                    return replace(other, remarks=(*other.remarks, remark))
                waiting += [(way, other._beyond[way])] if way in other._beyond else []
    return first


def at_optimum(
    net: Net, measure: Mapping[str, Expression], values: Mapping[str, Expression], names: Sequence[str]
) -> Optimality | None:
    """For `optimize`, whose result is among the values and picks the case. None unless it is quick and holds there."""
    job = partial(derived, names=names, budget=_QUICK_BUDGET, is_at_optimum=True)
    with suppress(SymspnError), allowance(_QUICK), warnings.catch_warnings(action="ignore", category=SymspnWarning):
        return symbolically(net, values, measure, job, kept=names) if names else None
    return None


def _parameters(over: Any) -> list[str]:
    given = [over] if isinstance(over, str | sp.Symbol) else over
    if isinstance(given, Mapping):
        raise ModelError(
            "`optimality` takes the names of parameters, without ranges; to search a range, use `optimize`"
        )
    if not isinstance(given, Sequence) or not given or not all(isinstance(x, str | sp.Symbol) for x in given):
        raise ModelError(f"give the parameter to optimise, as in --over T{f', not {shorten(over)}' * bool(over)}")
    return list(dict.fromkeys(map(name_of, given)))


@advising("optimize")
def derived(problem: Problem, names: Sequence[str], budget: float | None, is_at_optimum: bool = False) -> Optimality:
    """For the one measure of a problem in which these parameters are symbols."""
    _refuse_fixed(problem, names)
    derivation = Derivation(problem, budget)
    [(measure, formula)] = closed_forms(derivation, is_short=False).items()
    _refuse_ties(problem, names)
    with located("measures", measure):
        refuse_moving_moments(problem, names, formula)
        gradient = Gradient(derivation, formula, names)
    region = [gradient.own(x) for x in problem.scope.conditions if not isinstance(x, sp.Ne)]
    landscape = Landscape(gradient, [x for x in region if not x.atoms(sp.core.function.AppliedUndef)])
    shown = {x.name: slope.equation for x, slope in gradient.slopes.items() if slope.equation is not None}
    optima: list[ClosedOptimum] = []
    if len(shown) == len(names):
        with suppress(LimitError, ZeroDivisionError), allowance(_SOLVING):  # the equations stand without a solution
            optima = closed_optima(gradient, landscape)
    if is_at_optimum:
        optima = _through_defaults(optima, gradient, landscape)
    points, remarks = ([], []) if is_at_optimum else findings(measure, gradient, landscape, optima)
    equations = {name: _without_hazards(equation, gradient) for name, equation in shown.items()}
    solution = optima[0].solution if optima else {}
    needs = [gradient.exported(condition) for condition in optima[0].conditions] if optima else []
    slopes = (gradient.exported(slope.value) for slope in gradient.slopes.values())
    smooth = smoothness(problem, [problem.exported(formula), *slopes])
    own = [*gradient.provisos, *gradient.positive_costs(gradient.formula if solution else sp.S.One)]
    provisos = _distinct([*problem.conditions(), *smooth, *map(gradient.exported, own)])
    existence = _distinct([*provisos, *needs])[len(provisos) :]
    has_root = bool(points or (len(shown) == len(names) and (is_at_optimum or landscape.missing())))
    return Optimality(
        measure,
        equations=Frozen(equations),
        solutions=Frozen({x.name: gradient.exported(root) for x, root in solution.items()}),
        conditions=(*provisos, *existence),
        existence=tuple(existence),
        points=tuple(points),
        remarks=tuple(map(worded, remarks)),
        symbols=Frozen({name: problem.exported(symbol) for name, symbol in problem.scope.symbols.items()}),
        fixed=Frozen({name: value for name, value in problem.fixed().items() if name not in names}),
        _shown=Frozen({name: gradient.exported(equation) for name, equation in shown.items()}),
        _hazards={gradient.exported(rate): gradient.exported(x) for rate, x in gradient.hazards.items()},
        _has_root=has_root,
        _beyond={} if has_root or len(names) > 1 else landscape.beyond(),
    )


def _refuse_fixed(problem: Problem, names: Sequence[str]) -> None:
    for name in names:
        if name not in problem.names.parameters:
            raise unknown("parameter", name, problem.names.parameters)
        if name not in problem.scope.symbols:
            raise UnsolvableError(
                f"'{name}' fixes the shape of the net, as a count of tokens, servers or stages or a threshold does, "
                "so the measure has no derivative by it; use `optimize`, which tries its values"
            )


def _refuse_ties(problem: Problem, names: Sequence[str]) -> None:
    """A formula that holds only on a tie has no derivative across it."""
    for tie in (condition for condition in problem.scope.conditions if isinstance(condition, sp.Eq)):
        for name in (name for name in names if tie.has(problem.scope.symbols[name])):
            error = _TieError(
                f"the formula changes where {text.plain(tie)}, and the defaults lie just there; "
                f"pick a side with --set {name}=VALUE"
            )
            error.default = problem.scope.typical(problem.scope.symbols[name])
            raise error


def _through_defaults(optima: list[ClosedOptimum], gradient: Gradient, landscape: Landscape) -> list[ClosedOptimum]:
    """The solutions that give the defaults, where these are an optimum that the equations must be true of."""
    conditions = [*map(gradient.own, gradient.scope.conditions), *gradient.provisos]
    has_equations = all(slope.equation is not None for slope in gradient.slopes.values())
    if not (has_equations and landscape.satisfies(conditions, landscape.defaults)):
        raise UnsolvableError("the optimum is a special case of the formula")
    roots = ((optimum, landscape.solves(optimum.solution, landscape.defaults)) for optimum in optima)
    return [optimum for optimum, values in roots if values and is_alike(values, landscape.start)]


def _without_hazards(equation: sp.Eq, gradient: Gradient) -> sp.Eq:
    return gradient.exported(sp.Eq(*(side.xreplace(gradient.hazards) for side in equation.args), evaluate=False))


def _distinct(conditions: Sequence[sp.Basic]) -> list[sp.Basic]:
    """Without those that an earlier one repeats, either way round."""
    found: dict[object, sp.Basic] = {}
    for condition in conditions:
        key: object = condition
        if isinstance(condition, sp.Ne):
            key = frozenset(condition.args)
        elif isinstance(condition, sp.Gt | sp.Lt):
            key = condition.gts - condition.lts
        found.setdefault(key, condition)
    return list(found.values())
