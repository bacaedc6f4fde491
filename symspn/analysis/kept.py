"""One formula for every size of a net: which case of the sizes is solved, and the check of the result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TypeAlias

import sympy as sp

from symspn.analysis.attempts import symbolic_parameters, symbolically
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.forms import closed_forms
from symspn.analysis.steady import steady_state
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.finite_sums import is_value, value_of
from symspn.calculus.hypergeometric import at
from symspn.errors import ModelError, SymspnError, located, quoted, unknown
from symspn.model.checks import Names
from symspn.model.expression import Expression, named, number
from symspn.model.measures import Measures
from symspn.model.net import Net
from symspn.model.scope import Scope, ShapeParametersError, holds, is_on_edge
from symspn.model.values import Values, name_of, parsed_values
from symspn.printing import text
from symspn.symbolic.sizes.birth_death import Solution
from symspn.symbolic.sizes.case import Case, follows, no_formula
from symspn.symbolic.sizes.insensitive import by_mean
from symspn.symbolic.sizes.primitives import solution
from symspn.symbolic.sizes.reading import Reading
from symspn.symbolic.sizes.writing import are_same, shortest, with_named_indices

Sizes: TypeAlias = "str | sp.Symbol | Sequence[str | sp.Symbol]"
Point: TypeAlias = dict[sp.Symbol, sp.Expr]
# The measures of the net at these values, by a method that knows nothing of this one.
Solver = Callable[[Mapping[str, Expression]], Mapping[str, float]]

_MOST_SIZES = 3  # a limit on work: each order of them may be tried
_FREE_SIZE = 8  # stands for the default of a size that has none
_FAR = 10**6  # times the defaults is past the constants of a net
_SHIFTS = 4  # how far from the defaults a wider case is looked for
_CHECKED_SPAN = 7  # the sizes of the check are within this of 1 or of the defaults
_DOUBLINGS = 12  # of a rate or a size, in search of a point where the net is stable; a limit on work
_ROUNDING = 1e-12  # absolute; what a measure that is 0 may be off by
_AGREEMENT = 1e-7  # relative; the exact methods aim at 1e-10, and at six digits of a tiny value


@dataclass(frozen=True)
class EverySize:
    """The formulas of the measures, in the symbols of the `scope`. They hold at whole sizes within the `case`."""

    formulas: dict[str, sp.Expr]
    scope: Scope
    case: Case
    solve: Solver
    loads: frozenset[sp.Expr]  # an unbounded net is stable where these are below 1
    is_by_mean: bool  # then `solve` is for the exponential net, which stands for this one only within the conditions

    @property
    def conditions(self) -> list[sp.Basic]:
        return [*self.case.conditions(), *self.scope.conditions]

    def evaluated(self, names: Sequence[str], values: Values) -> dict[str, float]:
        """On the edge of a condition, as where a rate is 0, the net is solved anew."""
        given = parsed_values(values)
        scope = self.scope
        for name in given.keys() - scope.symbols.keys():
            if name in scope.used:
                raise ModelError(f"this formula is for {name} = {scope.used[name]}; derive another with values=")
            raise unknown("parameter", name, scope.symbols)
        for name in {name for node in given.values() for name in node.names} - {*scope.definitions, "pi"}:
            raise unknown("name", name, scope.definitions)
        numbers = Scope({**scope.definitions, **given})
        used = sp.Tuple(*(self.formulas[name] for name in names), *self.conditions).free_symbols
        point = {x: numbers.parameter(name) for name, x in scope.symbols.items() if x in used or name in given}
        for size in self.case.witness:
            numbers.whole(point[size], size.name)
        conditions = [*(sign for sign in scope.signs() if sign.lhs in point), *self.conditions]
        broken = [condition for condition in conditions if not holds(condition, point)]
        for condition in broken:
            if isinstance(condition, sp.Ne) or (is_on_edge(condition, point) and not self.is_by_mean):
                continue
            raise ModelError(f"the formula holds only where {text.plain(condition)}; for these values use steady_state")
        if not all(isinstance(condition, sp.Ne) for condition in broken):
            solved = self.solve(given)
            return {name: solved[name] for name in names}
        return {name: value_of(self.formulas[name], point, is_singular=bool(broken)) for name in names}

    def examples(self) -> list[dict[str, Expression]]:
        """The least sizes of the case, where runs are empty, and two more."""
        sizes = list(self.case.witness)
        centres = [_default(self.scope, size) for size in sizes]
        bounds = [abs(int(x)) for condition in self.case.conditions() for x in condition.atoms(sp.Integer)]
        starts = [{1, max(centre - 2, 1), max(bounds, default=1)} for centre in centres]
        if self.loads:  # with numbers for its rates, the net may be stable only from some size on
            powers = (2**k for k in range(_DOUBLINGS))
            enough = next((n for n in powers if self._checked_at(dict.fromkeys(sizes, n)) is not None), 1)
            starts = [{*own, enough} for own in starts]
        ranges = [sorted({start + k for start in own for k in range(_CHECKED_SPAN)}) for own in starts]
        points = (dict(zip(sizes, point, strict=True)) for point in sorted(itertools.product(*ranges), key=sum))
        fitting = (point for point in points if self.case.covers(point) and self._checked_at(point) is not None)
        covered = list(itertools.islice(fitting, _CHECKED_SPAN ** len(sizes) // len(sizes)))
        if not covered:
            raise no_formula("its conditions hold at no small size, so it cannot be checked")
        picked = [covered[k] for k in sorted({0, len(covered) // 2, len(covered) - 1})]
        return [{size.name: number(value) for size, value in point.items()} for point in picked]

    def _checked_at(self, sizes: Mapping[sp.Symbol, int]) -> Point | None:
        """The values that take the place of defaults in the check at these sizes. None if none make the net stable."""
        scope = self.scope
        # A rate that is 0 by default is taken to be positive in the formula.
        free = [x for x in scope.symbols.values() if not scope.defaults.get(x) and x not in sizes]
        others = {x: sp.Rational(_arbitrary(k)) for k, x in enumerate(free)}
        changes = self._stabilising(scope.defaults | others | {x: sp.Integer(n) for x, n in sizes.items()})
        return None if changes is None else others | changes

    def _stabilising(self, point: Point) -> Point | None:
        """Changes to the rates, if any are needed, with which the net is stable and the other conditions hold."""
        if not self.loads:
            return {}
        rates = sorted(sp.Tuple(*self.loads).free_symbols - self.case.witness.keys(), key=str)
        rising = [x for x in rates if any(sp.numer(load).has(x) for load in self.loads)]
        scaled = (
            {x: sp.Rational(_arbitrary(rates.index(x))) * sp.Integer(2) ** (sign * k) for x in group}
            for k in range(_DOUBLINGS)
            for group in (rising, *([x] for x in rates))
            for sign in (-1, 1)
        )
        conditions = [x for x in self.scope.conditions if not isinstance(x, sp.Ne)]
        tried: Iterator[Point] = itertools.chain([{}], scaled if rates else [])
        return next((changes for changes in tried if all(holds(x, point | changes) for x in conditions)), None)

    def check(self) -> None:
        """The last guard: the formulas agree with the ordinary solution at a few small sizes."""
        for sizes in self.examples():
            point = self._checked_at({x: int(sizes[x.name].value) for x in self.case.witness})
            others = _as_values(point or {})
            where = ", ".join(f"{name} = {value}" for name, value in sizes.items())
            try:
                expected = self.solve(others | sizes)
                found = self.evaluated(list(self.formulas), others | sizes)
            except SymspnError as error:
                raise no_formula(f"it cannot be checked at {where}, since {error.cause}") from None
            for name, value in found.items():
                if not math.isclose(value, expected[name], rel_tol=_AGREEMENT, abs_tol=_ROUNDING):
                    raise no_formula(f"the one found for '{name}' differs from the net's own solution at {where}")

    def widen(self, exact: Callable[[Mapping[str, Expression]], Mapping[str, sp.Expr]]) -> None:
        """The proof needs room between the two ends of a net. Each smaller size is solved by itself, in exact numbers.

        Two algebraic functions that agree at a point with no relation to the net are taken to be the same.
        """
        [size] = self.case.witness
        symbols = self.scope.symbols.values()
        while 1 < (least := max(size - x for x in self.case.slacks() if x.coeff(size) > 0)) <= _CHECKED_SPAN:
            point = {x: sp.Rational(_arbitrary(k)) for k, x in enumerate(symbols)} | {size: sp.Integer(least - 1)}
            point |= self._stabilising(point) or {}
            if not all(holds(condition, point) for condition in self.scope.conditions):
                return
            try:
                expected = exact(_as_values(point))
                if not all(is_value(formula, point, expected[name]) for name, formula in self.formulas.items()):
                    return
            except SymspnError:
                return
            self.case.admit(size - least)

    def widen_to_ties(self, derive: Callable[[sp.Symbol, sp.Symbol], EverySize]) -> None:
        """From K > c to K ≥ c, if the formulas that `derive` gives for K = c are these at that value."""
        for slack in self.case.slacks():
            constant, difference = slack.as_coeff_Add()
            signs = {coefficient: size for size, coefficient in difference.as_coefficients_dict().items()}
            if constant != -1 or signs.keys() != {1, -1} or len(difference.args) != 2:
                continue
            tie = {signs[1]: signs[-1]}
            try:
                edge = derive(signs[1], signs[-1])
            except SymspnError:
                continue
            others = [x.xreplace(tie) for x in (*self.case.slacks(), *(x - 1 for x in self.case.witness)) if x != slack]
            sums = sp.Tuple(*self.formulas.values()).atoms(sp.Sum, sp.Product)
            if (
                all(follows(x, others) for x in edge.case.slacks())
                and all(isinstance(x, sp.Ne) or x in self.scope.conditions for x in edge.scope.conditions)
                and all(follows((high + 1 - low).xreplace(tie), others) for x in sums for _, low, high in x.limits)
                and all(are_same(at(x, *tie, *tie.values()), edge.formulas[name]) for name, x in self.formulas.items())
            ):
                self.case.admit(slack)


def _as_values(point: Point) -> dict[str, Expression]:
    return {x.name: number(Fraction(value.p, value.q)) for x, value in point.items()}


def _arbitrary(k: int) -> Fraction:
    """Values between 0 and 1, as a probability needs, with no simple relation to one another."""
    return Fraction(int(sp.prime(30 + 7 * k)), int(sp.prime(61 + 17 * k)))


def every_size(
    net: Net, given: Mapping[str, Expression], measures: Mapping[str, Expression], keep: Sizes, budget: float | None
) -> EverySize:
    """As in `symbolically`, the other parameters are symbols unless they have a value or fix the net's shape."""
    kept = _kept(keep, Names(net, measures, given).parameters)
    if net.fluids:
        raise no_formula("the net has a fluid place")
    net, general = by_mean(net, kept)
    names = Names(net, measures, given)
    parameters = names.parameters
    symbolic = symbolic_parameters(names, given, kept)

    solve = partial(_steady, net, given, measures)

    def on_edge(size: sp.Symbol, other: sp.Symbol) -> EverySize:
        others = [name for name in kept if name != size.name]
        return every_size(net, {**given, size.name: named(other.name)}, measures, others, budget)

    def exact(values: Mapping[str, Expression]) -> Mapping[str, sp.Expr]:
        fixed = {name: node for name, node in parameters.items() if node is not None and name not in symbolic}
        return symbolically(net, {**given, **fixed, **values}, measures, lambda x: closed_forms(Derivation(x, budget)))

    def read(witness: Mapping[sp.Symbol, int]) -> _Read:
        return _Read(Reading(net, _scope(names, symbolic, kept), Case(witness), general), measures, budget, solve)

    while True:
        try:
            scope = _scope(names, symbolic, kept)
            found = _solved({scope.symbols[name]: _default(scope, scope.symbols[name]) for name in kept}, read)
            break
        except ShapeParametersError as shape:
            if not (fixed := sorted(shape.names - {*kept})):
                raise no_formula(f"a measure or a priority needs a number for {quoted(sorted(shape.names))}") from None
            for name in (name for name in fixed if parameters[name] is None):
                raise ModelError(
                    f"'{name}' fixes the shape of the net too; use --set {name}=VALUE, or --keep {name}"
                ) from None
            symbolic = [name for name in symbolic if name not in fixed]
    found.check()
    if general:  # at other sizes a token may have to wait
        return found
    if len(kept) == 1:
        found.widen(exact)
    else:
        found.widen_to_ties(on_edge)
    return found


