"""Preemptive repeat identical: in the disabling states D the clock loses its age and keeps its sample w.

Given w, each attempt is a period with the constant delay w, which spends L(w) in the enabling states. So

    attempts = [I − L(w) A_ED (−A_D)⁻¹ A_DE]⁻¹        due = attempts · e^(wA_E)
    stay = attempts · [L(w) | L(w) A_ED (−A_D)⁻¹]

and only then is the mean over w taken.

Source: Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques", 1997.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache

import sympy as sp

from symspn.calculus.factoring import Factoring
from symspn.calculus.field import Ratio
from symspn.calculus.integrate import X
from symspn.calculus.linear import Sojourns, Vector, add_to, product, restricted
from symspn.model.law import Law
from symspn.model.race import Outcome, Race
from symspn.symbolic.chain import Chain, FiringTime, PeriodMeans, PeriodSolver
from symspn.symbolic.prs import prs


def pri(chain: Chain, disabling: Collection[int], starts: Collection[int], race: Race) -> PeriodSolver:
    """The mean over the sample: a sum over the impulses of its law, and an integral over the density."""
    [(outcome, law)] = race.outcomes.items()
    field = chain.field
    factoring = Factoring(chain.field)
    continuous = Law(pieces=law.pieces)
    mass = field(sp.Add(*(piece.mass for piece in law.pieces)))

    @cache
    def mean(function: sp.Expr) -> Ratio:
        return field(continuous.expect(function))

    def averaged(value: Ratio) -> Ratio:
        return mean(factoring.factored(value)) if value.depends_on(X) else mass * value

    parts: list[tuple[PeriodSolver, Callable[[Ratio], Ratio]]] = [
        (_given(w, chain, disabling, starts, outcome), field(probability).__mul__) for w, probability in law.impulses
    ]
    if law.pieces:
        parts.append((_given(X, chain, disabling, starts, outcome), averaged))

    def means(entry: Vector) -> PeriodMeans:
        total = PeriodMeans({}, {outcome: {}})
        for solver, weigh in parts:
            given = solver(entry)
            for into, vector in [(total.stay, given.stay), (total.due[outcome], given.due[outcome])]:
                add_to(into, {state: weigh(value) for state, value in vector.items()}, field.one)
        return total

    return means


def _given(
    w: sp.Expr, chain: Chain, disabling: Collection[int], starts: Collection[int], outcome: Outcome
) -> PeriodSolver:
    """The period with the sample w."""
    constant = Race({outcome: Law(impulses=((w, sp.S.One),))})
    attempt = prs(chain.without(disabling), FiringTime(chain.field, constant, lambda _: None))
    return repeated(attempt, chain, disabling, starts, outcome)


def repeated(
    attempt: PeriodSolver, chain: Chain, disabling: Collection[int], starts: Collection[int], outcome: Outcome
) -> PeriodSolver:
    """Attempts until one succeeds, as a chain whose states are the starts of attempts and the disabling states."""
    field = chain.field
    waiting = {state: chain.outflow[state] for state in disabling}
    restarts = {after for state in waiting for after in chain.rates[state] if after not in waiting}
    attempts = {state: attempt({state: field.one}) for state in sorted({*starts, *restarts})}
    preempt = restricted(chain.rates, chain.without(disabling).outflow, waiting)
    moves = {state: product(tried.stay, preempt) for state, tried in attempts.items()}
    moves |= {state: chain.rates[state] for state in waiting}
    sojourns = Sojourns(field, moves, dict.fromkeys(attempts, field.one) | waiting)

    def means(entry: Vector) -> PeriodMeans:
        visits = sojourns(entry)
        tries = {state: count for state, count in visits.items() if state in attempts}
        stay = product(tries, {state: tried.stay for state, tried in attempts.items()})
        stay |= {state: time for state, time in visits.items() if state in waiting}
        due = product(tries, {state: tried.due[outcome] for state, tried in attempts.items()})
        return PeriodMeans(stay, {outcome: due})

    return means
