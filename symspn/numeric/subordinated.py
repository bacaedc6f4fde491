"""The rows of α and Φ for one set of dominant clocks, in floats. The formulas are those of `symspn.symbolic`."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from symspn.calculus.graphs import Indices, closed_classes
from symspn.errors import LimitError
from symspn.model.race import Outcome
from symspn.numeric.markov import LARGEST_DENSE, Floats, fundamental
from symspn.numeric.samples import sampled
from symspn.statespace.subordinated import Subordinated

_MOST_OPERATIONS = 2e12
_LONGEST_SERIES = 200_000


class FloatChain:
    """The markings of the period in the order enabling, paused, restarting; and β, the chain in the clock's time."""

    def __init__(self, process: Subordinated, pace: Floats) -> None:
        graph, period = process.graph, process.period
        self._process = process
        self.markings = np.concatenate([process.enabling, process.paused, process.restarting])
        size, running, aged = (len(self.markings), len(process.enabling), len(self.markings) - len(process.restarting))
        if size > LARGEST_DENSE:
            raise LimitError(
                f"its period passes through {size:,} markings, more than the limit of {LARGEST_DENSE:,}; "
                "make the net smaller"
            )
        self._position = np.zeros(len(graph), dtype=np.intp)
        self._position[self.markings] = np.arange(size)
        rates = np.zeros((size, size))
        inner = self._position[graph.source[period.inner]], self._position[graph.target[period.inner]]
        np.add.at(rates, inner, pace[period.inner])
        np.fill_diagonal(rates, 0)
        self._rates, self._running, self._aged = rates, running, aged
        self._concluding = np.bincount(self._position[graph.source[period.concluding]], pace[period.concluding], size)
        self._speed = pace[process.speed_edges]
        e, p = slice(running), slice(running, aged)
        leak = self._concluding + rates[:, aged:].sum(axis=1)
        self._pause = fundamental(rates[p, p], leak[p] + rates[p, e].sum(axis=1))
        self._away = rates[e, p] @ self._pause
        self._beta = (rates[e, e] + self._away @ rates[p, e]) / self._speed[:, None]
        np.fill_diagonal(self._beta, 0)
        self._leak = (leak[e] + self._away @ leak[p]) / self._speed
        self._outflow = self._beta.sum(axis=1) + self._leak

    def passage(self, starts: Indices, level: int) -> tuple[Floats, dict[Outcome, Floats]]:
        """From each start: the time in each marking, and the chance of each outcome in each enabling marking."""
        rows = self._position[starts]
        restarts = self._aged < len(self.markings)
        instants, chances = sampled(self._process.race, level, self._growth() if restarts else 0)
        # The rate changes with the level, so that the rounding errors of two levels differ too.
        rate = self._outflow.max() * (1 + 0.01 * level) or 1 / (instants.max() or 1)
        steps = rate * instants.max()
        terms = int(min(steps + 38 * math.sqrt(steps) + 170, 1e18))
        by_series = (
            30.0 * terms * (len(rows) * (np.count_nonzero(self._beta) + 3 * self._running) + 10 * len(instants) + 10**4)
        )
        by_squaring = len(instants) * (2 * self._running**3 + 10**5) * (40 + 2 * math.log2(2 + steps))
        use_series = not restarts and terms < _LONGEST_SERIES and by_series < by_squaring
        if (by_series if use_series else by_squaring) > _MOST_OPERATIONS:
            raise LimitError(
                f"its period has {len(self.markings):,} markings and delays of up to {steps:.0e} mean sojourns, "
                "which is past the limit on work; make the net smaller, or shorten the delay's tail with Truncated"
            )
        if use_series:
            age, due = self._uniformized(rows, instants, chances, rate, terms)
            return self._real_time(age), due
        stay = np.zeros((len(rows), len(self.markings)))
        due = {outcome: np.zeros((len(rows), self._running)) for outcome in chances}
        for k, instant in enumerate(instants):
            reached, age = self._exponential(instant, rate)
            times, fired = (
                self._repeated(rows, reached, age) if restarts else (self._real_time(age[rows]), reached[rows])
            )
            for outcome, chance in chances.items():
                stay += chance[k] * times
                due[outcome] += chance[k] * fired
        return stay, due

    def _real_time(self, age: Floats) -> Floats:
        time = age / self._speed
        return np.hstack([time, time @ self._away])

    def _step(self, rate: float) -> Floats:
        return self._beta / rate + np.diag(1 - self._outflow / rate)

    def _uniformized(
        self, rows: Indices, instants: Floats, chances: dict[Outcome, Floats], rate: float, terms: int
    ) -> tuple[Floats, dict[Outcome, Floats]]:
        """Σ weightₙ Pⁿ, where weightₙ is the chance of n Poisson events during the delay."""
        events = np.arange(terms)
        weights = {outcome: np.zeros(terms) for outcome in chances}
        log_factorials = gammaln(events + 1)
        for k, mean in enumerate(rate * instants):
            poisson = np.exp(xlogy(events, mean) - mean - log_factorials)
            for outcome, chance in chances.items():
                weights[outcome] += chance[k] / poisson.sum() * poisson
        more = np.cumsum(np.sum(list(weights.values()), axis=0)[::-1])[::-1][1:]
        step = self._step(rate).T
        step = sparse.csr_array(step) if np.count_nonzero(step) < step.size / 20 else step
        reached = np.eye(self._running)[:, rows]
        age, due = np.zeros_like(reached), {outcome: np.zeros_like(reached) for outcome in chances}
        for n in range(int(np.count_nonzero(more > 1e-290)) + 1):
            for outcome, weight in weights.items():
                due[outcome] += weight[n] * reached
            age += more[min(n, len(more) - 1)] / rate * reached
            reached = step @ reached
        return age.T, {outcome: chance.T for outcome, chance in due.items()}

    def _exponential(self, delay: float, rate: float) -> tuple[Floats, Floats]:
        """e^(delay·β) and its integral, by a short series and repeated squaring. All terms are positive."""
        squarings = max(0, math.ceil(math.log2(rate * delay + 1e-300)) + 1, self._running.bit_length() - 2)
        mean, step, identity = rate * delay / 2.0**squarings, self._step(rate), np.eye(self._running)
        poisson = math.exp(-mean) * np.cumprod([1, *(mean / np.arange(1, 21))])
        reached, age, power = poisson[0] * identity, poisson[1:].sum() / rate * identity, identity
        for n in range(1, 20):
            power = power @ step
            reached += poisson[n] * power
            age += poisson[n + 1 :].sum() / rate * power
        for _ in range(squarings):
            age, reached = age + reached @ age, reached @ reached
            # Squaring doubles the rounding error of the row sums, unless they are put back to 1.
            total = (reached.sum(axis=1) + age @ self._leak)[:, None]
            age, reached = age / total, reached / total
        return reached, age

    def _repeated(self, rows: Indices, reached: Floats, age: Floats) -> tuple[Floats, Floats]:
        """Under pri: attempts at one sample, until one succeeds."""
        aged, running = self._aged, self._running
        resume = self._pause @ self._rates[running:aged, :running]
        time = self._real_time(np.vstack([age, resume @ age]))
        time[running:, running:] += self._pause
        fired = np.vstack([reached, resume @ reached])
        moves = self._rates.copy()
        moves[:aged] = np.hstack([np.zeros((aged, aged)), time @ self._rates[:aged, aged:]])
        leak = np.concatenate([fired.sum(axis=1) + time @ self._concluding[:aged], self._concluding[aged:]])
        visits = fundamental(moves, leak)[rows]
        return np.hstack([visits[:, :aged] @ time, visits[:, aged:]]), visits[:, :aged] @ fired

    def _growth(self) -> float:
        """The θ with which the number of attempts grows, as e^(θw)."""
        size = len(self.markings)
        source, target = np.nonzero(np.column_stack([self._rates, self._concluding]))
        growth = 0.0
        for members in closed_classes(size + 1, source, target):
            running = members[members < self._running]
            if len(running):
                generator = np.diag(self._outflow[running]) - self._beta[np.ix_(running, running)]
                growth = max(growth, float(np.linalg.eigvals(generator).real.min()))
        return growth
