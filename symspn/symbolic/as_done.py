"""The elimination of the embedded chain, kept as it is done, with nothing multiplied out.

The steps are those of `elimination`. In a chain that is nearly a tree they nest, as in

    1 + λ/μ (1 + λ/(μ + θ) (1 + λ/(μ + 2θ) (…)))

which no search finds again in the expanded polynomial. In any other chain the forms double at each step, and are soon
given up. They serve only as candidates for the shortest form.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator
from functools import cached_property, reduce

import sympy as sp

from symspn.calculus.field import Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.length import operations
from symspn.symbolic.elimination import TIME, Visit

# Limits on work.
_MOST_STATES = 45  # each nests the form once more, and SymPy's printers recurse
_MOST_DENSE_STATES = 8  # beyond these, fewer than two moves for each state, as in a tree
_MOST_TERMS = 40  # of one entry
_LONGEST = 600  # operations in one entry
# Operations, in one symbol. To divide, SymPy may then ask for signs and seek real roots, which can take minutes.
_LONGEST_DIVISOR = 20

Chain = dict[int, Visit]


class AsDone:
    """The forms of a chain's results, in a few orders of elimination. `write` gives the form of an entry."""

    def __init__(self, visits: Chain, write: Callable[[Ratio], sp.Expr]) -> None:
        self._visits = visits
        self._write = write

    def long_run(self, key: Hashable) -> list[sp.Expr]:
        """The reward of a cycle over its length, if there is one closed class."""
        return [cycle.gains.get(key, sp.S.Zero) / cycle.gains[TIME] for cycle in self._cycles]

    @cached_property
    def _cycles(self) -> list[Visit]:
        first, *others = closed_blocks({state: visit.moves for state, visit in self._visits.items()})
        chain = {} if others else self._written(first)
        cycles = (_last_visit(chain, order) for order in (sorted(chain, reverse=True), sorted(chain)))
        return [cycle for cycle in cycles if cycle]

    def mean_time(self, targets: Collection[int]) -> Iterator[sp.Expr]:
        """The time of a cycle through state 0, over the probability that it ends in a target."""
        chain = self._written(self._visits.keys() - targets)
        if 0 in chain:
            others = sorted(chain.keys() - {0})
            for order in (others[::-1], others):
                if cycle := _last_visit(chain, [*order, 0]):
                    yield cycle.gains.get(TIME, sp.S.Zero) / sp.Add(*cycle.moves.values())

    def _written(self, states: Collection[int]) -> Chain:
        """The visits to these states in SymPy; none if they are too many or too long."""
        entries = [entry for state in states for entry in self._visits[state].entries()]
        is_short = all(len(part) <= _MOST_TERMS for entry in entries for part in entry.parts)
        moves = sum(len(self._visits[state].moves.keys() - {state}) for state in states)
        if not is_short or len(states) > (_MOST_STATES if moves < 2 * len(states) else _MOST_DENSE_STATES):
            return {}
        return {state: _as_rates(self._visits[state], state).mapped(self._write) for state in states}


def _as_rates(visit: Visit, state: int) -> Visit:
    """The visit in the unit in which its moves have no common factor: λ and μ, not λ/(λ + μ) and μ/(λ + μ)."""
    moves = {after: weight for after, weight in visit.moves.items() if after != state}
    if not moves:
        return Visit(moves, visit.gains)
    tops, bottoms = zip(*(weight.parts for weight in moves.values()), strict=True)
    field = next(iter(moves.values())).field
    unit = field.ratio(reduce(lambda a, b: a.gcd(b), tops), reduce(lambda a, b: a.gcd(b), bottoms))
    return Visit(moves, visit.gains).mapped(lambda entry: entry / unit)


def _last_visit(chain: Chain, order: list[int]) -> Visit | None:
    """What is left when all states but the last are eliminated in this order; None if it grows too long."""
    if not order:
        return None
    left = {state: Visit(dict(visit.moves), dict(visit.gains)) for state, visit in chain.items()}
    for pivot in order[:-1]:
        through = left.pop(pivot)
        total = sp.Add(*through.moves.values())
        if len(total.free_symbols) == 1 and operations(total) > _LONGEST_DIVISOR:
            return None
        for state, visit in left.items():
            if pivot in visit.moves:
                share = visit.moves.pop(pivot) / total
                for key, gain in through.gains.items():
                    visit.gains[key] = visit.gains.get(key, 0) + share * gain
                for after in through.moves.keys() - {state}:
                    visit.moves[after] = visit.moves.get(after, 0) + share * through.moves[after]
                if any(operations(entry) > _LONGEST for entry in visit.entries()):
                    return None
    return left[order[-1]]