def _steady(
    net: Net, given: Mapping[str, Expression], measures: Mapping[str, Expression], values: Mapping[str, Expression]
) -> Mapping[str, float]:
    return steady_state(net, values={**given, **values}, measures=measures)


def _kept(keep: Sizes, parameters: Mapping[str, Expression | None]) -> list[str]:
    listed = keep if isinstance(keep, list | tuple) else [keep]
    if not listed or not all(isinstance(x, str | sp.Symbol) for x in listed):
        raise ModelError("--keep takes the name of a parameter, or several")
    kept = list(dict.fromkeys(name.strip() for x in listed for name in name_of(x).split(",")))
    for name in (name for name in kept if name not in parameters):
        raise unknown("parameter", name, parameters)
    if len(kept) > _MOST_SIZES:
        raise ModelError(f"--keep takes at most {_MOST_SIZES} sizes; rates stay symbols without it")
    return kept


def _scope(names: Names, symbolic: Sequence[str], kept: Sequence[str]) -> Scope:
    scope = Scope(names.parameters, symbolic, names.signed)
    for name in kept:
        size = sp.Symbol(name, integer=True, positive=True)
        if (default := scope.defaults.pop(scope.symbols[name], None)) is not None:
            scope.defaults[size] = sp.Integer(scope.whole(default, f"'{name}' is kept as a size, so it"))
        scope.symbols[name] = scope.used[name] = size
    return scope


