"""Closed forms of a problem's measures."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import sympy as sp

from symspn.analysis.advice import TooLargeError
from symspn.analysis.signs import SignGuess
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field, Ratio
from symspn.calculus.shifts import NoClosedFormError
from symspn.calculus.tidy import Tidy
from symspn.errors import ModelError, shorten
from symspn.methods.fluid import spots as fluid
from symspn.methods.measures import defined
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.levels import Levels
from symspn.model.scope import sides
from symspn.statespace.bands import Spots
from symspn.statespace.graph import TooManyMarkingsError, explore
from symspn.statespace.marking import Marking
from symspn.statespace.periods import Periods
from symspn.statespace.semantics import Semantics
from symspn.symbolic import elimination, solve
from symspn.symbolic.exact import exact_mean_time, exactly
from symspn.symbolic.fluid import FluidForm
from symspn.symbolic.solve import MOST_SYMBOLIC_MARKINGS

_MOST_FLUID_MARKINGS = 80  # a limit on work


class Derivation:
    """The exact solution of a problem, as rational functions of its symbols, within a budget of work."""

    def __init__(self, problem: Problem, budget: float | None = None) -> None:
        if budget is not None and not (isinstance(budget, numbers.Real) and budget > 0):
            raise ModelError(f"the budget must be a positive number, such as 1e10, not {shorten(budget)}")
        self.problem = problem
        self.field = Field(Budget(budget or DEFAULT_BUDGET, is_for_formula=True))
        for symbol in problem.scope.symbols.values():
            self.field.position(symbol)
        self.tidy = Tidy(self.field, SignGuess(self.field, problem.scope))

    def periods(self, passage: Expression | None = None) -> Periods:
        if self.problem.levels is not None:
            raise NoClosedFormError(
                "a fluid net has closed forms only for P, E and X in the steady state; use `steady` or `transient`"
            )
        return self._explored(passage)

    def _explored(self, passage: Expression | None) -> Periods:
        try:
            return self.problem.periods(passage, MOST_SYMBOLIC_MARKINGS)
        except TooManyMarkingsError:
            raise TooLargeError(
                f"the net has more than {MOST_SYMBOLIC_MARKINGS:,} markings, which is past the budget for a closed form"
            ) from None

    def measures(self) -> dict[str, sp.Expr]:
        problem = self.problem
        field = self.field
        found: dict[Hashable, Ratio | None] = dict.fromkeys(problem.averages, field.zero)
        chains = []
        if problem.averages and problem.levels is not None:
            found |= self._of_fluid()
        elif problem.averages:
            visits = solve.visits(self.periods(), field, problem.rewards())
            chains.append((visits, self.periods()))
            found |= exactly(elimination.long_run, visits, field)
        for passage in problem.passages:
            periods = self.periods(passage)
            visits = solve.visits(periods, field, {})
            chains.append((visits, periods))
            found[passage] = exact_mean_time(visits, solve.targets(periods), field)
        known = {unknown: found[primitive] for primitive, unknown in problem.measures.unknowns.items()}
        self.foresee_writing(known.get(formula) for formula in problem.measures.formulas.values())
        for visits, periods in chains:
            if periods.dominated:
                self.note_poles(entry for visit in visits.values() for entry in visit.entries())
        return {name: self._combined(name, formula, known) for name, formula in problem.measures.formulas.items()}

    def _of_fluid(self) -> dict[Hashable, Ratio]:
        problem = self.problem
        if refusal := fluid.refusal(problem):
            raise NoClosedFormError(f"there is no closed form: {refusal}")
        if len(self._explored(None).graph) > _MOST_FLUID_MARKINGS:
            raise TooLargeError(
                f"the net has more than {_MOST_FLUID_MARKINGS} markings and bands, too many for a closed form"
            )
        spots = fluid.spots_of(problem, None)
        own = Levels(problem.net, problem.scope, [])
        form = FluidForm(Spots(explore(Semantics(own.net, problem.scope)), *own.levels.values()), self.field)
        return form.means(
            spots, dict(zip(problem.averages, fluid.powers_of(problem, spots, problem.averages), strict=True))
        )

    def probabilities(self) -> dict[Marking, sp.Expr]:
        graph = self.periods().graph
        visits = solve.visits(self.periods(), self.field, {}, by_marking=True)
        shares = exactly(elimination.long_run, visits, self.field)
        self.foresee_writing(shares.values())
        tangible = np.flatnonzero(~graph.vanishing).tolist()
        return {graph.marking(k): self.problem.exported(self.tidy(shares.get(k, self.field.zero))) for k in tangible}

    def note_poles(self, entries: Iterable[Ratio]) -> None:
        """Where two rates meet, a closed form is 0/0. Say so among the conditions."""
        scope = self.problem.scope
        symbols = set(self.problem.scope.symbols.values())
        for bottom in {str(entry.parts[1]): entry.parts[1] for entry in entries}.values():
            for factor, _ in self.tidy.factors(bottom)[1]:
                if min(factor.coeffs()) < 0 < max(factor.coeffs()):
                    quantities = [self.field.generators[k] for k in self.field.quantities(factor)]
                    if symbols.issuperset(quantities):
                        value = self.field.expanded(factor)
                        if not (scope.is_known_positive(value) or scope.is_known_positive(-value)):
                            scope.assume(sp.Ne(*sides(value)))

    def foresee_writing(self, ratios: Iterable[Ratio | None]) -> None:
        """Refuse before the first of these is written, if they are too long together."""
        self.field.budget.foresee_terms(sum(len(part) for ratio in ratios if ratio for part in ratio.parts))

    def _combined(self, name: str, formula: sp.Expr, known: Mapping[sp.Dummy, Ratio | None]) -> sp.Expr:
        exact = {unknown: sp.oo if value is None else sp.S.Zero for unknown, value in known.items() if not value}
        formula = defined(name, formula.xreplace(exact))
        used = {unknown: value for unknown, value in known.items() if value and formula.has(unknown)}
        if formula.has(sp.oo, -sp.oo) or not formula.is_rational_function(*used):
            return formula.xreplace({unknown: self.tidy(value) for unknown, value in used.items()})
        try:
            return self.tidy(self._substituted(formula, used))
        except ZeroDivisionError:
            return defined(name, sp.nan)

    def _substituted(self, formula: sp.Expr, known: Mapping[sp.Dummy, Ratio]) -> Ratio:
        if formula in known:
            return known[formula]
        if not formula.has(*known):
            return self.field(formula)
        if formula.is_Pow:
            return self._substituted(formula.base, known) ** int(formula.exp)
        first, *rest = (self._substituted(argument, known) for argument in formula.args)
        for part in rest:
            first = first + part if formula.is_Add else first * part
        return first
