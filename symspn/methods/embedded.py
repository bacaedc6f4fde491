"""The method `embedded`: the steady state of a regenerative net, from α and Φ in floats.

The equations are in `symspn.process.embedded`. The error has two parts: that of the linear solution, and the change
between two resolutions of the quadrature and the series that α and Φ come from. Both resolutions may miss the same part
of a delay, so each rule must also give the delay's mass and mean, and what it lacks of them is added.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from symspn.calculus.graphs import Indices
from symspn.errors import UnsolvableError, quoted
from symspn.methods.base import Method, Solution
from symspn.methods.measures import steady_measures
from symspn.methods.problem import Problem
from symspn.model.law import Law
from symspn.numeric.algebra import FillError
from symspn.numeric.chains.krylov import StalledError
from symspn.numeric.chains.stationary import SIX_DIGITS
from symspn.numeric.estimate import SAFETY, Estimate, refine
from symspn.numeric.markov import ROUNDOFF, Floats
from symspn.process.delay import listed
from symspn.process.embedded.chain import EmbeddedChain, Structure
from symspn.process.embedded.quadrature import COARSEST, tail_left_out
from symspn.process.embedded.rows import Kernel
from symspn.process.outputs import floats
from symspn.statespace.periods import Periods
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.timed import Timing
from symspn.symbolic.rows import demand_finite_mean_period

_RESOLUTIONS = range(COARSEST, COARSEST + 4)  # a limit on work, which doubles with each
_MOST_IMPULSES = 60_000  # a limit on work
_LEAST_MASS = 1e-300  # near the smallest float
_MOST_MISFIT = 1e-6  # empirical: a rule that lacks more of a delay may lack all that a measure depends on
_UNSETTLED = 0.1  # empirical: a value that still changes by this share of itself may lie in the tails that are cut off


class Embedded(Method):
    """The steady state by the embedded chain, built or matrix-free. If iteration stalls, it is built after all."""

    name = "embedded"
    has_transient = False

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        semantics = problem.semantics
        for t, law in semantics.laws.items():
            # An endless lattice is cut short here, and under pri the longest samples may take most of the time.
            is_endless = semantics.transitions[t].policy.restarts and law.has_lattice
            if is_endless and any(not problem.graph(stop).enabled[t].all() for stop in problem.stops):
                return f"{quoted(semantics.names([t]))} keeps a discrete sample of any length under pri; use `auto`"
        return super().refusal(problem, transient)

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        for periods in problem.every_periods():
            # A lattice has a finite mean, so its first instant may stand for it.
            laws = {t: listed(law, until=0) for t, law in problem.semantics.laws.items()}
            for period in periods.dominated:
                demand_finite_mean_period(Subordinated(periods.graph, period, laws))
        try:
            return _refined(problem, tolerance, problem.options.chain)
        except StalledError as stalled:
            if problem.options.chain != "auto" or not any(periods.dominated for periods in problem.every_periods()):
                raise
            try:
                return _refined(problem, tolerance, "explicit")
            except FillError:
                raise stalled from None


class _Solved(NamedTuple):
    """What is kept of one resolution, whose matrices are let go. `primitives` has the averages, then the passages."""

    primitives: Estimate
    shares: Floats | None
    detail: str
    is_exact: bool  # no other resolution would show an error
    scales: Floats  # the largest reward in each primitive
    misfit: float  # the share of a delay's mass or mean that quadrature misses
    unseen: float  # that, or the error of a Gauss rule
    cut_off: float  # the mass that may be missing from the tail of a delay


def _refined(problem: Problem, tolerance: float, form: str) -> Solution:
    """Refine until the measures meet the tolerance; and once more if a small primitive has fewer than six digits."""
    keys = [*problem.averages, *problem.passages]
    history: list[_Solved] = []
    rewards = list(problem.rewards().values())

    def solve(resolution: int) -> _Solved:
        history.append(_solve(problem, rewards, tolerance, form, resolution))
        return history[-1]

    def measures(primitives: Estimate) -> dict[str, Estimate]:
        return steady_measures(problem, dict(zip(keys, map(Estimate, *primitives), strict=True)))

    def is_settled(estimates: Sequence[Estimate]) -> bool:
        if history[-1].is_exact:
            return True
        values, errors = estimates[-1]
        has_digits = len(estimates) > 1 or bool((errors <= 10 * SIX_DIGITS * np.abs(values))[values != 0].all())
        is_met = all(measure.meets(tolerance) for measure in measures(estimates[-1]).values())
        return has_digits and is_met and _error_of_shares(history) <= tolerance

    primitives, _, finest = refine(solve, _RESOLUTIONS, _compared, is_settled)
    if finest.misfit > _MOST_MISFIT:
        raise UnsolvableError(
            f"quadrature misses {finest.misfit:.0e} of the mass or the mean of a delay, whose density is too singular; "
            "use a smoother distribution, or the method `symbolic`"
        )
    notes: tuple[str, ...] = ()
    if not finest.is_exact and (error := _error_of_shares(history)) > tolerance:
        notes = (f"the probabilities of the markings may be wrong by {error:.0e}",)
    return Solution(measures(primitives), finest.shares, detail=finest.detail, notes=notes)


def _compared(solved: Sequence[_Solved]) -> Estimate | None:
    """The last primitives with their errors; None if another resolution is needed for those."""
    finest = solved[-1]
    if finest.is_exact or len(solved) == 1:
        return finest.primitives if finest.is_exact else None
    values, errors = finest.primitives.compared_with(solved[-2].primitives, SAFETY)
    sizes = np.where(np.isinf(values), 0, np.abs(values))
    unseen = finest.unseen + np.where(errors > _UNSETTLED * sizes, finest.cut_off, 0)
    return Estimate(values, errors + SAFETY * unseen * np.maximum(sizes, finest.scales))


def _error_of_shares(solved: Sequence[_Solved]) -> float:
    """The largest error in the probability of a marking, by the last two resolutions."""
    coarse, fine = solved[-2:]
    if coarse.shares is None or fine.shares is None:
        return 0
    return SAFETY * (float(np.abs(fine.shares - coarse.shares).max()) + fine.unseen)


def _listed_laws(periods: Periods, resolution: int) -> dict[int, Law]:
    """The laws with their lattices as impulses: all that a bounded rival leaves time for, or else nearly all."""
    graph = periods.graph
    laws = dict(graph.semantics.laws)
    for t, law in laws.items():
        if law.has_lattice:
            races = [Subordinated(graph, period) for period in periods.every_period() if t in period.dominant]
            # A little more, so that an impulse on the rival's last instant is not lost to rounding.
            oldest = max((race.oldest(t) for race in races), default=0) * (1 + 4 * ROUNDOFF)
            negligible = tail_left_out(resolution) if oldest == math.inf else _LEAST_MASS
            with graph.semantics.blame(t):
                laws[t] = listed(law, oldest, negligible, _MOST_IMPULSES)
    return laws


def _solve(problem: Problem, rewards: list[Reward], tolerance: float, form: str, resolution: int) -> _Solved:
    found = []
    shares = None
    kernels = []
    for passage in problem.stops:
        periods = problem.simplest_periods(passage)
        graph = periods.graph
        kernel = Kernel(_listed_laws(periods, resolution), resolution, form)
        kernels.append(kernel)
        edges = [Subordinated(graph, period, kernel.laws).possible_edges() for period in periods.dominated]
        if periods.is_nested:
            edges = _allowed(problem.timing(passage), edges)
            kernel.possible = problem.timing(passage).possible
        key = passage, len(periods.states), *(hash(part.tobytes()) for pair in edges for part in pair)
        structure = problem.remembered(key, partial(Structure.of_periods, periods, edges))
        chain = EmbeddedChain(kernel.rows(periods), structure, graph.vanishing, graph.stopped, kernel, tolerance)
        if passage is None:
            found += [chain.earned(reward) for reward in rewards]
            shares = chain.shares()
        else:
            found.append(chain.mean_time())
    kind = "an explicit chain" if kernel.dropped else "the chain"
    if any(kernel.free_periods for kernel in kernels):
        kind = "a matrix-free chain"
    primitives = Estimate(*np.array(found, dtype=float).reshape(-1, 2).T)
    detail = f"; {kind}, {chain.how}" if chain.how else ""
    laws = problem.semantics.laws.values()
    is_exact = not any(kernel.is_estimate for kernel in kernels) and not any(law.has_lattice for law in laws)
    cut_off = tail_left_out(resolution) if any(law.pieces for law in laws) else 0
    misfit = max(kernel.misfit for kernel in kernels)
    unseen = max(misfit, *(kernel.coarseness for kernel in kernels))
    scales = np.array([*map(_largest, rewards), *(0 for _ in problem.passages)])
    return _Solved(primitives, shares, detail, is_exact, scales, misfit, unseen, cut_off)


def _allowed(timing: Timing, edges: list[tuple[Indices, Indices]]) -> list[tuple[Indices, Indices]]:
    """Less those that nested delays rule out, to which the noise of an inversion would give a probability."""
    if leaks := timing.leaks():
        raise UnsolvableError(
            f"{quoted(timing.graph.semantics.names(leaks))} can fire only at first, and rounding would let that "
            "happen for ever; use --method symbolic or simulation"
        )
    return [(inner[timing.possible[inner]], leaving[timing.possible[leaving]]) for inner, leaving in edges]


def _largest(reward: Reward) -> float:
    return max(float(np.abs(floats(part)).max(initial=0)) for part in (reward.rate, reward.impulse))
