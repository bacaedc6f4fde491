"""The search for the first terms of each measure, and for the order of the rest.

How many terms cancel is not known beforehand, so the series are widened until each measure has one term more than was
asked for; that one is the order of its rest. A series that ends, or whose next term lies beyond all orders, never shows
one, so the closed form is tried too. Failing both, the rest that was tracked stands, which is then only a bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import cast

import sympy as sp

from symspn.analysis.derivation import Derivation
from symspn.analysis.moving_moments import moving_moments, refuse_moving_moments
from symspn.analysis.reductions.forms import closed_forms
from symspn.analysis.series.chains import NoWayBackError
from symspn.analysis.series.limits import LimitScope, in_limit
from symspn.analysis.series.solver import OutOfReachError, Solver, Try, Value
from symspn.calculus.expansion import Expansion
from symspn.calculus.series import EXACT, Order, Scale, Series, TooFewTermsError
from symspn.errors import LimitError, NoAnswerError, UnsolvableError, located
from symspn.methods.problem import Problem
from symspn.printing.series import plain_rest
from symspn.statespace.graph import MOST_MARKINGS

# Empirical: the least that a likely marking costs, in term products; and the markings that take a few seconds,
# which is what the order of a rest is worth.
_MARKING_COST = 5000
_CLOCKED_MARKING_COST = 50_000  # measured: where general clocks run, each marking has a period to solve
_MOST_FOR_REST = 6000
_MANY_MARKINGS = 500  # empirical: a try then takes a second or so
# Limits on work: the tries before the closed form has its turn, the share of the budget that a rest is worth,
# and the terms that may cancel.
_FIRST_TRIES = 3
_SHARE_FOR_REST = 0.1
_MOST_CANCELLED = 64
_MOST_BESIDE_DECAYS = 6


@dataclass(frozen=True)
class Expanded:
    """A measure's value, with the conditions that it rests on."""

    value: Value
    conditions: list[sp.Basic]

    @property
    def count(self) -> float:
        """Of its known terms. All are known of a series that ends."""
        value = self.value
        return len(value.terms) if isinstance(value, Series) and value.rest != EXACT else EXACT

    @property
    def reach(self) -> tuple[float, Order]:
        """A key by which the one that says more is larger."""
        rest = self.value.rest if isinstance(self.value, Series) else EXACT
        return self.count, -EXACT if isinstance(rest, Scale) else rest


