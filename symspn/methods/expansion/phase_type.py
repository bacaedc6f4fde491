"""Delays as phase-type laws: the time to absorption in a small Markov chain, in steps or in continuous time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
import sympy as sp
from scipy import sparse

from symspn.errors import LimitError
from symspn.model.composite import DiscretePhaseType, Mixture, Shifted
from symspn.model.distributions import Distribution, Geometric
from symspn.model.phases import chain_of
from symspn.model.scope import Scope
from symspn.numeric.markov import Floats, csr_from_triplets
from symspn.process.delay import Delay, common_step, exact

_MOST_STEPS = 2_000_000  # a limit on memory, for one discrete delay
_MOST_STAGES = 40_000  # a limit on work, for one fitted delay


@dataclass(frozen=True)
class Phases:
    """A phase-type law (α, T, t), with an atom at 0.

    `initial` is α, and sums to 1 − `at_once`. `moves` is T, as phases × phases, and `ending` is t: probabilities for a
    step, or rates with no diagonal.
    """

    initial: Floats
    moves: sparse.csr_array
    ending: Floats
    at_once: float = 0


def aging(masses: Floats, rate: float = 1) -> Phases:
    """One phase for each age, for a delay of n = 0, 1, 2, ... phases with the probabilities pₙ.

    With Sₙ = pₙ + pₙ₊₁ + ..., phase n goes on at rate·Sₙ₊₁/Sₙ and ends at rate·pₙ/Sₙ.
    """
    masses = np.trim_zeros(np.append(masses, 0), "b")
    left = np.cumsum(masses[::-1])[::-1][1:]
    if not len(left):
        return Phases(np.zeros(1), sparse.csr_array((1, 1)), np.ones(1), 1)
    onward = sparse.diags_array([rate * left[1:] / left[:-1]], offsets=[1], shape=(len(left), len(left)), format="csr")
    return Phases(left[0] * np.eye(1, len(left))[0], onward, rate * masses[1:] / left, masses[0])


def _mixed(parts: Sequence[tuple[float, Phases]]) -> Phases:
    return Phases(
        np.concatenate([weight * part.initial for weight, part in parts]),
        sparse.block_diag([part.moves for _, part in parts], format="csr"),
        np.concatenate([part.ending for _, part in parts]),
        sum(weight * part.at_once for weight, part in parts),
    )


def _branches(mixture: Mixture, scope: Scope) -> list[tuple[float, Distribution]]:
    weights = np.array([float(scope.value(weight)) for weight, _ in mixture.branches])
    return [(p / weights.sum(), law) for p, (_, law) in zip(weights, mixture.branches, strict=True) if p]


def _chain(delay: DiscretePhaseType, scope: Scope) -> Phases:
    """A law that is given by its matrix. With the ending, a row sums to 1."""
    rows = [[scope.value(entry) for entry in row] for row in delay.matrix]
    initial = np.array([scope.value(p) for p in delay.initial], dtype=float)
    ending = np.array([1 - sp.Add(*row) for row in rows], dtype=float)
    return Phases(initial / initial.sum(), sparse.csr_array(np.array(rows, dtype=float)), ending)


def continuous(delay: Distribution, scope: Scope) -> Phases:
    """The phases of a delay that `is_phase_type`."""
    chain = chain_of(delay, scope)
    value = cache(lambda node: float(scope.value(node)))
    initial, ending = (
        np.bincount(list(entries), list(map(value, entries.values())), chain.count)
        for entries in (chain.initial, chain.ending)
    )
    rows, columns = np.array(list(chain.moves), dtype=int).reshape(-1, 2).T
    rates = np.array(list(map(value, chain.moves.values())), dtype=float)
    return Phases(initial, csr_from_triplets(rates, rows, columns, (chain.count, chain.count)), ending)


def fitted(delay: Delay, order: int) -> Phases:
    """A mixture of Erlang laws of one rate, with `order` stages to a typical delay.

    The mean is kept, and the excess variance falls as 1/order, which is what extrapolation needs.
    """
    stage = stage_of(delay, order)
    return aging(delay.on_grid(stage, _MOST_STAGES), 1 / float(stage))


def stage_of(delay: Delay, order: int) -> Fraction:
    """The mean length of a stage. It divides the edges of the law, if their lattice is not too fine."""
    lattice = common_step(delay.edges)
    return (lattice if lattice and delay.median <= 6 * lattice else Fraction(delay.median or 1)) / order


def lattice_of(delay: Distribution, scope: Scope) -> Fraction:
    """The longest step of which every value of a discrete delay is a multiple."""
    if isinstance(delay, Mixture):
        return common_step([lattice_of(law, scope) for _, law in _branches(delay, scope)])
    if isinstance(delay, Shifted):
        return common_step([exact(scope.value(delay.offset)), lattice_of(delay.inner, scope)])
    if isinstance(delay, Geometric | DiscretePhaseType):
        return exact(scope.value(delay.step))
    return common_step([exact(instant) for instant, _ in delay.law(scope).impulses])


def discrete(delay: Distribution, scope: Scope, step: Fraction) -> Phases:
    """The phases of a delay on a lattice, for a step that divides it."""
    if isinstance(delay, Geometric):
        p = scope.value(delay.p)
        coarse = Phases(np.ones(1), sparse.csr_array([[float(1 - p)]]), np.array([float(p)]))
        return _slowed(coarse, _steps(exact(scope.value(delay.step)), step))
    if isinstance(delay, DiscretePhaseType):
        return _slowed(_chain(delay, scope), _steps(exact(scope.value(delay.step)), step))
    law = delay.law(scope)
    if law.pieces and isinstance(delay, Mixture):
        return _mixed([(weight, discrete(law, scope, step)) for weight, law in _branches(delay, scope)])
    if law.pieces and isinstance(delay, Shifted):
        return _after(_steps(exact(scope.value(delay.offset)), step), discrete(delay.inner, scope, step))
    counts = [_steps(exact(instant), step) for instant, _ in law.impulses]
    return aging(np.bincount(counts, [float(mass) for _, mass in law.impulses]))


def _steps(length: Fraction, step: Fraction) -> int:
    if length / step > _MOST_STEPS:
        raise LimitError(
            f"its delay would take {float(length / step):.3g} steps of {float(step):.3g}, the largest that divides "
            "all delays; round the delays, or use --method hybrid or simulation"
        )
    return int(length / step)


def _slowed(coarse: Phases, times: int) -> Phases:
    """The law in which each phase lasts so many steps."""
    first = np.eye(1, times)[0]
    waiting = sparse.kron(sparse.eye_array(len(coarse.initial)), sparse.eye_array(times, k=1))
    moving = sparse.kron(coarse.moves, sparse.coo_array(([1.0], ([times - 1], [0])), shape=(times, times)))
    return Phases(np.kron(coarse.initial, first), (waiting + moving).tocsr(), np.kron(coarse.ending, first[::-1]))


def _after(steps: int, then: Phases) -> Phases:
    """The law shifted by so many steps."""
    if not steps:
        return then
    wait = aging(np.eye(1, steps + 1, steps)[0])
    link = sparse.csr_array(wait.ending[:, None]) @ sparse.csr_array(then.initial[None])
    moves = sparse.block_array([[wait.moves, link], [None, then.moves]], format="csr")
    ending = np.concatenate([wait.ending * then.at_once, then.ending])
    return Phases(np.pad(wait.initial, (0, len(then.initial))), moves, ending)