def _default(scope: Scope, size: sp.Symbol) -> int:
    return max(int(scope.defaults.get(size, _FREE_SIZE)), 1)


def _witnesses(defaults: Mapping[sp.Symbol, int]) -> Iterator[list[dict[sp.Symbol, int]]]:
    """Large sizes in the proportions of the defaults, and then sizes near those; ties are broken each way."""
    orders = list(itertools.permutations(defaults))
    if len(set(defaults.values())) == len(defaults):
        orders = [tuple(sorted(defaults, key=defaults.__getitem__))]
    yield [{x: _FAR * defaults[x] + math.isqrt(_FAR) * k * k for k, x in enumerate(order)} for order in orders]
    for shift in range(_SHIFTS):
        yield [{x: defaults[x] + shift * (k + 1) for k, x in enumerate(order)} for order in orders]


def _solved(defaults: Mapping[sp.Symbol, int], read_at: Callable[[Mapping[sp.Symbol, int]], _Read]) -> EverySize:
    """In the case of large sizes if that holds the defaults; or else in the nearest that is not narrow."""
    fallback: list[_Read | SymspnError] = []
    for stage, witnesses in enumerate(_witnesses(defaults)):
        fitting = []
        for witness in witnesses:
            try:
                read = read_at(witness)
            except SymspnError as error:
                fallback.append(error)
                continue
            fallback.append(read)
            if not read.case.is_narrow and (stage or read.case.covers(defaults)):
                fitting.append(read.solved())
        if fitting:
            return max(fitting, key=lambda x: len(sp.Tuple(*x.formulas.values()).free_symbols))
    if isinstance(fallback[0], SymspnError):
        raise fallback[0]
    return fallback[0].solved()


