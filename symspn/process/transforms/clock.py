"""The means over a dominant clock's delay W that the policies call for, as matrices on the enabling states.

    due = E[e^(βW)] for each outcome        elapsed = E[∫₀ᵂ e^(βx) dx] = (I − Σ due)(−β)⁻¹

`due` is where the chain is when the clock fires, and `elapsed` the age that it spends in each state until then,
both discounted. They are the Ω and Ψ of Ciardo, German and Lindemann, "A Characterization of the Stochastic Process
Underlying a Stochastic Petri Net" (1994).

To split off its delays, a density on (a, b) is taken as its formula from a onwards, less the same formula from b
onwards. Each of the two is smooth after its own edge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from symspn.allowance import afford
from symspn.numeric.inversion.series import NOW, Array, Delayed, NotSplitError, inverse
from symspn.numeric.legendre import ORDER, RoughFunctionError, Table
from symspn.process.delay import Delay, next_power_of_two
from symspn.process.transforms.age_chain import AgeChain

_SAMPLE_ENTRIES = 2**16  # a limit on memory, for one batch of samples
_SMALL_DISCOUNT = 0.02  # below it, I − due would lose about two digits or more


def means(delay: Delay, chain: AgeChain) -> tuple[list[Delayed], Delayed]:
    """`due` and `elapsed` under prd and prs."""
    by_integral = _identity_cancels(delay, chain)
    due = [chain.identity * 0 for _ in delay.outcomes]
    elapsed = chain.identity * 0
    for instant, probabilities in _impulses(delay, chain):
        reached = chain.exponential(instant)
        for k in np.flatnonzero(probabilities):
            due[k] += reached * probabilities[k]
    tables = list(_tables(delay, chain, with_survival=by_integral))
    wanted = [table if by_integral else table.without_last() for *_, table in tables]  # the last is the survival
    for (edge, sign, _), integrals in zip(tables, chain.integrals(wanted), strict=True):
        integrals = (integrals @ chain.exponential(edge) if edge else integrals) * sign
        due = [total + _part(integrals, k) for k, total in enumerate(due)]
        if by_integral:
            elapsed += _part(integrals, -1)
    return due, elapsed if by_integral else (chain.identity - sum(due[1:], due[0])) @ chain.resolvent


def repeated_means(delay: Delay, chain: AgeChain, again: Delayed, ending: Delayed) -> tuple[list[Delayed], Delayed]:
    """`due` and `elapsed` under pri, summed over the attempts at one sample. With L(w) = ∫₀ʷ e^(βx) dx,

        due = E[(I − L(W) · again)⁻¹ e^(βW)]        elapsed = E[(I − L(W) · again)⁻¹ L(W)]

    For a unit of age in each state, `again` has the rates into the start of the next attempt, and the column
    `ending` the rate at which the period ends or is discounted.
    """
    due = elapsed = chain.identity * 0
    left = 1.0
    for reached, aged, probabilities in _samples(delay, chain):
        attempts = inverse(aged @ again, aged @ ending + reached.map(lambda term: term.sum(axis=-1, keepdims=True)))
        due += _mean(attempts @ reached, probabilities)
        elapsed += _mean(attempts @ aged, probabilities)
        left -= probabilities.sum()
    if abs(left) > 1e-14 and chain.lags[0]:  # samples too long to end in time
        elapsed += inverse(chain.resolvent @ again, chain.resolvent @ ending) @ chain.resolvent * left
    return [due], elapsed


def _part(gathered: Delayed, index: int) -> Delayed:
    """The integral of one of a table's functions."""
    return gathered.map(lambda term: term[index] if term.ndim > 3 else term)


def _mean(sampled: Delayed, weights: Array) -> Delayed:
    """Over the samples, which lie along the first of four axes."""
    return sampled.map(lambda term: np.tensordot(weights, term, 1) if term.ndim > 3 else term * weights.sum())


