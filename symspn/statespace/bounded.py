"""The marking graph of a net that only its timing bounds, such as a D/D/1 queue.

Where the untimed search does not end, the markings are explored by state classes, and only those that the delays
allow are kept. If the classes are too many, those of one marking are merged by widening (Cousot and Cousot, "Abstract
Interpretation", 1977): a bound that keeps changing is dropped. That keeps the graph a superset of what can happen.

With symbols, the graph comes with the conditions under which each firing that it lacks is ruled out.
"""

from __future__ import annotations

import heapq
import itertools
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import sympy as sp

from symspn.errors import LimitError, quoted
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.model.scope import Scope, ShapeParametersError
from symspn.statespace import zones
from symspn.statespace.classes import StateClass, Successor
from symspn.statespace.coded import CodedClasses, CoincidenceError, Supports, UndecidedError, supports_of, symbols_in
from symspn.statespace.graph import MarkingGraph, TooManyMarkingsError, explore
from symspn.statespace.on_demand import OnDemand
from symspn.statespace.semantics import Semantics
from symspn.statespace.unbounded import PumpError, shifts_for_ever, unbounded

# Limits on work, in successors of classes, each of which takes about 50 µs.
_MOST_STEPS = 20_000
_FEW_STEPS = 2000  # where a caller only asks whether the net is small
_STEPS_A_MARKING = 6  # empirical: what it costs to work out a marking, for each of its edges
_COMPARISONS_A_STEP = 8  # empirical: of two zones
_MOST_CONDITIONS = 60  # before those that others imply are dropped; each takes some milliseconds
_EXACT_MERGES = 4  # empirical: of the zones of one marking, before a bound that still grows is dropped
_MOST_STRETCHES = 4  # that are tried as pumps at a time
_MANY_ROUNDS = 8  # empirical: of every clock, over which a gain is no passing burst
_DRIFT_SAMPLE = 32  # empirical: the zones of one marking in which a steady drift is looked for


class _GrowingError(Exception):
    """Tokens keep piling up while the clocks drift, so that no class repeats. It is not worth going on."""


def explore_in_time(semantics: Semantics, stop: Expression | None, limit: int, is_probe: bool) -> MarkingGraph:
    """The untimed graph if it has at most `limit` markings, and else the graph that the timing allows.

    A probe does little work on a net that is merely large.
    """
    try:
        return explore(semantics, stop, limit)
    except (PumpError, TooManyMarkingsError) as error:
        if not error.may_be_timed:
            raise
        most_steps = _FEW_STEPS if is_probe and isinstance(error, TooManyMarkingsError) else _MOST_STEPS
        try:
            graph = _timed_graph(OnDemand(semantics, stop), most_steps)
        except (UndecidedError, _GrowingError, LimitError):
            raise _with_hint(error, semantics) from None
        if len(graph) > limit:
            raise TooManyMarkingsError(
                f"the net has more than {limit:,} markings; raise the limit with --max-markings"
            ) from None
        return graph


def _with_hint(error: Exception, semantics: Semantics) -> Exception:
    free = symbols_in(supports_of(semantics)) - semantics.scope.defaults.keys()
    if free and isinstance(error, PumpError):
        error.cause += f". If it depends on {quoted(sorted(map(str, free)))}, a default value picks the case"
    return error


def _timed_graph(markings: OnDemand, most_steps: int) -> MarkingGraph:
    """Symbols that cannot be followed fix the net's shape, if it is bounded at their defaults."""
    scope = markings.semantics.scope
    supports = supports_of(markings.semantics)
    symbols = symbols_in(supports)
    try:
        return markings.graph(_fired(markings, supports, most_steps))
    except UndecidedError:
        if not symbols or not symbols <= scope.defaults.keys() or most_steps < _MOST_STEPS:
            raise
    _fired(markings, _replaced(supports, scope.defaults), most_steps)
    raise ShapeParametersError(sp.Tuple(*symbols), is_tie=True)


