"""What the inversion asks of a transform: its terms, and the scales of time by which to plan."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from symspn.numeric.inversion.series import Array, Domain

ENTRIES_AT_ONCE = 2**18  # a limit on memory: 4 MB for one matrix at a batch of points
SECONDS = 1e-8  # one unit of `Scales.work`


@dataclass(frozen=True)
class Scales:
    """The lengths of time in a transform, in the time that s transforms, and the sizes that set its cost."""

    edges: tuple[float, ...] = ()  # where the laws are not smooth; every delay τ is a sum of these
    widths: tuple[float, ...] = ()  # of the bounded densities; a split of a wider radius leaves them whole
    typical: tuple[float, ...] = ()  # the medians of the laws
    widest_split: float = np.inf  # the greatest radius at which the terms can be computed
    rate: float = 0  # the fastest exponential rate
    states: int = 0  # the size of the largest matrix
    longest_sample: float = 0  # of a delay that pri takes sample by sample
    densities: int = 0  # how many are integrated for each point s
    peaks: tuple[float, ...] = ()  # where smooth densities have narrow peaks
    band: float = 0  # the highest angular frequency in those
    span: float = 0  # the longest step that may still be sharp
    panels: int = 0  # of the tables of densities with narrow peaks, each of which costs a product of matrices

    @property
    def work(self) -> float:
        """For one point s, in units of about SECONDS. The formula is empirical."""
        product = self.states**2 * (1 + self.states / 30)
        return (100 + product) * (1 + 8 * self.densities) + product * self.panels / 4

    @property
    def batch(self) -> int:
        """How many points to evaluate at a time. Under pri the highest of them sets the number of samples, so few."""
        return 96 if self.longest_sample else max(16, ENTRIES_AT_ONCE // max(self.states**2, 9, self.panels // 2))

    def work_at(self, frequency: float, t: float) -> float:
        """For one point of a contour that resolves this frequency at time t. Samples must follow its waves."""
        return self.work * (1 + 0.75 * min(self.longest_sample, t) * frequency)

    @property
    def shortest(self) -> float:
        """The briefest time in which a curve may rise and fall again."""
        lengths = [*self.widths, *self.typical, 1 / self.rate if self.rate else 0]
        return min(filter(None, lengths), default=np.inf)

    def __or__(self, other: Scales) -> Scales:
        """The scales of a transform that is made of both."""
        return Scales(
            self.edges + other.edges,
            self.widths + other.widths,
            self.typical + other.typical,
            min(self.widest_split, other.widest_split),
            max(self.rate, other.rate),
            max(self.states, other.states),
            max(self.longest_sample, other.longest_sample),
            max(self.densities, other.densities),
            self.peaks + other.peaks,
            max(self.band, other.band),
            max(self.span, other.span),
            max(self.panels, other.panels),
        )


class Transform(Protocol):
    """V(s) = Σ e^(−sτ) Vτ(s), with a column for each entry of `integrations`: its number of integrals over time."""

    scales: Scales
    integrations: np.ndarray

    def terms(self, domain: Domain, wanted: Collection[Fraction] | None = None) -> dict[Fraction, Array]:
        """τ -> Vτ of shape (points, columns), for the wanted delays or for all. It may raise NotSplitError.

        A domain without a radius gets the whole transform, as the term of τ = 0.
        """

    def steps(self, domain: Domain) -> Iterator[Array]:
        """For each chain in the process: E[e^(−sT); the next state] for its steps T, as (points, states, states)."""

    def fastest_oscillation(self, t: float, horizon: Fraction, above: float = 0) -> float:
        """An angular frequency above which no cycle that began at time 0 still rings at time t; 0 if none does.

        What is not `above` some frequency may be overlooked.
        """
