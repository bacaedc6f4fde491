"""Closed forms of the steady-state measures."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.analysis.advice import advising
from symspn.analysis.attempts import forgiving, symbolically, taking_laws
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.choice import for_markings, names_of
from symspn.analysis.reductions.forms import closed_forms
from symspn.analysis.reductions.split import factors_of, product_of
from symspn.analysis.results import ByMeasure, Frozen
from symspn.analysis.series.limits import Variables, count_of, points_of
from symspn.analysis.smoothness import smoothness
from symspn.calculus.balls import is_close, is_sharp, to_float, with_rising_precision
from symspn.calculus.integrate import has_nested_integral
from symspn.calculus.renewal import Renewal
from symspn.errors import ModelError, SymspnError, UnsolvableError, unknown
from symspn.methods.problem import Problem
from symspn.model.distributions import Distribution
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity
from symspn.model.measures import Selection, selected, steady_only
from symspn.model.moments import named_moment
from symspn.model.net import Net, blaming
from symspn.model.scope import Scope, holds, is_on_edge
from symspn.model.substitution import laws_among, with_new_symbols
from symspn.model.values import Values, name_of, parsed_values
from symspn.printing import python, text
from symspn.printing.series import series_latex, series_text
from symspn.printing.text import fixed_text
from symspn.statespace.marking import Marking

if TYPE_CHECKING:
    from symspn.analysis.kept import EverySize, Sizes
    from symspn.analysis.series.truncation import Truncation
    from symspn.analysis.steps import Steps


@dataclass(frozen=True, eq=False, repr=False)
class Formula(ByMeasure[sp.Expr]):
    """What `formula` returns: a mapping from each measure to a SymPy expression.

    Closed forms may cancel badly in floats, and may be 0/0 where two rates meet. `evaluate`, `function` and
    `python` are safe against both.

    Attributes
    ----------
    conditions : tuple
        The forms hold where all of these do, and the symbols are positive or as their assumptions say.
    symbols : mapping
        The SymPy symbol of each parameter.
    fixed : mapping
        The parameters that were given a value, or had to take their default to fix the net's shape.
    probabilities : mapping
        `Marking` → the closed form of its probability.
    steps : Steps
        The derivation, from the markings to the measures. It is computed when first used.
    reductions : tuple of str
        What was done to the net before it was solved: any of "subnets", "counters", "insensitivity" and
        "phases".
    order : mapping
        The rest of each measure's series, as a SymPy `Order`; or 0 where nothing is left out. The expressions, and
        the numbers and code that come from them, are those of the truncated series.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.formula(net).evaluate({"lam": 0.125, "d": 2})
    {'availability': 0.8}
    """

    conditions: tuple[sp.Basic, ...]
    symbols: Mapping[str, sp.Symbol]
    fixed: Mapping[str, sp.Expr]
    _problem: Problem
    _internal: Mapping[str, sp.Expr]
    _budget: float | None = field(default=None, kw_only=True)
    # The same analysis with other values, and what it gave for some laws.
    _again: Callable[[Values], Formula] = field(kw_only=True)
    _specified: dict[Hashable, Formula] = field(default_factory=dict, init=False)
    _series: Truncation | None = field(default=None, kw_only=True)
    _sizes: EverySize | None = field(default=None, kw_only=True)

    @property
    def order(self) -> Mapping[str, sp.Expr]:
        return Frozen(self._series.orders() if self._series else dict.fromkeys(self, sp.S.Zero))

    @property
    def reductions(self) -> tuple[str, ...]:
        return () if self._sizes else names_of(self._problem, transient=False)

    @cached_property
    def steps(self) -> Steps:
        from symspn.analysis.steps import steps_of

        if self._series:
            raise ModelError("a series has no `steps`, which derive the closed form; leave out --series")
        if self._sizes:
            raise ModelError("`steps` list the markings of one size; leave out --keep")
        with blaming(self._problem.net):
            return steps_of(self._problem, dict(self), self.conditions, self._budget)

    def evaluate(self, values: Values = None) -> dict[str, float]:
        """The measures at these values and the defaults, to the precision of a float however much cancels.

        The values may give each `General` law a distribution. On the very edge of a condition, where a tie may
        decide otherwise, the net is solved anew. A series always gives the sum of its terms.
        """
        found = self._evaluated(list(self), values)
        return self._series.labelled(found) if self._series else found

    def function(self, name: str) -> Callable[..., float]:
        """One measure as a function of the parameters, by keyword."""
        self[name]

        def measure(**values: Any) -> float:
            return self._evaluated([name], values)[name]

        measure.__doc__ = f"{name}: {self._series.remark(name)}" if self._series else name
        return measure

    def python(self) -> str:
        """The source of a module with one function for each measure. It needs only mpmath."""
        if sizes := self._sizes:
            return python.module(sizes.formulas, sizes.conditions, sizes.scope.defaults, ())
        scope = self._problem.scope
        formulas = {
            name: self._problem.exported(formula, own_symbols=False) for name, formula in self._internal.items()
        }
        *conditions, landmarks = self._problem.exported(sp.Tuple(*scope.conditions, sp.Tuple(*scope.landmarks)), False)
        unchecked = [text.plain(condition) for condition in smoothness(self._problem, self.values())]
        remarks = {}
        if series := self._series:
            unchecked += [text.plain(condition) for condition in (*series.regime, *series.unchecked)]
            remarks = {name: series.remark(name) for name in self}
        return python.module(formulas, conditions, scope.defaults, landmarks, unchecked, remarks)

    def latex(self) -> str:
        if self._series:
            return series_latex(self._series.exported(), self.order, self.conditions)
        return text.equations_latex(self, self.conditions)

    def __str__(self) -> str:
        if self._series:
            return series_text(self._series.exported(), self.order, self.conditions) + fixed_text(self.fixed)
        return text.equations_text(self, self.conditions) + fixed_text(self.fixed)

    def _evaluated(self, names: list[str], values: Values) -> dict[str, float]:
        if self._sizes:
            for law in laws_among(self._problem.net, values):
                raise ModelError(f"with --keep the formula holds only the mean of {law}; give {law}_mean a value")
            return self._sizes.evaluated(names, values)
        problem = self._problem
        if laws := laws_among(problem.net, values):
            others = {key: value for key, value in (values or {}).items() if name_of(key) not in laws}
            return self._with_laws(names, laws, others)
        given = parsed_values(values)
        used = sp.Tuple(*(self._internal[name] for name in names), *problem.scope.conditions, *problem.scope.landmarks)
        moments = {x.name for x in used.free_symbols if named_moment(x.name)[0] in problem.names.unspecified}
        if used.atoms(AppliedUndef) or moments - given.keys() - problem.names.declared.keys():
            problem.refuse_unspecified()
        for name in given.keys() - problem.scope.symbols.keys() - moments:
            if name in self.fixed:
                raise ModelError(f"this formula is for {name} = {self.fixed[name]}; derive another with values=")
            raise unknown("parameter", name, problem.scope.symbols)
        for node in given.values():
            for name in node.names - {*problem.names.parameters, "pi"}:
                raise unknown("name", name, problem.names.parameters)
        numbers = Scope(problem.names.parameters | given)
        point = {symbol: numbers.parameter(symbol.name) for symbol in used.free_symbols}
        # A symbol that has dropped out of the formula may still have been taken to be positive.
        point |= {symbol: numbers.parameter(name) for name, symbol in problem.scope.symbols.items() if name in given}
        signs = [sign for sign in problem.scope.signs() if sign.lhs in point]
        conditions = [
            *signs,
            *(condition for condition in problem.scope.conditions if not isinstance(condition, sp.Ne)),
        ]
        broken = [condition for condition in conditions if not holds(condition, point)]
        for condition in (condition for condition in broken if not is_on_edge(condition, point)):
            raise ModelError(f"the formula holds only where {text.plain(condition)}; for these values use steady_state")
        if self._series:
            self._series.check_regime(numbers)
        if broken or has_nested_integral(used):
            return self._solved(names, given)
        balls = with_rising_precision(
            lambda evaluate: {name: evaluate.real(self._internal[name]) for name in names if self[name] is not sp.oo},
            point,
            problem.scope.landmarks,
            last_precision=2**12,
        )
        if all(map(is_close if used.has(Renewal) else is_sharp, balls.values())):
            return {name: to_float(balls[name])[0] if name in balls else math.inf for name in names}
        return self._solved(names, given)

    def _with_laws(self, names: list[str], laws: dict[str, Distribution], values: Values) -> dict[str, float]:
        """The form is derived again, since the law's impulses may tie where a `General` one was taken to have none."""
        problem = self._problem
        key = tuple(laws.items())
        try:
            if key not in self._specified:
                self._specified[key] = self._again(problem.values | laws)
            return self._specified[key]._evaluated(names, values)
        except SymspnError:
            if self._series:
                raise
        # It may need the values, to fix a shape or to pick another case.
        given = laws | parsed_values(values)
        try:
            return self._again(problem.values | given)._evaluated(names, None)
        except UnsolvableError:
            return self._solved(names, given)

    def _solved(self, names: list[str], given: dict[str, Any]) -> dict[str, float]:
        """At a removable singularity or a tie. With the values put in first, neither is a special case."""
        from symspn.analysis.steady import steady_state

        problem = self._problem
        if self._series:
            values, rest = self._series.apart(given)
            return self._again(problem.values | values)._evaluated(names, rest)
        measures: dict[str, Quantity] = {name: problem.selection[name] for name in names}
        return dict(steady_state(problem.net, values=problem.values | given, measures=measures))


