"""Closed forms of a problem's measures."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np
import sympy as sp

from symspn.analysis.advice import TooLargeError
from symspn.analysis.signs import SignGuess
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field, Ratio
from symspn.calculus.length import operations
from symspn.calculus.shifts import NoClosedFormError
from symspn.calculus.shortening.quantities import divisors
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
from symspn.statespace.repeating import no_probabilities, refusing
from symspn.statespace.semantics import Semantics
from symspn.statespace.unbounded import PumpError
from symspn.symbolic import elimination, solve
from symspn.symbolic.acyclic import Fractions, partial_fractions
from symspn.symbolic.as_done import AsDone
from symspn.symbolic.exact import exact_mean_time, exactly
from symspn.symbolic.fluid import FluidForm
from symspn.symbolic.solve import MOST_SYMBOLIC_MARKINGS

_MOST_FLUID_MARKINGS = 80  # a limit on work
_LONGEST_POLE = 30  # operations; a longer divisor is no condition that a reader could use
_LONGEST_JOINED = 120  # terms; no search finds the partial fractions of a longer denominator

Forms = Callable[[], Iterable[sp.Expr]]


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
        self._as_done: dict[sp.Dummy, Forms] = {}

    def of_part(self, part: Problem) -> Derivation:
        """For another problem of the same scope, in the same field."""
        other = copy.copy(self)
        other.problem = part
        return other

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

    def measures(self, is_short: bool = True) -> dict[str, sp.Expr]:
        """In the shortest form, or else in one that is quick to find and is 0/0 at no further points."""
        problem = self.problem
        field = self.field
        found: dict[Hashable, Ratio | None] = dict.fromkeys(problem.averages, field.zero)
        chains = []
        as_done: dict[Hashable, Forms] = {}
        whole: dict[sp.Expr, sp.Expr] = {}  # the mean times that are never put over one denominator
        if problem.averages and problem.levels is not None:
            found |= self._of_fluid()
        elif problem.averages and (pump := problem.pump(MOST_SYMBOLIC_MARKINGS)):
            found |= self._of_queue(pump)
        elif problem.averages:
            visits = solve.visits(self.periods(), field, problem.rewards())
            chains.append((visits, self.periods()))
            found |= exactly(elimination.long_run, visits, field)
            chain = AsDone(visits, self.tidy.factored)
            as_done = {key: partial(chain.long_run, key) for key in problem.averages}
        for passage in problem.passages:
            periods = self.periods(passage)
            visits = solve.visits(periods, field, {})
            chains.append((visits, periods))
            targets = solve.targets(periods)
            fractions = [] if periods.dominated else partial_fractions(visits, targets, field)
            if _is_long_as_one(fractions):
                stand_in = sp.Dummy("mean", positive=True)
                whole[stand_in] = self._sum_of(fractions)
                found[passage] = field(stand_in)
            else:
                found[passage] = exact_mean_time(visits, targets, field)
                as_done[passage] = partial(self._mean_times, AsDone(visits, self.tidy.factored), targets, fractions)
        known = {unknown: found[primitive] for primitive, unknown in problem.measures.unknowns.items()}
        self.foresee_writing(known.get(formula) for formula in problem.measures.formulas.values())
        for visits, periods in chains:
            if periods.has_clocks:
                self.note_poles(entry for visit in visits.values() for entry in visit.entries())
        self._as_done = {x: as_done[key] for key, x in problem.measures.unknowns.items() if key in as_done}
        formulas = problem.measures.formulas
        forms = {name: self.combined(name, formula, known, is_short) for name, formula in formulas.items()}
        return {name: form.xreplace(whole) for name, form in forms.items()}

    def _sum_of(self, fractions: Fractions) -> sp.Expr:
        return sp.Add(*(self.tidy.factored(top) / self.tidy.factored(bottom) for top, bottom in fractions))

    def _mean_times(self, chain: AsDone, targets: set[int], fractions: Fractions) -> Iterator[sp.Expr]:
        yield from chain.mean_time(targets)
        if fractions:
            yield self._sum_of(fractions)

    def shortest(self, ratio: Ratio, known: Iterable[sp.Expr] = ()) -> sp.Expr:
        """The tidy form. Where it is 0/0 and the ratio is not, as a geometric sum is at 1, the conditions say so."""
        self.tidy.renew()
        form = self.tidy(ratio, known)
        symbols = set(self.problem.scope.symbols.values())
        for divisor in dict.fromkeys(divisors(form)):
            is_short = divisor.is_Add and len(divisor.args) <= _LONGEST_POLE and operations(divisor) <= _LONGEST_POLE
            if is_short and divisor.free_symbols <= symbols:
                pole = self.field(divisor).parts[0]
                added = self.field.ratio(pole, pole.gcd(ratio.parts[1]))
                if self._may_vanish(added):
                    self.note_poles([added**-1])
        return form

    def _may_vanish(self, polynomial: Ratio) -> bool:
        """False if its terms have one sign once each probability p is written by its odds, as u/(1 + u)."""
        field = self.field
        for position in field.quantities(polynomial.parts[0]):
            p = field.generators[position]
            if p.is_Symbol and self.problem.scope.is_known_positive(1 - p):
                polynomial = polynomial.at(position, field(p / (1 + p)))
        coefficients = polynomial.parts[0].coeffs()
        return bool(min(coefficients) < 0 < max(coefficients))

    def _of_queue(self, pump: PumpError) -> dict[Hashable, Ratio | None]:
        from symspn.symbolic.queues.means import long_run_means  # few nets need it

        problem = self.problem
        guess = SignGuess(self.field, problem.scope)
        with refusing(pump, "Use `steady` for numbers, since there is no closed form"):
            means = long_run_means(
                problem.repetition(pump), problem.averages, self.field, lambda x: math.prod(map(guess, x.parts))
            )
        self.note_poles(mean for mean in means.values() if mean)
        return means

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
        if self.problem.levels is None and self.problem.pump(MOST_SYMBOLIC_MARKINGS):
            raise no_probabilities()
        graph = self.periods().graph
        visits = solve.visits(self.periods(), self.field, {}, by_marking=True)
        shares = exactly(elimination.long_run, visits, self.field)
        tangible = np.flatnonzero(~graph.vanishing).tolist()
        sums = self.problem.by_original_marking((graph.marking(k), shares.get(k, self.field.zero)) for k in tangible)
        self.foresee_writing(sums.values())
        return {marking: self.problem.exported(self.tidy(share)) for marking, share in sums.items()}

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
                            scope.assume(sp.Ne(*sorted(sides(value), key=lambda side: side.is_number)))

    def foresee_writing(self, ratios: Iterable[Ratio | None]) -> None:
        """Refuse before the first of these is written, if they are too long together."""
        self.field.budget.foresee_terms(sum(len(part) for ratio in ratios if ratio for part in ratio.parts))

    def combined(
        self, name: str, formula: sp.Expr, known: Mapping[sp.Dummy, Ratio | None], is_short: bool = True
    ) -> sp.Expr:
        """A measure's formula with its primitives put in. None stands for infinity."""
        exact = {unknown: sp.oo if value is None else sp.S.Zero for unknown, value in known.items() if not value}
        formula = defined(name, formula.xreplace(exact))
        used = {unknown: value for unknown, value in known.items() if value and formula.has(unknown)}
        if formula.has(sp.oo, -sp.oo) or not formula.is_rational_function(*used):
            return self._by_primitives(formula, used, is_short)
        try:
            ratio = self._substituted(formula, used)
        except ZeroDivisionError:
            return defined(name, sp.nan)
        return self.shortest(ratio, self._as_derived(formula, used)) if is_short else self.tidy.factored(ratio)

    def _by_primitives(self, formula: sp.Expr, used: Mapping[sp.Dummy, Ratio], is_short: bool) -> sp.Expr:
        """The measure's own arithmetic, on the forms of its primitives."""
        if not is_short:
            return formula.xreplace({unknown: self.tidy.factored(value) for unknown, value in used.items()})
        return formula.xreplace({x: self.shortest(value, self._as_derived(x, {x: value})) for x, value in used.items()})

    def _as_derived(self, formula: sp.Expr, used: Mapping[sp.Dummy, Ratio]) -> Iterator[sp.Expr]:
        """The forms that keep the structure of the eliminations, or that of the measure."""
        for forms in zip(*(self._as_done.get(unknown, list)() for unknown in used), strict=False):
            yield formula.xreplace(dict(zip(used, forms, strict=True)))
        if len(used) > 1:
            yield formula.xreplace({x: self.tidy(value, self._as_derived(x, {x: value})) for x, value in used.items()})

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


def _is_long_as_one(fractions: Fractions) -> bool:
    """By the terms that a product of so many linear forms can have."""
    sums = [bottom for _, bottom in fractions if len(bottom.parts[0]) > 1]
    quantities = {k for total in sums for k in total.field.quantities(total.parts[0])}
    return len(sums) > 2 and math.comb(len(sums) + len(quantities) - 1, len(sums)) > _LONGEST_JOINED
