"""The Laplace transforms of transient measures, in exact arithmetic: V(s) = (I − K(s))⁻¹ E(s)/s."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.shifts import NoClosedFormError
from symspn.model.columns import Column
from symspn.model.law import Law
from symspn.model.race import Race
from symspn.statespace.periods import Periods
from symspn.statespace.rewards import Reward
from symspn.symbolic import elimination, solve
from symspn.symbolic.chain import FiringTime
from symspn.symbolic.exact import exactly
from symspn.symbolic.prs import prs
from symspn.symbolic.rows import chain_of, kernel_rows

_LOST = -2  # the state that the discount leads to; no marking has this number


def of_rewards(
    periods: Periods, field: Field, s: sp.Symbol, rewards: Mapping[Hashable, Reward]
) -> dict[Hashable, Ratio]:
    """The transform of each reward's rate. The discount s is one more way out of each state, and a transform is what
    is earned until then.
    """
    visits = solve.visits(periods, field, rewards, s=s)
    for visit in visits.values():
        if time := visit.gains.pop(elimination.TIME, None):
            visit.moves[_LOST] = field(s) * time
    return dict.fromkeys(rewards, field.zero) | exactly(elimination.discounted, visits, field)


def of_total_cdf(periods: Periods, field: Field, s: sp.Symbol, reward: Column, bound: sp.Expr) -> Ratio:
    """The transform in time of P(the integral of the reward ≤ bound).

    That is the probability that a prs clock with the delay `bound`, run at the speed of the reward, has not fired.
    """
    graph = periods.graph
    rows = kernel_rows(periods, field, s)
    scope = graph.semantics.scope
    scope.require(bound, "the bound of TotalCdf must be finite and not negative", strict=False)
    earning = [m for m in range(len(graph)) if scope.is_active(reward[m], "the reward of a transformed TotalCdf")]
    if any(set(period.markings.tolist()) & set(earning) for period in periods.dominated):
        raise NoClosedFormError(
            "its transform is known only if no general clock has a memory while the reward grows; "
            "use `transient` for numbers"
        )
    chain = chain_of(rows, field, {marking: field(reward[marking]) for marking in earning})
    stay = prs(chain, FiringTime(field, Race({(0,): Law(((bound, sp.S.One),))}), lambda _: None))({0: field.one}).stay
    return field.sum(
        visits * time
        for state, visits in stay.items()
        for m, time in rows[state].stay.items()
        if not graph.vanishing[m]
    )
