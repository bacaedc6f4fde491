"""Periods in which general clocks overlap, in exact arithmetic: the leaves of a tree of classes as ratios."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import X, integrate
from symspn.calculus.linear import add_to
from symspn.calculus.piecewise import zones
from symspn.calculus.piecewise.terms import Opaque
from symspn.calculus.piecewise.written import MOST_NESTED, Writer, nested_integral
from symspn.errors import SymspnError
from symspn.model.law import Piece
from symspn.model.scope import Scope
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.rewards import Reward
from symspn.statespace.tree.limits import Limits
from symspn.statespace.tree.periods import Forest, Question, grown, long_run_worths, marking_worths, worths_of
from symspn.symbolic.elimination import TIME, Visit
from symspn.symbolic.rows import Row, demand_finite_delay

_TREE_SHARE = 0.6  # of the budget, which leaves room to write the leaves and to solve the chain
_LOOP_SHARE = 0.06  # empirical: loops that the timing bounds mostly end well within it


def overlap_visits(
    graph: MarkingGraph, field: Field, rewards: Mapping[Hashable, Reward], by_marking: bool, s: sp.Expr
) -> dict[int, Visit]:
    """As `solve.visits`. A state at which some clocks have an age is numbered after the markings."""
    return written_visits(_forest(graph, field, Question(long_run_worths(graph, rewards, by_marking, TIME), s)), field)


def overlap_rows(graph: MarkingGraph, field: Field, s: sp.Expr) -> dict[int, Row]:
    """As `kernel_rows`, but without the firings and the vanishing markings within a period."""
    forest = _forest(graph, field, Question(marking_worths(graph), s))
    return {
        state: Row(visit.moves, {}, visit.gains, {}, field(s if forest.periods[state].is_final else 1))  # type: ignore[arg-type]
        for state, visit in written_visits(forest, field).items()
    }


def overlap_curves(
    graph: MarkingGraph,
    field: Field,
    rewards: Mapping[Any, tuple[Reward, int]],
    t: sp.Symbol,
    tidy: Callable[[Ratio], sp.Expr],
) -> dict[Hashable, sp.Expr]:
    """Each reward as a function of t, integrated so many times, for a net that ends. It needs no transform."""
    worths = {key: worths_of(reward) for key, (reward, _) in rewards.items()}
    integrations = {key: count for key, (_, count) in rewards.items()}
    forest = _forest(graph, field, Question(worths, horizon=sp.oo, integrations=integrations, whole=True))
    ring = forest.ring
    curves = {}
    for key in rewards:
        steps: dict[sp.Expr, Ratio] = {}
        impulses = []
        for when, density in forest.periods[0].gains.get(key, {}).items():
            for piece in density:
                for first, limits in zones.cells(piece.zone, density.count):
                    value = field(nested_integral(ring, piece, limits, [t][: density.count - 1]))
                    if when is None:
                        add_to(steps, {ring.time(-first[0][1]): value, ring.time(first[1][0]): -value}, field.one)
                    else:
                        impulses.append(tidy(value) * sp.DiracDelta(t - ring.time(when)))
        steps.pop(sp.oo, None)
        curves[key] = sp.Add(*impulses, *(tidy(x) * (sp.Heaviside(t - at, 1) if at else 1) for at, x in steps.items()))
    return curves


def written_visits(forest: Forest, field: Field) -> dict[int, Visit]:
    scope = forest.graph.semantics.scope
    s = forest.question.s
    write = Writer(forest.ring, field, partial(_converges, scope, s), partial(_moment, scope, s))
    visits = {}
    for state, period in forest.periods.items():
        moves = {after: write(curve[0]) for after, curve in period.moves.items()}
        gains = {reward: gain for reward, curve in period.gains.items() if (gain := write(curve[0]))}
        visits[state] = Visit(_adding_up(moves, field) if s == 0 else moves, gains)
    return visits


def _forest(graph: MarkingGraph, field: Field, question: Question) -> Forest:
    """Where edges of densities tie at the defaults, the formula is that of one side, if it holds at the tie too.

    It does unless that side has moves that the tie lacks, or impulses tie as well.
    """
    scope = graph.semantics.scope
    limit = field.budget.limit
    limits = Limits(_TREE_SHARE * limit, _LOOP_SHARE * limit, MOST_NESTED - (question.horizon is not None))
    with scope.attempt() as keep:
        exact = grown(graph, question, limits)
        if not exact.ring.has_ties:
            keep()
            return exact
    for leaning in (1, -1):
        with scope.attempt() as keep, suppress(SymspnError):
            forest = grown(graph, question, limits, leaning)
            if not forest.ring.has_ties and _links(forest) == _links(exact):
                keep()
                return forest
    return grown(graph, question, limits)


def _links(forest: Forest) -> dict[int, set[int]]:
    return {state: set(period.moves) for state, period in forest.periods.items()}


def _adding_up(moves: dict[int, Ratio], field: Field) -> dict[int, Ratio]:
    """Integrals hide that the probabilities add up to 1, so the longest is taken from that identity."""
    if not moves or not (field.sum(moves.values()) - field.one):
        return moves
    longest = max(moves, key=lambda after: sp.count_ops(moves[after].expanded()))
    return moves | {longest: field.one - field.sum(p for after, p in moves.items() if after != longest)}


def _converges(scope: Scope, s: sp.Expr, margin: sp.Expr) -> None:
    if s not in margin.free_symbols:
        demand_finite_delay(scope, margin)


def _moment(
    scope: Scope, s: sp.Expr, function: Opaque, k: int, z: sp.Expr, low: sp.Expr, high: sp.Expr
) -> sp.Expr | None:
    """∫ xᵏ e^(zx) function(x) dx from the law's transform; and for an unspecified law, from integrals of its cdf."""
    [piece] = function.source.pieces
    converges = partial(_converges, scope, s)
    is_density = function.tail is not None
    if (low, high) == (piece.low, piece.high):
        if is_density:
            return piece.moment(k, z, converges)
        if piece.transform is not None or piece.tail.has(sp.erfc, sp.Integral):
            return _tail_moment(piece, k, z, lambda order: piece.moment(order, z, converges))
    if not piece.tail.has(AppliedUndef):
        return None

    def of_tail(order: int) -> sp.Expr:
        if high is not sp.oo:
            return _up_to(piece, order, z, high) - _up_to(piece, order, z, low)
        whole = _tail_moment(piece, order, z, lambda n: piece.moment(n, z, converges))
        return whole - _up_to(piece, order, z, low)

    if not is_density:
        return of_tail(k)
    by_parts = (k * of_tail(k - 1) if k else 0) + (z * of_tail(k) if z != 0 else 0)
    return _edge(piece, k, z, low) - _edge(piece, k, z, high) + by_parts


