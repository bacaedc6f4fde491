"""The proof that a net is a birth-death chain at every size: a walk along its markings, a run of levels at a time.

A run is the markings m + n·d for 0 ≤ n < length, in which every move goes one step along d or against it. It is read
once, with n a symbol. Where the line bends or ends, one marking is read alone. The method is our own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from symspn.symbolic.sizes.case import STEP
from symspn.symbolic.sizes.reading import Move, Reading, Tokens

LEVEL = sp.Dummy("k", integer=True, nonnegative=True)
ENDLESS = sp.Dummy("endless", integer=True, positive=True)  # the length of a run that has no end
_MOST_RUNS = 40  # a limit on work

Reward = Callable[[Tokens, list[Move]], sp.Expr]
Target = Callable[[Tokens], bool]


@dataclass(frozen=True)
class Run:
    """The levels from `first` to before `end`, with their rates and their reward as functions of `LEVEL`."""

    first: sp.Expr
    end: sp.Expr
    up: sp.Expr
    down: sp.Expr
    reward: sp.Expr


@dataclass(frozen=True)
class Walk:
    """The runs up to the `last` marking. If that `is_stopped` at a target, it is in none of them."""

    runs: list[Run]
    last: Tokens
    is_stopped: bool

    @property
    def is_endless(self) -> bool:
        """Whether the last run has no end. The `last` marking is then its first."""
        return bool(self.runs) and self.runs[-1].end.has(ENDLESS)


class NotBirthDeathError(Exception):
    """The markings do not lie in one line with moves to the neighbours only."""


def walk(
    reading: Reading,
    start: Tokens,
    reward: Reward = lambda *_: sp.S.One,
    target: Target = lambda _: False,
    behind: Tokens | None = None,
) -> Walk:
    """From `start`, away from the neighbour `behind`, to the end of the line or to the first target."""
    runs: list[Run] = []
    here = start
    for _ in range(_MOST_RUNS):
        level = runs[-1].end if runs else sp.S.Zero
        if behind is not None and (run := _run(reading, here, behind, level, reward, target)):
            if run.end.has(ENDLESS):
                return Walk([*runs, run], here, is_stopped=False)
            direction = plus(here, behind, -1)
            here = plus(here, direction, run.end - run.first)
            behind = plus(here, direction, -1)
            runs.append(run)
            continue
        if target(here):
            return Walk(runs, here, is_stopped=True)
        moves = reading.moves(here)
        rates = rates_from(here, moves)
        down = sp.S.Zero if behind is None else rates.pop(behind, sp.S.Zero)
        if len(rates) > 1:
            raise NotBirthDeathError
        runs.append(Run(level, level + 1, sp.Add(*rates.values()), down, reward(here, moves)))
        if not rates:
            return Walk(runs, here, is_stopped=False)
        behind = here
        [here] = rates
    raise NotBirthDeathError


def rates_from(here: Tokens, moves: list[Move]) -> dict[Tokens, sp.Expr]:
    """The rate to each other marking."""
    rates: dict[Tokens, sp.Expr] = {}
    for move in moves:
        if move.target != here:
            rates[move.target] = rates.get(move.target, 0) + move.rate
    return rates


def _run(reading: Reading, here: Tokens, behind: Tokens, level: sp.Expr, reward: Reward, target: Target) -> Run | None:
    """The run that goes straight on from here, if there is one."""
    direction = plus(here, behind, -1)
    if not all(change.is_Integer for change in direction):
        return None
    ahead = plus(here, direction, 1)
    case = reading.case
    with case.trial():
        is_straight = not target(here) and rates_from(here, reading.moves(here)).keys() - {behind} == {ahead}
    if not is_straight:
        return None
    tokens = plus(here, direction, STEP)
    case.length = None
    target(tokens)
    moves = reading.moves(tokens)
    rates = rates_from(tokens, moves)
    up = rates.pop(plus(tokens, direction, 1), None)
    down = rates.pop(plus(tokens, direction, -1), sp.S.Zero)
    if rates or up is None:
        return None
    earned = reward(tokens, moves)
    length = ENDLESS if case.length is None else case.length
    return Run(level, level + length, *(x.xreplace({STEP: LEVEL - level}) for x in (up, down, earned)))


def plus(tokens: Tokens, direction: Tokens, steps: sp.Expr | int) -> Tokens:
    return tuple(sp.expand(count + steps * change) for count, change in zip(tokens, direction, strict=True))
