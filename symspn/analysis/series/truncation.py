"""What a `Formula` holds of a series: its terms in rising order, its rests, and what they are true under."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

import sympy as sp

from symspn.analysis.series.chains import ASSUMED
from symspn.analysis.series.limits import LimitScope, in_limit
from symspn.analysis.series.search import Expanded, Search
from symspn.calculus.series import EXACT, NoSeriesError, Series, parts_of
from symspn.errors import ModelError, NoAnswerError, quoted, warn
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.moments import moment_name, named_moment
from symspn.model.scope import Scope, ShapeParametersError, holds
from symspn.printing import text
from symspn.printing.series import plain_rest


@dataclass(frozen=True)
class Truncation:
    """`terms` and `rests` are by measure, in the problem's own symbols.

    The scope of the `problem` has the conditions that values can be checked against. The `regime` has those that hold
    by themselves near the limit, and `unchecked` those that no value can show.
    """

    problem: Problem
    terms: Mapping[str, list[sp.Expr]]
    rests: Mapping[str, sp.Expr]
    regime: list[sp.Basic]
    unchecked: list[sp.Basic]

    def sums(self) -> dict[str, sp.Expr]:
        return {name: sp.Add(*terms) for name, terms in self.terms.items()}

    def exported(self) -> dict[str, list[sp.Expr]]:
        return {name: list(map(self.problem.exported, terms)) for name, terms in self.terms.items()}

    def orders(self) -> dict[str, sp.Expr]:
        """SymPy would rebuild an `Order` by its own `series`, so its parts are exported one by one."""
        return {
            name: sp.Expr.__new__(sp.Order, *map(self.problem.exported, rest.args)) if rest.args else rest
            for name, rest in self.rests.items()
        }

    @staticmethod
    def labelled(values: dict[str, float]) -> SeriesValues:
        return SeriesValues(values)

    def remark(self, name: str) -> str:
        """What the value of a measure leaves out."""
        rest = self.rests[name]
        return f"a truncated series, without its rest {plain_rest(rest)}" if rest.args else "a series that ends"

    def apart(self, given: dict[str, Expression]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Numbers to derive the series again with, where a term is 0/0; and the values that are left for it."""
        scope = cast(LimitScope, self.problem.scope)
        numbers = Scope(self.problem.names.parameters | given)
        known = (name for name, symbol in scope.symbols.items() if numbers.definitions[name] is not None)
        values = {name: numbers.parameter(name) for name in known}
        rest = {symbol.name: values.pop(symbol.name) for symbol in scope.limit.points if symbol.name in values}
        if not values:
            raise NoAnswerError("a term of the series has no value here; give other values")
        return values, {name: node for name, node in given.items() if name not in scope.symbols} | rest

    def check_regime(self, numbers: Scope) -> None:
        """Warn if the values are far from the limit."""
        for condition in self.regime:
            if any(numbers.definitions.get(symbol.name) is None for symbol in condition.free_symbols):
                continue
            if not holds(condition, {symbol: numbers.parameter(symbol.name) for symbol in condition.free_symbols}):
                warn(f"the series is that of the case {text.plain(condition)}, and these values are not in it")


