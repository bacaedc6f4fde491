"""What kind of net this is, and which methods can take it."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from symspn.analysis.attempts import symbolically, taking_laws
from symspn.analysis.choice import METHODS, method_named
from symspn.analysis.reductions.choice import rewriting_of
from symspn.analysis.reductions.counters import by_counters
from symspn.analysis.results import Frozen, Printable
from symspn.calculus.graphs import closed_classes
from symspn.errors import UnsolvableError, worded
from symspn.methods.problem import Problem
from symspn.model.measures import CERTAINTY
from symspn.model.net import Net, blaming
from symspn.model.values import Values
from symspn.printing import tables, text
from symspn.statespace.graph import MOST_MARKINGS, MarkingGraph
from symspn.statespace.hierarchy import classify
from symspn.statespace.marking import Marking
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.tiers import Tiers
from symspn.statespace.unbounded import PumpError, pointing_to_numbers
from symspn.symbolic.rows import demand_finite_mean_period

_MOST_LISTED = 30


@dataclass(frozen=True)
class PeriodKind:
    """The regeneration states whose periods have the same dominant transitions, given as name -> policy."""

    dominant: Mapping[str, str]
    count: int
    starts: tuple[Marking, ...]  # the first few


@dataclass(frozen=True, eq=False, repr=False)
class Info(Printable):
    """What `info` returns.

    Attributes
    ----------
    name, net_class : str
        The net's name, and its class in the hierarchy of stochastic Petri nets.
    places, transitions, markings, vanishing : int
        Counts. `markings` are the tangible ones.
    closed_classes : tuple of int
        The tangible markings in each closed class.
    periods : tuple
        The regeneration states, grouped by their dominant transitions.
    overlap : str or None
        Where general clocks overlap so that none dominates a period, and what state classes make of that.
    bounded_by_timing : bool
        Whether its marking graph is endless or too large without the delays, so that the counts are of the markings
        that those allow.
    unbounded : str or None
        The place that is unbounded, and where the net repeats itself. The markings, closed classes and periods are
        then those of its lowest levels.
    methods : mapping
        True for each method that applies, to the net or to each of its subnets, and else the reason.
    subnets : int
        How many independent subnets it has. If their markings together are too many to list, the periods are those of
        each subnet, and the closed classes are the first few.
    reductions : mapping
        "insensitivity" or "phases" → what it does, if it makes the net regenerative. `methods` takes it into account.
        With "counters", the markings are counted without those places.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.info(net).methods["fluid"]
    'the net has no fluid place'
    """

    name: str
    net_class: str
    places: int
    transitions: int
    markings: int
    vanishing: int
    closed_classes: tuple[int, ...]
    periods: tuple[PeriodKind, ...]
    methods: Mapping[str, Literal[True] | str]
    subnets: int = field(default=1, kw_only=True)
    reductions: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    overlap: str | None = field(default=None, kw_only=True)
    bounded_by_timing: bool = field(default=False, kw_only=True)
    unbounded: str | None = field(default=None, kw_only=True)

    def rows(self) -> list[list[str]]:
        sizes = ", ".join(f"{size:,}" for size in self.closed_classes[:_MOST_LISTED])
        rows = [
            ["net", self.name],
            ["class", self.net_class],
            ["size", f"{self.places} places, {self.transitions} transitions"],
            ["markings", f"{self.markings:,} tangible, {self.vanishing:,} vanishing"],
            ["closed classes", f"{len(self.closed_classes):,} (markings in each: {sizes})"],
        ]
        if self.bounded_by_timing:
            rows.append(["bounded", "only by its timing; the markings that these delays rule out are not counted"])
        if self.unbounded is not None:
            rows.insert(3, ["unbounded", f"{self.unbounded}; the counts below are of the lowest levels"])
        if self.subnets > 1:
            rows.append(["subnets", f"{self.subnets:,} independent ones, which are solved apart"])
        rows += [[name, description] for name, description in self.reductions.items()]
        if self.overlap is not None:
            rows.append(["overlap", self.overlap])
        for kind in self.periods[:_MOST_LISTED]:
            dominant = ", ".join(f"{name} ({policy})" for name, policy in kind.dominant.items())
            more = f" and {kind.count - len(kind.starts):,} more" if kind.count > len(kind.starts) else ""
            how = f"dominant {dominant}" if dominant else "no dominant transition"
            rows.append(["periods", f"{how}: from {', '.join(map(str, kind.starts))}{more}"])
        return rows + [
            [f"method {name}", "applies" if why is True else f"no: {why}"] for name, why in self.methods.items()
        ]

    def __str__(self) -> str:
        return tables.table(self.rows())

    def latex(self) -> str:
        return text.aligned([f"{text.latex_text(key)}\\quad & {text.latex_text(value)}" for key, value in self.rows()])


@taking_laws
def info(net: Net, *, values: Values = None) -> Info:
    """The net's class in the hierarchy, its counts, closed classes and regeneration periods, and the methods that
    apply.

    Parameters
    ----------
    net : Net
        The net.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.

    Returns
    -------
    Info
        It prints as a table.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.info(net).markings
    2
    """
    with blaming(net):
        return symbolically(net, values, {}, _described, only_free=True)


def _described(problem: Problem) -> Info:
    if problem.subnets.count < 2:
        return _with_reductions(problem)
    parts = [_with_reductions(problem.part(frozenset([k]), {})) for k in range(problem.subnets.count)]
    has_counters = any("counters" in part.reductions for part in parts)
    unbounded = "; ".join(part.unbounded for part in parts if part.unbounded)
    is_listed = not (has_counters or unbounded) and math.prod(part.markings for part in parts) <= MOST_MARKINGS
    whole = _of_whole(problem) if is_listed else replace(_product(parts), unbounded=unbounded or None)
    methods = {name: all(part.methods[name] is True for part in parts) or why for name, why in whole.methods.items()}
    net = problem.net
    used = dict.fromkeys(name for part in parts for name in part.reductions)
    reductions = {name: "; ".join(part.reductions[name] for part in parts if name in part.reductions) for name in used}
    whole = replace(whole, methods=Frozen(methods), subnets=len(parts), reductions=Frozen(reductions))
    overlap = next((part.overlap for part in parts if part.overlap), None)
    return replace(whole, places=len(net.places), transitions=len(net.transitions), overlap=overlap)


def _with_reductions(problem: Problem) -> Info:
    """A method applies if it takes the net that a reduction puts in this one's place."""
    if counters := by_counters(problem.asking(CERTAINTY), False, None):
        found = _described(next(iter(counters.parts.values())))
        reductions = {counters.name: counters.description, **found.reductions}
        return replace(found, places=len(problem.net.places), reductions=Frozen(reductions))
    if problem.levels is None and (pump := problem.pump()):
        return _of_unbounded(problem, pump)
    found = _of_whole(problem)
    methods = dict(found.methods)
    reductions = {}
    for transient in (False, True):
        if reduction := rewriting_of(problem.asking(CERTAINTY), transient, limit=None):
            reductions[reduction.name] = reduction.description
            [part] = reduction.parts.values()
            for name, method in zip(METHODS, map(method_named, METHODS), strict=True):
                if method.has_steady_state != transient and not method.objection(part, transient):
                    methods[name] = True
    return replace(found, methods=Frozen(methods), reductions=Frozen(reductions))