@taking_laws
@forgiving
def formula(
    net: Net,
    *,
    values: Values = None,
    measures: Selection = None,
    budget: float | None = None,
    series: Variables = None,
    terms: int | None = None,
    keep: Sizes | None = None,
) -> Formula:
    """The closed form of each steady-state measure.

    Parameters stay symbols, but for those in `values` and those that fix the net's shape. Where the form depends
    on an ordering, the defaults pick the case and the conditions state it.

    Parameters
    ----------
    net : Net
        The net.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    budget : float, optional
        The most products of terms to compute before refusing. The default, 5e8, is some seconds of work.
    series : str or list, optional
        Give only the leading terms, as a parameter goes to 0 ("lam") or to infinity ("T=inf"). Several
        ("lam1,lam2") go together, in fixed ratios. It needs no closed form, and of a large net only the likely
        markings.
    terms : int, default 1
        How many terms of the series, not counting those that are 0.
    keep : str or list, optional
        Parameters that fix the net's size, such as a capacity, and are to stay symbols. The net must be a
        birth-death chain, or have levels of a few phases that repeat. The formulas may then hold `Sum` and `Product`.

    Returns
    -------
    Formula
        A SymPy expression for each measure.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.formula(net)["availability"]
    1/(d*lam + 1)
    >>> spn.formula(net, series="lam", terms=2)
    availability = 1 - d*lam + O(lam^2)
    """
    with blaming(net):
        chosen = steady_only(selected(net, measures), asked_for=measures is not None)
        if keep is not None:
            if series is not None or terms is not None:
                raise ModelError("--keep does not go with --series or --terms; leave one of them out")
            return _for_every_size(net, values, chosen, keep, budget)
        if series is not None:
            job = partial(_expanded, series=series, terms=count_of(terms), budget=budget)
            return symbolically(net, values, chosen, job)
        if terms is not None:
            raise ModelError("--terms goes with --series; name the parameter to expand in")
        return symbolically(net, values, chosen, partial(_derived, budget=budget))