def _edge(piece: Piece, k: int, z: sp.Expr, x: sp.Expr) -> sp.Expr:
    """xᵏ e^(zx) tail(x)."""
    if x == piece.high:
        return sp.S.Zero
    return x**k * sp.exp(z * x) * (piece.mass if x == piece.low else piece.spread()[1].subs(X, x))


def _tail_moment(piece: Piece, k: int, z: sp.Expr, moment: Callable[[int], sp.Expr]) -> sp.Expr:
    """∫ xᵏ e^(zx) tail(x) dx over the whole piece, by parts."""
    if z == 0:
        return (moment(k + 1) - _edge(piece, k + 1, z, piece.low)) / (k + 1)
    lower = k * _tail_moment(piece, k - 1, z, moment) if k else 0
    return (moment(k) - _edge(piece, k, z, piece.low) - lower) / z


def _up_to(piece: Piece, k: int, z: sp.Expr, end: sp.Expr) -> sp.Expr:
    """The same from the start of the piece to an end, with the cdf in an integral of its own."""
    if end == piece.low:
        return sp.S.Zero
    terms = sp.Add.make_args(sp.expand_mul(piece.spread()[1]))
    return sp.Add(*(integrate(X**k * sp.exp(z * X) * term, piece.low, end, lambda _: None) for term in terms))
