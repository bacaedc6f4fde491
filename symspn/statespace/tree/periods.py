"""The tree of classes from each regeneration, and the rows of the kernels that its leaves add up to.

The process regenerates at a firing after which each clock has a known age. That is mostly 0, but may be any constant.
Equal classes on one level of a tree are merged, by adding their densities.

The source is as for `classes`.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from symspn.calculus.balls import Evaluator, with_rising_precision
from symspn.calculus.budget import Budget, OverBudgetError
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring, RingTooSmallError, common_denominator
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.written import expression_of
from symspn.calculus.piecewise.zones import Instant
from symspn.calculus.shifts import NoClosedFormError
from symspn.errors import LimitError
from symspn.statespace.cascade import Node
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.rewards import Reward
from symspn.statespace.support import stated_ends
from symspn.statespace.tree.classes import StateClass, Stepper, Weighted
from symspn.statespace.tree.clocks import real_expolynomial
from symspn.statespace.tree.limits import EndlessPeriodError, Limits, Watch

# What a reward earns in a unit of time in the marking m, and by a general firing along the edge ~e.
Worths = Mapping[int, sp.Expr]
# A function of the time since a regeneration: its density under None, and each impulse under its time.
# Where time is not followed, all is one impulse at 0.
Curve = dict[Constant | None, Density]

_FIRST_INSTANTS = 6  # empirical: few trees need more variables
# Empirical, on random project networks: the timing rules some markings out, and a cheap level tells little.
_UNSEEN_SHARE = 0.7
_TELLING_WORK = 1e7
_MOST_QUANTITIES = 512  # a limit on work
_MANY_AGES = 50  # empirical: with more regenerations at ages above 0, constant delays may be drifting past each other


class Regeneration(NamedTuple):
    """A node, with the age of the clock in each slot."""

    node: Node
    ages: tuple[Constant, ...]


@dataclass
class Period:
    """What follows one regeneration: the `moves` to each next one, and the `gains` of each reward until then.

    A tree that was cut has `lost` so much probability. `late` then has the gains of its last levels, and those
    beyond them are about `beyond` times as large. A state that `is_final` is never left, and gains for a unit of time.
    """

    moves: dict[int, Curve] = field(default_factory=dict)
    gains: dict[Hashable, Curve] = field(default_factory=dict)
    late: dict[Hashable, Curve] = field(default_factory=dict)
    lost: float = 0
    beyond: float = 0
    is_final: bool = False


@dataclass(frozen=True)
class Question:
    """The rewards to follow, discounted at the rate s; or as functions of time, up to a `horizon`.

    Such a function is then integrated over time as often as `integrations` says. If the question is `whole`, there
    is one tree for all time, without regenerations.
    """

    rewards: Mapping[Any, Worths]
    s: sp.Expr = sp.S.Zero
    horizon: sp.Expr | None = None
    integrations: Mapping[Any, int] = field(default_factory=dict)
    whole: bool = False


def worths_of(reward: Reward) -> Worths:
    rates = {m: reward.rate[m] for m in np.flatnonzero(reward.rate.map(bool, bool)).tolist()}
    return rates | {~e: reward.impulse[k] for k, e in enumerate(reward.edges.tolist()) if reward.impulse[k] != 0}


def long_run_worths(
    graph: MarkingGraph, rewards: Mapping[Hashable, Reward], by_marking: bool, time: Hashable
) -> dict[Hashable, Worths]:
    """Those of the rewards, and all time under the key `time`. `by_marking` adds the time in each marking."""
    tangible = dict.fromkeys(np.flatnonzero(~graph.vanishing).tolist(), sp.S.One)
    worths = {key: worths_of(reward) for key, reward in rewards.items()} | {time: tangible}
    return worths | (marking_worths(graph) if by_marking else {})


def marking_worths(graph: MarkingGraph) -> dict[Hashable, Worths]:
    """The time in each tangible marking, by its number."""
    return {m: {m: sp.S.One} for m in np.flatnonzero(~graph.vanishing).tolist()}


def grown(graph: MarkingGraph, question: Question, limits: Limits, leaning: int = 0) -> Forest:
    """The periods of all regeneration states that can be reached. The ring is widened until they fit it.

    `leaning` is as for `Ring`.
    """
    laws = graph.semantics.laws.values()
    speeds = graph.pace.at(np.flatnonzero(np.isin(graph.via, graph.semantics.general))).values
    ends = [end / speed for law in laws for end in stated_ends(law) for speed in speeds or [1]]
    ticks = common_denominator([*ends, question.horizon or sp.S.Zero])
    densities = (real_expolynomial(x.density) or [] for law in laws for x in law.pieces if x.density is not None)
    rates = [z * speed for terms in densities for *_, z in terms for speed in speeds]
    per_rate = common_denominator([*rates, *graph.pace.values])
    room = {"instants": _FIRST_INSTANTS, "quantities": 3 * len(graph.semantics.scope.symbols)}
    while room["quantities"] <= _MOST_QUANTITIES:
        ring = Ring(
            graph.semantics.scope, Budget(limits.budget), ticks, per_rate, room["instants"], room["quantities"], leaning
        )
        try:
            return Forest(graph, question, limits, ring)
        except RingTooSmallError as error:
            room[error.args[0]] = max(4, 3 * room[error.args[0]])
        except OverBudgetError:
            break
    raise OverBudgetError(f"the tree of state classes would outgrow the budget of {limits.budget:.0e} term products")


class Forest:
    """The `periods` by their regeneration states, of which 0 is the start.

    A state in which all clocks have just started has the number of its marking. The others follow the markings.
    `occupied` are the markings in which time passes, and `depth` is the most levels of a tree.
    """

    def __init__(self, graph: MarkingGraph, question: Question, limits: Limits, ring: Ring) -> None:
        self.graph = graph
        self.question = question
        self.limits = limits
        self.ring = ring
        self.stepper = Stepper(graph, ring, question.s, question.horizon and ring.length(question.horizon))
        self.periods: dict[int, Period] = {}
        self.occupied: set[int] = set()
        self.class_count = 0
        self.depth = 0
        self.worths: dict[int, list[tuple[Hashable, sp.Expr]]] = {}
        for reward, worths in question.rewards.items():
            for key, worth in worths.items():
                self.worths.setdefault(key, []).append((reward, worth))
        self._numbers: dict[Regeneration, int] = {}
        self._pending: list[Regeneration] = []
        self.aged_count = 0
        self._start()
        while self._pending:
            state = self._pending.pop()
            root = StateClass(state.node, Instant(0), tuple(Instant(0, -age) for age in state.ages))
            self.periods[self._numbers[state]] = _Tree(self).period_from(root)
        self.periods = dict(sorted(self.periods.items()))
        for period in self.periods.values():
            for reward, curve in period.gains.items():
                for _ in range(question.integrations.get(reward, 0)):
                    curve = period.gains[reward] = self._accumulated(curve)
            for curve in (*period.moves.values(), *period.gains.values()):
                curve |= {when: density.reduced() for when, density in curve.items() if density.hidden_count}

    def amounts(self) -> Iterator[Density]:
        for period in self.periods.values():
            for curve in (*period.moves.values(), *period.gains.values()):
                yield from curve.values()

    def number(self, state: Regeneration) -> int:
        if state not in self._numbers:
            number = state.node.marking
            if any(state.ages) or number in self.periods:
                number = len(self.graph) + self.aged_count
                self.aged_count += 1
            if len(self._numbers) == self.limits.states:
                raise LimitError(
                    f"it has more than {self.limits.states:,} regeneration states, too many for state classes"
                )
            self._numbers[state] = number
            self._pending.append(state)
        return self._numbers[state]

    def is_final(self, node: Node) -> bool:
        return not any(node.slots) and all(jump.outcome.node == node for jump in self.stepper.waiting.jumps(node))

    def _accumulated(self, curve: Curve) -> Curve:
        total = Density(self.ring, 2)
        for when, density in curve.items():
            since = Instant(1) if when is None else Instant(0, when)
            later = density.extended().between(Instant(density.count), since, 0, math.inf)
            total.add(later.integrated(1) if when is None else later, self.ring.one)
        return {None: total}

    def _start(self) -> None:
        """State 0 takes no time, unless the first marking regenerates as it is."""
        cascade = self.stepper.cascades.start()
        [first, *others] = cascade.outcomes
        if not (others or cascade.earned or self.question.whole):
            self.number(Regeneration(first.node, (0,) * len(first.origins)))
            return
        tree = _Tree(self)
        self.periods[0] = tree.period
        certain = Weighted(StateClass(first.node, Instant(0), ()), Density.constant(self.ring, self.ring.one))
        tree.earn(certain, cascade.earned)
        for outcome in cascade.outcomes:
            state = StateClass(outcome.node, Instant(0), (Instant(0),) * len(outcome.origins))
            tree.enter(certain._replace(state=state), self.ring.polynomial(outcome.probability))
        tree.grow()


class _Tree:
    """One period, level by level. Each class has the markings on its paths, as the bits of a number."""

    def __init__(self, forest: Forest) -> None:
        self._forest = forest
        self._ring = forest.ring
        self._stepper = forest.stepper
        self._is_timed = forest.question.horizon is not None
        self._watch = Watch(forest.ring.budget, forest.limits)
        self._level: dict[StateClass, Density] = {}
        self._paths: dict[StateClass, int] = {}
        self._path = 0
        self.period = Period()

    def period_from(self, root: StateClass) -> Period:
        forest = self._forest
        certain = Density.constant(self._ring, self._ring.one)
        if forest.aged_count > _MANY_AGES and self._ring.budget.spent > forest.limits.patience:
            raise EndlessPeriodError(forest.limits.goal > 0)
        if not self._is_timed and forest.is_final(root.node):
            forest.occupied.add(root.node.marking)
            counts = {root.node.marking: sp.S.One} | self._stepper.waiting.earned(root.node)
            self.earn(Weighted(root, certain), counts)
            self.period.is_final = True
            return self.period
        self._level[root] = certain
        self._paths[root] = 0
        if any(start.offset for start in root.starts):
            self._level[root] = self._given_ages(root)
        self.grow()
        return self.period

    def grow(self) -> None:
        forest = self._forest
        watch = self._watch
        depth = 0
        while level := self._level:
            depth += 1
            forest.depth = max(forest.depth, depth)
            seen = len(forest.occupied)
            work = self._expand(level)
            ahead = work * sum(map(len, self._level.values())) / max(sum(map(len, level.values())), 1)
            if watch.has_loops and self._level:
                if watch.may_cut(self._masses):
                    self.period.lost = watch.lost
                    self.period.beyond = watch.beyond
                    return
                watch.bear_loops(ahead)
            watch.foresee(max(ahead, self._rest(work, ahead, len(forest.occupied) - seen)))

    def _rest(self, work: float, ahead: float, new: int) -> float:
        """While the levels grow dearer, each marking yet to come is taken to cost as those of the next level do."""
        forest = self._forest
        if not new or ahead <= work or work < _TELLING_WORK:
            return 0
        return _UNSEEN_SHARE * (forest.graph.tangible_count - len(forest.occupied)) * ahead / new

    def _expand(self, level: dict[StateClass, Density]) -> float:
        """Make the next level. Returns the work that it took."""
        paths = self._paths
        self._level = {}
        self._paths = {}
        spent = self._ring.budget.spent
        for state, density in level.items():
            self._path = paths[state] | 1 << state.node.marking
            cycle = self._stepper.waiting.chain(state.node, None) or [state.node]
            self._forest.occupied.update(node.marking for node in cycle)
            self._forest.class_count += 1
            self._stepper.step(Weighted(state, density), self)
            self._watch.bear_loops()
        return self._ring.budget.spent - spent

    def wants(self, key: int) -> bool:
        return key in self._forest.worths

    def earn(self, amount: Weighted, counts: Mapping[int, sp.Expr]) -> None:
        when, density = self._timed(amount)
        totals: dict[Hashable, Polynomial] = {}
        for key, count in counts.items():
            for reward, worth in self._forest.worths.get(key, ()):
                totals[reward] = totals.get(reward, 0) + self._ring.polynomial(count) * self._ring.polynomial(worth)
        for gains in (self.period.gains, self.period.late) if self._watch.is_late else (self.period.gains,):
            for reward, total in totals.items():
                if not total.is_zero():
                    _add(gains.setdefault(reward, {}), when, density, total)

    def enter(self, following: Weighted, weight: Polynomial) -> None:
        state, density = following
        if not density:
            return
        self._check_depth(density)
        if self._regenerates(state):
            ages = tuple(state.now.offset - start.offset for start in state.starts)
            number = self._forest.number(Regeneration(state.node, ages))
            amount = self._stepper.amount(following, [slot for slot, age in enumerate(ages) if not age])
            _add(self.period.moves.setdefault(number, {}), *self._timed(amount), weight)
            return
        self._level.setdefault(state, Density(self._ring, density.count)).add(density, weight)
        self._paths[state] = self._paths.get(state, 0) | self._path
        if self._path >> state.node.marking & 1:
            self._watch.note_loop()

    def _regenerates(self, state: StateClass) -> bool:
        """Over time, a final marking is followed as it is, which saves a convolution."""
        if self._forest.question.whole or (self._is_timed and self._forest.is_final(state.node)):
            return False
        return all(start.variable == state.now.variable for start in state.starts)

    def _given_ages(self, root: StateClass) -> Density:
        """1 over the probability that the clocks last until their ages."""
        ring = self._ring
        certain = Density.constant(ring, ring.one)
        lasted = self._stepper.amount(Weighted(root, certain)).density
        return Density.constant(ring, ring.polynomial(1 / sp.Add(*(expression_of(ring, x) for x in lasted))))

    def _timed(self, amount: Weighted) -> tuple[Constant | None, Density]:
        state, density = amount
        if not self._is_timed:
            density = density.integrated(0)
        self._check_depth(density)
        return None if density.count > 1 else state.now.offset, density

    def _check_depth(self, density: Density) -> None:
        if (depth := density.hidden_count) > self._forest.limits.depth:
            if self._watch.has_loops:
                raise EndlessPeriodError(self._forest.limits.goal > 0)
            raise NoClosedFormError(
                f"its delays that are not expolynomial need {depth} or more nested integrals, too many for state "
                "classes; use the method `hybrid` or `simulation`"
            )

    def _masses(self) -> dict[Hashable, float]:
        """A bound on the probability of each node on the present level. It is 1 where that would take a quadrature.

        Up to a horizon, what is lost bounds the error by itself, so all nodes count as one.
        """
        totals: dict[Hashable, Density] = {}
        for weighted in map(Weighted._make, self._level.items()):
            density = self._stepper.amount(weighted).density
            while density.count:
                density = density.integrated(density.count - 1)
            node = None if self._is_timed else weighted.state.node
            totals.setdefault(node, Density(self._ring, 0)).add(density, self._ring.one)
        if any(total.hidden_count for total in totals.values()):
            return {None: 1.0}

        def balls(evaluate: Evaluator) -> dict[Hashable, arb]:
            pieces = PieceEvaluator(self._ring, evaluate)
            return {node: pieces.total(total) for node, total in totals.items()}

        return {node: max(float(ball.upper()), math.ulp(0)) for node, ball in with_rising_precision(balls).items()}


def _add(curve: Curve, when: Constant | None, density: Density, factor: Polynomial) -> None:
    curve.setdefault(when, Density(density.ring, density.count)).add(density, factor)
