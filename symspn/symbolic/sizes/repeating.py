"""The proof that a net has a few phases to a level, and that its levels repeat between a bottom and a top.

The markings near the start suggest the phases and the direction d of the levels. Each phase is then read once, as
m + n·d with n a symbol. What those moves lead to at either end is explored marking by marking. A marking may stand in
the chain twice at some sizes, which is harmless: each copy has the marking's own moves.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import sympy as sp

from symspn.errors import UnsolvableError
from symspn.symbolic.sizes.case import STEP, no_formula
from symspn.symbolic.sizes.reading import Tokens
from symspn.symbolic.sizes.walk import plus

# Limits on work.
MOST_PHASES = 4
_DEEPEST_BOTTOM = 6  # levels
_MOST_EXPLICIT = 40  # markings at the two ends


class Row(NamedTuple):
    """What happens in one marking: the rate to each other marking, and the reward."""

    rates: dict[Tokens, sp.Expr]
    reward: sp.Expr


Rows: TypeAlias = Callable[[Tokens], Row]


@dataclass(frozen=True)
class Middle:
    """The markings phase + n·direction for 0 ≤ n < length. Their `rows` are in terms of `STEP`."""

    phases: list[Tokens]
    direction: Tokens
    rows: list[Row]
    length: sp.Expr

    def position(self, tokens: Tokens) -> tuple[int, sp.Expr] | None:
        """The phase and the step of a marking on one of its lines."""
        place = next(k for k, change in enumerate(self.direction) if abs(change) == 1)
        for phase, base in enumerate(self.phases):
            step = sp.expand((tokens[place] - base[place]) * self.direction[place])
            if plus(base, self.direction, step) == tokens:
                return phase, step
        return None

    def row(self, phase: int, step: sp.Expr) -> Row:
        rates, reward = self.rows[phase]
        moved: dict[Tokens, sp.Expr] = {}
        for target, rate in rates.items():
            tokens = tuple(sp.expand(count.xreplace({STEP: step})) for count in target)
            moved[tokens] = moved.get(tokens, 0) + rate
        return Row(moved, reward.xreplace({STEP: step}))

    def block(self, rise: int) -> sp.Matrix:
        """The rates from phase to phase of the moves that rise by so many levels."""
        targets = [plus(base, self.direction, STEP + rise) for base in self.phases]
        rates = sp.Matrix([[row.rates.get(target, 0) for target in targets] for row in self.rows])
        return rates if rise else rates - sp.diag(*(sp.Add(*row.rates.values()) for row in self.rows))

    def jumps(self, phase: int) -> dict[Tokens, sp.Expr]:
        """The moves that lead to the same marking from every level."""
        return {target: rate for target, rate in self.rows[phase].rates.items() if not sp.Tuple(*target).has(STEP)}


def unrepeating() -> UnsolvableError:
    return no_formula(
        f"the net is no birth-death chain, and has no levels of up to {MOST_PHASES} phases that repeat, with moves "
        f"to the next levels only and with the same rates from level {_DEEPEST_BOTTOM} on"
    )


def candidates(start: Tokens, rows: Rows) -> list[tuple[list[Tokens], Tokens]]:
    """The phases of each low level that the next one seems to repeat, with the direction. This proves nothing."""
    seen = [start]
    for tokens in seen:
        seen += [target for target in rows(tokens).rates if target not in seen]
        if len(seen) > MOST_PHASES * (_DEEPEST_BOTTOM + MOST_PHASES):
            break
    changes = [plus(tokens, start, -1) for tokens in seen]
    changes = [change for change in changes if all(count.is_Integer for count in change)]
    place = max(range(len(start)), key=lambda k: len({change[k] for change in changes}))
    sign = sp.sign(max((change[place] for change in changes), key=abs))
    levels = [sorted(tuple(x) for x in changes if x[place] * sign == level) for level in range(_DEEPEST_BOTTOM + 2)]
    found = []
    for lower, upper in itertools.pairwise(levels):
        if 0 < len(lower) == len(upper) <= MOST_PHASES:
            direction = plus(upper[0], lower[0], -1)
            if [plus(change, direction, 1) for change in lower] == upper:
                found.append(([plus(start, change, 1) for change in lower], direction))
    return found


def is_repeating(middle: Middle) -> bool:
    for row in middle.rows:
        if not row.reward.is_polynomial(STEP) or any(rate.has(STEP) for rate in row.rates.values()):
            return False
        for target in row.rates:
            step = position[1] if (position := middle.position(target)) else None
            if sp.Tuple(*target).has(STEP):
                if step not in (STEP - 1, STEP, STEP + 1):
                    return False
            elif step is not None and not step.is_nonpositive:
                return False
    return True


def ends(middle: Middle, low: sp.Expr, high: sp.Expr, start: Tokens, rows: Rows) -> dict[Tokens, Row]:
    """The rows of the steps `low` and `high`, and of all that is reached outside the steps between them."""
    found = {
        plus(base, middle.direction, step): middle.row(phase, step)
        for step in (low, high)
        for phase, base in enumerate(middle.phases)
    }
    pending = [start, *(target for row in found.values() for target in row.rates)]
    inward = {plus(base, middle.direction, step) for base in middle.phases for step in (low + 1, high - 1)}
    pending = [start, *(tokens for tokens in pending[1:] if tokens not in inward)]
    while pending:
        tokens = pending.pop()
        if tokens in found:
            continue
        if position := middle.position(tokens):
            phase, step = position
            if not ((step - low).is_Integer and step < low) and not ((step - high).is_Integer and step - high > 0):
                raise no_formula("a move from the bottom or the top leads into the middle of the levels")
        if len(found) > _MOST_EXPLICIT:
            raise unrepeating()
        is_regular = position and (step - middle.length).is_Integer and step - middle.length < 0
        found[tokens] = middle.row(phase, step) if is_regular else rows(tokens)
        pending += found[tokens].rates
    return found