@advising("steady", has_series=True)
def _derived(problem: Problem, budget: float | None) -> Formula:
    internal = closed_forms(Derivation(problem, budget))
    formulas = {name: problem.exported(value) for name, value in internal.items()}
    return Formula(
        Frozen(formulas),
        conditions=(*problem.conditions(), *smoothness(problem, formulas.values())),
        symbols=Frozen({name: problem.exported(symbol) for name, symbol in problem.scope.symbols.items()}),
        fixed=Frozen(problem.fixed()),
        _problem=problem,
        _internal=internal,
        _budget=budget,
        _probabilities=partial(_probabilities, problem, budget),
        _again=partial(_again, problem, budget=budget),
    )


@advising("steady")
def _expanded(plain: Problem, series: Variables, terms: int, budget: float | None) -> Formula:
    from symspn.analysis.series.truncation import truncated

    truncation = truncated(plain, points_of(series), terms, budget)
    problem = truncation.problem
    internal = truncation.sums()
    formulas = {name: problem.exported(value) for name, value in internal.items()}
    stated = (*map(problem.exported, truncation.regime), *problem.conditions(), *truncation.unchecked)
    return Formula(
        Frozen(formulas),
        conditions=(*stated, *smoothness(problem, formulas.values())),
        symbols=Frozen({name: problem.exported(symbol) for name, symbol in problem.scope.symbols.items()}),
        fixed=Frozen(problem.fixed()),
        _problem=problem,
        _internal=internal,
        _probabilities=_no_probabilities,
        _again=partial(_again, problem, budget=budget, series=series, terms=terms),
        _budget=budget,
        _series=truncation,
    )


def _for_every_size(
    net: Net, values: Values, measures: Mapping[str, Expression], keep: Sizes, budget: float | None
) -> Formula:
    from symspn.analysis.kept import every_size

    given = parsed_values(values)
    net = with_new_symbols(net, measures, given)
    found = every_size(net, given, measures, keep, budget)
    problem = symbolically(net, given | found.examples()[-1], measures, lambda problem: problem)
    scope = found.scope
    own = {symbol: problem.names.own_symbols.get(name, symbol) for name, symbol in scope.symbols.items()}
    fixed = {name: x for name, x in scope.used.items() if name not in scope.symbols and (name in given or x.is_number)}
    return Formula(
        Frozen({name: formula.xreplace(own) for name, formula in found.formulas.items()}),
        conditions=tuple(x.func(*(side.xreplace(own) for side in x.args), evaluate=False) for x in found.conditions),
        symbols=Frozen({name: own[symbol] for name, symbol in scope.symbols.items()}),
        fixed=Frozen({name: value.xreplace(own) for name, value in fixed.items()}),
        _problem=problem,
        _internal=found.formulas,
        _probabilities=_no_markings,
        _again=partial(_again, problem, keep=keep),
        _sizes=found,
    )


def _no_markings() -> Mapping[Marking, sp.Expr]:
    raise ModelError("with --keep there are no `probabilities`; ask for P(q == n), and keep a parameter n too")


def _no_probabilities() -> Mapping[Marking, sp.Expr]:
    raise ModelError("a series has no `probabilities`; ask for a marking as a measure, such as P(up == 2)")


def _again(problem: Problem, values: Values, **keywords: Any) -> Formula:
    return formula(problem.net, values=values, measures=problem.selection, **keywords)


@advising("steady")
def _probabilities(problem: Problem, budget: float | None) -> Mapping[Marking, sp.Expr]:
    parts = (for_markings(part, transient=False) for part in factors_of(problem, transient=False))
    return product_of(problem, [Derivation(part, budget).probabilities() for part in parts])
