"""A primitive measure at every size: as a birth-death chain gives it, or else as levels that repeat do."""

from __future__ import annotations

import sympy as sp

from symspn.calculus.budget import Budget
from symspn.model.expression import Expression
from symspn.model.primitives import MeanTimeTo, Probability, Throughput
from symspn.symbolic.sizes import birth_death
from symspn.symbolic.sizes.birth_death import Solution
from symspn.symbolic.sizes.case import no_formula
from symspn.symbolic.sizes.reading import Move, Reading, Tokens
from symspn.symbolic.sizes.repeating import Row
from symspn.symbolic.sizes.spectral import mean_reward
from symspn.symbolic.sizes.walk import NotBirthDeathError, Reward, Target, rates_from


def solution(reading: Reading, primitive: Expression, budget: Budget) -> Solution:
    starts = {move.target for move in reading.settled(Move(sp.S.One, reading.initial(), ()))}
    if len(starts) > 1:
        raise no_formula("immediate transitions choose the first tangible marking by chance")
    [start] = starts
    if MeanTimeTo.matches(primitive):
        if reading.general:
            raise no_formula(f"a mean time depends on the whole law of '{reading.general}', not only on its mean")
        return _passage(reading, start, lambda tokens: reading.holds(primitive.operands[0], tokens), budget)
    return _mean(reading, start, lambda tokens, moves: _reward(reading, primitive, tokens, moves), budget)


def _reward(reading: Reading, primitive: Expression, tokens: Tokens, moves: list[Move]) -> sp.Expr:
    if Probability.matches(primitive):
        return sp.Integer(int(reading.holds(primitive.operands[0], tokens)))
    if not Throughput.matches(primitive):
        return reading.value(primitive.operands[0], tokens)
    name = primitive.operands[0].value
    firings = ((move.rate, before) for move in moves for fired, before in move.firings if fired == name)
    return sp.Add(*(rate * reading.value(Throughput.reward(primitive), before) for rate, before in firings))


def _mean(reading: Reading, start: Tokens, reward: Reward, budget: Budget) -> Solution:
    def row(tokens: Tokens) -> Row:
        moves = reading.moves(tokens)
        return Row(rates_from(tokens, moves), reward(tokens, moves))

    try:
        with reading.case.attempt():
            return birth_death.mean(reading, start, reward)
    except NotBirthDeathError:
        mean = mean_reward(reading, start, row, budget)
        return lambda _: [mean()]


def _passage(reading: Reading, start: Tokens, target: Target, budget: Budget) -> Solution:
    """If the net starts anew whenever it meets the target, the mean time is 1 over the rate at which it does."""

    def row(tokens: Tokens) -> Row:
        moves = reading.moves(tokens)
        hits = [move for move in moves if target(move.target)]
        restarted = [Move(move.rate, start, ()) if move in hits else move for move in moves]
        return Row(rates_from(tokens, restarted), sp.Add(*(move.rate for move in hits)))

    try:
        with reading.case.attempt():
            return birth_death.passage(reading, start, target)
    except NotBirthDeathError:
        frequency = mean_reward(reading, start, row, budget)
        return lambda _: [1 / found if (found := frequency()) != 0 else sp.oo]