class Search:
    """For a problem with a `LimitScope`. `derivation` has the field of all the coefficients."""

    def __init__(self, problem: Problem, points: Mapping[str, sp.Expr], terms: int, budget: float | None) -> None:
        self.derivation = Derivation(problem, budget)
        self._problem = problem
        self._points = points
        self._terms = terms
        self._scope = cast(LimitScope, problem.scope)
        self._budget = self.derivation.field.budget
        self._limit = self._budget.limit
        cost = _CLOCKED_MARKING_COST if problem.semantics.general else _MARKING_COST
        self._most_markings = int(min(self._limit / cost, MOST_MARKINGS))
        self._has_decays = False
        self._best: dict[str, Expanded] = {}
        self._failures: list[UnsolvableError] = []

    def run(self) -> dict[str, Expanded]:
        if self._problem.averages and self._problem.levels is None and self._problem.pump(_MANY_MARKINGS):
            # Where the limit is unstable, the likely markings have no end.
            for name in self._lacking(1):
                self._succeeds(partial(self._from_closed_form, name))
        # The kernels' series take the moments of an unspecified law to be fixed.
        tries = iter(()) if moving_moments(self._problem, self._points) else self._tries()
        list(islice(tries, _FIRST_TRIES))
        for name in self._lacking(self._terms + 1):
            self._succeeds(partial(self._from_closed_form, name))
        list(tries)
        if self._has_decays and self._lacking(self._terms):
            list(islice(self._tries(keeps_decays=True), _FIRST_TRIES))
        for name in self._lacking(1):
            raise self._refusal(name)
        self._allow(1)
        return {name: self._best[name] for name in self._problem.measures.formulas}

    @property
    def is_limited(self) -> bool:
        """Whether a way was given up for its cost."""
        return any(isinstance(failure, LimitError) for failure in self._failures)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._problem, self.derivation.field)

    def _lacking(self, count: int) -> list[str]:
        """The measures with fewer terms."""
        names = self._problem.measures.formulas
        return [name for name in names if name not in self._best or self._best[name].count < count]

    def _allow(self, share: float) -> None:
        self._budget.limit = self._budget.spent + share * self._limit

    def _succeeds(self, way: Callable[[], None]) -> bool:
        """The failure of one way is only noted, since another may succeed. But none helps a measure without a value."""
        try:
            way()
        except NoAnswerError:
            raise
        except UnsolvableError as failure:
            self._failures.append(failure)
            return False
        return True

    def _tries(self, keeps_decays: bool = False) -> Iterator[int]:
        """Wider and wider series, for as long as one may help."""
        width = self._terms + 1
        useful = width
        while self._lacking(self._terms + 1) and width <= self._terms + self._most_cancelled():
            # Where there are terms and no more come, the series may have ended. A large graph ends the search sooner.
            if not self._lacking(1) and width > useful + (2 if self._is_costly() else useful + 4):
                return
            before = self._progress()
            rests = self._rests()
            is_solved = self._succeeds(partial(self._try, width, keeps_decays))
            if not (is_solved or isinstance(self._failures[-1], NoWayBackError)):
                return
            useful = width if self._progress() > before else useful
            if is_solved and self._is_costly() and useful < width and rests == self._rests() != []:
                self._failures.append(OutOfReachError("a heavy tail puts other than whole powers into the series"))
                return
            yield width
            # One more order multiplies the likely markings, unless the graph is a mere chain.
            width = width + 1 if self._solver.likely_markings > 4 * width else self._wider(width)

    def _most_cancelled(self) -> int:
        """Where terms beyond all orders have been dropped, a missing term is most likely one of them."""
        return _MOST_BESIDE_DECAYS if self._has_decays else _MOST_CANCELLED

    def _is_costly(self) -> bool:
        return self._solver.likely_markings > _MANY_MARKINGS

    def _wider(self, width: int) -> int:
        return width + max(1, (width - self._terms) // 2)

    def _progress(self) -> float:
        return sum(min(found.count, self._terms + 1) for found in self._best.values())

    def _rests(self) -> list[Order]:
        """Of the measures that lack terms; none unless each has a series."""
        found = [self._best.get(name) for name in self._lacking(self._terms + 1)]
        return [cast(Series, x.value).rest for x in found if x] if all(found) else []

    def _try(self, width: int, keeps_decays: bool) -> None:
        is_for_rest = not self._lacking(self._terms)
        share = _SHARE_FOR_REST if is_for_rest else 1
        self._allow(share)
        solver = self._solver
        scope = self._scope.branch()
        ring = Expansion(self.derivation.field, width, scope.limit, scope, keeps_decays)
        attempt = Try(ring, scope, share * self._limit, _MOST_FOR_REST if is_for_rest else self._most_markings)
        for name, value in solver.measures(self._lacking(self._terms + 1), attempt).items():
            self._offer(name, value, scope.conditions)
        self._has_decays |= ring.has_dropped_decays

    def _from_closed_form(self, name: str) -> None:
        if any(isinstance(failure, OutOfReachError) for failure in self._failures):
            return
        share = 1 if name in self._lacking(1) else _SHARE_FOR_REST
        problem = in_limit(self._problem, self._points, {name: self._problem.selection[name]})
        try:
            form = closed_forms(Derivation(problem, share * self._limit), is_short=False)[name]
        except LimitError:  # that is no news, and its advice would be to ask for a series
            return
        with located("measures", name):
            refuse_moving_moments(problem, self._points, form)
        self._scope.landmarks |= problem.scope.landmarks
        self._scope.taken_as_smooth |= problem.scope.taken_as_smooth
        self._allow(share)
        width = self._terms + 1
        while name in self._lacking(self._terms + 1) and width <= self._terms + _MOST_CANCELLED:
            scope = cast(LimitScope, problem.scope).branch()
            ring = Expansion(self.derivation.field, width, scope.limit, scope)
            with suppress(TooFewTermsError), located("measures", name):
                value = form if form in (sp.oo, -sp.oo) else ring(form)
                # The poles of a closed form are not those of its terms.
                self._offer(name, value, [x for x in scope.conditions if not isinstance(x, sp.Ne)])
            width = self._wider(width)

    def _offer(self, name: str, value: Value, conditions: list[sp.Basic]) -> None:
        """Keep it if it says more."""
        found = Expanded(value.cleaned() if isinstance(value, Series) else value, conditions)
        if name not in self._best or found.reach >= self._best[name].reach:
            self._best[name] = found

    def _refusal(self, name: str) -> UnsolvableError:
        subject = f"the leading term of '{name}'"
        if name in self._best:
            subject += f", which is {plain_rest(self._scope.limit.rest(cast(Series, self._best[name].value).rest))},"
        for failure in sorted(self._failures, key=lambda failure: not isinstance(failure, NoWayBackError)):
            if isinstance(failure, OutOfReachError | NoWayBackError):
                return LimitError(
                    f"{subject} needs more markings than can be solved: {failure.cause}. "
                    "Use a smaller net, or `steady` for numbers"
                )
        # The closed form knows more of why there is no series, unless it only ran out of work.
        for failure in reversed(self._failures):
            if not isinstance(failure, LimitError):
                return failure
        if self._failures:
            return LimitError(
                f"{subject} would outgrow the budget of {self._limit:.0e} term products. "
                "Give more parameters a value with --set, or raise --budget"
            )
        return LimitError(
            f"{subject} was not found within {self._most_cancelled()} orders, and there is no closed form; use `steady`"
        )
