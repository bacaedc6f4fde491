"""The method `hybrid`.

The mean of the lower and the upper approximation is right to the second order in the step. Extrapolation
raises that.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial

import numpy as np
from scipy import sparse

from symspn.allowance import afford
from symspn.errors import LimitError, UnsolvableError, quoted
from symspn.methods.base import Times
from symspn.methods.hybrid.grid import Grid
from symspn.methods.hybrid.solve import LongRun, Plan
from symspn.methods.problem import Problem
from symspn.methods.refining import Discretization, Refining, dividing_step
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.numeric import extrapolation
from symspn.numeric.estimate import SAFETY, Estimate
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.process import stepping
from symspn.process.delay import exact
from symspn.process.hidden import Hidden
from symspn.process.outputs import Outputs
from symspn.statespace.rewards import Reward

_MOST_ALIGNED = 6  # empirical: more times than these are interpolated, and not put on the grid
_LASTING_POWER = 0.3  # empirical: a tie lasts if it falls more slowly than this power of the step
_FAR_APART = 1e-2  # two long runs that differ by more have not felt the slowest mode at all
_STEEPEST = 100  # empirical: the relative curvature of a rare event, which may need ten steps in a row
_ROUNDING = 1e-13  # empirical: the relative error of a curve on one grid


class _Hybrid(Discretization):
    """The hybrid method at work on one graph. A fineness n stands for the plan's grids with the step divided by n."""

    def __init__(self, problem: Problem, passage: Expression | None, times: Times = ()) -> None:
        super().__init__(problem, passage)
        aligned = list(times) if len(times) <= _MOST_ALIGNED else []
        for primitive in problem.distributions:
            reward, bound = problem.accumulated(primitive)
            aligned += [abs(exact(bound / value)) for value in reward.values if value != 0 and bound.is_finite]
        horizon = 1.1 * float(times[-1]) + 1e-9 if times else math.inf
        self._plan = plan = Plan(self.timing, horizon, aligned)
        self.is_exact = plan.is_exact and not times
        # At a tick, where a rank decides an accidental tie, and in a pause, the two approximations err to one side.
        is_biased = plan.blocks.is_ranked or plan.overshoots or plan.blocks.pauses_unevenly
        self.order = 1 if times or is_biased else 2
        self.finenesses = [n for n in extrapolation.GENTLE if not times or n * plan.smooth >= 3 * plan.step]
        if problem.options.step is not None:
            plan.step = dividing_step(problem, plan.lattice)
            self.fixed = 1
        self._ties: list[tuple[int, Floats]] = []
        self._gaps: dict[int, Floats] = {}
        self._means: dict[int, Floats] = {}
        self._hidden = Hidden(plan.smooth)

    def keeps_offsets(self) -> bool:
        return self.timing.is_clockwork()

    def _mind_gap(self, fineness: int, lower: Floats, upper: Floats) -> Floats:
        """Half of the gap between the two approximations that would remain at a step of 0.

        They bracket the start of each clock, so the gap is of the first order in the step. What remains of it belongs
        to something that happens inside one step, and that every grid misses alike. The gap over the step is also how
        the value moves with those starts, which tells what the time that a fit of the first order loses is worth.
        Such a fit also loses the samples of a delay that are far below a step.
        """
        with np.errstate(invalid="ignore"):
            self._gaps[fineness] = np.nan_to_num((upper - lower) / 2, nan=0)
            self._means[fineness] = np.nan_to_num((upper + lower) / 2, nan=0, posinf=0)
        grids = sorted(self._gaps)
        remaining = np.abs(extrapolation.extrapolated(grids, np.array([self._gaps[n] for n in grids]), 1))
        if self.order == 1 and (lost := self._plan.lost_time(grids)):
            remaining += SAFETY * lost * 2 * np.abs(self._gaps[fineness]) / float(self._plan.step / fineness)
        if self.order == 1 and (share := self._plan.lost_share(grids)):
            remaining += SAFETY * share * np.abs(self._means[grids[-1]] - self._means[grids[-2]])
        return remaining

    def _lost_spread(self, sizes: Floats | float, values: Floats, spans: Floats | float = 0) -> Floats | float:
        """The error from the variance of a narrow law. A fit of the second order shows it by its own changes."""
        if self.order > 1:
            return 0
        values = np.nan_to_num(np.abs(values), posinf=0)
        return SAFETY * self._plan.lost_spread(sorted(self._gaps), spans) * np.clip(sizes, values, _STEEPEST * values)

    def _grids(self, fineness: int, outputs: Outputs) -> list[Grid]:
        if not self.is_exact and not self.states and self.fixed is None:
            self._plan.grids(self.finenesses[2], outputs)  # refuse now if too few grids would fit
        grids = self._plan.grids(fineness, outputs)
        self.states = grids[-1].size
        return grids

    def _refuse_lasting_ties(self, fineness: int, amounts: Floats) -> None:
        """Accidental ties grow rarer as the step shrinks; those that do not are the net's own."""
        self._ties.append((fineness, amounts))
        coarser, before = self._ties[-2] if len(self._ties) > 2 else (fineness, 0 if self.is_exact else np.inf)
        lasting = (amounts > (coarser / fineness) ** _LASTING_POWER * before) & (amounts > 1e-12)
        if lasting.any():
            raise self._plan.tie_errors[lasting.argmax()]

    def described(self, fineness: int) -> str:
        self.facts["step"] = step = float(self._plan.step / fineness)
        remark = "the net is clocked, so the grid is exact; " if self.is_exact else ""
        return f"{remark}step {step:.6g}, {self.states:,} states"

    def long_run(self, fineness: int, rewards: list[Reward], tolerance: float) -> Estimate:
        """The outputs are the rewards, then the share of each marking, then the undecided ties."""
        graph = self.graph
        found: list[Estimate] = []
        alive = sparse.csr_array(1.0 * (~graph.stopped & ~graph.vanishing)[:, None])
        outputs = Outputs.of(graph, rewards) if rewards else Outputs.of_rates(graph, alive)
        largest = outputs.largest()
        per_win = outputs.largest_over(graph, self._plan.longest) if rewards else 1
        tolerance = (1e-8 if self.is_exact else tolerance) / max(1, largest.max())
        count = outputs.count
        outputs = outputs.beside(Outputs.of_rates(graph, sparse.eye_array(len(graph), format="csr")))
        grids = self._grids(fineness, outputs)
        afford(sum(map(self._plan.seconds_for, grids)))
        for grid in grids:
            solve = self._plan.long_run if self._gaps or found else partial(self._checked_long_run, count=count)
            earned, ended, residual, _ = solve(grid, not rewards, tolerance)
            if rewards:
                found.append(Estimate(earned[:count], residual * (np.abs(earned[:count]) + largest)))
            else:
                found.append(self._mean_time(earned, ended, residual / self._plan.longest))
        self._refuse_lasting_ties(fineness, earned[outputs.count :])
        self.shares = np.maximum(earned[count : outputs.count], 0) if rewards else None
        self.bounds = found[0].value, found[-1].value
        self.blur = self._mind_gap(fineness, *self.bounds)
        self.blur += self._lost_spread(largest if rewards else 0, self.bounds[0])
        if wins := self._plan.lost_wins(fineness):
            self.blur += SAFETY * wins * np.maximum(per_win, np.nan_to_num(np.abs(self.bounds[0]), posinf=0))
        return Estimate(*np.mean(found, axis=0))

    def _checked_long_run(self, grid: Grid, renews: bool, tolerance: float, count: int) -> LongRun:
        """The long run on the first grid, which also measures how slowly the net mixes.

        A small residual says nothing of parts between which the net moves very rarely, so it is solved from elsewhere
        too: each closed class keeps its mass, spread over it at random. Locked cycles would keep their new offsets.
        """
        plan = self._plan
        timing = self.timing
        if timing.is_locked or timing.shares_markings() or (renews and timing.may_never_stop() is not False):
            return plan.long_run(grid, renews, tolerance)
        parts = [np.flatnonzero(timing.occupied)] if renews else [part.markings for part in timing.closed]
        rng = np.random.default_rng(0)
        weights = rng.random(grid.size) * rng.random(len(self.graph))[grid.markings]
        for _ in range(2):
            solved = plan.long_run(grid, renews, tolerance)
            first = solved.vector.copy()
            for markings in parts:
                inside = np.isin(grid.markings, markings)
                first[inside] = weights[inside] * first[inside].sum() / (weights[inside].sum() or 1)
            other = plan.long_run(grid, renews, tolerance, first)
            distance = np.abs(other.earned - solved.earned)[count : count + len(self.graph)].sum()
            if distance <= solved.error + other.error:
                return solved
            if distance > _FAR_APART:
                break
            plan.slowest *= (solved.error + other.error) / (SAFETY * distance)
        raise UnsolvableError(
            "the net moves between some of its markings too rarely for a grid to weigh them; use --method phase"
        )

    def _mean_time(self, earned: Floats, ended: float, doubt: float) -> Estimate:
        """The time alive over the rate `ended` of reaching the target, whose error is `doubt`; or infinity."""
        blocks = self._plan.blocks
        dead = {
            node.marking
            for shape, closed in blocks.closed().items()
            for node, shut in zip(blocks.members[shape], closed, strict=True)
            if shut
        }
        trapped = sum(earned[1 + marking] for marking in dead if not self.graph.stopped[marking])
        if trapped > 0.5 and abs(ended) <= doubt:
            return Estimate(np.array([np.inf]), np.zeros(1))
        if not ended > 10 * doubt:
            raise LimitError("the target is reached too rarely for a grid to tell how soon; use the method `phase`")
        return Estimate(earned[:1] / ended, earned[:1] / ended * doubt / ended)

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> Estimate:
        tie_outputs = np.ones(self._plan.tie_count, dtype=int)
        count = outputs.count
        integrations = np.append(outputs.integrations, tie_outputs)
        counted = np.append(outputs.impulsive(self.graph), tie_outputs == 0)
        plan = self._plan
        grids = self._grids(fineness, outputs)
        sides = [stepping.interpolated(grid, plan.smooth, integrations, counted, times) for grid in grids]
        found = [side.values for side in sides]
        self._refuse_lasting_ties(fineness, found[0][-1, count:])
        self.bounds = found[0][:, :count], found[-1][:, :count]
        hidden = self._hidden.of(fineness, sides, grids[0].step, times, plan.narrow_share(fineness))
        self.impulses = self._hidden.impulses
        self.blur = self._mind_gap(fineness, *self.bounds) + hidden[:, :count]
        spans = np.array(times, dtype=float)[:, None]
        sizes = outputs.largest() * spans**outputs.integrations + np.abs(self.bounds[0])
        self.blur += self._lost_spread(sizes, self.bounds[0], spans)
        self.blur += self._ringing(fineness, outputs, spans, sizes)
        if wins := plan.lost_wins(fineness):  # such a race may be run in every round
            per_win = (
                outputs.largest_over(self.graph, plan.longest) * np.maximum(spans, plan.longest) ** outputs.integrations
            )
            self.blur += SAFETY * wins * np.maximum(1, spans / plan.longest) * np.maximum(per_win, sizes)
        steps = spans / float(grids[0].step)
        rounding = (_ROUNDING + ROUNDOFF * steps) * np.abs(self.bounds[0])
        return Estimate(np.mean(self.bounds, axis=0), rounding + (grids[0].lost * steps + ROUNDOFF) * sizes)

    def _ringing(self, fineness: int, outputs: Outputs, spans: Floats, sizes: Floats) -> Floats:
        """How far the true curves may swing about those of a grid that blurs a sharp cycle. The estimate is our own.

        After n rounds the rounding has spread each firing over about √n steps. That share of one round's change may be
        misplaced, and a rate of firing may have any height.
        """
        length = self._plan.blurred_round(fineness)
        rounds = spans / length
        share = np.minimum(1, float(self._plan.step / fineness) * np.sqrt(rounds) / length)
        swing = share * np.where(outputs.integrations, sizes / np.maximum(1, rounds), outputs.largest())
        is_firing = outputs.impulsive(self.graph) & (sizes > outputs.largest())
        return np.where(rounds > 1, np.where(is_firing, np.inf, swing), 0)

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> Estimate:
        rates = reward.map(exact, object)
        grids = self._grids(fineness, self.no_outputs)
        narrow = 1 if self._plan.rate * grids[0].step > 1 else self._plan.narrow_share(fineness)
        found = [stepping.total_cdf(grid, rates, bound, times, narrow=narrow) for grid in grids]
        values, blur = np.mean(found, axis=0)
        self.blur = blur + self._mind_gap(fineness, found[0].value, found[-1].value)
        self.blur += SAFETY * self._plan.lost_wins(fineness) * max(1, float(times[-1]) / self._plan.longest)
        self.blur += self._lost_spread(1, values, np.array(times, dtype=float))
        return Estimate(values, np.zeros(1))


class Hybrid(Refining):
    """Any overlap of general clocks, on ever finer grids."""

    name = "hybrid"
    discretization = _Hybrid

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        semantics = problem.semantics
        for t in set(semantics.general) - set(semantics.constant_samples()):
            transition = semantics.transitions[t]
            name = quoted(semantics.names([t]))
            if not transition.policy.restarts:
                continue
            if transition.speed is not None or semantics.fixed_pace(t) is None:
                return f"{name} keeps a random sample under pri, and has a speed; use the method `simulation`"
            # The longest samples take the most attempts, so a tail that is cut off may be what matters.
            if not transient and any(piece.high.is_infinite for piece in semantics.laws[t].pieces):
                return f"{name} keeps a sample of any length under pri; use the method `simulation`"
        return None