def _fired(markings: OnDemand, supports: Supports, most_steps: int) -> set[int]:
    """The edges that may fire. The conditions for that go into the scope."""
    try:
        return _fired_in(_Search, markings, supports, most_steps // (2 if symbols_in(supports) else 1))
    except UndecidedError:
        return _fired_in(_WideningSearch, markings, supports, most_steps // 4)


def _fired_in(kind: type[_Search], markings: OnDemand, supports: Supports, most_steps: int) -> set[int]:
    """Where instants coincide at the defaults, the search starts again with that equation as a condition."""
    scope = markings.semantics.scope
    symbols = symbols_in(supports)
    point = dict.fromkeys(symbols, sp.S.One) | scope.defaults
    equations = []
    while True:
        classes = CodedClasses(markings, supports, point)
        classes.is_exact &= symbols <= scope.defaults.keys()
        try:
            fired = kind(markings, classes, most_steps, bool(symbols)).run()
            break
        except CoincidenceError as coincidence:
            equations.append(coincidence.difference)
            supports = _on_hyperplane(supports, coincidence.difference)
    claims = [*((difference, 0) for difference in equations), *((lead, -1) for lead in _leads(classes, scope))]
    with scope.trial():
        if any(scope.default_sign(value) is None and not scope.is_known_positive(-value) for value, _ in claims):
            raise UndecidedError
        if any(scope.compare(value, sp.S.Zero) != sign for value, sign in claims):
            raise UndecidedError
    for value, _ in claims:
        scope.compare(value, sp.S.Zero)
    return fired


def _replaced(supports: Supports, rule: Mapping[sp.Basic, sp.Expr]) -> Supports:
    return {t: [part.replaced(rule) for part in parts] for t, parts in supports.items()}


def _on_hyperplane(supports: Supports, difference: sp.Expr) -> Supports:
    """With one symbol written in terms of the others, so that the difference is 0."""
    for symbol in sorted(difference.free_symbols, key=str):
        factor = difference.coeff(symbol)
        rest = sp.expand(difference - factor * symbol)
        if factor.is_number and factor != 0 and not rest.has(symbol):
            return _replaced(supports, {symbol: -rest / factor})
    raise UndecidedError


def _leads(classes: CodedClasses, scope: Scope) -> list[sp.Expr]:
    """What must be negative: one bound for each firing that was ruled out, and the nearest to 0 first."""
    code = classes.code
    if len(frozenset().union(*classes.reasons)) > _MOST_CONDITIONS**2:
        raise UndecidedError
    chosen: set[int] = set()
    for reasons in sorted(classes.reasons, key=lambda reasons: (len(reasons), sorted(reasons))):
        if chosen.isdisjoint(reasons) and not any(scope.is_known_positive(-code.formula(x)) for x in reasons):
            chosen.add(min(reasons))
        if len(chosen) > _MOST_CONDITIONS:
            raise UndecidedError
    return [code.formula(x) for x in sorted(chosen, reverse=True)]


class _Visit(NamedTuple):
    """A class, with the edges that led to it from the visit `before`."""

    state: StateClass
    edges: list[int]
    before: _Visit | None

    def ancestors(self) -> Iterator[_Visit]:
        """Itself first."""
        visit: _Visit | None = self
        while visit is not None:
            yield visit
            visit = visit.before


class _Search:
    """Follows the classes, those with the most tokens first, since a pump shows there."""

    def __init__(self, markings: OnDemand, classes: CodedClasses, most_steps: int, at_defaults: bool) -> None:
        self._markings = markings
        self._classes = classes
        self._steps_left = most_steps
        self._at_defaults = at_defaults
        self._fired: set[int] = set()
        self._seen: dict[Hashable, list[zones.Zone]] = defaultdict(list)
        self._history: dict[Hashable, list[zones.Zone]] = defaultdict(list)
        self._waiting: list[tuple[int, int, _Visit]] = []
        self._tickets = itertools.count()

    def run(self) -> set[int]:
        markings = self._markings
        known = len(markings.move)
        self._add(self._classes.initial(), None)
        first = most = sum(markings.tokens[0])
        while self._waiting:
            fullness, _, visit = heapq.heappop(self._waiting)
            if -fullness > most + (most - first) // 4:  # ever more rarely, since each look costs a walk back
                most = -fullness
                self._refuse_if_pumped(visit)
            self._add(self._classes.successors(visit.state), visit)
            self._steps_left -= _STEPS_A_MARKING * (len(markings.move) - known)
            known = len(markings.move)
        return self._fired

    def _add(self, steps: Iterable[Successor], before: _Visit | None) -> None:
        for step in steps:
            self._steps_left -= 1 + len(step.target.zone) ** 2 // 16
            if self._steps_left < 0:
                raise UndecidedError
            edges = [] if step.move is None else [step.move.edge]
            for key in step.cascade.earned:
                edges += self._markings.edges_of(key) if key >= 0 else [~key]
            self._fired.update(edges)
            if (state := self._if_new(step.target)) is not None:
                fullness = sum(self._markings.tokens[state.node.marking])
                heapq.heappush(self._waiting, (-fullness, next(self._tickets), _Visit(state, edges, before)))

    def _if_new(self, state: StateClass) -> StateClass | None:
        """None if it lies within an earlier class. With symbols, that is sure only of an equal one."""
        is_symbolic = self._classes.code.is_symbolic
        others = self._seen[state if is_symbolic else (state.node.marking, _kind_of(state))]
        self._steps_left -= len(others) // _COMPARISONS_A_STEP
        if any(zones.includes(other, state.zone) for other in others):
            return None
        others[:] = [state.zone, *(other for other in others if not zones.includes(state.zone, other))]
        history = self._history[state.node, state.clocks]
        history.append(state.zone)
        if not len(history) % _DRIFT_SAMPLE and _rounds_of_drift(history[-_DRIFT_SAMPLE:]) > self._steps_left:
            raise UndecidedError
        return state

    def _refuse_if_pumped(self, last: _Visit) -> None:
        """A pump leads back to the same clocks with more tokens, and would do the same with any number more."""
        markings = self._markings
        semantics = markings.semantics
        for first, gain, edges in itertools.islice(self._gaining_stretches(last), _MOST_STRETCHES):
            fired = markings.by_transition(edges)
            if not shifts_for_ever(semantics, markings.stop, fired, gain):
                continue
            if not _repeats(first, last.state):
                raise _GrowingError if self._classes.is_exact else UndecidedError
            if not self._classes.is_exact:  # widened classes may pump where the net does not
                raise UndecidedError
            raise unbounded(semantics, gain, list(fired), self._at_defaults)

    def _gaining_stretches(self, last: _Visit) -> Iterator[tuple[StateClass, Tokens, set[int]]]:
        """Each with its first class, its gain and its edges. It repeats, or else has grown over many rounds."""
        markings = self._markings
        end = last.state
        tokens = markings.tokens_of(end.node.marking)
        clocks = [t for t, slots in zip(markings.semantics.general, end.node.slots, strict=True) if slots]
        edges: set[int] = set()
        firings: Counter[int] = Counter()
        jump = 1
        for visit in last.ancestors():
            state = visit.state
            if state.node.slots == end.node.slots and state.node.marking != end.node.marking:
                gain = tokens - markings.tokens_of(state.node.marking)
                has_grown = gain.max() >= _MANY_ROUNDS * jump and all(firings[t] >= _MANY_ROUNDS for t in clocks)
                if gain.min() >= 0 and (has_grown or _repeats(state, end)):
                    yield state, gain, edges
            for edge in visit.edges:
                firings[markings.move[edge].transition] += 1
                if edge not in edges:
                    edges.add(edge)
                    jump = max(jump, markings.largest_change(edge))


def _repeats(first: StateClass, last: StateClass) -> bool:
    """Whether the clocks of the last class can do all that those of the first can."""
    return first.clocks == last.clocks and zones.includes(last.zone, first.zone) and _kind_of(first) == _kind_of(last)


def _kind_of(state: StateClass) -> Hashable:
    """What two classes must share for one zone to stand for the other. The fixed differences decide the ties."""
    fixed = tuple((i, j, state.zone[i][j]) for i, j in zones.fixed_differences(state.zone))
    return state.node.slots, state.clocks, fixed


def _rounds_of_drift(history: list[zones.Zone]) -> int:
    """If these zones move by a fixed step, the rounds until a bound changes its sign and so the order of two clocks."""
    rows = [[bound for row in zone for bound in row if bound < math.inf] for zone in history]
    for lag in range(1, len(rows) // 4):
        steps = {tuple(map(operator.sub, new, old)) for old, new in zip(rows, rows[lag:], strict=False)}
        if len(steps) == 1:
            pairs = zip(rows[-1], steps.pop(), strict=False)
            return min((-bound // step for bound, step in pairs if bound * step < 0), default=0)
    return 0


class _WideningSearch(_Search):
    """Keeps one zone for each marking and set of clocks."""

    def __init__(self, markings: OnDemand, classes: CodedClasses, most_steps: int, at_defaults: bool) -> None:
        super().__init__(markings, classes, most_steps, at_defaults)
        self._merges: Counter[Hashable] = Counter()
        self._widest: dict[Hashable, StateClass] = {}
        classes.loosen()

    def run(self) -> set[int]:
        """What a zone ruled out before it was widened needs no condition, so only the widest are asked."""
        fired = super().run()
        self._classes.reasons.clear()
        for state in self._widest.values():
            list(self._classes.successors(state))
        return fired

    def _if_new(self, state: StateClass) -> StateClass | None:
        key = state.node, state.clocks
        old = self._seen[key][0] if self._seen[key] else None
        zone = state.zone if old is None else self._merged(old, state.zone, self._merges[key] < _EXACT_MERGES)
        if zone == old:
            return None
        self._seen[key] = [zone]
        self._merges[key] += 1
        self._widest[key] = state._replace(zone=zones.tightened(zone))
        return self._widest[key]

    def _merged(self, old: zones.Zone, new: zones.Zone, is_early: bool) -> zones.Zone:
        def bound(i: int, j: int) -> zones.Bound:
            ours = old[i][j]
            theirs = new[i][j]
            if self._classes.code.is_symbolic:
                is_kept = math.inf not in (ours, theirs) and ours >> 1 == theirs >> 1
            else:
                is_kept = is_early or theirs <= ours
            return max(ours, theirs) if is_kept else math.inf if i else zones.BELOW_ZERO

        return tuple(tuple(bound(i, j) for j in range(len(old))) for i in range(len(old)))
