"""Preemptive resume: the clock keeps its age in the disabling states D, and runs in the enabling states E.

Seen in the clock's own time, an excursion into D is one jump, so the period is that of prd with

    β = A_E + A_ED (−A_D)⁻¹ A_DE        stay_D = stay_E A_ED (−A_D)⁻¹

Vanishing markings and a speed of 0 pause a clock of any policy in the same way.

Source: Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques", 1997.
"""

from __future__ import annotations

from collections.abc import Callable

from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product, restricted
from symspn.symbolic.chain import Chain, FiringTime, PeriodMeans, PeriodSolver
from symspn.symbolic.prd import prd


class Excursions:
    """The chain β on the enabling states, and what it leaves out.

    `pause` multiplies a vector by (−A_D)⁻¹, `resume` is A_DE, and `away` is A_ED (−A_D)⁻¹.
    """

    def __init__(self, chain: Chain) -> None:
        enabling = chain.speed
        disabling = {state: rate for state, rate in chain.outflow.items() if state not in enabling}
        self.pause = Sojourns(chain.field, chain.rates, disabling)
        self.resume = restricted(chain.rates, disabling, enabling)
        self.away: Matrix = {state: self.pause(chain.rates[state]) for state in enabling}
        rates = restricted(chain.rates, enabling, enabling)
        for state in enabling:
            add_to(rates[state], product(self.away[state], self.resume), chain.field.one)
        outflow = {state: chain.outflow[state] - rates[state].pop(state, chain.field.zero) for state in enabling}
        self.beta = Chain(chain.field, rates, outflow, enabling)


def prs(chain: Chain, firing: FiringTime) -> PeriodSolver:
    return with_excursions(chain, lambda beta: prd(beta, firing))


def with_excursions(chain: Chain, solver: Callable[[Chain], PeriodSolver]) -> PeriodSolver:
    """The period, from a solver for the chain β."""
    excursions = Excursions(chain)
    one = chain.field.one
    while_running = solver(excursions.beta)

    def means(entry: Vector) -> PeriodMeans:
        stay = excursions.pause(entry)
        start = {state: probability for state, probability in entry.items() if state in chain.speed}
        add_to(start, product(stay, excursions.resume), one)
        running = while_running(start)
        add_to(stay, running.stay, one)
        add_to(stay, product(running.stay, excursions.away), one)
        return PeriodMeans(stay, running.due)

    return means
