"""Counters: places that only gain tokens and that no transition reads. An unbounded net is solved without them.

With c₀ tokens at the start, and w(t) added by each firing of t, the mean of a counter at a time is

    E(c) = c₀ + Σ Total(X(t, w(t))).

In the long run it is infinite if a closed class feeds it. Otherwise it is c₀ plus the mean gain of one run. By the
renewal-reward theorem that is Σ X(t, w(t)) over the rate of runs, in a net that starts again when nothing can feed it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from symspn.analysis.reductions.base import Measures, Reduction
from symspn.analysis.reductions.circuit import Circuit
from symspn.calculus.graphs import Mask, closed_classes, reachable
from symspn.errors import SymspnError, quoted
from symspn.methods.problem import Problem
from symspn.model.distributions import Exp
from symspn.model.expression import COMPARISONS, Expression, call, joined, minus, named, number, over
from symspn.model.measures import CERTAINTY
from symspn.model.net import INFINITE, Net, Transition
from symspn.model.primitives import Mean, Throughput, Total
from symspn.statespace.enabling import tokens_in
from symspn.statespace.far import expressions_of, starting_bounds
from symspn.statespace.gated import AGAIN, GATE, with_exits
from symspn.statespace.graph import MarkingGraph, TooManyMarkingsError
from symspn.statespace.subnets import NO_PLACE
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.unbounded import PumpError, Races

# Transition -> the tokens that it adds.
Feeds = Mapping[str, Expression]

_MOST_ENDS = 200  # a limit on work: the markings in which a run ends, each of which is a term of a guard
_ARGUMENT = (
    "No transition reads {}, so the other places move as they would without that count. Its mean is what it holds at "
    "the start, plus what the firings add."
)


def counters_of(net: Net) -> dict[str, Feeds]:
    """The places that only gain tokens and that no transition reads, with what feeds each."""
    read = {name for transition in net.transitions.values() for name in _read_by(transition)}
    counters: dict[str, dict[str, Expression]] = {}
    for name, transition in net.transitions.items() if not net.fluids else ():
        for place in {**transition.output, **transition.update}.keys() - read:
            gains = [transition.output.get(place), _increment(place, transition.update.get(place))]
            counters.setdefault(place, {})[name] = joined("+", filter(None, gains))
    return {place: counters[place] for place in net.places if place in counters}


def is_unbounded(problem: Problem, limit: int | None) -> bool:
    """Whether tokens are found to pile up. Any other error is met again where the net is solved."""
    try:
        for stop in problem.stops:
            problem.graph(stop, limit)
    except SymspnError as error:
        if limit is None and isinstance(error, TooManyMarkingsError):  # it would take long to meet again
            raise
        return isinstance(error, PumpError)
    return False


def by_counters(problem: Problem, transient: bool, limit: int | None) -> Reduction | None:
    """A counter that a measure compares with constants stays, up to the first count that they cannot tell apart."""
    counters = counters_of(problem.net)
    if not counters or not is_unbounded(problem, limit):
        return None
    means = _Means(problem, counters, limit)
    mean_of = means.at_a_time if transient else means.in_the_long_run
    measures = {
        name: measure.rewritten(lambda node: _by_firings(node, problem, counters, mean_of))
        for name, measure in problem.selection.items()
    }
    caps = {place: cap for place in counters if (cap := _cap(problem, place, list(measures.values()))) is not None}
    if not caps:
        return None
    net = _capped(problem.net, counters, caps)
    if means.runs:
        reduction = _with_runs(problem, net, measures, means.runs)
    else:
        reduction = Reduction.into(problem.on(net, measures), problem)
    left_out = [place for place, cap in caps.items() if not cap]
    phrases = [f"the count in {quoted(left_out)} is left out of the marking"] if left_out else []
    phrases += [f"the count in '{place}' stops at {cap:,}" for place, cap in caps.items() if cap]
    return replace(reduction, name="counters", description="; ".join(phrases), argument=_ARGUMENT.format(quoted(caps)))


def _increment(place: str, update: Expression | None) -> Expression | None:
    """The k of an update `place + k`."""
    if update is None or update.operator != "+" or len(update.operands) != 2:
        return None
    first, second = sorted(update.operands, key=lambda operand: operand.operator == "number")
    is_own = first.operator in ("name", "tokens") and first.value == place
    return second if is_own and second.operator == "number" and second.value.denominator == 1 <= second.value else None


def _read_by(transition: Transition) -> set[str]:
    updates = {place: node for place, node in transition.update.items() if not _increment(place, node)}
    nodes = expressions_of(replace(transition, update=updates))
    return {*transition.input, *transition.inhibit, *updates}.union(*(node.names for node in nodes))


def _by_firings(
    node: Expression, problem: Problem, counters: Mapping[str, Feeds], mean_of: Callable[[str], Expression | None]
) -> Expression:
    """E of a weighted sum, with the mean of each counter in it written out."""

    def mean(reward: Expression) -> Expression:
        if reward.names.isdisjoint(counters):
            return Mean.of(reward)
        if reward.operator in ("name", "tokens"):
            return mean_of(reward.value) or Mean.of(reward)
        if reward.operator in ("+", "-"):
            return replace(reward, operands=tuple(map(mean, reward.operands)))
        varying = [x for x in reward.operands if problem.semantics.columns.depends_on_marking(x)]
        if reward.operator == "*" and len(varying) == 1:
            constants = [x for x in reward.operands if x is not varying[0]]
            is_absent = problem.scope.value(joined("*", constants)) == 0  # even from an infinite count
            return number(0) if is_absent else joined("*", [*constants, mean(varying[0])])
        return Mean.of(reward)

    return mean(node.operands[0]) if Mean.matches(node) else node


class _Means:
    """The mean of each counter, in primitives that do not read it. `runs` has the nets that start again."""

    def __init__(self, problem: Problem, counters: Mapping[str, Feeds], limit: int | None) -> None:
        self._problem = problem
        self._counters = counters
        self._limit = limit
        self._bare = problem.on(_capped(problem.net, counters, dict.fromkeys(counters, 0)), CERTAINTY)
        # Each primitive of such a net, with the counter that it is for and the net.
        self.runs: dict[Expression, tuple[str, Net]] = {}

    def at_a_time(self, place: str) -> Expression:
        return joined("+", [self._problem.net.places[place], *map(Total.of, self._rates(place))])

    def in_the_long_run(self, place: str) -> Expression | None:
        """None if the counter must stay, since the graph does not tell whether it goes on growing."""
        if is_unbounded(self._bare, self._limit):
            return INFINITE if self._is_fed_for_ever(place) else None
        graph = self._bare.graph(None, self._limit)
        feeding = self._feeding(graph, place)
        if self._bare.semantics.general:
            if self._problem.scope.symbols or self._problem.names.unspecified:
                is_sure = not any(periods.overlap or periods.is_nested for periods in self._bare.every_periods())
                return self._by_graph(place, graph, feeding, _possible(self._bare)) if is_sure else None
            timing = self._bare.timing()
            if any(feeding[edges].any() for _, edges in timing.closed):
                return INFINITE if timing.is_exact and timing.is_checked else None
            return self._by_runs(place, graph, feeding, timing.possible)
        return self._by_graph(place, graph, feeding, graph.allowed())

    def _by_graph(self, place: str, graph: MarkingGraph, feeding: Mask, possible: Mask) -> Expression | None:
        source = graph.source[possible]
        target = graph.target[possible]
        reached = reachable(len(graph), source, target, np.array([0]))
        recurrent = np.concatenate(closed_classes(len(graph), source, target))
        if np.isin(graph.source[feeding & possible], recurrent[reached[recurrent]]).any():
            return INFINITE
        return self._by_runs(place, graph, feeding, possible)

    def _by_runs(self, place: str, graph: MarkingGraph, feeding: Mask, possible: Mask) -> Expression | None:
        source = graph.source[possible]
        target = graph.target[possible]
        may_feed = reachable(len(graph), target, source, graph.source[feeding & possible])
        passing = may_feed | graph.vanishing
        entered = np.isin(np.arange(len(graph)), [0, *target[passing[source]]])
        ends = np.flatnonzero(entered & ~passing)
        recurrent = np.concatenate(closed_classes(len(graph), source, target))
        if len(ends) > _MOST_ENDS or may_feed[recurrent].any():
            return None
        places = list(map(tokens_in, self._bare.net.places))
        markings = (zip(places, map(number, graph.tokens[:, end].tolist()), strict=True) for end in ends)
        has_ended = joined("or", (joined("and", (Expression("==", pair) for pair in x)) for x in markings))
        net = with_exits(self._bare.net, self._bare.semantics, [has_ended], Exp(1))
        # The worths tell these primitives from those of the net itself, and from those for other counters.
        tag = number(list(self._counters).index(place))
        once = call("if", Expression(">=", (tokens_in(GATE), number(0))), number(1), tag)
        gains = [Throughput.of(named(t), joined("*", [once, worth])) for t, worth in self._counters[place].items()]
        restarts = Throughput.of(named(AGAIN), once)
        self.runs |= dict.fromkeys([*gains, restarts], (place, net))
        return joined("+", [self._problem.net.places[place], over(joined("+", gains), restarts)])

    def _rates(self, place: str) -> Iterator[Expression]:
        for name, worth in self._counters[place].items():
            yield Throughput.of(named(name), *([] if worth == number(1) else [worth]))

    def _feeding(self, graph: MarkingGraph, place: str) -> Mask:
        """The edges that add to the counter."""
        semantics = graph.semantics
        feeding = np.zeros(len(graph.via), dtype=bool)
        for name, worth in self._counters[place].items():
            edges = np.flatnonzero(graph.via == semantics.numbers[name])
            feeding[edges] = semantics.columns.holds(worth, graph.tokens[:, graph.source[edges]])
        return feeding

    def _is_fed_for_ever(self, place: str) -> bool:
        """For an endless graph: whether the counter may be fed again from every marking, up to all thresholds.

        That the rest of the net is stable is checked where that is solved.
        """
        bare = self._bare
        bounds = starting_bounds(bare.semantics, list(self._counters[place].values()))
        exits = [Expression(">", (tokens_in(x), number(2 * bounds[x]))) for x in bounds]
        graph = bare.on(with_exits(bare.net, bare.semantics, exits), CERTAINTY).graph(None, self._limit)
        is_near = (list(bounds.values()) >= graph.tokens[:-1].T).all(axis=1) & (graph.tokens[-1] == 0)
        may_feed = reachable(len(graph), graph.target, graph.source, graph.source[self._feeding(graph, place)])
        return bool(may_feed[is_near].all()) and Races(bare.semantics, None).are_open(graph.tokens[:-1])


def _possible(problem: Problem) -> Mask:
    """The edges that the delays allow in a regenerative net without nesting, whose delays may be symbols."""
    graph = problem.graph()
    possible = graph.allowed()
    periods = list(problem.periods().every_period())
    for period in periods:
        possible[period.firings] = False
    for period in periods:
        possible[Subordinated(graph, period).possible_edges()[1]] = True
    return possible


def _cap(problem: Problem, place: str, measures: list[Expression]) -> int | None:
    """The least count from which the measures see no change: 0 if they do not read it, and None if there is none."""
    caps = []
    for node in measures:
        if place not in node.names:
            continue
        if node.operator in ("name", "tokens"):
            return None
        own = [x for x in node.operands if x.operator in ("name", "tokens") and x.value == place]
        others = [x for x in node.operands if x not in own]
        is_test = node.operator in COMPARISONS or (node.operator == "call" and node.value == "min")
        if is_test and own and others and not any(map(problem.semantics.columns.depends_on_marking, others)):
            constant = max(problem.scope.number(problem.scope.value(x)) for x in others)
            caps.append(max(1, int(sp.floor(constant)) + 1) if constant.is_finite else None)
        elif Throughput.matches(node):
            caps.append(_cap(problem, place, list(node.operands[1:])))
        else:
            caps.append(_cap(problem, place, list(node.operands)))
    return None if None in caps else max(filter(None, caps), default=0)


def _capped(net: Net, counters: Mapping[str, Feeds], caps: Mapping[str, int]) -> Net:
    """Each of these counters stops at its cap, or is left out if that is 0."""
    capped = copy.copy(net)
    capped._measures = {}
    for place, cap in caps.items():
        for name, worth in counters[place].items():
            transition = capped.transitions[name]
            output = {x: count for x, count in transition.output.items() if x != place}
            if cap:
                output[place] = call("min", worth, minus(number(cap), tokens_in(place)))
            update = {x: node for x, node in transition.update.items() if x != place}
            capped._transitions[name] = replace(transition, output=output, update=update)
        if cap:
            capped._places[place] = call("min", net.places[place], number(cap))
        else:
            del capped._places[place]
    capped._places = capped._places or {NO_PLACE: number(0)}
    return capped


def _with_runs(problem: Problem, net: Net, measures: Measures, runs: Mapping[Expression, tuple[str, Net]]) -> Reduction:
    """One part for the net itself, and one for each counter whose total is finite."""
    nets = {"": net, **dict(runs.values())}
    circuit = Circuit()

    def step(primitive: Expression) -> int:
        return circuit.leaf(runs[primitive][0] if primitive in runs else "", primitive)

    def part(key: str, own: Measures) -> Problem:
        return problem.on(nets[key], own)

    return Reduction.among(part, problem, {}, measures, circuit, step)
