"""The drifts of an unbounded net far beyond a region.

Some unbounded places are held at a far level while the others move. The long-run gain of each place in that *induced*
net is its drift. Where the rates depend on the levels, a ladder of levels is tried.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from symspn.allowance import OutOfTimeError, afford
from symspn.analysis.truncation.region import ADVICE, Cut, Face, Solve, UnfitError
from symspn.calculus.graphs import Mask
from symspn.errors import SymspnError, UnsolvableError, quoted
from symspn.methods.problem import Problem
from symspn.model.columns import Tokens
from symspn.model.distributions import Exp
from symspn.model.expression import Expression, joined, minus, named, number
from symspn.model.grammar import expression
from symspn.model.net import Net, Transition
from symspn.model.primitives import Throughput
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.statespace.enabling import tokens_in
from symspn.statespace.far import degree_along, expressions_of, in_floats, is_periodic
from symspn.statespace.gated import exit_name
from symspn.statespace.semantics import Semantics

FARTHEST = 10**8  # tokens; beyond, rounding would hide a drift of the order of 1 among rates of the order of the level
# Rungs, as multiples of the region's bound. A mode that outweighs a barrier of 1e-13 is wider than a step.
STEP = 1.5
_FINE_LADDER = (*STEP ** np.arange(-1, 18), 3e3, 1e4, 1e5, 1e6)
_COARSE_LADDER = (0.5, 3, 10, 40, 300, 1e4)  # for rates that are linear in the level, and for several far places
_SKEW = 30  # how many times one far place exceeds the others, in the directions beside the diagonal
_REMAINDERS = 12  # the consecutive levels that are tried where `mod` reads a place
_MOST_STARTS = 8  # a limit on work
# A drift of −k/2 times the activity over the level leaves a tail like level^(−k), by Lamperti's criterion.
_LEAST_POWER = 20
_RUNAWAY = 1e40  # a rate that has grown so far has shown which term wins
_SMALLEST = 1e-60  # a rate below this is raised to it, which keeps products of rates within the range of floats
_ABOVE_RESTARTS = 1000  # empirical: how many times what is lost at the edge a real activity is
_SETTLED = 1e-7  # empirical: of its activity, the most that a place which stays within the region loses at the edge


class UndecidedError(UnsolvableError):
    """The drifts show neither that the net is stable, nor that it is not."""

    def __init__(self, why: str) -> None:
        super().__init__(f"the net is unbounded, and its stability cannot be shown: {why}. {ADVICE}")


@dataclass(frozen=True)
class Probe:
    """What each transition adds to each of the unbounded `places` in a unit of time, while some are at `levels`.

    `gains` and `errors` have a row for each transition, and a last one for a target that is reached.
    """

    places: Face
    levels: Mapping[str, int]
    gains: Floats
    errors: Floats
    is_last: bool = False  # of its ladder

    @property
    def height(self) -> int:
        return max(self.levels.values())

    @property
    def drift(self) -> Floats:
        return self.gains.sum(axis=0)

    @property
    def activity(self) -> Floats:
        return np.abs(self.gains[:-1]).sum(axis=0)

    @property
    def error(self) -> Floats:
        return self.errors.sum(axis=0) + len(self.gains) * ROUNDOFF * self.activity

    @property
    def most(self) -> Floats:
        """What the drift is taken to be. At the end of a ladder it must not be one that fades."""
        return self.drift + self.error + self.is_last * _LEAST_POWER / 2 * self.activity / self.height

    @property
    def escapes(self) -> bool:
        """Whether the far places move and none of them falls, while the others stay within the region."""
        is_far = np.array([place in self.levels for place in self.places])
        is_settled = np.abs(self.drift) <= _SETTLED * self.activity
        # A restart at the edge repeats what would happen only once, so a gain of that order is none.
        moves = self.activity[is_far].max() > _ABOVE_RESTARTS * np.abs(self.drift[~is_far]).sum()
        return bool(moves and np.where(is_far, self.drift >= -self.error, is_settled).all())

    def without(self, transitions: Mask) -> Probe:
        is_kept = np.append(~transitions, True)[:, None]
        return replace(self, gains=self.gains * is_kept, errors=self.errors * is_kept)


class Prober:
    """Solves the induced nets. Each starts from a marking just beyond the region, with tokens added to it."""

    def __init__(self, problem: Problem, cut: Cut, stop: Expression | None, solve: Solve) -> None:
        self._problem = problem
        self._semantics = problem.semantics
        self._cut = cut
        self._stop = stop
        self._solve = solve
        self._places = cut.open_places
        self._changes = _changes(self._semantics)

    def probes(self, far: Face) -> Iterator[Probe]:
        """None if the net's invariants keep these places from growing alone."""
        direction = self._direction(far)
        if direction is None:
            return
        rows = [self._semantics.places[place] for place in far]
        beyond = [markings for face, markings in self._cut.crossings.items() if set(face) & set(far)]
        starts = self._cut.tokens(np.concatenate(beyond))
        others = np.delete(starts, rows, axis=0)
        waiting = dict(zip(map(tuple, others.T.tolist()), starts.T, strict=True))
        waiting = dict(sorted(waiting.items(), key=lambda pair: sum(pair[0])))
        for _ in range(_MOST_STARTS):
            start = waiting.pop(next(iter(waiting)))
            seen: set[tuple[int, ...]] = set()
            for each in self._directions(far, direction):
                yield from self._ladder(far, start, each, seen)
            waiting = {key: tokens for key, tokens in waiting.items() if seen and key not in seen}
            if not waiting:
                return

    def _direction(self, far: Face) -> Floats | None:
        """A gain of some firings that is positive in these places, and 0 in the others."""
        is_far = np.array([place in far for place in self._semantics.places])
        rising = self._changes[is_far]
        still = self._changes[~is_far]
        found = linprog(rising.sum(axis=0), -rising, -np.ones(len(rising)), still, np.zeros(len(still)))
        return np.where(is_far, self._changes @ found.x, 0) if found.success else None

    def _directions(self, far: Face, direction: Floats) -> Iterator[Floats]:
        yield direction
        if len(far) > 1 and not is_homogeneous(self._semantics, far):
            singles = (self._direction((place,)) for place in far)
            yield from (direction / _SKEW + single for single in singles if single is not None)

    def _ladder(self, far: Face, start: Tokens, direction: Floats, seen: set[tuple[int, ...]]) -> list[Probe]:
        """It ends early where the rates outgrow the range of numbers. `seen` gains what the other places have held."""
        bound = max(self._cut.region[place,] for place in far)
        remainders = _REMAINDERS if has_period(self._problem.net, far) else 1

        def markings(rungs: Sequence[float]) -> Tokens:
            # The offsets give the levels different remainders.
            gains = [bound * rung + k for k, rung in enumerate(rungs) if bound * rung < FARTHEST]
            steps = np.outer(direction / direction.max(), [*gains, *range(FARTHEST, FARTHEST + remainders)])
            return start[:, None] + steps.round().astype(np.int64)

        degree = degree_along(self._semantics, far, markings(_FINE_LADDER))
        rungs = () if degree == 0 else _COARSE_LADDER if degree == 1 or len(far) > 1 else _FINE_LADDER
        probes: list[Probe] = []
        for tokens in markings(rungs).T:
            afford()
            try:
                probes.append(self._probe(far, tokens, seen))
            except (OutOfTimeError, UnfitError):
                raise
            except SymspnError as error:
                if _is_instant(error):
                    continue
                if probes and (probes[-1].activity.max() > _RUNAWAY or probes[-1].escapes):
                    break
                level = f"{tokens.max():,} tokens in {quoted(far)}"
                raise UndecidedError(f"its drift cannot be found with {level}, where {error.cause}") from None
        near = max(0, len(probes) - remainders)
        return [*probes[:near], *(replace(probe, is_last=True) for probe in probes[near:])]

    def _probe(self, far: Face, tokens: Tokens, seen: set[tuple[int, ...]]) -> Probe:
        problem = self._problem
        counts = dict(zip(problem.net.places, tokens.tolist(), strict=True))
        region = {
            face: max(most, sum(counts[place] for place in face))
            for face, most in self._cut.region.items()
            if set(face).isdisjoint(far)
        }
        induced = Cut(problem, region, self._stop, restarts=True, net=_held(self._semantics, far, counts))
        gains = {
            (name, k): gain
            for name, transition in problem.net.transitions.items()
            for k, place in enumerate(self._places)
            if (gain := gain_of(transition, place)) is not None
        }
        if self._stop is not None:  # to reach the target is to lose all tokens
            gains |= {(exit_name(0), self._places.index(place)): number(-counts[place]) for place in far}
        measures = {str(key): Throughput.of(named(key[0]), gain) for key, gain in gains.items()}
        found = induced.solved(measures, None, self._solve).solution.measures
        values, errors = np.zeros((2, len(problem.net.transitions) + 1, len(self._places)))
        for name, k in gains:
            t = self._semantics.numbers.get(name, -1)
            values[t, k], errors[t, k] = found[str((name, k))]
        rows = [self._semantics.places[place] for place in far]
        seen.update(map(tuple, np.delete(induced.graph.tokens[:-1], rows, axis=0).T.tolist()))
        return Probe(self._places, {place: counts[place] for place in far}, values, errors)


