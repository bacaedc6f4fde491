"""Recognises an unbounded net early, by a *pump*: a firing sequence that can repeat and gains tokens each time.

With inhibitors and guards a gain proves nothing by itself. So the sequence is replayed from markings that
it would reach after up to 10^12 rounds, and it must fire the same way from all of them. The test is our own,
and is strong evidence but no proof.

The delays may still rule a pump out. They cannot if each firing in it, and on the way to it, can win its race
whatever the clocks show. Other pumps are left to the state classes.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import sympy as sp

from symspn.errors import LimitError, SymspnError, UnsolvableError, quoted, shorten
from symspn.model.columns import MOST_TOKENS, Tokens
from symspn.model.distributions import Exp, unspecified_in
from symspn.model.expression import Expression, number
from symspn.model.grammar import expression
from symspn.model.scope import ShapeParametersError
from symspn.statespace.semantics import Semantics

_FAR_ROUNDS = np.array(sorted({int(rounds) for rounds in np.geomspace(1, 1e12, 60)}))
# Limits on work.
_LONGEST_SEQUENCE = 5000
_MOST_STARTS = 6
_MOST_NEAR_ROUNDS = 10**6
_MOST_COLUMNS = 2 * 10**6
_MOST_GAINED = 2**44  # tokens; it leaves room in an int64 for a sequence that multiplies them
_CAPACITY = "a capacity, with an inhibitor arc or a place of free slots"
_REMEDY = f"Set {_CAPACITY}, or use --method simulation"


class PumpError(UnsolvableError):
    """Tokens pile up in the untimed net. `may_be_timed` says that the delays may keep them from it.

    `places` are those in which one pump gains, if it is known; there may be others.
    """

    may_be_timed = True
    places: tuple[str, ...] = ()

    def with_gain(self, semantics: Semantics, gain: Tokens) -> Self:
        self.places = tuple(place for place, added in zip(semantics.places, gain, strict=True) if added)
        return self


class UnboundedError(PumpError):
    """They pile up under the delays too."""

    may_be_timed = False


class _OverflowError(PumpError, LimitError):
    """They pass the range of integers."""


def unbounded(semantics: Semantics, gain: Tokens, sequence: list[int], at_defaults: bool = False) -> UnboundedError:
    return UnboundedError(
        f"the net is unbounded{' at the default values' * at_defaults}: tokens pile up in {_places(semantics, gain)}, "
        f"because the firing of {_firings(semantics, sequence)} can repeat for ever. {_REMEDY}"
    ).with_gain(semantics, gain)


def pointing_to_numbers(cause: str) -> str:
    """The refusal of an unbounded net, for a command that has no methods and does not truncate."""
    return cause.replace(_REMEDY, f"`steady` and `transient` take unbounded nets; for this command, set {_CAPACITY}")


def overflow(semantics: Semantics, place: int, may_be_timed: bool) -> PumpError:
    error = _OverflowError(
        f"the net {'may be' if may_be_timed else 'is'} unbounded: place '{list(semantics.places)[place]}' grows past "
        f"{MOST_TOKENS:.1e} tokens{', unless the delays prevent it' * may_be_timed}; bound it"
    )
    error.may_be_timed = may_be_timed
    return error


def _places(semantics: Semantics, gain: Tokens) -> str:
    places = [place for place, added in zip(semantics.places, gain, strict=True) if added]
    return f"{'place' if len(places) == 1 else 'places'} {quoted(places)}"


def _firings(semantics: Semantics, sequence: list[int]) -> str:
    return shorten(", ".join(semantics.names(sequence)), 200)


def refuse_if_pumped(semantics: Semantics, stop: Expression | None, path: Tokens, fired: list[int]) -> None:
    """Refuse the net if a stretch of the path can repeat for ever. `path` is places × (firings + 1)."""
    races = Races(_without_powers(semantics), stop)
    for start, end in _gaining_stretches(path):
        gain = path[:, end] - path[:, start]
        sequence = fired[start:end]
        if any(semantics.fixed_change(t) is None for t in set(sequence)):
            gain //= np.gcd.reduce(gain)
        replays = (_replay(races, path[:, start], gain, sequence, rounds) for rounds in _rounds(semantics))
        if (far := next(replays)) is None or (near := next(replays)) is None:
            continue
        way = np.array(fired[:end])
        if far and near and all(races.can_win(t, path[:, :end][:, way == t]) for t in set(way.tolist())):
            raise unbounded(semantics, gain, sequence)
        raise PumpError(
            f"the net may be unbounded: tokens pile up in {_places(semantics, gain)} if the delays let the firing of "
            f"{_firings(semantics, sequence)} repeat for ever, which could not be decided. {_REMEDY}"
        ).with_gain(semantics, gain)


def _without_powers(semantics: Semantics) -> Semantics:
    """A factor such as 0.9^n in a rate has too many digits far out, and cannot change what may fire."""

    def plain(node: Expression) -> Expression:
        if node.operator in ("*", "/"):
            return replace(node, operands=tuple(map(plain, node.operands)))
        varies = list(map(semantics.columns.depends_on_marking, node.operands))
        if node.operator == "^" and varies == [False, True]:
            return number(1) if semantics.scope.default_sign(semantics.scope.value(node.operands[0])) == 1 else node
        return node

    net = copy.copy(semantics.net)
    for name, transition in semantics.net.transitions.items():
        delay = transition.delay
        if isinstance(delay, Exp) and (rate := plain(expression(delay.rate))) != expression(delay.rate):
            net._transitions[name] = replace(transition, delay=replace(delay, rate=rate))
    is_same = all(map(operator.is_, net.transitions.values(), semantics.transitions))
    return semantics if is_same else Semantics(net, semantics.scope)


class Races:
    """Which firings have a positive probability whatever the clocks show.

    One that may come at any moment has, and so has one whose rivals may all last for any time. Nothing is known of
    a sample that pri keeps, or of an unspecified law.
    """

    def __init__(self, semantics: Semantics, stop: Expression | None) -> None:
        self.semantics = semantics
        self.stop = stop
        known = {
            t: law
            for t, law in semantics.laws.items()
            if not semantics.transitions[t].policy.restarts and not unspecified_in([semantics.transitions[t].delay])
        }
        smooth = (t for t, law in known.items() if len(law.pieces) == 1 and not law.has_atoms)
        self._slow = set(semantics.general) - {t for t in smooth if known[t].pieces[0].low == 0}
        endless = {t for t, law in known.items() if any(x.high is sp.oo and x.density for x in law.pieces)}
        self._bounded = [t for t in semantics.general if t not in endless]
        self._instant = [t for t, x in semantics.laws.items() if not x.pieces and all(at == 0 for at, _ in x.impulses)]

    def can_win(self, t: int, tokens: Tokens) -> bool:
        """In each of these markings, where it may fire."""
        rivals = self._bounded if t in self._slow else self._instant
        if not rivals or self.semantics.immediate[t]:
            return True
        fires, _, _ = self.semantics.firing(tokens, self.stop)
        has_twins = t in rivals and self.semantics.has_several_clocks(t, tokens).any()
        return not (has_twins or fires[[u for u in rivals if u != t]].any())

    def are_open(self, tokens: Tokens) -> bool:
        """Whether each firing can win in each of these markings."""
        if not self._bounded:
            return True
        fires, _, _ = self.semantics.firing(tokens, self.stop)
        contested = range(len(fires)) if self._instant else self._slow
        return all(self.can_win(t, tokens[:, fires[t]]) for t in contested if fires[t].any())


def shifts_for_ever(semantics: Semantics, stop: Expression | None, fired: Mapping[int, Tokens], gain: Tokens) -> bool:
    """Whether these firings, each from its markings, have the same rivals and effects with any multiple of the gain."""

    def surroundings(t: int, tokens: Tokens) -> Tokens:
        fires, _, _ = semantics.firing(tokens, stop)
        return np.concatenate([fires, semantics.busy_clocks(tokens), semantics.fire(t, tokens) - tokens])

    def have_one_speed(tokens: Tokens, shifted: Tokens, count: int) -> bool:
        fires, _, _ = semantics.firing(tokens, stop)
        for clock in (clock for clock in semantics.general if semantics.fixed_pace(clock) is None):
            both = np.concatenate([tokens[:, fires[clock]], shifted[:, np.tile(fires[clock], count)]], axis=1)
            index = semantics.pace(clock, both).index.reshape(count + 1, -1)
            if (index != index[0]).any():
                return False
        return True

    rounds = np.concatenate(list(_rounds(semantics)))
    rounds = rounds[rounds < _MOST_GAINED // int(gain.max())]
    try:
        with semantics.scope.trial():
            for t, tokens in fired.items():
                if len(rounds) * tokens.shape[1] > _MOST_COLUMNS:
                    return False
                shifted = (tokens[:, None, :] + gain[:, None, None] * rounds[:, None]).reshape(len(gain), -1)
                if (surroundings(t, shifted) != np.tile(surroundings(t, tokens), len(rounds))).any():
                    return False
                if not have_one_speed(tokens, shifted, len(rounds)):
                    return False
    except (SymspnError, ShapeParametersError):
        return False
    return len(rounds) > 1


def _gaining_stretches(path: Tokens) -> Iterator[tuple[int, int]]:
    """A few pairs of positions on the path such that no place has fewer tokens at the later one."""
    last = path.shape[1] - 1
    for end in dict.fromkeys([last, 3 * last // 4, last // 2]):
        covered = np.flatnonzero((path[:, :end] <= path[:, end, None]).all(axis=0))
        yield from ((start, end) for start in covered[::-1][:_MOST_STARTS].tolist() if end - start <= _LONGEST_SEQUENCE)


def _rounds(semantics: Semantics) -> Iterator[Tokens]:
    yield _FAR_ROUNDS
    # A far round passes every threshold, but could jump over a test such as `n != 5000`.
    yield np.arange(min(4 * semantics.columns.largest_tested_constant() + 100, _MOST_NEAR_ROUNDS))


def _replay(races: Races, start: Tokens, gain: Tokens, sequence: list[int], rounds: Tokens) -> bool | None:
    """Fire the sequence from start + n · gain for each n of the rounds. None unless it can, and gains again.

    Otherwise, whether each firing can win its race.
    """
    semantics = races.semantics
    rounds = rounds[rounds < _MOST_GAINED // int(gain.max())]
    if not len(rounds):
        return None
    before = tokens = start[:, None] + gain[:, None] * rounds
    is_sure = True
    try:
        with semantics.scope.trial():
            for t in sequence:
                if not semantics.firing(tokens, races.stop)[0][t].all():
                    return None
                is_sure = is_sure and races.can_win(t, tokens)
                tokens = semantics.fire(t, tokens)
    except (SymspnError, ShapeParametersError):
        return None
    # A gain that grows, as when an update doubles a place, must still point the same way.
    times = (tokens - before)[gain.argmax()] // gain.max()
    return is_sure if (times >= 1).all() and (tokens - before == gain[:, None] * times).all() else None
