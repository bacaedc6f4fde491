"""Transient measures in closed form: their Laplace transforms, and their inverses where there are any."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp

from symspn.analysis.advice import advising
from symspn.analysis.attempts import symbolically, taking_laws
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.blocks import for_reading
from symspn.analysis.reductions.choice import names_of, reduction_of, rewriting_of
from symspn.analysis.reductions.forms import Parts
from symspn.analysis.results import Frozen, Named
from symspn.analysis.smoothness import smoothness
from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import KeptVariable
from symspn.calculus.shifts import EndlessSeriesError, NoClosedFormError
from symspn.errors import ModelError, UnsolvableError, located
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity, expression
from symspn.model.measures import Selection, selected, transient_only, without_totals
from symspn.model.net import Net, blaming
from symspn.model.primitives import TotalCdf
from symspn.model.values import Values
from symspn.printing import text
from symspn.symbolic import transforms
from symspn.symbolic.inverse import Inverse
from symspn.symbolic.overlap import overlap_curves

_TRANSFORM_SHARE = 0.1  # of the budget; empirical: a transform that took more had no inverse within the rest


@dataclass(frozen=True, eq=False, repr=False)
class TransientFormula(Named[sp.Expr]):
    """What `transform` and `transient_formula` return: a mapping from each measure to a SymPy expression.

    Attributes
    ----------
    variable : sympy.Symbol
        s or t.
    conditions : tuple
        The forms hold where all of these do, and the symbols are positive or as their assumptions say.
    symbols : mapping
        The SymPy symbol of each parameter.
    fixed : mapping
        The parameters that were given a value, or had to take their default to fix the net's shape.
    reductions : tuple of str
        As in `Formula`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.transform(net).variable
    s
    """

    variable: sp.Symbol
    conditions: tuple[sp.Basic, ...]
    symbols: Mapping[str, sp.Symbol]
    fixed: Mapping[str, sp.Expr]
    reductions: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    def _labelled(self) -> dict[str, sp.Expr]:
        return {f"{name}({self.variable})": formula for name, formula in self.items()}

    def latex(self) -> str:
        return text.equations_latex(self._labelled(), self.conditions)

    def __str__(self) -> str:
        return text.equations_text(self._labelled(), self.conditions) + text.fixed_text(self.fixed)


@taking_laws
def transform(
    net: Net, *, values: Values = None, measures: Selection = None, budget: float | None = None
) -> TransientFormula:
    """The Laplace transform ∫ e^(−st) m(t) dt of each measure. Times s, it is the papers' V(s).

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

    Returns
    -------
    TransientFormula
        A SymPy expression in s for each measure.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.transform(net, measures={"failed": "Reached(up == 0)"})["failed"]
    lam/(s*(lam + s))
    """
    with blaming(net):
        chosen = transient_only(selected(net, measures), asked_for=measures is not None)
        return symbolically(net, values, chosen, partial(_in_s, budget=budget))


@taking_laws
def transient_formula(
    net: Net,
    *,
    until: Quantity | None = None,
    values: Values = None,
    measures: Selection = None,
    budget: float | None = None,
) -> TransientFormula:
    """Each measure as a function of the time t.

    Parameters
    ----------
    net : Net
        The net.
    until : number or str, optional
        The last time that the form must hold for. It is needed where delays repeat.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    budget : float, optional
        The most products of terms to compute before refusing. The default, 5e8, is some seconds of work.

    Returns
    -------
    TransientFormula
        A SymPy expression in t for each measure.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.transient_formula(net, measures={"failed": "Reached(up == 0)"})["failed"]
    1 - exp(-lam*t)
    """
    with blaming(net):
        chosen = transient_only(selected(net, measures), asked_for=measures is not None)
        return symbolically(net, values, chosen, partial(_in_t, until=until, budget=budget))


def _transforms(derivation: Derivation, s: sp.Symbol) -> dict[Expression, Ratio]:
    problem = derivation.problem
    field = derivation.field
    found: dict[Expression, Ratio] = {}
    for passage, primitives in problem.curves().items():
        periods = derivation.periods(passage)
        parts = {key: without_totals(key) for key in primitives}
        plain = transforms.of_rewards(periods, field, s, {base: problem.reward(base) for base, _ in parts.values()})
        found |= {key: plain[base] / field(s) ** integrations for key, (base, integrations) in parts.items()}
    for primitive in problem.distributions:
        with located("measures", problem.measures.user_of(primitive)):
            found[primitive] = transforms.of_total_cdf(derivation.periods(), field, s, *problem.accumulated(primitive))
    return found


@advising("transient")
def _in_s(problem: Problem, budget: float | None) -> TransientFormula:
    derivation = Derivation(problem, budget)
    s = problem.transform_variable()
    ratios = _measures_in_s(derivation, s)
    derivation.foresee_writing(ratios.values())
    return _result(problem, {name: derivation.shortest(ratios[name]) for name in problem.selection}, s, [])


def _measures_in_s(derivation: Derivation, s: sp.Symbol) -> dict[str, Ratio]:
    """A product of the subnets' curves has no transform in theirs, so it needs them side by side."""
    field = derivation.field
    split = reduction_of(derivation.problem, transient=True)
    if split is not None and not split.circuit.is_linear:
        derivation.problem.reductions["split", True] = None
        split = rewriting_of(derivation.problem, transient=True)
    if split is None:
        return _weighted_sums(derivation.problem, _transforms(derivation, s), field, s)
    parts = {group: _measures_in_s(derivation.of_part(part), s) for group, part in split.parts.items()}
    steps = split.circuit.values(lambda leaf: field(s) * parts[leaf.part][split.names[leaf]], field)
    found = {primitive: steps[k] / field(s) for primitive, k in split.steps.items()}
    whole = {name: parts[group][name] for name, group in split.whole.items()}
    return whole | _weighted_sums(split.rest, found, field, s)


