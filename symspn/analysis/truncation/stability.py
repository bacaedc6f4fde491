"""Whether an unbounded net comes back from far away, by the drift of a linear Foster-Lyapunov function.

Each set of the unbounded places is held at a far level in turn, while the others move. The long-run gain of each place
in that induced net is its drift d. The net is stable if weights w > 0 make w·d negative for all of those: the criterion
of Malyshev and Menshikov. Where the rates depend on the levels, a ladder of levels is tried. That is strong evidence,
and no proof. The last rung at which the drift is not negative shows how far a region must reach to hold every mode.
"""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from symspn.allowance import OutOfTimeError, afford
from symspn.analysis.truncation.region import Cut, Face, OverlapError, Solve
from symspn.errors import NoAnswerError, SymspnError, UnsolvableError, quoted
from symspn.methods.problem import Problem
from symspn.model.columns import Tokens
from symspn.model.distributions import Exp
from symspn.model.grammar import expression
from symspn.model.expression import Expression, joined, minus, named, number
from symspn.model.net import Net, Transition
from symspn.model.primitives import Throughput
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.statespace.enabling import busy_servers, enabling, tokens_in
from symspn.statespace.far import degree_along, expressions_of, in_floats, is_periodic
from symspn.statespace.gated import exit_name
from symspn.statespace.semantics import Semantics

# Limits on work.
_MOST_PLACES = 6
_MOST_STARTS = 8
_MOST_SAMPLES = 1000
_FARTHEST = 10**8  # tokens; beyond, rounding would hide a drift of the order of 1 among rates of the order of the level
# Rungs, as multiples of the region's bound. A mode that is worth more than its barrier is wider than these steps.
_STEP = 1.5
_FINE_LADDER = (*_STEP ** np.arange(-1, 18), 3e3, 1e4, 1e5, 1e6)
_COARSE_LADDER = (0.5, 3, 10, 40, 300, 1e4)  # for rates that are linear in the level, and for several far places
_SKEW = 30  # how many times one far place exceeds the others, in the directions beside the diagonal
# A drift of −k/2 times the activity over the level leaves a tail like level^(−k), by Lamperti's criterion.
_LEAST_POWER = 20
_RUNAWAY = 1e40  # a rate that has grown so far has shown which term wins
_SMALLEST = 1e-60  # a rate below this is raised to it, which keeps products of rates within the range of floats
_SUPERLINEAR = 1.1  # a power of the level that n·log(n), which does not explode, stays below
_SETTLED = 1e-7  # empirical: of its activity, the most that a place which stays within the region loses at the edge
_LEAST_WEIGHT = 1e-7  # near the tolerance of the linear program
ADVICE = "Set a capacity, with an inhibitor arc or a place of free slots, or use --method simulation"


class UnstableError(NoAnswerError):
    """Tokens pile up for ever. `is_strict` says that the drift is above 0."""

    is_strict = False


class UndecidedError(UnsolvableError):
    """The drifts show neither that the net is stable, nor that it is not."""

    def __init__(self, why: str) -> None:
        super().__init__(f"the net is unbounded, and its stability cannot be shown: {why}. {ADVICE}")


@dataclass(frozen=True)
class Stability:
    """`least` is the count of each place that a region must hold. The way back takes `slowness` for each token."""

    least: Mapping[str, int]
    slowness: float


@dataclass(frozen=True)
class _Probe:
    """The drift of each unbounded place, with its error and its sum of absolute terms, while some are at `levels`."""

    levels: Mapping[str, int]
    drift: Floats
    error: Floats
    activity: Floats
    is_last: bool = False

    @property
    def height(self) -> int:
        return max(self.levels.values())

    @property
    def most(self) -> Floats:
        """What the drift is taken to be. At the end of a ladder it must not be one that fades."""
        return self.drift + self.error + self.is_last * _LEAST_POWER / 2 * self.activity / self.height