class _Read:
    """A net that has been read in one case, as far as its measures need; the algebra is still to do."""

    def __init__(
        self, reading: Reading, measures: Mapping[str, Expression], budget: float | None, solve: Solver
    ) -> None:
        self.case = reading.case
        self._solve = solve
        self._is_by_mean = reading.general is not None
        work = Budget(DEFAULT_BUDGET if budget is None else budget)
        self._scope = reading.scope
        self._measures = Measures.of(measures, reading.scope)
        self._solutions: dict[sp.Dummy, Solution] = {
            unknown: solution(reading, primitive, work) for primitive, unknown in self._measures.unknowns.items()
        }
        self._loads = frozenset(reading.loads)

    def solved(self) -> EverySize:
        values = {unknown: shortest(solve(self._is_not_one)) for unknown, solve in self._solutions.items()}
        formulas = {}
        for name, formula in self._measures.formulas.items():
            whole = formula.xreplace(values)
            if whole.has(sp.nan, sp.zoo):
                with located("measures", name):
                    raise ModelError("it has no value: it divides by 0, or takes one infinite time from another")
            whole = with_named_indices(whole, self._scope.definitions)
            formulas[name] = whole if formula.is_Symbol else shortest([whole])
        return EverySize(formulas, self._scope, self.case, self._solve, self._loads, self._is_by_mean)

    def _is_not_one(self, ratio: sp.Expr) -> bool:
        """A sum is not folded if its ratio is 1 at the defaults. Stability already keeps a load from 1."""
        if ratio in self._loads:
            return True
        if self._scope.default_sign(ratio - 1) == 0:
            return False
        if ratio.free_symbols:
            self._scope.assume(sp.Ne(*sorted(sp.fraction(sp.together(ratio)), key=lambda x: (x.is_number, str(x)))))
        return True
