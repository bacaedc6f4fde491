"""Exact answers where general clocks overlap, from the trees of stochastic state classes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp
from flint import arb, ctx

from symspn.allowance import seconds_left
from symspn.calculus.balls import Evaluator, to_float, with_rising_precision
from symspn.calculus.field import Field
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.shifts import NoClosedFormError
from symspn.errors import LimitError, ModelError, NoAnswerError, UnsolvableError, quoted
from symspn.methods.base import Found, Method, Solution, Times
from symspn.methods.classes.curves import ALWAYS, Transient
from symspn.methods.classes.long_run import Evaluated, visits_in_balls
from symspn.methods.measures import as_float, as_floats, combined, transient_measures, with_impulses
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.measures import CERTAINTY, without_totals
from symspn.numeric.curves import Curves
from symspn.numeric.estimate import weakest
from symspn.numeric.markov import Floats
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.marking import Marking
from symspn.statespace.tree.clocks import has_expolynomial_laws
from symspn.statespace.tree.limits import EndlessPeriodError, Limits
from symspn.statespace.tree.periods import Forest, Question, Worths, grown, long_run_worths, marking_worths, worths_of
from symspn.symbolic import elimination, solve
from symspn.symbolic.elimination import TIME, Arithmetic, Visit
from symspn.symbolic.overlap import written_visits

# Limits on work. A budget of 1e8 is about a second.
_MOST_MARKINGS = 20_000
_WHEN_TRIED = Limits(budget=1e9, patience=2e7, depth=9, states=600)
_WHEN_NAMED = Limits(budget=1e10, patience=4e8, depth=9)
_WITHOUT_CUT = 4e6  # the patience ahead of methods that take loops exactly
_TRIAL_BUDGET = 1e8
_INTEGRAL_SECONDS = 6e-9  # for each unit of the budget
_LOST_SHARE = 1e-2  # empirical: of the tolerance, for what a cut loses in one period
_WHOLE_DEPTH = 3  # empirical: one more nested integral costs more than tables of the kernels do
_PRECISION = 256  # bits: more than the entries of the chain have
_BEYOND = Fraction(33, 32)  # a horizon lies past the last time, since curves are limits from the right

Forests = Mapping[Expression | None, Forest]


class Classes(Method):
    """Any prd net that regenerates or ends after boundedly many firings, or soon enough for the tree to be cut.

    Unless it `may_cut`, it gives up soon after a period shows loops.
    """

    name = "classes"

    def __init__(self, may_cut: bool = True) -> None:
        self._may_cut = may_cut

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        semantics = problem.semantics
        if problem.distributions:
            return "state classes give no TotalCdf; use the method `hybrid` or `simulation`"
        if lattices := [t for t, law in semantics.laws.items() if law.has_lattice]:
            return f"the delay of {quoted(semantics.names(lattices))} has endless steps; use the method `discrete`"
        if any(len(periods.graph) > _MOST_MARKINGS for periods in problem.every_periods()):
            return f"the net has more than {_MOST_MARKINGS:,} markings; use the method `hybrid` or `simulation`"
        return None

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        limits = self._limits(problem, tolerance)
        forests = _forests(problem, limits)
        solution = _by_cubature(problem, forests, tolerance)
        if solution.worst <= tolerance:
            return solution
        # A rare event magnifies what a cut loses, and what floats do.
        with suppress(LimitError, EndlessPeriodError):
            if any(period.lost for forest in forests.values() for period in forest.periods.values()):
                deeper = replace(limits, goal=limits.goal * max(tolerance / solution.worst, tolerance) / 10)
                solution = min(solution, _by_cubature(problem, _forests(problem, deeper), tolerance), key=_worst)
            elif _has_single_integrals(forests):
                solution = min(solution, _by_balls(problem, forests), key=_worst)
        if not all(math.isfinite(estimate.error) for estimate in solution.measures.values()):
            raise UnsolvableError("its integrals leave a measure without a digit; use the method `hybrid`")
        return solution

    def transient(self, problem: Problem, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        notes = []
        results = []
        limits = self._limits(problem, _LOST_SHARE * tolerance)
        for passage, primitives in problem.curves().items():
            rewards = {key: worths_of(problem.reward(key)) for key in primitives}
            integrations = {key: without_totals(key)[1] for key in primitives}
            question = Question(rewards, integrations=integrations)
            results.append(_curves(problem.periods(passage).graph, question, limits, times, tolerance))
            notes += with_impulses(primitives, results[-1], times, found)
        jumps = tuple(sorted({jump for result in results for jump in result.jumps}))
        kind = weakest(result.error_kind for result in results)
        return Solution(transient_measures(problem, found), notes=tuple(notes), jumps=jumps, error_kind=kind)

    def probabilities(self, problem: Problem, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        graph = problem.periods().graph
        question = Question(marking_worths(graph))
        limits = self._limits(problem, _LOST_SHARE * tolerance)
        return graph.tangible_markings(), _curves(graph, question, limits, times, tolerance).values

    def outlook(self, problem: Problem) -> tuple[str, str | None]:
        """For `info`: what the trees of a net are like, and why the method fails on it, if a brief trial shows that."""
        is_numeric = not (problem.scope.symbols or problem.names.unspecified)
        limits = replace(
            _WHEN_TRIED, budget=_TRIAL_BUDGET, goal=_LOST_SHARE * self.tolerance_for(problem, False) * is_numeric
        )
        try:
            forest = grown(problem.periods().graph, Question({}), limits)
        except EndlessPeriodError as error:
            return "no bound was found on the firings between regenerations", str(error) if is_numeric else None
        except (LimitError, ModelError):
            return "a brief trial does not show whether it regenerates", None
        except UnsolvableError as error:
            return "state classes do not apply", str(error)
        if any(period.lost for period in forest.periods.values()):
            return "a period may go on for ever, but ends soon enough for state classes to give numbers", None
        steps = f"{forest.depth} step{'s' * (forest.depth != 1)}"
        return f"it regenerates or ends within {steps} of a tree of state classes, which give formulas too", None

    def _limits(self, problem: Problem, tolerance: float) -> Limits:
        if not self._may_cut:
            return replace(_WHEN_TRIED, patience=_WITHOUT_CUT)
        is_named = problem.options.method != "auto" and seconds_left() == math.inf
        return replace(_WHEN_NAMED if is_named else _WHEN_TRIED, goal=_LOST_SHARE * tolerance)


def _worst(solution: Solution) -> float:
    return solution.worst


def _forests(problem: Problem, limits: Limits) -> Forests:
    """The time in each marking comes almost for free only where there are no integrals."""
    forests = {}
    for passage in problem.stops:
        graph = problem.periods(passage).graph
        by_marking = passage is None and (has_expolynomial_laws(problem.semantics) or problem.selection == CERTAINTY)
        rewards = long_run_worths(graph, problem.rewards() if passage is None else {}, by_marking, TIME)
        forest = forests[passage] = grown(graph, Question(rewards), limits)
        if any(period.lost for period in forest.periods.values()) and _may_miss_an_end(problem, passage, forest):
            raise EndlessPeriodError(has_cut=True)
    return forests


def _may_miss_an_end(problem: Problem, passage: Expression | None, forest: Forest) -> bool:
    """Beyond a cut may lie a marking that the tree lacks, or a way out of a class that seems closed.

    However unlikely that is, it could hold the net for ever.
    """
    closed = closed_blocks({state: period.moves for state, period in forest.periods.items()})
    if len(closed) > 1 and any(forest.periods[state].lost for members in closed for state in members):
        return True
    return not forest.occupied.issuperset(np.flatnonzero(problem.timing(passage).occupied).tolist())


def _has_single_integrals(forests: Forests) -> bool:
    return max(amount.hidden_count for forest in forests.values() for amount in forest.amounts()) == 1


def _by_cubature(problem: Problem, forests: Forests, tolerance: float) -> Solution:
    chains = {}
    is_bound = True
    with ctx.workprec(_PRECISION):
        try:
            for passage, forest in forests.items():
                chains[passage], is_sure = visits_in_balls(
                    forest, tolerance / 8, _INTEGRAL_SECONDS * forest.limits.budget
                )
                is_bound &= is_sure
        except (LimitError, NoAnswerError):
            raise
        except UnsolvableError:  # a law that no table holds
            if not _has_single_integrals(forests):
                raise
            return _by_balls(problem, forests)
        return _solution(problem, forests, _measures(problem, chains, Evaluated()), is_bound)


def _by_balls(problem: Problem, forests: Forests) -> Solution:
    """From the closed forms, whose single integrals are taken at a rising precision."""
    field = Field()
    chains = {passage: written_visits(forest, field) for passage, forest in forests.items()}

    def measures(evaluate: Evaluator) -> dict[Hashable, arb]:
        return _measures(problem, chains, elimination.Balls(evaluate))

    balls = with_rising_precision(measures, landmarks=problem.scope.landmarks, last_precision=_PRECISION)
    return _solution(problem, forests, balls, is_bound=False)


def _measures(
    problem: Problem, chains: Mapping[Expression | None, dict[int, Visit]], arithmetic: Arithmetic
) -> dict[Hashable, arb]:
    """By their names; and the probabilities of the markings by their numbers, if those were followed."""
    found: dict[Hashable, arb | None] = dict.fromkeys(problem.averages, arb(0))
    for passage, visits in chains.items():
        if passage is None:
            found |= elimination.long_run(visits, arithmetic)
        else:
            found[passage] = elimination.mean_time(visits, solve.targets(problem.periods(passage)), arithmetic)
    shares = {key: ball for key, ball in found.items() if isinstance(key, int) and ball is not None}
    return dict([*combined(problem, found).items(), *shares.items()])


def _solution(problem: Problem, forests: Forests, balls: dict[Hashable, arb], is_bound: bool) -> Solution:
    wanted = {name: balls[name] for name in problem.measures.formulas}
    shares = None
    if any(isinstance(key, int) for key in balls):
        shares = np.array([to_float(balls.get(m, arb(0)))[0] for m in range(len(forests[None].graph))])
    lost = max(period.lost for forest in forests.values() for period in forest.periods.values())
    return Solution(
        as_floats(wanted) if is_bound else {name: as_float(ball) for name, ball in wanted.items()},
        shares,
        states=sum(forest.class_count for forest in forests.values()),
        detail=f"; a period is cut where a probability of {lost:.0e} is left" if lost else "",
        error_kind="bound" if is_bound else "estimate",
    )


def _curves(graph: MarkingGraph, question: Question, limits: Limits, times: Times, tolerance: float) -> Curves:
    rewards: dict[Hashable, Worths] = {**question.rewards, **long_run_worths(graph, {}, False, ALWAYS)}
    horizon = sp.Rational(f"{float(_BEYOND * times[-1] or 1):.2e}")
    forest = _over_time(graph, replace(question, rewards=rewards, horizon=horizon), limits)
    largest = [
        max((abs(graph.semantics.scope.typical(x)) for x in worths.values()), default=0) for worths in rewards.values()
    ]
    sizes = largest * np.array(times, dtype=float)[:, None] ** [question.integrations.get(key, 0) for key in rewards]
    return Transient(forest, tolerance, _INTEGRAL_SECONDS * limits.budget).curves(times, sizes)


def _over_time(graph: MarkingGraph, question: Question, limits: Limits) -> Forest:
    """A net that ends needs no renewal equations, unless those keep its integrals shallow."""
    if graph.is_acyclic:
        with suppress(NoClosedFormError):
            return grown(graph, replace(question, whole=True), replace(limits, depth=_WHOLE_DEPTH))
    return grown(graph, question, limits)