def _is_instant(error: SymspnError) -> bool:
    """Whether immediate transitions would fire for as long as the places are held, so that no time is spent there."""
    return "time stops" in error.cause


def _changes(semantics: Semantics) -> Floats:
    """Places × firings. Where an expression or an update changes a place, it may do so by any amount."""
    columns = []
    identity = np.eye(len(semantics.places))
    for t, transition in enumerate(semantics.transitions):
        change = np.zeros(len(semantics.places))
        free = [semantics.places[place] for place in transition.update]
        for kind, sign in (("input", -1), ("output", 1)):
            for place, count in semantics.arcs(t, kind).items():
                if isinstance(count, int):
                    change[place] += sign * count
                else:
                    free.append(place)
        columns += [change, *identity[free], *-identity[free]]
    return np.array(columns).T


def has_period(net: Net, places: Face) -> bool:
    nodes = (node for transition in net.transitions.values() for node in expressions_of(transition))
    return any(is_periodic(node) and not node.names.isdisjoint(places) for node in nodes)


def is_homogeneous(semantics: Semantics, far: Face) -> bool:
    """Whether the net does the same at all far levels of these places."""
    return all(
        all(node.names.isdisjoint(far) for node in expressions_of(transition))
        and (transition.servers is None or transition.input.keys().isdisjoint(far))
        and transition.update.keys().isdisjoint(far)
        for transition in semantics.transitions
    )


