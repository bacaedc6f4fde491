"""The measures as series of one width: how the problem is reduced, and which way each chain is solved."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import sympy as sp

from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.choice import reduction_of
from symspn.analysis.series.chains import Found, LikelyChain, NoWayBackError, UnprovedError, WholeChain
from symspn.analysis.series.limits import LimitScope
from symspn.calculus.expansion import Expansion
from symspn.calculus.field import Field
from symspn.calculus.series import NoSeriesError, Series, TooFewTermsError
from symspn.errors import LimitError, NoAnswerError, UnsolvableError, located
from symspn.methods.measures import defined
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.statespace.graph import TooManyMarkingsError

# Empirical: a net of so few markings has the elimination first, with this share of the budget. Its coefficients swell
# where there are many symbols, but it finds a term of a high order at once.
_SMALL_NET = 100
_SHARE_FOR_SMALL = 0.02
_MOST_WHOLE = 5000  # a limit on work: the markings of an elimination, which is affordable only on a thin graph
_DEEPEST_FIRST = 16  # a limit on work: the depth to which a marking without a fast way back is looked for

# A series; or an infinite value.
Value: TypeAlias = Series | sp.Expr


class OutOfReachError(LimitError):
    """The whole graph is too large, and its likely part does not serve."""


@dataclass(frozen=True)
class Try:
    """One width. The `scope` takes its conditions. It may spend the `budget`, and explore so many likely `markings`."""

    ring: Expansion
    scope: LimitScope
    budget: float
    markings: int


class Solver:
    """For one problem. What does not depend on the width is kept from one try to the next."""

    def __init__(self, problem: Problem, field: Field) -> None:
        self._problem = problem
        self._field = field
        self._reduce(reduction_of(problem, transient=False, limit=_SMALL_NET))
        self._ways = {passage: _Ways(problem, passage, field) for passage in problem.stops}

    def _reduce(self, reduction: Reduction | None) -> None:
        self._split = reduction
        self._parts = {key: Solver(part, self._field) for key, part in (reduction.parts if reduction else {}).items()}

    @property
    def likely_markings(self) -> int:
        """The most that a chain has taken so far."""
        return max(
            [*(x.likely_markings for x in self._ways.values()), *(x.likely_markings for x in self._parts.values())]
        )

    def measures(self, names: Collection[str], attempt: Try) -> dict[str, Value]:
        """Without those for which the width is too small."""
        if self._split is None:
            try:
                return _combined(self._problem, names, self._primitives(names, attempt), attempt.ring)
            except (NoAnswerError, NoWayBackError):
                raise
            except UnsolvableError:
                # Only now is a larger net explored, since its likely markings alone might have done.
                self._reduce(reduction_of(self._problem, transient=False, limit=_MOST_WHOLE))
                if self._split is None:
                    raise
        split = self._split
        joint = [name for name in names if name not in split.whole]
        wanted = {group: [name for name in names if split.whole.get(name) == group] for group in split.parts}
        for leaf in split.circuit.leaves if joint else ():
            wanted[leaf.part].append(split.names[leaf])
        parts = {group: self._parts[group].measures(own, attempt) for group, own in wanted.items()}
        found = {name: parts[group][name] for name, group in split.whole.items() if name in parts[group]}
        if joint and all(split.names[leaf] in parts[leaf.part] for leaf in split.circuit.leaves):
            # An infinite mean time is a leaf that no step goes on from.
            steps = split.circuit.values(lambda leaf: parts[leaf.part][split.names[leaf]], attempt.ring)
            primitives: Found = {x: None if steps[k] is sp.oo else steps[k] for x, k in split.steps.items()}
            found |= _combined(split.rest, joint, primitives, attempt.ring)
        return {name: found[name] for name in names if name in found}

    def _primitives(self, names: Collection[str], attempt: Try) -> Found:
        problem = self._problem
        used = sp.Tuple(*(problem.measures.formulas[name] for name in names))
        found: Found = {}
        for passage in dict.fromkeys(
            problem.passage_of(x) for x, y in problem.measures.unknowns.items() if used.has(y)
        ):
            with suppress(TooFewTermsError):
                found |= self._ways[passage].solve(attempt)
        return found


class _Ways:
    """The ways to solve one chain, in the order in which they are tried. One that fails for good is dropped."""

    def __init__(self, problem: Problem, passage: Expression | None, field: Field) -> None:
        self._problem = problem
        self._whole = cache(partial(WholeChain, problem, passage))
        self._likely = cache(partial(LikelyChain, problem, passage, field))
        self._failures: dict[Callable[[Try], Found], UnsolvableError] = {}
        self.likely_markings = 0

    def solve(self, attempt: Try) -> Found:
        if self._problem.levels is not None:
            raise NoSeriesError("a fluid net has a series only from its closed form")
        for way in self._ways():
            attempt.ring.budget.limit = attempt.ring.budget.spent + attempt.budget
            try:
                return way(attempt)
            except NoAnswerError:
                raise
            except NoWayBackError as failure:
                if attempt.ring.width <= _DEEPEST_FIRST:  # a deeper graph may hold that marking
                    raise
                self._failures[way] = failure
            except UnsolvableError as failure:
                self._failures[way] = failure
        likely, whole = self._failures[self._by_likely], self._failures[self._by_whole]
        if isinstance(whole, TooManyMarkingsError):
            cause = self._failures.get(self._by_assumption, likely)
            raise OutOfReachError(cause.cause) if isinstance(cause, NoSeriesError | TooManyMarkingsError) else cause
        raise whole

    def _ways(self) -> Iterator[Callable[[Try], Found]]:
        yield from (way for way in (self._by_small, self._by_likely, self._by_whole) if way not in self._failures)
        if isinstance(self._failures[self._by_likely], UnprovedError) and self._by_assumption not in self._failures:
            yield self._by_assumption

    def _by_small(self, attempt: Try) -> Found:
        attempt.ring.budget.limit = attempt.ring.budget.spent + _SHARE_FOR_SMALL * attempt.budget
        return self._whole(_SMALL_NET).solve(attempt.ring, attempt.scope)

    def _by_whole(self, attempt: Try) -> Found:
        return self._whole(_MOST_WHOLE).solve(attempt.ring, attempt.scope)

    def _by_likely(self, attempt: Try, may_assume: bool = False) -> Found:
        chain = self._likely()
        try:
            return chain.solve(attempt.ring, attempt.scope, attempt.markings, may_assume)
        finally:
            self.likely_markings = chain.markings

    def _by_assumption(self, attempt: Try) -> Found:
        return self._by_likely(attempt, may_assume=True)


def _combined(problem: Problem, names: Collection[str], primitives: Found, ring: Expansion) -> dict[str, Value]:
    """The measures whose primitives are among these."""
    unknowns = problem.measures.unknowns
    known = {unknown: primitives[primitive] for primitive, unknown in unknowns.items() if primitive in primitives}
    found = {}
    for name in names:
        if not problem.measures.formulas[name].has(*set(unknowns.values()) - set(known)):
            with suppress(TooFewTermsError):
                found[name] = _substituted(name, problem.measures.formulas[name], known, ring)
    return found


def _substituted(name: str, formula: sp.Expr, known: Mapping[sp.Dummy, Series | None], ring: Expansion) -> Value:
    """A measure's own arithmetic, on the series of its primitives."""
    exact = {unknown: sp.oo if value is None else sp.S.Zero for unknown, value in known.items() if not value}
    formula = defined(name, formula.xreplace(exact))
    if formula in (sp.oo, -sp.oo):
        return formula
    with located("measures", name):
        if formula.has(sp.oo, -sp.oo):
            raise NoSeriesError("it holds a mean time that is infinite, so it has no series; ask for that alone")
        try:
            return ring.with_known({unknown: value for unknown, value in known.items() if value})(formula)
        except ZeroDivisionError:
            return defined(name, sp.nan)