def _product(parts: list[Info]) -> Info:
    """One subnet at a time is in a vanishing marking."""
    markings = math.prod(part.markings for part in parts)
    classes = itertools.product(*(part.closed_classes for part in parts))
    refusals = {name: why for part in parts for name, why in part.methods.items() if why is not True}
    return replace(
        parts[0],
        net_class=f"independent subnets: {'; '.join(dict.fromkeys(part.net_class for part in parts))}",
        markings=markings,
        vanishing=sum(part.vanishing * markings // part.markings for part in parts),
        closed_classes=tuple(map(math.prod, itertools.islice(classes, _MOST_LISTED))),
        periods=tuple(kind for part in parts for kind in part.periods),
        methods={**parts[0].methods, **refusals},
        bounded_by_timing=any(part.bounded_by_timing for part in parts),
    )


def _of_unbounded(problem: Problem, pump: PumpError) -> Info:
    """Only a net that repeats itself is described."""
    if objection := method_named("matrix-analytic").objection(problem, False):
        raise UnsolvableError(pointing_to_numbers(objection))
    repetition = problem.repetition(pump)
    periods = Tiers(repetition, 3).periods
    graph = periods.graph
    found = classify(periods)
    classes = closed_classes(len(graph), graph.source, graph.target)
    methods = {name: name in ("matrix-analytic", "simulation") or "the net is unbounded" for name in METHODS}
    return Info(
        problem.net.name,
        found.name,
        len(problem.net.places),
        len(problem.net.transitions),
        *problem.counts(graph),
        tuple(int((~graph.vanishing[members]).sum()) for members in classes),
        tuple(_kinds(graph, found.dominant)),
        Frozen(methods),
        unbounded=f"place '{repetition.name}', with {len(repetition.phases):,} phase"
        f"{'s' * (len(repetition.phases) > 1)} from {repetition.first:,} tokens on",
    )


def _kinds(graph: MarkingGraph, dominants: Mapping[int, tuple[int, ...]]) -> list[PeriodKind]:
    """From the dominant transitions of each regeneration state."""
    transitions = graph.semantics.transitions
    counts = Counter(dominants.values())
    starts: dict[tuple[int, ...], list[Marking]] = {dominant: [] for dominant in counts}
    for marking, dominant in dominants.items():
        if len(starts[dominant]) < 3:
            starts[dominant].append(graph.marking(marking))
    return [
        PeriodKind(
            Frozen({transitions[t].name: transitions[t].policy for t in dominant}), count, tuple(starts[dominant])
        )
        for dominant, count in counts.items()
    ]


def _of_whole(problem: Problem) -> Info:
    periods = problem.periods()
    graph = periods.graph
    found = classify(periods)
    kinds = _kinds(graph, found.dominant)
    obstacle = None
    try:
        for period in periods.dominated if periods.overlap is None and len(graph) < 5000 else []:
            demand_finite_mean_period(Subordinated(graph, period))
    except UnsolvableError as error:
        obstacle = str(error)
    methods: dict[str, Literal[True] | str] = {
        name: worded(method.objection(problem, not method.has_steady_state) or "")
        or (method.has_steady_state and obstacle)
        or True
        for name, method in zip(METHODS, map(method_named, METHODS), strict=True)
    }
    overlap = periods.overlap_cause
    if methods["classes"] is True and periods.has_clocks:
        outlook, failure = method_named("classes").outlook(problem)
        methods["classes"] = worded(failure or "") or True
        overlap = overlap and f"{overlap}; {outlook}"
    allowed = graph.allowed()
    classes = closed_classes(len(graph), graph.source[allowed], graph.target[allowed])
    return Info(
        problem.net.name,
        found.name if problem.levels is None else f"fluid, over a discrete part that is {found.name}",
        len(problem.net.places),
        len(problem.net.transitions),
        *problem.counts(graph),
        tuple(int((~graph.vanishing[members]).sum()) for members in classes),
        tuple(kinds),
        Frozen(methods),
        overlap=overlap,
        bounded_by_timing=len(graph.ruled_out) > 0,
    )
