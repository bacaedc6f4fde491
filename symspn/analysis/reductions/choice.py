"""The choice of a reduction. Each is a function that gives a `Reduction`, or None where it does not apply."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.counters import by_counters
from symspn.analysis.reductions.insensitivity import by_means
from symspn.analysis.reductions.phases import by_phases
from symspn.analysis.reductions.split import split_of
from symspn.errors import SymspnError
from symspn.methods.problem import Problem
from symspn.model.measures import CERTAINTY
from symspn.statespace.graph import TooManyMarkingsError
from symspn.symbolic.solve import MOST_SYMBOLIC_MARKINGS

# The reductions that put another net in the place of one that is not regenerative, the strongest first.
_REWRITINGS = (by_means, by_phases)


def reduction_of(problem: Problem, transient: bool, limit: int | None = MOST_SYMBOLIC_MARKINGS) -> Reduction | None:
    """The first that applies. It explores no more markings than the `limit`, which is that of a formula; or None."""
    return split_of(problem, transient) or rewriting_of(problem, transient, limit)


def rewriting_of(problem: Problem, transient: bool, limit: int | None = MOST_SYMBOLIC_MARKINGS) -> Reduction | None:
    """The first that applies to the net as a whole."""
    known = problem.reductions
    if not known.get(("rewriting", transient)) and ("tried", transient, limit) not in known:
        known["rewriting", transient] = next(filter(None, _rewritings(problem, transient, limit)), None)
        known["tried", transient, limit] = True
    return known["rewriting", transient]


def has_overlap(problem: Problem, limit: int | None) -> bool:
    """Whether the net is found not to be regenerative. An error of its own is met again where it is solved."""
    semantics = problem.semantics
    clocks = sum(1 if semantics.transitions[t].servers is None else 2 for t in semantics.general)
    try:
        return clocks > 1 and problem.levels is None and any(x.overlap for x in problem.every_periods(limit))
    except SymspnError as error:
        if limit is None and isinstance(error, TooManyMarkingsError):  # it would take long to meet again
            raise
        return False


def _rewritings(problem: Problem, transient: bool, limit: int | None) -> Iterator[Reduction | None]:
    """One that fails, as on a mean that is infinite, leaves the net as it is."""
    yield by_counters(problem, transient, limit)
    for rewriting in _REWRITINGS if has_overlap(problem, limit) else ():
        with suppress(SymspnError):
            yield rewriting(problem, transient, limit)


def parts_of(problem: Problem, transient: bool = False, limit: int | None = MOST_SYMBOLIC_MARKINGS) -> list[Problem]:
    """The problems that are left to solve."""
    reduction = reduction_of(problem, transient, limit)
    if reduction is None:
        return [problem]
    return [last for part in reduction.parts.values() for last in parts_of(part, transient, limit)]


def names_of(problem: Problem, transient: bool) -> tuple[str, ...]:
    """Of the reductions that have been found for a problem, and for its parts. It looks for no more."""
    reduction = problem.reductions.get(("split", transient)) or problem.reductions.get(("rewriting", transient))
    if reduction is None:
        return ()
    later = (name for part in reduction.parts.values() for name in names_of(part, transient))
    return tuple(dict.fromkeys([reduction.name, *later]))


def for_markings(problem: Problem, transient: bool) -> Problem:
    """The problem whose markings give a formula the probabilities of this one's."""
    reduction = rewriting_of(problem.asking(CERTAINTY), transient)
    return problem if reduction is None else for_markings(next(iter(reduction.parts.values())), transient)