def _weighted_sums(problem: Problem, found: Mapping[Expression, Ratio], field: Field, s: sp.Symbol) -> dict[str, Ratio]:
    unknowns = problem.measures.unknowns
    formulas = {}
    for name, formula in problem.measures.formulas.items():
        slopes = {key: formula.diff(unknown) for key, unknown in unknowns.items()}
        if formula.has(sp.Piecewise, sp.floor, sp.ceiling) or any(x.has(*unknowns.values()) for x in slopes.values()):
            with located("measures", name):
                raise NoClosedFormError("only a weighted sum of P, E, X and the like has a transform; split it up")
        constant = field(formula.xreplace(dict.fromkeys(unknowns.values(), sp.S.Zero)) / s)
        formulas[name] = constant + field.sum(field(x) * found[key] for key, x in slopes.items())
    return formulas


@advising("transient")
def _in_t(problem: Problem, until: Quantity | None, budget: float | None) -> TransientFormula:
    t = problem.time_variable()
    with located("times", "until"):
        last = None if until is None else problem.scope.value(problem.names.check_constant(expression(until)))
        if last is not None and not (last.is_finite is not False and problem.scope.default_sign(last) in (1, None)):
            raise ModelError("it must be a positive, finite time")

    def solve(part: Problem) -> dict[str, sp.Expr]:
        reduction = for_reading(part, transient=True)
        return _measures_in_t(part, t, last, budget) if reduction is None else Parts(reduction, solve).plain()

    found = solve(problem)
    formulas = {name: found[name] for name in problem.selection}
    return _result(problem, formulas, t, [] if last is None else [problem.exported(sp.Le(t, last))])


def _measures_in_t(problem: Problem, t: sp.Symbol, last: sp.Expr | None, budget: float | None) -> dict[str, sp.Expr]:
    derivation = Derivation(problem, budget)
    curves = _of_overlap(derivation, t)
    if curves is None:
        try:
            curves = _inverted(derivation, t, last)
        except NoClosedFormError:
            if (curves := _of_overlap(derivation, t, or_nested=True)) is None:
                raise
    for curve in curves.values():
        derivation.note_poles(
            derivation.field(part) for part in curve.atoms(sp.Pow) if not part.has(t) and part.exp.is_negative
        )
    curves = {problem.measures.unknowns[primitive]: curve for primitive, curve in curves.items()}
    return {name: formula.xreplace(curves) for name, formula in problem.measures.formulas.items()}


def _inverted(derivation: Derivation, t: sp.Symbol, last: sp.Expr | None) -> dict[Any, sp.Expr]:
    problem = derivation.problem
    s = KeptVariable("s", positive=True)
    curves = {}
    with derivation.field.budget.at_most(_TRANSFORM_SHARE * derivation.field.budget.limit):
        ratios = _transforms(derivation, s)
    for primitive, ratio in ratios.items():
        with located("measures", problem.measures.user_of(primitive)):
            try:
                curve = Inverse(ratio, s, problem.scope, derivation.tidy).formula(t, last)
            except EndlessSeriesError as error:
                raise NoClosedFormError(f"{error.cause}; give a last time with --until") from None
            except NoClosedFormError as error:
                raise NoClosedFormError(f"{error.cause}; use `transient` for numbers") from None
        if TotalCdf.matches(primitive):
            curve = curve.replace(sp.Heaviside, lambda x, _: sp.Heaviside(x, 0))
        curves[primitive] = curve
    return curves


def _of_overlap(derivation: Derivation, t: sp.Symbol, or_nested: bool = False) -> dict[Any, sp.Expr] | None:
    """Directly in time, from state classes. None unless the net ends, and its clocks overlap or may be nested."""
    problem = derivation.problem
    every = {passage: derivation.periods(passage) for passage in problem.curves()}
    is_wanted = any(periods.is_nested if or_nested else periods.overlap for periods in every.values())
    if problem.distributions or not (is_wanted and all(periods.graph.is_acyclic for periods in every.values())):
        return None
    curves: dict[Any, sp.Expr] = {}
    with suppress(*[UnsolvableError] * or_nested):
        for passage, primitives in problem.curves().items():
            rewards = {key: (problem.reward(key), without_totals(key)[1]) for key in primitives}
            curves |= overlap_curves(every[passage].graph, derivation.field, rewards, t, derivation.tidy)
        return curves
    return None


def _result(
    problem: Problem, formulas: dict[str, sp.Expr], variable: sp.Symbol, more: list[sp.Basic]
) -> TransientFormula:
    formulas = {name: problem.exported(formula) for name, formula in formulas.items()}
    return TransientFormula(
        Frozen(formulas),
        variable,
        (*problem.conditions(), *smoothness(problem, formulas.values()), *more),
        Frozen({name: problem.exported(symbol) for name, symbol in problem.scope.symbols.items()}),
        Frozen(problem.fixed()),
        reductions=names_of(problem, transient=True),
    )