class SeriesValues(dict[str, float]):
    """Values of series, which say so when they are shown."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}  # of the truncated series"


def truncated(plain: Problem, points: Mapping[str, sp.Expr], count: int, budget: float | None) -> Truncation:
    """The first `count` terms of each measure of a problem."""
    try:
        problem = in_limit(plain, points, plain.selection)
        search = Search(problem, points, count, budget)
        found = search.run()
    except ShapeParametersError as shape:
        shape.names = shape.names - points.keys() or shape.names
        if shaping := sorted(shape.names & points.keys()):
            raise ModelError(f"{quoted(shaping)} fixes the shape of the net, so there is no series in it") from None
        raise
    scope = cast(LimitScope, problem.scope)
    terms: dict[str, list[sp.Expr]] = {}
    rests: dict[str, sp.Expr] = {}
    conditions = list(scope.conditions)
    for name, expanded in found.items():
        conditions += [*expanded.conditions, *_finite_moments(problem, expanded, count)]
        if not isinstance(series := expanded.value, Series):
            terms[name] = [series]
            rests[name] = sp.S.Zero
            continue
        first = series.terms[:count]
        if expanded.count < count:
            warn(
                f"only {len(first)} of {count} terms of '{name}' could be found; its rest is a bound, and may be 0"
                + (". A higher --budget may find more" if search.is_limited else "")
            )
        search.derivation.note_poles(coefficient for _, coefficient in first)
        terms[name] = [_merged(search.derivation.shortest(c) * scope.limit.size(order)) for order, c in first]
        rests[name] = scope.limit.rest(series.terms[count][0] if len(series.terms) > count else series.rest)
    if ASSUMED in conditions:
        warn(f"the net is too large to check that {ASSUMED}; the series is wrong if it is not so")
    return Truncation(problem, terms, rests, *_sorted_out([*conditions, *scope.conditions], scope))


def _merged(term: sp.Expr) -> sp.Expr:
    """With one exponential for those of its coefficient and of its order."""
    powers = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.exp)]
    if len(powers) < 2:
        return term
    return term / sp.Mul(*powers) * sp.exp(sp.factor_terms(sp.Add(*(power.args[0] for power in powers))))


def _finite_moments(problem: Problem, expanded: Expanded, count: int) -> Iterator[sp.Basic]:
    """For each unspecified law, the highest moment that the terms and the order of their rest may need.

    As a rule that is the one which is new in the next term. If none is, it may have cancelled there although a heavy
    tail would show, so one more moment counts for each order.
    """
    if not isinstance(series := expanded.value, Series) or not series.terms:
        return
    rest = series.terms[count][0] if len(series.terms) > count else series.rest
    span = sp.S.Zero if rest == EXACT else parts_of(rest)[1] - parts_of(series.order)[1]
    for law in sorted(problem.names.unspecified):
        shown = _highest_moment(law, (coefficient.expanded() for _, coefficient in series.terms[:count]))
        highest = _highest_moment(law, (coefficient.expanded() for _, coefficient in series.terms[: count + 1]))
        if highest == shown and rest != EXACT:
            computed = _highest_moment(law, series.ring.field.generators)
            highest = min(computed, max(shown + 1, int(span) + 1)) if span.is_Rational else computed
        if highest > 1:
            yield sp.Lt(sp.Symbol(moment_name(law, highest), positive=True), sp.oo, evaluate=False)


def _highest_moment(law: str, quantities: Iterable[sp.Expr]) -> int:
    named = (named_moment(symbol.name) for quantity in quantities for symbol in quantity.free_symbols)
    return max((order for own, order in named if own == law), default=0)


def _sorted_out(conditions: list[sp.Basic], scope: LimitScope) -> tuple[list[sp.Basic], list[sp.Basic]]:
    """The regime and the unchecked conditions. The others are left in the scope, alone."""
    regime = []
    unchecked = []
    scope.forget_conditions()
    for condition in dict.fromkeys(conditions):
        if condition.is_Symbol or (condition.has(sp.oo) and not condition.lhs.atoms(sp.Function, sp.Integral)):
            unchecked.append(condition)
        elif condition.has(sp.oo) or isinstance(condition, sp.Ne):
            scope.assume(condition)
        elif not condition.free_symbols.isdisjoint(scope.limit.points) and _holds_in_limit(condition, scope):
            regime.append(condition)
        elif isinstance(condition, sp.Gt | sp.Lt):
            margin = condition.gts - condition.lts
            # With a slope of 1, b > 1 is seen to imply 3*b > 1.
            slope = margin.as_coeff_Add()[1].as_coeff_Mul()[0]
            scope.assume_positive(margin / abs(slope))
        else:
            scope.assume(condition)
    highest = {named_moment(x.lhs.name)[0]: x for x in sorted(filter(_is_on_moment, unchecked), key=_moment_order)}
    return regime, [*highest.values(), *(x for x in unchecked if not _is_on_moment(x))]


def _is_on_moment(condition: sp.Basic) -> bool:
    return bool(condition.is_Relational and condition.lhs.is_Symbol)


def _moment_order(condition: sp.Rel) -> int:
    return named_moment(condition.lhs.name)[1]


def _holds_in_limit(condition: sp.Basic, scope: LimitScope) -> bool:
    """Whether it does for all values of the other symbols. If it holds for none, the series means nothing."""
    if not isinstance(condition, sp.Gt | sp.Lt | sp.Ge | sp.Le):
        return False
    leading = scope.leading(condition.gts - condition.lts)
    if leading is not None and leading.is_negative:
        raise NoSeriesError(f"the measures exist only where {text.plain(condition)}, which fails in the limit")
    return bool(leading is not None and leading.is_positive)
