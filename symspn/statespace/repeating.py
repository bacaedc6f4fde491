"""A net with one unbounded place, whose behaviour repeats past some level.

The tokens in that place are the *level*. From the level `first` on, the levels are grouped in *tiers* of `width`
levels, and a marking is a tier and a *phase*: the other places, and the position in the tier. What may fire, at what
pace and with what change, then depends on the phase alone. That is proved from the net's expressions. The markings
below `first` are the *boundary*.

The terms are those of Neuts, "Matrix-Geometric Solutions in Stochastic Models", 1981, whose levels are our tiers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from symspn.errors import LimitError, NoAnswerError, UnsolvableError
from symspn.model.expression import Expression, call, joined, number, over
from symspn.statespace.enabling import tokens_in
from symspn.statespace.piecewise import TIER, Branches, NarrowTierError, NotPolynomialError, Span, spans
from symspn.statespace.semantics import Semantics
from symspn.statespace.unbounded import PumpError

# Limits on work.
MOST_PHASES = 2500
_MOST_BOUNDARY = 200_000
_HIGHEST_FIRST = 20_000

State = tuple[int, ...]  # the tokens in each place


class _EarlyError(Exception):
    """The behaviour of a phase repeats only from this level on."""

    def __init__(self, level: int) -> None:
        self.level = level


def unstable(place: str, drift: str) -> NoAnswerError:
    return NoAnswerError(
        f"the net is unbounded and unstable, so it has no steady state: place '{place}' has a mean drift of {drift} "
        "tokens in a unit of time, which must be negative. Lower the load, set a capacity, or use `transient`"
    )


def no_probabilities() -> UnsolvableError:
    return UnsolvableError("an unbounded net has endless `probabilities`; ask for some as measures, such as P(q == 2)")


@contextmanager
def refusing(pump: PumpError, verdict: str) -> Iterator[None]:
    """A refusal inside says that the net is unbounded, then the verdict and its reason, and then the remedy."""
    try:
        yield
    except NoAnswerError:
        raise
    except UnsolvableError as error:
        finding, _, remedy = pump.cause.partition(". Set")
        error.source = ""
        error.cause = f"{finding}. {verdict}: {error}" + (f". Set{remedy}" if remedy else "")
        error.where = ()
        raise


@dataclass(frozen=True, eq=False)
class Repetition:
    """The `boundary`, which begins with the initial marking, and each phase as its marking in tier 0.

    A phase that is met in one tier is taken to be in all, so some of these markings may never be reached.
    """

    semantics: Semantics
    place: int
    first: int
    width: int
    boundary: list[State]
    phases: list[State]

    @property
    def name(self) -> str:
        return list(self.semantics.places)[self.place]

    def spans(self, reward: Expression, phase: int) -> list[Span]:
        """A reward in one phase, as polynomials in the tier."""
        places = _places(self.semantics, self.phases[phase], self.place, self.width)
        key = reward, *(places[name] for name in sorted(reward.names & places.keys()))
        if key not in self._spans:
            self._spans[key] = list(spans(reward, places, self.semantics.scope, 0))
        return self._spans[key]

    @cached_property
    def _spans(self) -> dict[tuple, list[Span]]:
        return {}


def find_repetition(
    semantics: Semantics, places: Sequence[str], rewards: Sequence[Expression], width: int
) -> Repetition:
    """For a net in which tokens pile up in these places. The tiers may be a multiple of this width."""
    if len(places) != 1:
        raise UnsolvableError("it takes one unbounded place, which grows by bounded steps")
    place = semantics.places[places[0]]
    first = int(semantics.initial[place, 0]) + 1
    while first <= _HIGHEST_FIRST and width <= MOST_PHASES:
        try:
            repetition = _Search(semantics, place, first, width).run()
            for reward in rewards:
                _try_reward(repetition, reward)
        except _EarlyError as early:
            first = early.level
        except NarrowTierError as narrow:
            width *= narrow.factor
        else:
            return repetition
    raise LimitError(f"the net does not repeat itself within {_HIGHEST_FIRST:,} tokens in '{places[0]}'")


def _try_reward(repetition: Repetition, reward: Expression) -> None:
    """Only a periodic reward matters here. Any other fault may lie in a phase where the reward is never earned."""
    if any(node.operator == "call" and node.value in ("mod", "floor", "ceil") for node in reward.walk()):
        for phase in range(len(repetition.phases)):
            repetition.spans(reward, phase)


def _places(semantics: Semantics, phase: State, place: int, width: int) -> dict[str, sp.Expr]:
    return {name: sp.Integer(phase[k]) + (width * TIER if k == place else 0) for name, k in semantics.places.items()}


class _Search:
    """A breadth-first search of the boundary and the phases, on the guess that the net repeats from `first` on."""

    def __init__(self, semantics: Semantics, place: int, first: int, width: int) -> None:
        self._semantics = semantics
        self._place = place
        self._first = first
        self._width = width
        self._names = list(semantics.places)
        rules = (_Rule(semantics, t) for t in range(len(semantics.transitions)))
        self._rules = [rule for rule in rules if self._names[place] in rule.reads]
        self._proved: set[tuple] = set()

    def run(self) -> Repetition:
        semantics = self._semantics
        frontier = [tuple(semantics.initial[:, 0].tolist())]
        boundary = dict.fromkeys(frontier)
        phases: dict[State, None] = {}
        while frontier:
            tokens = np.array(frontier, dtype=np.int64).T
            fires, _, _ = semantics.firing(tokens, None)
            frontier = []
            for t in np.flatnonzero(fires.any(axis=1)).tolist():
                before = tokens[:, fires[t]]
                for level, after in zip(
                    before[self._place].tolist(), semantics.fire(t, before).T.tolist(), strict=True
                ):
                    for state in self._images(after, level >= self._first):
                        known = boundary if state[self._place] < self._first else phases
                        if state not in known:
                            known[state] = None
                            frontier.append(state)
                            if known is phases:
                                self._prove(state)
            if len(phases) > MOST_PHASES or len(boundary) > _MOST_BOUNDARY:
                raise self._too_many([*boundary, *phases])
        return Repetition(semantics, self._place, self._first, self._width, list(boundary), sorted(phases))

    def _images(self, after: list[int], is_repeated: bool) -> Iterator[State]:
        """Where a firing leads. One that is repeated in every tier may end in the boundary from several."""
        level = after[self._place]
        levels = list(range(level, self._first, self._width))[: None if is_repeated else 1]
        if is_repeated or not levels:
            levels.append(self._first + (level - self._first) % self._width)
        return ((*after[: self._place], n, *after[self._place + 1 :]) for n in levels)

    def _prove(self, phase: State) -> None:
        semantics = self._semantics
        for rule in self._rules:
            key = rule.t, *(phase[k] for k in rule.places)
            if key not in self._proved:
                self._proved.add(key)
                places = _places(semantics, phase, self._place, self._width)
                with semantics.blame(rule.t):
                    tier = rule.settled_from(places, self._names[self._place])
                if tier:
                    raise _EarlyError(phase[self._place] + (tier - 1) * self._width + 1)

    def _too_many(self, states: list[State]) -> LimitError:
        spread = np.ptp(np.array(states), axis=0)
        spread[self._place] = -1
        return LimitError(
            f"beside '{self._names[self._place]}' there are more than {MOST_PHASES:,} phases or {_MOST_BOUNDARY:,} "
            f"markings, and place '{self._names[int(spread.argmax())]}' is still growing; only one may be unbounded"
        )


class _Rule:
    """All that a transition reads, as expressions."""

    def __init__(self, semantics: Semantics, t: int) -> None:
        self.t = t
        self._scope = semantics.scope
        transition = semantics.transitions[t]
        names = list(semantics.places)
        self._inputs, self._outputs, inhibitors = (
            {names[k]: number(x) if isinstance(x, int) else x for k, x in semantics.arcs(t, kind).items()}
            for kind in ("input", "output", "inhibit")
        )
        self._updates = transition.update
        enough = [_test(">=", tokens_in(name), count) for name, count in self._inputs.items()]
        few = [
            joined("or", [_test("<", tokens_in(name), x), _test("==", x, number(0))]) for name, x in inhibitors.items()
        ]
        # As in `Semantics.enabled`, each is evaluated only where the earlier hold.
        tests = sorted([*enough, *few], key=lambda test: len(test.names) > 1)
        tests.insert(sum(len(test.names) <= 1 for test in tests), transition.guard or number(1))
        self._tests = tests
        self._paces = [semantics.pace_expression(t), transition.weight or number(1)]
        if (servers := transition.servers) is not None and self._scope.value(servers) != 1:
            degrees = (
                call("if", _test(">", count, number(0)), over(tokens_in(name), count), servers)
                for name, count in self._inputs.items()
            )
            self._paces.append(call("min", servers, *degrees))
        nodes = [*tests, *self._paces, *self._outputs.values(), *self._updates.values()]
        self.reads = {name for node in nodes for name in node.names if name in semantics.places} | set(self._updates)
        self.places = sorted(semantics.places[name] for name in self.reads)

    def settled_from(self, places: dict[str, sp.Expr], level: str) -> int:
        """The tier from which the transition does the same in this phase."""
        branches = Branches(self._scope)
        try:
            if all(branches.holds(test, places) for test in self._tests):
                if any(branches.value(pace, places).has(TIER) for pace in self._paces):
                    raise UnsolvableError(f"its rate, weight or busy servers keep changing with '{level}'")
                after = self._fired(branches, places)
                if any(sp.expand(after[name] - before).has(TIER) for name, before in places.items()):
                    raise UnsolvableError(f"the tokens that it moves keep changing with '{level}'")
                branches.holds(_test(">=", tokens_in(level), number(0)), after)
        except NotPolynomialError as error:
            raise UnsolvableError(f"{error.cause}, so the net cannot be shown to repeat itself") from None
        return branches.since

    def _fired(self, branches: Branches, places: dict[str, sp.Expr]) -> dict[str, sp.Expr]:
        moved = dict(places)
        for arcs, sign in [(self._inputs, -1), (self._outputs, 1)]:
            for name, count in arcs.items():
                moved[name] += sign * branches.value(count, places)
        return moved | {name: branches.value(node, moved) for name, node in self._updates.items()}


def _test(comparison: str, left: Expression, right: Expression) -> Expression:
    return Expression(comparison, (left, right))
