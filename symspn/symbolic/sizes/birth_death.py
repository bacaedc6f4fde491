"""The measures of a birth-death chain whose levels come in runs.

Level n has the weight w(n) = Π_{i<n} up(i)/down(i + 1). The mean of a reward is Σ r(n)·w(n) / Σ w(n), and the mean time
from level n to the next is Σ_{i≤n} w(i) / (up(n)·w(n)). If there is no top, the rates must end as constants, and
the last sum is a geometric series.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import sympy as sp

from symspn.calculus.hypergeometric import at, gathered, product, summed, summed_for_ever
from symspn.symbolic.sizes.case import no_formula
from symspn.symbolic.sizes.reading import Reading, Tokens
from symspn.symbolic.sizes.walk import ENDLESS, LEVEL, NotBirthDeathError, Reward, Run, Target, Walk, rates_from, walk

Witness = Mapping[sp.Symbol, sp.Expr]
IsNotOne = Callable[[sp.Expr], bool]
# Gives some equal forms of a primitive. The net has been read by then, and only the algebra is left.
Solution = Callable[[IsNotOne], list[sp.Expr]]


@dataclass(frozen=True)
class Piece:
    """A function of `LEVEL`, from `first` to before `end`."""

    first: sp.Expr
    end: sp.Expr
    value: sp.Expr


def mean(reading: Reading, start: Tokens, reward: Reward) -> Solution:
    bottom = _bottom(reading, start, lambda _: False)
    line = walk(reading, bottom)
    # A queue that starts full is still counted from empty.
    if not line.is_endless and _sized(line.last) < _sized(bottom) and all(run.down != 0 for run in line.runs[1:]):
        bottom = line.last
        line = walk(reading, bottom)
    if line.is_endless:
        _demand_stability(reading, line.runs[-1])
    plain = _recurrent(line.runs)
    rewarded = _recurrent(walk(reading, bottom, reward).runs)
    if line.is_endless and not rewarded[-1].reward.is_polynomial(LEVEL):
        raise no_formula("the net is unbounded, and a measure is not a polynomial in the tokens")
    equals = [rewarded, *(_balanced(rewarded) if line.is_endless else [])]
    return lambda is_not_one: [x for runs in equals for x in _means(plain, runs, reading.case.witness, is_not_one)]


def _balanced(runs: list[Run]) -> list[list[Run]]:
    """Other rewards with the same mean, since the flux down equals the flux up. So M/M/c has the throughput λ."""
    shares = dict.fromkeys(sp.factor(run.reward / run.down) for run in runs[1:] if run.end - run.first != 1)
    found = (
        [replace(run, reward=sp.factor(run.reward + share * (run.up - run.down))) for run in runs]
        for share in shares
        if share.is_positive and not share.has(LEVEL)
    )
    # `_means` divides by a constant reward, which therefore must not vanish at some values.
    return [own for own in found if all(x.reward == 0 or x.reward.is_positive or x.reward.has(LEVEL) for x in own)]


def _demand_stability(reading: Reading, tail: Run) -> None:
    if tail.up.has(LEVEL) or tail.down.has(LEVEL):
        raise no_formula("the net is unbounded, and its rates go on changing with the level")
    reading.scope.demand(tail.down - tail.up, no_formula("the net is unbounded and unstable"))
    reading.loads.add(tail.up / tail.down)


def _sized(tokens: Tokens) -> int:
    return sum(not count.is_Integer for count in tokens)


def _bottom(reading: Reading, start: Tokens, target: Target) -> Tokens:
    """An end of the line that the start reaches without meeting a target, and from which it is reached again."""
    with reading.case.trial():
        neighbours = [] if target(start) else list(rates_from(start, reading.moves(start)))
    if len(neighbours) < 2:
        return start
    if len(neighbours) > 2:
        raise NotBirthDeathError
    walks = [walk(reading, start, target=target, behind=behind) for behind in neighbours]
    ends = [x for x in walks if not (x.is_stopped or x.is_endless) and all(run.down != 0 for run in x.runs)]
    if not ends and any(x.is_endless for x in walks):
        raise no_formula("the net is unbounded")
    if not ends:
        raise NotBirthDeathError
    return min(ends, key=lambda x: len(x.runs[-1].end.free_symbols)).last


def _recurrent(runs: list[Run]) -> list[Run]:
    """From the last level that has no way down."""
    lowest = max(k for k, run in enumerate(runs) if run.down == 0)
    if runs[lowest].end - runs[lowest].first != 1:
        raise no_formula("a number of levels that depends on the size is left for good")
    return runs[lowest:]


def _merged(pieces: Iterable[Piece]) -> list[Piece]:
    """A piece joins its neighbour if that has the same values on it."""
    merged: list[Piece] = []
    for piece in pieces:
        while merged and (value := _common(merged[-1], piece)) is not None:
            piece = Piece(merged.pop().first, piece.end, value)
        merged.append(piece)
    return merged


def _common(lower: Piece, upper: Piece) -> sp.Expr | None:
    for long, short in ((lower, upper), (upper, lower)):
        if short.end - short.first == 1:
            if _is_equal(at(long.value, LEVEL, short.first), at(short.value, LEVEL, short.first)):
                return long.value
        elif _is_equal(long.value, short.value):
            return long.value
    return None


def _is_equal(a: sp.Expr, b: sp.Expr) -> bool:
    if a.has(sp.nan, sp.zoo) or b.has(sp.nan, sp.zoo):
        return False
    return bool(a == b or sp.expand(a - b) == 0 or (b != 0 and gathered(a / b) == 1))


def _products(pieces: list[Piece], shift: int, witness: Witness) -> list[sp.Expr]:
    """On each piece, the product of the values at all levels before LEVEL + shift."""
    found: list[sp.Expr] = []
    before = sp.S.One
    ends = [piece.end for piece in pieces]
    for whole in _merged(pieces):
        partial = before * product(whole.value, LEVEL, whole.first, LEVEL + shift, witness)
        if whole.end - whole.first == 1:
            partial = before * product(whole.value, LEVEL, whole.first, whole.first + shift, witness)
        found += [partial] * (ends.index(whole.end) + 1 - len(found))
        before *= product(whole.value, LEVEL, whole.first, whole.end, witness)
    return found


def _weights(runs: list[Run], witness: Witness) -> list[sp.Expr]:
    """On each run. The rates up and down are multiplied apart, since the run before may be empty."""
    rising = runs if runs[-1].up != 0 else runs[:-1]
    ups = _products([Piece(run.first, run.end, run.up) for run in rising], 0, witness)
    if rising is not runs:
        ups.append(_whole(rising, witness))
    downs = [sp.S.One, *_products([Piece(run.first, run.end, run.down) for run in runs[1:]], 1, witness)]
    levels = (run.first if run.end - run.first == 1 else LEVEL for run in runs)
    return [at(up / down, LEVEL, level) for up, down, level in zip(ups, downs, levels, strict=True)]


def _whole(runs: list[Run], witness: Witness) -> sp.Expr:
    pieces = _merged(Piece(run.first, run.end, run.up) for run in runs)
    return sp.Mul(*(product(piece.value, LEVEL, piece.first, piece.end, witness) for piece in pieces))


def _total(runs: list[Run], terms: Iterable[sp.Expr], is_not_one: IsNotOne) -> sp.Expr:
    pieces = _merged(Piece(run.first, run.end, term) for run, term in zip(runs, terms, strict=True))
    return sp.Add(*(_sum(piece, is_not_one) for piece in pieces))


def _sum(piece: Piece, is_not_one: IsNotOne) -> sp.Expr:
    if not piece.end.has(ENDLESS):
        return summed(piece.value, LEVEL, piece.first, piece.end, is_not_one)
    if (series := summed_for_ever(piece.value, LEVEL, piece.first)) is None:
        raise no_formula("the net is unbounded, and the sum over its levels is not a geometric series")
    return series


def _means(plain: list[Run], runs: list[Run], witness: Witness, is_not_one: IsNotOne) -> list[sp.Expr]:
    """The mean reward; and as a constant less the mean of what the reward lacks of it, as in λ·(1 − loss)."""
    norm = _total(plain, _weights(plain, witness), is_not_one)
    weights = _weights(runs, witness)
    constants = [run.reward for run in runs if run.reward != 0 and not run.reward.has(LEVEL)]
    forms = []
    for constant in dict.fromkeys([sp.S.Zero, *constants[:1], *constants[-1:]]):
        rewards = [sp.factor(1 - run.reward / constant if constant else run.reward) for run in runs]
        share = _total(runs, (r * w for r, w in zip(rewards, weights, strict=True)), is_not_one) / norm
        forms.append(constant * (1 - share) if constant else share)
    return forms


def passage(reading: Reading, start: Tokens, target: Target) -> Solution:
    """From inside the line, it is the time from the bottom less the time from there to the start."""
    bottom = _bottom(reading, start, target)
    whole = walk(reading, bottom, target=target)
    if whole.is_endless:
        raise no_formula("the net is unbounded, and may climb for ever without meeting the target")
    if not whole.is_stopped:
        return lambda _: [sp.oo]
    witness = reading.case.witness
    before = Walk([], start, is_stopped=True)
    if bottom != start:
        before = walk(reading, bottom, target=lambda tokens: reading.is_same(tokens, start))
    return lambda is_not_one: [_time(whole.runs, witness, is_not_one) - _time(before.runs, witness, is_not_one)]


def _time(runs: list[Run], witness: Witness, is_not_one: IsNotOne) -> sp.Expr:
    """The mean time to climb all the runs."""
    if all(run.down == 0 for run in runs):
        return _total(runs, (1 / sp.factor(run.up) for run in runs), is_not_one)
    if any(run.down == 0 for run in runs[1:]):
        raise no_formula("some levels before the target have a way back and others have none")
    weights = _weights(runs, witness)
    pieces = _merged(Piece(run.first, run.end, weight) for run, weight in zip(runs, weights, strict=True))
    ends = [run.end for run in runs]
    times: list[sp.Expr] = []
    below = sp.S.Zero
    for piece in pieces:
        mass = below + summed(piece.value, LEVEL, piece.first, LEVEL + 1, is_not_one)
        times += [
            mass / gathered(sp.factor(run.up) * piece.value) for run in runs[len(times) : ends.index(piece.end) + 1]
        ]
        below += summed(piece.value, LEVEL, piece.first, piece.end, is_not_one)
    return _total(runs, times, is_not_one)
