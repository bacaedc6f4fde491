"""The methods `discrete` and `phase`, which add the clocks' phases to the marking."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from symspn.analysis.methods.base import Times
from symspn.analysis.methods.refining import Refining, Way, dividing_step, sampled_clock
from symspn.analysis.run import Run
from symspn.errors import LimitError, ModelError, quoted
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.model.race import Race
from symspn.numeric import extrapolation, stepping
from symspn.numeric.delay import Delay, common_step, exact, listed_laws, speeds_of
from symspn.numeric.expansion import phases, solve
from symspn.numeric.expansion.misfit import doubtful_exits, unresolved
from symspn.numeric.expansion.search import Expanded, Search, too_large
from symspn.numeric.extrapolation import Limit, Solver, Widener, as_they_are
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.numeric.outputs import Outputs, floats, placed
from symspn.numeric.supplementary import markovian
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated

_MOST_APPROXIMATE_STATES = 300_000


class _Expanding(Way):
    def __init__(self, run: Run, passage: Expression | None, times: Times = ()) -> None:
        super().__init__(run, passage)
        self.scope, self.general = run.scope, run.semantics.general
        self.delays = [run.semantics.transitions[t].delay for t in self.general]
        self._limit = run.options.max_markings
        self._last: tuple[int, Expanded] | None = None

    def step(self, fineness: int) -> Fraction | None:
        return None

    def phases(self, k: int, fineness: int) -> phases.Phases:
        raise NotImplementedError

    def chain(self, fineness: int) -> Expanded:
        if self._last is None or self._last[0] != fineness:
            found, step = [], self.step(fineness)
            for k, t in enumerate(self.general):
                with self.graph.semantics.blame(t):
                    found.append(self.phases(k, fineness))
            search = Search(self.graph, found, float(step) if step else None, self.graph.semantics.constant_samples())
            limit = self._limit if self.is_exact else min(self._limit, _MOST_APPROXIMATE_STATES)
            # In continuous time nearly every combination of phases is reached; in steps, clocks may keep together.
            if (estimate := search.estimate()) > limit * (3 if step is None else 1e6 if self.is_exact else 10):
                raise too_large(estimate, limit)
            self._last = fineness, search.run(limit)
            self.states = self._last[1].count
        return self._last[1]

    def long_run(self, fineness: int, rewards: list[Reward], tolerance: float) -> tuple[Floats, Floats]:
        step = self.step(fineness)
        chain, kept = solve.long_run(
            self.chain(fineness),
            self.graph,
            float(step) if step else None,
            tolerance * 1e-3 if not self.is_exact else tolerance,
        )
        if step is not None:
            self.facts["embedded_states"] = kept
        self.shares = chain.shares() if rewards else None
        return tuple(np.array([chain.earned(reward) for reward in rewards] or [chain.mean_time()], dtype=float).T)


class _Discrete(_Expanding):
    order, finenesses = 1, extrapolation.GENTLE

    def __init__(self, run: Run, passage: Expression | None, times: Times = ()) -> None:
        super().__init__(run, passage)
        graph = self.graph
        self._speeds = [max(speeds_of(graph, t)) for t in self.general]
        lattices = [
            phases.lattice_of(delay, self.scope) / speed for delay, speed in zip(self.delays, self._speeds, strict=True)
        ]
        racing = graph.is_exponential()
        rate = float(np.bincount(graph.source[racing], floats(graph.pace)[racing]).max(initial=0))
        self.is_exact, self.lattice = not rate, common_step(lattices) or Fraction(1 / (rate or 1))
        self._step = self.lattice / max(1 if self.is_exact else 4, math.ceil(self.lattice * Fraction(2 * rate)))
        if run.options.step is not None and not self.is_exact:
            self._step, self.fixed = dividing_step(run, self.lattice), 1
            if self._step * rate > 1:
                raise ModelError(f"the step must be at most {1 / rate:.6g}, the mean time to an exponential event")

    def step(self, fineness: int) -> Fraction:
        return self._step / fineness

    def phases(self, k: int, fineness: int) -> phases.Phases:
        return phases.discrete(self.delays[k], self.scope, self.step(fineness) * self._speeds[k])

    def described(self, fineness: int) -> str:
        self.facts["step"] = float(self.step(fineness))
        kept = self.facts.get("embedded_states")
        saving = f", {1 - kept / (self.states or 1):.1%} of them skipped by embedding" if isinstance(kept, int) else ""
        geometric = "" if self.is_exact else "exponential delays made geometric, "
        return f"{geometric}step {self.facts['step']:.6g}, {self.states:,} states{saving}"

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> tuple[Floats, Floats]:
        stepper = solve.Steps(self.chain(fineness), self.graph, outputs, self.step(fineness))
        if not self.is_exact:
            return stepping.interpolated(
                stepper, self.lattice, outputs.order, outputs.impulsive(self.graph), times
            ), np.zeros(1)
        counts, columns = [stepping.steps_until(t, stepper.step) for t in times], np.arange(outputs.count)
        series, impulses = stepping.history(stepper, counts[-1], outputs.order.max())
        self.impulses = {
            int(k) * stepper.step: impulses[k] * (outputs.order == 0) for k in np.flatnonzero(impulses.any(axis=1))
        }
        self.jumps = [
            float(int(k) * stepper.step)
            for k in np.flatnonzero(np.abs(np.diff(series[:, 0], axis=0)).max(axis=1) > 1e-9) + 1
        ]
        values = np.array(
            [
                stepping.continued(series[k], max(0, float(t - k * stepper.step)))[outputs.order, columns]
                for t, k in zip(times, counts, strict=True)
            ]
        )
        sizes = (
            np.abs(values)
            + (outputs.rate.min() < 0)
            * abs(outputs.rate).max()
            * np.array(times, dtype=float)[:, None] ** outputs.order
        )
        return values, ROUNDOFF * (8 + 2 * np.array(counts))[:, None] * sizes

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> tuple[Floats, Floats]:
        stepper = solve.Steps(self.chain(fineness), self.graph, self.nothing, self.step(fineness))
        values, self.blur = stepping.total_cdf(stepper, reward.map(exact, object), bound, times, self.is_exact)
        return values, ROUNDOFF * (8 + 2 * np.array([float(t / stepper.step) for t in times]))


class Discrete(Refining):
    name, way = "discrete", _Discrete

    def is_exact_for(self, run: Run) -> bool:
        return all(transition.is_general or transition.is_immediate for transition in run.semantics.transitions)

    def refusal(self, run: Run, transient: bool) -> str | None:
        semantics = run.semantics
        for t in semantics.general:
            name = quoted(semantics.names([t]))
            if not phases.is_on_lattice(semantics.laws[t]):
                return f"the delay of {name} is continuous; use the method `hybrid`"
            if any(
                len(set(graph.pace.at(np.flatnonzero(graph.via == t)).values)) > 1
                for graph in map(run.graph, run.stops)
            ):
                return f"the speed of {name} changes, so it may fire between steps; use the method `hybrid`"
        return sampled_clock(run)


class _Phase(_Expanding):
    order, finenesses = 1, extrapolation.DOUBLING[1:]

    def __init__(self, run: Run, passage: Expression | None, times: Times = ()) -> None:
        super().__init__(run, passage)
        laws = listed_laws(self.graph)
        self._fitted = {
            k: Delay(Race({(t,): laws[t]}), self.scope)
            for k, t in enumerate(self.general)
            if not phases.is_phase_type(self.delays[k], self.scope)
        }
        self.is_exact, self.fixed = not self._fitted, run.options.order
        self._starts_at_once = any(piece.low == 0 for k in self._fitted for piece in laws[self.general[k]].pieces)
        self._doubt_at_start: Floats | float = 0

    def phases(self, k: int, fineness: int) -> phases.Phases:
        return (
            phases.fitted(self._fitted[k], fineness)
            if k in self._fitted
            else phases.continuous(self.delays[k], self.scope)
        )

    def described(self, fineness: int) -> str:
        if not self.is_exact:
            self.facts["order"] = fineness
        return f"{'' if self.is_exact else f'order {fineness}, '}{self.states:,} states"

    def probes(self, times: Times) -> tuple[Times, Widener]:
        """Fitted delays blur a jump to its midpoint at every order, and a lasting oscillation to its mean. The
        first shows just beside the time, and the second at an earlier time, where the order can still resolve it."""
        if self.is_exact:
            return super().probes(times)
        shortest = min(delay.median for delay in self._fitted.values()) or 1
        earlier = [t for k in range(1, 14) if (t := Fraction(shortest * 1.17 * 2**k)) < times[-1]]
        centres = sorted({*times, *earlier})
        offsets = [Fraction(k, 50) for k in (0, -1, 1, -4, 4, -15, 15)]
        near = {t: [t * (1 + offset) for offset in offsets] for t in centres}
        every = sorted({probe for some in near.values() for probe in some})
        place = {t: k for k, t in enumerate(every)}

        def widened(errors: Floats, order: int) -> Floats:
            result = errors.copy()
            resolved = max([t for t in earlier if t <= order * shortest / 4] or earlier[:1] or [times[-1]])
            blurred = max(3, sum(abs(offset) <= 2 / math.sqrt(order) for offset in offsets))
            worst = {t: errors[[place[probe] for probe in some[:blurred]]].max(axis=0) for t, some in near.items()}
            # Beside a jump the orders differ by only a part of what they all miss on it.
            worst = {t: errors[place[t]] + 2.5 * (most - errors[place[t]]) for t, most in worst.items()}
            for some in near.values():
                result[[place[probe] for probe in some[1:] if probe not in times]] = 0
            for t in centres:
                result[place[t]] = np.maximum(worst[t], worst[resolved] * (t > resolved)) if t in times else 0
            return result

        return every, widened

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> tuple[Floats, Floats]:
        chain = solve.markovian(self.chain(fineness), self.graph, outputs)
        if not self.is_exact and (work := float(times[-1]) * chain.outflow.max() * (chain.moves.nnz + 5000)) > 1e10:
            raise LimitError(f"its transient would take {work:.0e} operations; use an earlier time, or --method hybrid")
        found, _ = markovian.curves(chain, outputs.order, times, tolerance)
        self.impulses = found.impulses
        if times[0] == 0 and self._starts_at_once:
            # At every order the first stage also takes the samples that round to 0, which adds half to its rate.
            self._doubt_at_start = np.abs(found.values[0]) / 2 * outputs.impulsive(self.graph)
        return found.values, found.errors

    def limit(self, solve: Solver, tolerance: float, widened: Widener = as_they_are) -> Limit:
        def watched(order: int) -> tuple[Floats, Floats]:
            values, errors = solve(order)
            share = unresolved(self.graph, {self.general[k]: delay for k, delay in self._fitted.items()}, order)
            self.blur = share * np.maximum(1, np.where(np.isinf(values), 0, np.abs(values)))
            return values, errors

        return super().limit(watched, tolerance, widened)

    def in_time(self, solve: Callable[..., tuple[Floats, Floats]], times: Times, tolerance: float) -> Limit:
        found = super().in_time(solve, times, tolerance)
        if times[0] == 0:
            found.errors[0] += self._doubt_at_start
        return found

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> tuple[Floats, Floats]:
        rate = floats(reward)
        outputs = Outputs.of_rates(
            self.graph, placed(rate, np.arange(len(rate)), np.zeros(len(rate), dtype=int), (len(rate), 1))
        )
        return markovian.total_cdf(solve.markovian(self.chain(fineness), self.graph, outputs), float(bound), times)


class Phase(Refining):
    name, way = "phase", _Phase

    def is_exact_for(self, run: Run) -> bool:
        return all(phases.is_phase_type(run.semantics.transitions[t].delay, run.scope) for t in run.semantics.general)

    def refusal(self, run: Run, transient: bool) -> str | None:
        semantics = run.semantics
        for t in (t for t in semantics.general if semantics.transitions[t].policy == "pri"):
            return (
                f"{quoted(semantics.names([t]))} has the policy pri, which keeps a whole sample; a phase holds only "
                "how far the delay has come. Use the method `embedded`, `laplace` or `simulation`"
            )
        pointed = [t for t, law in semantics.laws.items() if law.impulses or any(piece.lattice for piece in law.pieces)]
        for periods in run.every_periods():
            races = (Subordinated(periods.graph, period).race for period in periods.dominated)
            plain = periods.overlap is None and not periods.is_nested
            pair = are_synchronised(periods.graph, pointed)
            if pair and not (plain and all(len(outcome) == 1 for race in races for outcome in race.outcomes)):
                return (
                    f"{quoted(semantics.names(pair))} start together with fixed delays, and fitted ones would lose "
                    "their ties and their timing; use the method `discrete` or `hybrid`"
                )
        for t in doubtful_exits(run.graph()) if run.averages and not transient else ():
            return (
                f"the long run hangs on whether {quoted(semantics.names([t]))} can ever win its race, and with fitted "
                "delays it always can; use the method `auto`"
            )
        return None
