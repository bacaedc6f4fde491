"""From kernel rows to the primitives of measures: as ratios for a formula, or as balls for numbers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import TypeVar

import numpy as np
import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.graphs import components
from symspn.calculus.integrate import X
from symspn.errors import LimitError, NoAnswerError, UnsolvableError
from symspn.model.law import Law
from symspn.statespace.periods import Periods
from symspn.statespace.rewards import Reward
from symspn.statespace.tree.limits import EndlessPeriodError
from symspn.symbolic.elimination import TIME, Visit
from symspn.symbolic.rows import Row, kernel_rows

Result = TypeVar("Result")

MOST_SYMBOLIC_MARKINGS = 2000  # a limit on work
# Empirical: the sizes up to which exact arithmetic is quick.
_CHEAP_CTMC = 200
_CHEAP_WITH_CLOCKS = 60
_CHEAP_CLASS = 5
_CHEAP_STAGES = 30
_FEW_INDETERMINATES = 4  # as in an M/D/1 queue, with λ, d, e^(−λd) and the variable of the resolvent


def visits(
    periods: Periods, field: Field, rewards: Mapping[Hashable, Reward], by_marking: bool = False, s: sp.Expr = sp.S.Zero
) -> dict[int, Visit]:
    """The embedded chain with its rewards. `by_marking` adds the time in each marking, keyed by its number."""

    def by_rows() -> dict[int, Visit]:
        with field.budget.on_kernels(may_extend=lambda: len(field.generators) <= _FEW_INDETERMINATES):
            return visits_of(kernel_rows(periods, field, s), periods, field, rewards, by_marking)

    def by_classes() -> dict[int, Visit]:
        from symspn.symbolic.overlap import overlap_visits  # a small job starts sooner without it

        return overlap_visits(periods.graph, field, rewards, by_marking, s)

    return or_by_classes(periods, field, by_rows, by_classes)


def visits_of(
    rows: Mapping[int, Row], periods: Periods, field: Field, rewards: Mapping[Hashable, Reward], by_marking: bool
) -> dict[int, Visit]:
    vanishing = periods.graph.vanishing
    positions = {key: {edge: k for k, edge in enumerate(reward.edges.tolist())} for key, reward in rewards.items()}

    def visit(row: Row) -> Visit:
        tangible = {marking: time for marking, time in row.stay.items() if not vanishing[marking]}
        gains: dict[Hashable, object] = {TIME: field.sum(tangible.values())}
        for key, reward in rewards.items():
            earned = field.sum(time * field(reward.rate[marking]) for marking, time in row.stay.items())
            firings = ((positions[key][edge], count) for edge, count in row.fired.items() if edge in positions[key])
            gains[key] = earned + field.sum(count * field(reward.impulse[k]) for k, count in firings)
        if by_marking:
            gains.update(tangible.items())
        return Visit(row.moves, {key: gain for key, gain in gains.items() if gain})

    return {state: visit(row) for state, row in rows.items()}


def or_by_classes(
    periods: Periods, field: Field, by_rows: Callable[[], Result], by_classes: Callable[[], Result]
) -> Result:
    """State classes take the clocks that overlap, and in a formula the nested ones that have no closed form."""
    if periods.overlap is not None:
        try:
            return by_classes()
        except EndlessPeriodError:
            raise EndlessPeriodError(has_cut=False, cause=periods.overlap_cause) from None
    try:
        return by_rows()
    except (NoAnswerError, LimitError):
        raise
    except UnsolvableError:
        if field.budget.is_for_formula:
            with suppress(UnsolvableError):
                return by_classes()
        raise


def targets(periods: Periods) -> set[int]:
    """The markings in which a first passage ends."""
    return set(np.flatnonzero(periods.graph.stopped).tolist())


def is_cheap(periods: Periods) -> bool:
    """Whether the net is small, and so is each communicating class of enabling states, whose eigenvalues are needed."""
    graph = periods.graph
    if len(graph) > (_CHEAP_WITH_CLOCKS if periods.has_clocks else _CHEAP_CTMC):
        return False
    for period in periods.every_period():
        label = components(len(graph), graph.source[period.inner], graph.target[period.inner])
        if np.bincount(label[graph.source[period.firings]]).max() > _CHEAP_CLASS * len(period.dominant):
            return False
        nested = () if period.nested is None else period.nested.dominated
        if any(_stages(graph.semantics.laws[t]) > _CHEAP_STAGES for inner in nested for t in inner.dominant):
            return False
    return True


def _stages(law: Law) -> int:
    """Of an Erlang law, or the like. Where it renews itself in a period, each is a pole."""
    powers = (x for piece in law.pieces if piece.density is not None for x in piece.density.atoms(sp.Pow))
    return max((int(x.exp) + 1 for x in powers if x.base == X and x.exp.is_Integer), default=1)
