"""The search for the first terms of each measure, and for the order of the rest.

How many terms cancel is not known beforehand, so the series are widened until each measure has one term more than was
asked for; that one is the order of its rest. A series that ends, or whose next term lies beyond all orders, never shows
one, so the closed form is tried too. Failing both, the rest that was tracked stands, which is then only a bound.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import sympy as sp

from symspn.analysis.derivation import Derivation
from symspn.analysis.series.chains import Found, LikelyChain, NoWayBackError, WholeChain
from symspn.analysis.series.limits import LimitScope, in_limit
from symspn.calculus.expansion import Expansion
from symspn.calculus.series import EXACT, NoSeriesError, Series, TooFewTermsError
from symspn.errors import LimitError, NoAnswerError, UnsolvableError, located
from symspn.methods.measures import defined
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.printing import text
from symspn.statespace.graph import TooManyMarkingsError

# Empirical, all in markings: up to here the elimination is quicker than a proof that markings may be left out;
_SMALL_NET = 100
# it is affordable, if the graph is thin;
_MOST_WHOLE = 5000
# the likely markings take about half a minute; and a few seconds, which is all that the order of a rest is worth.
_MOST_LIKELY = 200_000
_MOST_FOR_REST = 6000
# Limits on work: the tries before the closed form has its turn, the share of the budget that a rest is worth,
# and the terms that may cancel.
_FIRST_TRIES = 3
_SHARE_FOR_REST = 0.1
_MOST_CANCELLED = 64


@dataclass(frozen=True)
class Expanded:
    """A measure's series, or its infinite value; with the conditions that it rests on."""

    value: Series | sp.Expr
    conditions: list[sp.Basic]

    @property
    def count(self) -> float:
        """Of its known terms. All are known of a series that ends."""
        value = self.value
        return len(value.terms) if isinstance(value, Series) and value.rest != EXACT else EXACT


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
        self._best: dict[str, Expanded] = {}
        self._failures: list[UnsolvableError] = []
        self._chains: dict[Expression | None, WholeChain | LikelyChain] = {}
        self._unlikely: dict[Expression | None, UnsolvableError] = {}

    def run(self) -> dict[str, Expanded]:
        tries = self._tries()
        for _ in range(_FIRST_TRIES):
            next(tries, None)
        for name in self._lacking(self._terms + 1):
            with self._noting():
                self._from_closed_form(name)
        for _ in tries:
            pass
        for name in self._lacking(1):
            raise self._refusal(name)
        self._allow(1)
        return {name: self._best[name] for name in self._problem.measures.formulas}

    def _lacking(self, count: int) -> list[str]:
        """The measures with fewer terms."""
        names = self._problem.measures.formulas
        return [name for name in names if name not in self._best or self._best[name].count < count]

    def _allow(self, share: float) -> None:
        self._budget.limit = self._budget.spent + share * self._limit

    def _noting(self) -> _Noting:
        return _Noting(self._failures)

    def _tries(self) -> Iterator[None]:
        """Wider and wider series, for as long as one may help."""
        width = self._terms + 1
        useful = width
        while (names := self._lacking(self._terms + 1)) and width <= self._terms + _MOST_CANCELLED:
            if not self._lacking(1) and width > 2 * useful + 4:
                return
            is_for_rest = not self._lacking(self._terms)
            self._allow(_SHARE_FOR_REST if is_for_rest else 1)
            before = sum(min(found.count, self._terms + 1) for found in self._best.values())
            with self._noting() as noted, suppress(TooFewTermsError, NoWayBackError):
                self._try(names, width, _MOST_FOR_REST if is_for_rest else _MOST_LIKELY)
            if noted.has_failed:
                return
            if sum(min(found.count, self._terms + 1) for found in self._best.values()) > before:
                useful = width
            yield
            is_growing = any(isinstance(x, LikelyChain) and x.markings > 2 * width for x in self._chains.values())
            width += 1 if is_growing else max(1, (width - self._terms) // 2)

    def _try(self, names: list[str], width: int, limit: int) -> None:
        problem = self._problem
        if problem.levels is not None:
            raise NoSeriesError("a fluid net has a series only from its closed form")
        formulas = {name: problem.measures.formulas[name] for name in names}
        used = {p: x for p, x in problem.measures.unknowns.items() if sp.Tuple(*formulas.values()).has(x)}
        passages = list(dict.fromkeys(map(problem.passage_of, used)))
        scope = self._scope.branch()
        ring = Expansion(self.derivation.field, width, scope.limit, scope, keeps_decays=False)
        found: Found = {}
        for passage in passages:
            with suppress(TooFewTermsError):
                found |= self._solved(passage, ring, scope, limit)
        known = {unknown: found[primitive] for primitive, unknown in used.items() if primitive in found}
        for name, formula in formulas.items():
            if not formula.has(*set(used.values()) - set(known)):
                with suppress(TooFewTermsError):
                    self._offer(name, _combined(name, formula, known, ring), scope)

    def _solved(self, passage: Expression | None, ring: Expansion, scope: LimitScope, limit: int) -> Found:
        """From the likely markings if the net is large; where they do not serve, from all; and last on an assumption."""
        if passage not in self._chains:
            self._chains[passage] = self._first_chain(passage)
        chain = self._chains[passage]
        try:
            return chain.solve(ring, scope, limit)
        except (NoSeriesError, TooManyMarkingsError) as failure:
            if isinstance(chain, WholeChain):
                raise
            if (whole := self._whole(passage, failure)) is not None:
                self._chains[passage] = whole
                return whole.solve(ring, scope, limit)
            if chain.may_assume or isinstance(failure, NoWayBackError | TooManyMarkingsError):
                raise
            chain.may_assume = True
            return chain.solve(ring, scope, limit)

    def _first_chain(self, passage: Expression | None) -> WholeChain | LikelyChain:
        with suppress(TooManyMarkingsError):
            return WholeChain(self._problem, passage, _SMALL_NET)
        try:
            return LikelyChain(self._problem, passage, self.derivation.field)
        except NoSeriesError as failure:
            if (whole := self._whole(passage, failure)) is None:
                raise
            return whole

    def _whole(self, passage: Expression | None, reason: UnsolvableError) -> WholeChain | None:
        """None if the net is too large. The reason for wanting it is then kept, for the refusal."""
        if passage not in self._unlikely:
            with suppress(TooManyMarkingsError):
                return WholeChain(self._problem, passage, _MOST_WHOLE)
        if not isinstance(self._unlikely.get(passage), NoWayBackError):
            self._unlikely[passage] = reason
        return None

    def _from_closed_form(self, name: str) -> None:
        if self._unlikely and self._failures:
            return
        share = 1 if name in self._lacking(1) else _SHARE_FOR_REST
        problem = in_limit(self._problem, self._points, {name: self._problem.selection[name]})
        form = Derivation(problem, share * self._limit).measures()[name]
        self._scope.landmarks |= problem.scope.landmarks
        self._scope.taken_as_smooth |= problem.scope.taken_as_smooth
        self._allow(share)
        width = self._terms + 1
        while name in self._lacking(self._terms + 1) and width <= self._terms + _MOST_CANCELLED:
            scope = cast(LimitScope, problem.scope).branch()
            ring = Expansion(self.derivation.field, width, scope.limit, scope)
            with suppress(TooFewTermsError), located("measures", name):
                self._offer(name, form if form in (sp.oo, -sp.oo) else ring(form), scope, has_poles=True)
            width += max(1, (width - self._terms) // 2)

    def _offer(self, name: str, value: Series | sp.Expr, scope: LimitScope, has_poles: bool = False) -> None:
        """Keep it if it says more. The poles of a closed form are not those of its terms."""
        conditions = [x for x in scope.conditions if not (has_poles and isinstance(x, sp.Ne))]
        found = Expanded(value.cleaned() if isinstance(value, Series) else value, conditions)
        best = self._best.get(name)
        if best is None or found.count > best.count or found.count == 0 == best.count:
            self._best[name] = found

    def _refusal(self, name: str) -> UnsolvableError:
        known = ""
        if name in self._best:
            known = f"'{name}' is {text.plain(self._scope.limit.rest(cast(Series, self._best[name].value).rest))}, but "
        for reason in self._unlikely.values():
            return LimitError(
                f"{known}the net is too large for the leading term of '{name}': {reason.cause}. Use `steady` or a smaller net"
            )
        # The closed form knows more of why there is no series, unless it only ran out of work.
        for failure in reversed(self._failures):
            if not isinstance(failure, LimitError):
                return failure
        if self._failures:
            return LimitError(
                f"{known}the leading term of '{name}' would outgrow the budget of {self._limit:.0e} term products. "
                "Give more parameters a value with --set, or raise --budget"
            )
        return LimitError(f"{known}no leading term of '{name}' was found among {_MOST_CANCELLED}; use the closed form")


class _Noting:
    """A context that keeps the failure of one way, since another may succeed. A measure without a value has none."""

    def __init__(self, failures: list[UnsolvableError]) -> None:
        self._failures = failures
        self.has_failed = False

    def __enter__(self) -> _Noting:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, UnsolvableError) and not isinstance(error, NoAnswerError):
            self._failures.append(error)
            self.has_failed = True
        return self.has_failed


def _combined(name: str, formula: sp.Expr, known: Mapping[sp.Dummy, Series | None], ring: Expansion) -> Series | sp.Expr:
    """The measure's own arithmetic, on the series of its primitives."""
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
