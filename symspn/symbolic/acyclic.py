"""The mean time to a target in a Markov chain without cycles, such as that of units which are not repaired.

If state i is left at the rate Λᵢ, for j with the probability pᵢⱼ, the survival function from it is a sum of
exponentials, Σₖ cᵢₖ e^(−Λₖt), with

    cᵢₖ = Λᵢ/(Λᵢ − Λₖ) · Σⱼ pᵢⱼ cⱼₖ        cᵢᵢ = 1 − Σₖ cᵢₖ

So the mean is Σₖ c₀ₖ/Λₖ. For independent units the c are whole numbers, as in 1/a + 1/b − 1/(a + b), while the
single fraction has thousands of terms for four units.

Source: Marie, Reibman and Trivedi, "Transient Analysis of Acyclic Markov Chains", 1987.
"""

from __future__ import annotations

from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter

from symspn.calculus.field import Field, Ratio
from symspn.calculus.linear import add_to
from symspn.symbolic.elimination import TIME, Visit

# Limits on work.
_MOST_WORK = 3e7  # in products of terms
_LONGEST_COEFFICIENT = 12  # terms

# The coefficient of each exponential, by the text of its rate.
Exponentials = dict[str, Ratio]
# The numerators and denominators of a sum.
Fractions = list[tuple[Ratio, Ratio]]


def partial_fractions(visits: dict[int, Visit], targets: Collection[int], field: Field) -> Fractions:
    """The pairs (c, Λ) of the mean time from state 0, with no two Λ in a fixed ratio.

    There are none if the chain has a cycle or may miss the targets, or if a c is long or divides by what may be 0.
    """
    ahead = {state: visit.moves.keys() - {state} for state, visit in visits.items() if state not in targets}
    try:
        order = [state for state in TopologicalSorter(ahead).static_order() if state in ahead]
    except CycleError:
        return []
    rates: dict[str, Ratio] = {}
    survivals: dict[int, Exponentials] = {state: {} for state in targets}
    with field.budget.trial(_MOST_WORK):
        for state in order:
            survival = _survival(visits[state], ahead[state], survivals, rates, field)
            if survival is None or not all(map(_is_plain, survival.values())):
                return []
            survivals[state] = survival
        return _collected([(coefficient, rates[key]) for key, coefficient in survivals[0].items()], field)
    return []


def _survival(
    visit: Visit, ahead: Collection[int], survivals: dict[int, Exponentials], rates: dict[str, Ratio], field: Field
) -> Exponentials | None:
    """None if the state is never left, or if its rate comes again on the way. That rate joins the `rates`."""
    if not (total := field.sum(visit.moves[after] for after in ahead)):
        return None
    mixture: Exponentials = {}
    for after in sorted(ahead):
        add_to(mixture, survivals[after], visit.moves[after])
    mixture = {key: coefficient / total for key, coefficient in mixture.items() if coefficient}
    if TIME not in visit.gains:
        return mixture
    rate = total / visit.gains[TIME]
    if (own := _key(rate)) in mixture:
        return None
    rates[own] = rate
    survival = {key: coefficient * rate / (rate - rates[key]) for key, coefficient in mixture.items()}
    if rest := field.one - field.sum(survival.values()):
        survival[own] = rest
    return survival


def _is_plain(coefficient: Ratio) -> bool:
    field = coefficient.field
    top, bottom = coefficient.parts
    is_positive = len(bottom) == 1 and all(field.generators[k].is_positive for k in field.quantities(bottom))
    return is_positive and len(top) <= _LONGEST_COEFFICIENT


def _collected(fractions: Fractions, field: Field) -> Fractions:
    """With what the terms of a rate share, or its number, moved into its coefficient."""
    sums: Exponentials = {}
    rates: dict[str, Ratio] = {}
    for coefficient, rate in fractions:
        top, _ = rate.parts
        primitive = field.polynomial(top / (top.term_content() if len(top) > 1 else top.leading_coefficient()))
        rates[_key(primitive)] = primitive
        add_to(sums, {_key(primitive): coefficient}, primitive / rate)
    return [(coefficient, rates[key]) for key, coefficient in sums.items() if coefficient]


def _key(rate: Ratio) -> str:
    return str(rate.parts)
