"""The method `matrix-analytic`: the steady state of a net with one unbounded place.

The levels above one block are censored by G and R, which leaves a finite embedded chain. The error is an estimate with
three parts: that of the linear solution; the rounding of the rows and the balance residual of R, magnified by the
nearness of the drift to 0; and, with general delays, the change between two resolutions of the rows.

Where floats will not do, as for a heavy tail or a drift within rounding of 0, the closed form is evaluated in balls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse

from symspn.calculus.balls import Evaluator, to_float, with_rising_precision
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field
from symspn.calculus.graphs import closed_classes_of, reachable
from symspn.errors import NoAnswerError, UnsolvableError, located
from symspn.methods.base import Found, Method, Solution
from symspn.methods.matrix_analytic.blocks import FEW_MARKINGS, MOST_MARKINGS, RESOLUTIONS, Blocks, Window
from symspn.methods.matrix_analytic.gains import gains
from symspn.methods.measures import steady_measures
from symspn.methods.problem import Problem
from symspn.model.columns import Column
from symspn.model.expression import Expression, number
from symspn.model.primitives import Mean
from symspn.numeric.estimate import SAFETY, Estimate, refine
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.numeric.qbd import Levels, phase_classes
from symspn.process.delay import listed
from symspn.process.embedded.chain import EmbeddedChain, Structure
from symspn.process.embedded.quadrature import tail_left_out
from symspn.process.embedded.rows import Kernel, Rows
from symspn.statespace.marking import Marking
from symspn.statespace.repeating import Repetition, no_probabilities, refusing, unstable
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.tiers import Tiers, refuse_unless_reached
from symspn.symbolic import elimination, solve
from symspn.symbolic.queues.means import long_run_means
from symspn.symbolic.restarts import tail_rates
from symspn.symbolic.rows import demand_finite_mean_period

_ROUNDINGS = 4  # empirical, and held against exact values in the tests: in an entry of the rows, G or R
_DRIFT_ROUNDINGS = 500  # empirical: a drift within so many roundings of the flows up and down has no sure sign
_UNSETTLED = 0.1  # empirical: a value that still changes by this share of itself may lie in the tails that are cut off
_MOST_MISFIT = 1e-6  # as in the method `embedded`
_FEW_PHASES = 2  # empirical: with so few, a closed form is quicker than a wide window
_BUDGET = DEFAULT_BUDGET / 10  # for a closed form that stands in for floats


class MatrixAnalytic(Method):
    """One unbounded place, over finitely many phases, with regenerative general delays."""

    name = "matrix-analytic"
    has_transient = False

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        if (pump := problem.pump()) is None:
            return "the net has no unbounded place"
        try:
            with refusing(pump, "The method `matrix-analytic` does not apply"):
                _ = Tiers(problem.repetition(pump), 3).periods
        except UnsolvableError as error:
            return error.cause
        return None

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        pump = problem.pump()
        assert pump is not None
        passages = {passage: _mean_time(problem, passage) for passage in problem.passages}
        with refusing(pump, "The method `matrix-analytic` does not apply"):
            solution = _Solver(problem, problem.repetition(pump), tolerance, passages).solution()
        return replace(solution, by_marking=_no_probabilities)


def _no_probabilities() -> Mapping[Marking, float]:
    raise no_probabilities()


class _Solved(NamedTuple):
    """The averages at one resolution, and how far they may be off if they lie in the tails that were cut off."""

    primitives: Estimate
    unseen: float
    is_exact: bool  # no other resolution would show an error


class _Solver:
    """`passages` are the mean times among the primitives, which need only finite graphs."""

    def __init__(self, problem: Problem, repetition: Repetition, tolerance: float, passages: Found) -> None:
        self._problem = problem
        self._repetition = repetition
        self._tolerance = tolerance
        self._passages = passages
        self._tiers = Tiers(repetition, 3)
        self._window = Window()
        self._facts: dict[str, object] = {"place": repetition.name, "phases": len(repetition.phases)}
        self._states = 0

    def solution(self) -> Solution:
        """By the first route that meets the tolerance, or else the one that comes nearest."""
        solutions: list[Solution] = []
        failures: list[UnsolvableError] = []
        for route in self._routes():
            if solutions and route != self._in_balls:
                continue  # a wider window would give the same floats
            try:
                solutions.append(route())
            except NoAnswerError:
                raise
            except UnsolvableError as error:
                failures += [] if route == self._in_balls else [error]  # numbers were asked for, and no formula
                continue
            if solutions[-1].worst <= self._tolerance:
                break
        if not solutions:
            failure = failures[-1]
            if self._has_heavy_tail:
                failure.cause += ". A heavy tail needs a closed form, which this net or its measures lack"
            raise failure
        return min(solutions, key=lambda solution: solution.worst)

    def _routes(self) -> list[Callable[[], Solution]]:
        """The likely quickest first."""
        narrow = partial(self._in_floats, FEW_MARKINGS)
        wide = partial(self._in_floats, MOST_MARKINGS)
        if self._has_heavy_tail:
            return [self._in_balls, narrow]
        if self._tiers.periods.dominated and self._tiers.count <= _FEW_PHASES:
            return [narrow, self._in_balls, wide]
        return [wide, self._in_balls]

    @cached_property
    def _has_heavy_tail(self) -> bool:
        """Under pri, the restarts of an endless sample give a period the tail of a power."""
        semantics = self._repetition.semantics
        for period in self._tiers.periods.every_period():
            is_endless = any(piece.high is sp.oo for piece in semantics.laws[period.dominant[0]].pieces)
            if is_endless and len(Subordinated(self._tiers.graph, period).restarting):
                return True
        pieces = (piece for law in semantics.laws.values() for piece in law.pieces if not piece.lattice)
        with suppress(UnsolvableError):
            return any(rate == 0 for piece in pieces for rate in tail_rates(piece, semantics.scope))
        return False

    def _measures(self, averages: Estimate) -> dict[str, Estimate]:
        found = dict(zip(self._problem.averages, map(Estimate, *averages), strict=True))
        return steady_measures(self._problem, found | self._passages)

    def _in_balls(self) -> Solution:
        problem = self._problem
        means = long_run_means(self._repetition, problem.averages, Field(Budget(_BUDGET)))
        evaluators = []

        def evaluated(evaluate: Evaluator) -> dict[Hashable, arb]:
            evaluators.append(evaluate)
            return {key: evaluate.ratio(mean) for key, mean in means.items() if mean is not None}

        balls = with_rising_precision(evaluated, landmarks=problem.scope.landmarks)
        pairs = np.array([to_float(balls[key]) if key in balls else (math.inf, 0) for key in problem.averages])
        if not np.isfinite(pairs[:, 1]).all():
            raise UnsolvableError("its closed form cannot be evaluated")
        is_bound = not (evaluators[-1].used_quadrature or self._passages)
        return Solution(
            self._measures(Estimate(*pairs.reshape(-1, 2).T)),
            detail="; in closed form",
            facts=self._facts,
            error_kind="bound" if is_bound else "estimate",
        )

    def _in_floats(self, most_markings: int) -> Solution:
        self._refuse_long_periods()
        history: list[_Solved] = []

        def solve(resolution: int) -> _Solved:
            # The third resolution and the later ones are only for the digits of small values.
            history.append(self._solve(resolution, most_markings if len(history) < 2 else FEW_MARKINGS))
            return history[-1]

        def is_settled(estimates: Sequence[Estimate]) -> bool:
            """A small tail gets its digits too, as far as the resolutions go."""
            values, errors = estimates[-1]
            rounding = SAFETY**2 * history[-1].primitives.error
            return history[-1].is_exact or bool((errors <= self._tolerance * np.abs(values) + rounding).all())

        primitives, _, _ = refine(solve, RESOLUTIONS, _compared, is_settled)
        return Solution(self._measures(primitives), states=self._states, facts=self._facts)

    def _refuse_long_periods(self) -> None:
        """A rule of quadrature gives every moment a value. A reward of degree d needs the moment d + 1 of a period."""
        tiers = self._tiers
        semantics = self._repetition.semantics
        degree = 0
        for primitive in self._problem.averages:
            with located("measures", self._problem.measures.user_of(primitive)):
                last = {spans[-1] for _, spans in tiers.earnings(primitive).values()}
            degree = max([degree, *(span.degree for span in last)])
        for t, law in semantics.laws.items():
            if law.has_lattice and semantics.transitions[t].policy.restarts:
                raise UnsolvableError(f"'{semantics.names([t])[0]}' keeps a discrete sample of any length under pri")
        # A lattice has all its moments, so its first instant may stand for it.
        laws = {t: listed(law, until=0) for t, law in semantics.laws.items()}
        for period in tiers.periods.every_period():
            process = Subordinated(tiers.graph, period, laws)
            demand_finite_mean_period(process)
            margins: list[sp.Expr] = []
            for law in process.race.outcomes.values():
                law.moment(degree + 1, sp.S.Zero, margins.append)
            if any(semantics.scope.default_sign(margin) != 1 for margin in margins):
                with process.blame():
                    raise UnsolvableError(f"moment {degree + 1} of a delay is infinite, and so may a measure be")

    def _solve(self, resolution: int, most_markings: int) -> _Solved:
        blocks = Blocks(self._repetition, resolution, self._window, most_markings)
        self._window = blocks.window
        kernel = blocks.kernel
        if kernel.misfit > _MOST_MISFIT:
            raise UnsolvableError(f"quadrature misses {kernel.misfit:.0e} of the mass or the mean of a delay")
        noise = max(kernel.misfit, kernel.coarseness)
        conditioning = self._checked_drift(blocks, noise)
        down, local, up = blocks.moves()
        levels = Levels(down, local, up)
        spread = levels.power_sum(np.ones(len(up)), 1, 0, math.inf) / levels.power_sum(np.ones(len(up)), 0, 0, math.inf)
        conditioning = max(conditioning, float(spread.max()))
        primitives = [Mean.of(number(1)), *self._problem.averages]
        columns = np.hstack([gains(primitive, blocks, levels, conditioning) for primitive in primitives])
        moves = blocks.censored(down, levels.returning)
        self._states = moves.shape[0]
        values, errors = _long_run(moves, columns, self._tolerance)
        doubts = values[3::2] + np.abs(values[2::2]) * values[1]
        rounding = max(_ROUNDINGS * ROUNDOFF, levels.residual) + SAFETY * noise
        is_exact = not blocks.tiers.periods.dominated
        has_tail = any(law.pieces for law in self._repetition.semantics.laws.values())
        unseen = max(blocks.cut_off, tail_left_out(resolution) * has_tail) * blocks.reach * conditioning**2
        return _Solved(Estimate(values[2::2], errors[2::2] + rounding * doubts), unseen, is_exact)

    def _checked_drift(self, blocks: Blocks, noise: float) -> float:
        """Refuse a drift that is not negative. Returns how much it magnifies a relative change of the rows."""
        repetition = self._repetition
        tiers = blocks.tiers
        by_rise = blocks.by_rise(blocks.rows.moves, blocks.phases)
        rises = np.arange(-blocks.reach, blocks.reach + 1)
        tangible = np.flatnonzero(~tiers.graph.vanishing[tiers.number(0) : tiers.number(1)])
        times = blocks.by_rise(blocks.rows.stay, tangible).sum(axis=(1, 2))
        conditioning = 1.0
        drifts = []
        for members, visits in phase_classes(by_rise.sum(axis=1)):
            flows = visits @ by_rise[members].sum(axis=2) * rises
            net = flows.sum()
            gross = np.abs(flows).sum()
            time = visits @ times[members]
            if abs(net) <= (_DRIFT_ROUNDINGS * ROUNDOFF + SAFETY * noise) * gross:
                raise UnsolvableError(
                    f"its stability cannot be shown, since the drift of '{repetition.name}' is 0 within rounding"
                )
            drifts.append(repetition.width * net / time if time else math.copysign(math.inf, net))
            if net > 0:
                refuse_unless_reached(repetition, blocks.phases[members].tolist())
                raise unstable(repetition.name, f"{drifts[-1]:.6g}")
            conditioning = max(conditioning, float(gross / -net))
        self._facts["drift"] = float(max(drifts))
        return conditioning


def _long_run(moves: sparse.csr_array, columns: Floats, tolerance: float) -> Estimate:
    """The mean of each column of gains for a unit of the first, which is the time."""
    size, count = columns.shape
    source, target = moves.nonzero()
    reached = reachable(size, source, target, np.array([0]))
    structure = Structure(np.flatnonzero(reached), [x for x in closed_classes_of(moves) if reached[x[0]]])
    rows = Rows(moves, sparse.csr_array(columns), sparse.csr_array((size, 0)))
    chain = EmbeddedChain(rows, structure, np.arange(count) > 0, np.zeros(size, dtype=bool), Kernel(), tolerance)
    nothing = np.zeros(0, dtype=np.intp)
    choices = (Column([sp.S.Zero, sp.S.One], row) for row in np.eye(count, dtype=np.intp))
    return Estimate(*np.array([chain.earned(Reward(x, nothing, Column([], nothing))) for x in choices]).T)


def _compared(solved: Sequence[_Solved]) -> Estimate | None:
    """The last primitives with their errors; None if another resolution is needed for those."""
    finest = solved[-1]
    if len(solved) == 1:
        return finest.primitives if finest.is_exact else None
    values, errors = finest.primitives.compared_with(solved[-2].primitives, SAFETY)
    return Estimate(values, errors + np.where(errors > _UNSETTLED * np.abs(values), finest.unseen, 0))


def _mean_time(problem: Problem, passage: Expression) -> Estimate:
    """A mean time beside the averages, in closed form. Its graph must be finite."""
    periods = problem.periods(passage, solve.MOST_SYMBOLIC_MARKINGS)
    visits = solve.visits(periods, Field(Budget(_BUDGET)), {})

    def evaluated(evaluate: Evaluator) -> dict[Hashable, arb]:
        time = elimination.mean_time(visits, solve.targets(periods), elimination.Balls(evaluate))
        return {} if time is None else {passage: time}

    balls = with_rising_precision(evaluated, landmarks=problem.scope.landmarks)
    return Estimate(*to_float(balls[passage])) if balls else Estimate(math.inf, 0)