def gain_of(transition: Transition, place: str) -> Expression | None:
    """What a firing adds to the place, in terms of the marking before it."""

    def moved(name: str) -> Expression:
        return minus(transition.output.get(name, number(0)), transition.input.get(name, number(0)))

    def after_arcs(node: Expression) -> Expression:
        has_arcs = node.operator in ("name", "tokens") and node.value in {**transition.input, **transition.output}
        return joined("+", [node, moved(node.value)]) if has_arcs else node

    if place in transition.update:
        return minus(transition.update[place].rewritten(after_arcs), tokens_in(place))
    return None if transition.input.get(place) == transition.output.get(place) else moved(place)


def _held(semantics: Semantics, far: Face, counts: Mapping[str, int]) -> Net:
    """The net that starts from these counts, and in which no firing changes the far places."""
    tokens = np.array(list(counts.values()), dtype=float)[:, None]
    moving = counts.keys() - far

    def rounded(node: Expression) -> Expression:
        """A power such as 0.99^q has too many digits to be exact."""
        if node.names.isdisjoint(far):
            return node
        if node.names & moving:
            return replace(node, operands=tuple(map(rounded, node.operands)))
        has_power = any(x.operator == "^" or (x.operator == "call" and x.value == "exp") for x in node.walk())
        value = float(in_floats(node, semantics, tokens)[0])
        if not has_power or not math.isfinite(value):
            return node
        return number(Fraction(value if abs(value) > _SMALLEST or value == 0 else math.copysign(_SMALLEST, value)))

    held = copy.copy(semantics.net)
    held._places = {place: number(count) for place, count in counts.items()}
    for name, transition in semantics.net.transitions.items():
        output = {place: count for place, count in transition.output.items() if place not in far}
        output |= {place: count for place, count in transition.input.items() if place in far}
        delay = transition.delay
        held._transitions[name] = replace(
            transition,
            delay=replace(delay, rate=rounded(expression(delay.rate))) if isinstance(delay, Exp) else delay,
            output=output,
            update={place: node for place, node in transition.update.items() if place not in far},
            speed=transition.speed and rounded(transition.speed),
            weight=transition.weight and rounded(transition.weight),
        )
    return held
