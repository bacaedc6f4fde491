"""Preemptive repeat different: the period ends when the dominant transition fires or is disabled.

With A the generator on the enabling states, less sI, and W the firing time,

    due = E[e^(WA)]        stay = E[∫₀ᵂ e^(xA) dx]

A clock speed divides each row of A, and the time in each state.
"""

from __future__ import annotations

from symspn.calculus.linear import Vector, product
from symspn.calculus.spectral import Analytic, Spectrum
from symspn.symbolic.chain import Chain, Clock, Passage, Policy


def prd(chain: Chain, clock: Clock) -> Policy:
    speed = chain.speed
    rates = {i: {j: rate / speed[i] for j, rate in chain.rates[i].items()} for i in speed}
    generator = Spectrum(chain.field, rates, {i: chain.outflow[i] / speed[i] for i in speed})

    def passage(entry: Vector) -> Passage:
        def applied(function: Analytic) -> Vector:
            return product(entry, {start: generator.row(start, function) for start in entry})

        due = {outcome: applied(function) for outcome, function in clock.due.items()}
        return Passage({i: age / speed[i] for i, age in applied(clock.elapsed).items()}, due)

    return passage