def stability(problem: Problem, cut: Cut, stop: Expression | None, solve: Solve) -> Stability:
    """It is an error if the net is unstable, or cannot be shown to be stable."""
    places = cut.open_places
    if len(places) > _MOST_PLACES:
        raise UndecidedError(f"more than {_MOST_PLACES} places grow")
    prober = _Prober(problem, cut, stop, solve)
    faces = (far for count in range(len(places), 0, -1) for far in itertools.combinations(places, count))
    probes = sorted((probe for far in faces for probe in prober.probes(far)), key=lambda x: (x.is_last, x.height))
    ends = sum(not probe.is_last for probe in probes)
    first = bisect.bisect_left(range(ends + 1), True, key=lambda k: _weights(probes[k:], len(places)) is not None)
    if first > ends:
        raise _refusal(problem, places, probes[ends:])
    weights = _weights(probes[first:], len(places))
    assert weights is not None
    least: dict[str, int] = {}
    for probe in (probe for probe in probes[:first] if weights @ probe.most >= 0):
        beyond = _STEP if len(places) == 1 else 1  # the mode lies before the next rung
        least |= {place: max(round(beyond * level), least.get(place, 0)) for place, level in probe.levels.items()}
    slowness = (
        max(weights[places.index(place)] for place in probe.levels) / -(weights @ probe.most)
        for probe in probes[first:]
        if probe.is_last or probe.height > 2 * max(least.values(), default=0)
    )
    return Stability(least, max(slowness, default=0))


def refuse_explosion(semantics: Semantics, cut: Cut) -> None:
    """A place whose drift grows faster than its tokens may become infinite in any time, however small the chance."""
    rates = {
        t: joined("*", [enabling(semantics, t), semantics.pace_expression(t), busy_servers(semantics, t)])
        for t, transition in enumerate(semantics.transitions)
        if not (transition.is_general or transition.is_immediate)
    }
    for place in (face[0] for face in cut.crossings if len(face) == 1):
        tokens = np.multiply.outer(cut.tokens(cut.crossings[place,][:_MOST_SAMPLES]), np.ones(2))
        tokens[semantics.places[place]] = _FARTHEST / 100, _FARTHEST
        terms = (joined("*", [rates[t], gain]) for t in rates if (gain := _gain(semantics.transitions[t], place)))
        near, far = in_floats(joined("+", terms), semantics, tokens).T
        if ((near > 0) & (far >= 100**_SUPERLINEAR * near)).all():
            raise NoAnswerError(
                f"the net may explode: the drift of place '{place}' grows faster than its tokens, so they may become "
                "infinite in a finite time. Ask for probabilities, or set a capacity"
            )


def _weights(probes: list[_Probe], count: int) -> Floats | None:
    """Those with which the drifts are negative by the widest margin, if there are any."""
    if not probes:
        return np.ones(count)
    rows = np.array([probe.most / (np.abs(probe.most).max() or 1) for probe in probes])
    weights = np.ones(1)
    if count > 1:
        with_margin = np.column_stack([rows, np.ones(len(rows))])
        bounds = [*[(_LEAST_WEIGHT, None)] * count, (None, None)]
        found = linprog([0] * count + [-1], with_margin, np.zeros(len(rows)), [[1] * count + [0]], [1], bounds)
        weights = found.x[:-1] if found.success else np.ones(count)
    return weights if (rows @ weights < 0).all() else None


def _refusal(problem: Problem, places: Face, ends: list[_Probe]) -> UnsolvableError:
    """The net is unstable if, with some places far out, none of them falls and the others settle."""
    nodes = (node for transition in problem.net.transitions.values() for node in expressions_of(transition))
    has_period = any(is_periodic(node) and not node.names.isdisjoint(places) for node in nodes)
    for probe in sorted(ends, key=lambda probe: len(probe.levels)) if not has_period else ():
        # Several places may rise together in one direction, and yet turn into another in which they fall.
        alike = [x for x in ends if x.levels.keys() == probe.levels.keys() and len(x.levels) > 1]
        if all(_escapes(x, places) for x in [probe, *alike]):
            k = max(map(places.index, probe.levels), key=lambda k: probe.drift[k])
            is_strict = bool(probe.drift[k] > probe.error[k])
            is_constant = _is_homogeneous(problem.semantics, tuple(probe.levels))
            where = "far out" if is_constant else f"at {probe.levels[places[k]]:.1e} tokens"
            error = UnstableError(
                f"the net is unbounded and unstable: tokens pile up in place '{places[k]}', whose drift {where} is "
                f"{probe.drift[k] if is_strict else 0:.4g}, and not negative. {ADVICE}"
            )
            error.is_strict = is_strict
            return error
    if len(places) == 1:
        worst = max(ends, key=lambda probe: probe.most[0])
        return UndecidedError(
            f"the drift of place '{places[0]}' is {worst.drift[0]:.3g} at {worst.height:,} tokens, "
            "so it may not come back, or have so heavy a tail that its mean is infinite"
        )
    return UndecidedError(f"no weighted sum of {quoted(places)} has a negative drift wherever it is large")