def _splits(delay: Delay, chain: AgeChain) -> bool:
    """Whether an edge of the delay is split off."""
    radius = chain.domain.radius
    slowest = chain.lags[-1]
    if radius is None or not slowest:
        return False
    narrow = len(delay.stretches) == 1 and any(width * slowest < radius for width in delay.widths)
    return bool(delay.edges) and not (narrow and not delay.impulses)


def _identity_cancels(delay: Delay, chain: AgeChain) -> bool:
    """Whether I − due loses its digits, as the discount over a delay is small. `elapsed` is then integrated."""
    small = float(np.abs(chain.domain.s).min()) * float(chain.lags[0]) * delay.median < _SMALL_DISCOUNT
    return small and not _splits(delay, chain)


def _last_age(chain: AgeChain) -> float | Fraction:
    """The greatest age that matters. It is exact at the horizon, where a delay may lie."""
    domain = chain.domain
    if not chain.lags[0]:
        return math.inf
    return (domain.reach if domain.radius is None else domain.horizon) / chain.lags[0]


def _impulses(delay: Delay, chain: AgeChain) -> list[tuple[Fraction, Array]]:
    last = _last_age(chain)
    return [(instant, probabilities) for instant, probabilities in delay.impulses if instant <= last]


def _tables(delay: Delay, chain: AgeChain, with_survival: bool) -> Iterator[tuple[Fraction, int, Table]]:
    """The densities as a sum of (edge, sign, table from that edge on). `with_survival` adds stretches with none."""
    domain = chain.domain
    last = _last_age(chain)
    needed = domain.reach / chain.lags[0] if chain.lags[0] else math.inf
    for stretch in delay.stretches:
        if stretch.low > last or not (with_survival or stretch.has_density):
            continue
        low = stretch.low
        high = stretch.high
        if high is None or domain.radius is None or with_survival or (high - low) * chain.lags[-1] < domain.radius:
            yield low, 1, stretch.tabulators[0](stretch.extent(needed))
            continue
        if needed == math.inf:
            raise NotSplitError
        for edge, sign, tabulator in zip((low, high), (1, -1), stretch.tabulators, strict=True):
            try:
                if edge <= last:
                    yield edge, sign, tabulator(next_power_of_two(needed))
            except RoughFunctionError:  # the formula does not go on past its edge
                raise NotSplitError from None


def _samples(delay: Delay, chain: AgeChain) -> Iterator[tuple[Delayed, Delayed, Array]]:
    """e^(βw), its integral and the probabilities, for some samples w at a time."""
    by_integral = _identity_cancels(delay, chain)
    points = chain.domain.s
    batch = ORDER * max(1, _SAMPLE_ENTRIES // (ORDER * len(points) * len(chain.lag) ** 2))  # whole panels
    # The panels of the quadrature grow with the age, but hold at most two waves. The factors are empirical.
    finest = 4 / (chain.beta.norm() or 1e-300)
    wave = 12 / (float(np.abs(points).max()) * float(chain.lags[-1]) or 1e-300)
    grading = 1 / (3 + chain.domain.variant)
    rules = [(instant, np.zeros(1), probabilities) for instant, probabilities in _impulses(delay, chain)]
    for edge, sign, table in _tables(delay, chain, with_survival=False):
        ages, weights = table.rule(finest, lambda x: min(wave, max(3 * finest, grading * x)))
        rules.append((edge, ages, sign * weights[:, 0]))
    for edge, ages, probabilities in rules:
        for k in range(0, len(ages), batch):
            afford()
            if by_integral:
                reached, aged = chain.with_integrals(float(edge) + ages[k : k + batch])
            else:
                reached = chain.exponentials(ages[k : k + batch])
                reached = reached @ chain.exponential(edge) if edge != NOW else reached
                aged = (chain.identity - reached) @ chain.resolvent
            yield reached, aged, probabilities[k : k + batch]
