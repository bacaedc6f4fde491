"""The method `phase`: a Markov chain in continuous time, with each delay replaced by its phases.

It is exact if all delays are of phase type. Any other is fitted with an error in powers of 1/order, and the results
are extrapolated; the fineness is that order. For the expansion see Bobbio, Puliafito, Telek and Trivedi, "Recent
Developments in Non-Markovian Stochastic Petri Nets", §7.2. The estimates of the error are our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from symspn.allowance import afford
from symspn.errors import LimitError, quoted
from symspn.methods.base import Times
from symspn.methods.expansion import phase_type
from symspn.methods.expansion.discretization import Expansion
from symspn.methods.expansion.misfit import is_sharp, unresolved_share
from symspn.methods.problem import Problem
from symspn.methods.refining import Refining
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.model.phases import is_phase_type
from symspn.model.race import Race
from symspn.numeric import ctmc, extrapolation
from symspn.numeric.estimate import SAFETY, Estimate
from symspn.numeric.extrapolation import Limit, Solver, Widener, as_they_are
from symspn.numeric.markov import Floats
from symspn.process.delay import Delay, listed_laws, speeds_of
from symspn.process.outputs import Outputs, floats
from symspn.process.transforms.peaks import is_blurred
from symspn.process.wins import Races
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated

_MOST_OPERATIONS = 1e10  # a limit on work, for a transient at one order
_OFFSETS = [Fraction(k, 50) for k in (0, -1, 1, -4, 4, -15, 15)]  # empirical: of the probes, as shares of their time
_SECONDS_AN_OPERATION = 1e-9  # empirical


class _Phase(Expansion):
    """Chains with twice as many stages each, for the delays that are `_fitted`."""

    finenesses = extrapolation.DOUBLING[1:]

    def __init__(self, problem: Problem, passage: Expression | None, times: Times = ()) -> None:
        super().__init__(problem, passage)
        laws = listed_laws(self.graph)
        inexact = [t for t, delay in self.delays.items() if not is_phase_type(delay, self.scope)]
        self._numeric = {t: Delay(Race({(t,): laws[t]}), self.scope) for t in self.delays if inexact}
        self._fitted = {t: self._numeric[t] for t in inexact}
        self.is_exact = not inexact
        self.fixed = problem.options.order
        self._starting_at_once = [t for t in inexact if any(piece.low == 0 for piece in laws[t].pieces)]
        self._wanted = set(times)
        self._hidden: Floats | float = 0  # what the last order may miss like all before it
        self._smoothed: Floats | float = 0
        medians = (delay.median / float(max(speeds_of(self.graph, t))) for t, delay in self._fitted.items())
        self._longest = max(medians, default=0) or 1
        self._sizes: Floats | float = 1  # what the values may come to
        self._rounds: Floats | float = 1  # of the longest delay
        self._beside_bound: dict[float, Floats] = {}
        self._error_at_zero: Floats | float = 0  # which no order lessens

    def phases(self, t: int, fineness: int) -> phase_type.Phases:
        if t in self._fitted:
            return phase_type.fitted(self._fitted[t], fineness)
        return phase_type.continuous(self.delays[t], self.scope)

    def described(self, fineness: int) -> str:
        if not self.is_exact:
            self.facts["order"] = fineness
        return f"{'' if self.is_exact else f'order {fineness}, '}{self.states:,} states"

    def probes(self, times: Times) -> tuple[Times, Widener]:
        """Times beside and before the wanted ones, and how their errors count.

        Fitted delays blur a jump to its midpoint at every order, and a lasting oscillation to its mean. The first
        shows just beside the time, and the second at an earlier time, where the order can still resolve it.
        """
        if self.is_exact:
            return super().probes(times)
        shortest = min(delay.median for delay in self._fitted.values()) or 1
        # The factor keeps these off the multiples of the delay.
        earlier = [t for k in range(1, 14) if (t := Fraction(shortest * 1.17 * 2**k)) < times[-1]]
        near = {t: [t * (1 + offset) for offset in _OFFSETS] for t in {*times, *earlier}}
        probes = sorted({Fraction(0), *(probe for some in near.values() for probe in some)})
        position = {t: k for k, t in enumerate(probes)}

        def widened(errors: Floats, order: int) -> Floats:
            # The fits' coefficient of variation is about 1/√order.
            blurred = max(3, sum(abs(offset) <= 2 / math.sqrt(order) for offset in _OFFSETS))
            resolved = max([t for t in earlier if t <= order * shortest / 4] or earlier[:1] or [times[-1]])

            def around(t: Fraction) -> Floats:
                nearby = errors[[position[probe] for probe in near[t][:blurred]]]
                return nearby[0] + SAFETY * (nearby.max(axis=0) - nearby[0])

            result = np.zeros_like(errors)
            for t in times:
                result[position[t]] = np.maximum(around(t), around(resolved)) if t > resolved else around(t)
            return result

        return probes, widened

    def _reward_chain(self, fineness: int, outputs: Outputs) -> ctmc.RewardChain:
        """The expanded chain less its state 0, whose row is the start."""
        chain = self.chain(fineness)
        moves = chain.rows.moves
        earned = chain.earned(outputs) + chain.occupancy(np.ones(len(chain.markings))) @ outputs.rate
        return ctmc.RewardChain.of(moves[1:][:, 1:], earned[1:], moves[[0]].toarray()[0, 1:], earned[[0]].toarray()[0])

    def long_run(self, fineness: int, rewards: list[Reward], tolerance: float) -> Estimate:
        self._sizes = Outputs.of(self.graph, rewards).largest_over(self.graph, self._longest) if rewards else 0
        return super().long_run(fineness, rewards, tolerance)

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> Estimate:
        chain = self._reward_chain(fineness, outputs)
        work = 0 if self.is_exact else float(times[-1]) * chain.outflow.max() * (chain.moves.nnz + 5000)
        if work > _MOST_OPERATIONS:
            raise LimitError(f"its transient would take {work:.0e} operations; use an earlier time, or --method hybrid")
        afford(work * _SECONDS_AN_OPERATION)
        found, _ = ctmc.curves(chain, outputs.integrations, times, tolerance)
        self.impulses = found.impulses
        spans = np.array(times, dtype=float)[:, None]
        largest = outputs.largest_over(self.graph, self._longest)
        self._sizes = largest * np.maximum(spans, self._longest) ** outputs.integrations
        self._rounds = np.maximum(1, spans / self._longest)
        if self._starting_at_once:
            # At every order the first stage also takes the samples that round to 0, which adds half to its rate.
            stage = max(phase_type.stage_of(self._fitted[t], fineness) for t in self._starting_at_once)
            rises = np.abs(found.values - found.values[0]) + np.abs(found.values) / 2 * outputs.impulsive(self.graph)
            self._hidden = np.array([0 < t < stage and t in self._wanted for t in times])[:, None] * rises
            self._error_at_zero = rises[0]
        # A peak that the stages smooth away may give a rate of firing any height, however little mass it has.
        horizon = float(times[-1])
        is_peaked = any(is_blurred(x, phase_type.stage_of(x, fineness), horizon) for x in self._fitted.values())
        self._smoothed = np.where(is_peaked & outputs.impulsive(self.graph) & (found.values != 0), np.inf, 0)
        return Estimate(found.values, found.errors)

    def limit(self, solve: Solver, tolerance: float, widened: Widener = as_they_are) -> Limit:
        def with_misfit(order: int) -> Estimate:
            values, errors = solve(order)
            wins = SAFETY * self._lost_wins(order) * self._rounds
            share = unresolved_share(self.graph, self._fitted, order) + wins
            sizes = np.maximum(self._sizes, np.where(np.isinf(values), 0, np.abs(values)))
            self.blur = share * sizes + self._hidden + self._smoothed
            return Estimate(values, errors)

        return super().limit(with_misfit, tolerance, widened)

    @cached_property
    def _races(self) -> Races:
        return Races(self.graph, self._numeric)

    def _lost_wins(self, order: int) -> float:
        """Within the longest delay."""
        stages = {t: phase_type.stage_of(x, order) / max(speeds_of(self.graph, t)) for t, x in self._fitted.items()}
        return sum(self._races.lost_wins(t, float(stage), self._longest) for t, stage in stages.items())

    def in_time(self, solve: Callable[..., tuple[Floats, Floats]], times: Times, tolerance: float) -> Limit:
        found = super().in_time(solve, times, tolerance)
        if times[0] == 0:
            found.errors[0] += self._error_at_zero
        return found

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> Estimate:
        outputs = Outputs.of_rates(self.graph, sparse.csr_array(floats(reward)[:, None]))
        chain = self._reward_chain(fineness, outputs)
        if any(is_sharp(delay, fineness) for delay in self._fitted.values()):
            # Fits blur an atom of the reward to its midpoint. The mass within their spread then does not fall with it.
            root = math.sqrt(fineness)
            below, above = (ctmc.total_cdf(chain, float(bound) * (1 + way / root), times)[0] for way in (-1, 1))
            self._beside_bound[root] = np.abs(above - below)
            self._hidden = extrapolation.surely_lasting(self._beside_bound)
        return Estimate(*ctmc.total_cdf(chain, float(bound), times))


class Phase(Refining):
    """For nets under prd and prs, unless their delays tie, which fitted ones would not."""

    name = "phase"
    discretization = _Phase

    def is_exact_for(self, problem: Problem) -> bool:
        semantics = problem.semantics
        return all(is_phase_type(semantics.transitions[t].delay, problem.scope) for t in semantics.general)

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        semantics = problem.semantics
        for t in semantics.general:
            if semantics.transitions[t].policy.restarts:
                return (
                    f"{quoted(semantics.names([t]))} has the policy pri, which keeps a whole sample; a phase holds "
                    "only how far the delay has come. Use the method `embedded`, `laplace` or `simulation`"
                )
        if self.is_exact_for(problem):
            return None
        for stop in problem.stops:
            periods = problem.periods(stop)
            races = (Subordinated(periods.graph, period).race for period in periods.dominated)
            is_plain = periods.overlap is None and not periods.is_nested
            if is_plain and all(len(outcome) == 1 for race in races for outcome in race.outcomes):
                continue
            pair = are_synchronised(periods.graph, [t for t, law in semantics.laws.items() if law.has_atoms])
            if pair and (transient or problem.timing(stop).has_ties):
                return (
                    f"{quoted(semantics.names(pair))} start together with fixed delays, and fitted ones would lose "
                    "their ties and their timing; use the method `discrete` or `hybrid`"
                )
        return None