def _escapes(probe: _Probe, places: Face) -> bool:
    """Whether none of the far places falls, while the others stay within the region."""
    is_far = np.array([place in probe.levels for place in places])
    is_settled = np.abs(probe.drift) <= _SETTLED * probe.activity
    return bool(probe.activity[is_far].any() and np.where(is_far, probe.drift >= -probe.error, is_settled).all())


class _Prober:
    """Solves the induced nets. Each starts from a marking just beyond the region, with tokens added to it."""

    def __init__(self, problem: Problem, cut: Cut, stop: Expression | None, solve: Solve) -> None:
        self._problem = problem
        self._semantics = problem.semantics
        self._cut = cut
        self._stop = stop
        self._solve = solve
        self._places = cut.open_places
        self._changes = _changes(self._semantics)

    def probes(self, far: Face) -> Iterator[_Probe]:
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
        if len(far) > 1 and not _is_homogeneous(self._semantics, far):
            singles = (self._direction((place,)) for place in far)
            yield from (direction / _SKEW + single for single in singles if single is not None)

    def _ladder(self, far: Face, start: Tokens, direction: Floats, seen: set[tuple[int, ...]]) -> list[_Probe]:
        """It ends early where the rates outgrow the range of numbers. `seen` gains what the other places have held."""
        bound = max(self._cut.region[place,] for place in far)

        def markings(rungs: Sequence[float]) -> Tokens:
            # The offsets give the levels different remainders.
            gains = [bound * rung + k for k, rung in enumerate(rungs) if bound * rung < _FARTHEST]
            steps = np.outer(direction / direction.max(), [*gains, _FARTHEST])
            return start[:, None] + steps.round().astype(np.int64)

        degree = degree_along(self._semantics, far, markings(_FINE_LADDER))
        rungs = () if degree == 0 else _COARSE_LADDER if degree == 1 or len(far) > 1 else _FINE_LADDER
        probes: list[_Probe] = []
        for tokens in markings(rungs).T:
            afford()
            try:
                probes.append(self._probe(far, tokens, seen))
            except (OutOfTimeError, OverlapError):
                raise
            except SymspnError as error:
                if _is_instant(error):
                    continue
                if probes and (probes[-1].activity.max() > _RUNAWAY or _escapes(probes[-1], self._places)):
                    break
                level = f"{tokens.max():,} tokens in {quoted(far)}"
                raise UndecidedError(f"its drift cannot be found with {level}, where {error.cause}") from None
        return [*probes[:-1], replace(probes[-1], is_last=True)] if probes else []

    def _probe(self, far: Face, tokens: Tokens, seen: set[tuple[int, ...]]) -> _Probe:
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
            if (gain := _gain(transition, place)) is not None
        }
        if self._stop is not None:  # to reach the target is to lose all tokens
            gains |= {(exit_name(0), self._places.index(place)): number(-counts[place]) for place in far}
        measures = {str(key): Throughput.of(named(key[0]), gain) for key, gain in gains.items()}
        found = induced.solved(measures, None, self._solve).solution.measures
        drift, error, activity = np.zeros((3, len(self._places)))
        for key in gains:
            value, doubt = found[str(key)]
            drift[key[1]] += value
            error[key[1]] += doubt + len(gains) * ROUNDOFF * abs(value)
            activity[key[1]] += abs(value) * (key[0] != exit_name(0))
        rows = [self._semantics.places[place] for place in far]
        seen.update(map(tuple, np.delete(induced.graph.tokens[:-1], rows, axis=0).T.tolist()))
        return _Probe({place: counts[place] for place in far}, drift, error, activity)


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


def _is_homogeneous(semantics: Semantics, far: Face) -> bool:
    """Whether the net does the same at all far levels of these places."""
    return all(
        all(node.names.isdisjoint(far) for node in expressions_of(transition))
        and (transition.servers is None or transition.input.keys().isdisjoint(far))
        and transition.update.keys().isdisjoint(far)
        for transition in semantics.transitions
    )


def _gain(transition: Transition, place: str) -> Expression | None:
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
