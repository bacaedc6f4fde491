"""A function that is a polynomial on each of some panels, and 0 outside them, for evaluation at many points."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from symspn.numeric.legendre import ORDER, gauss
from symspn.numeric.markov import Floats

# Column j has the monomials of the Legendre polynomial j of (−1, 1).
_TO_MONOMIALS = np.column_stack([np.pad(legendre.leg2poly([0] * j + [1]), (0, ORDER - 1 - j)) for j in range(ORDER)])
_FLAT = 1e-9  # empirical: of the largest value
gauss_rule = cache(gauss)


class Panels:
    """From the start, width and Legendre coefficients of each panel. They must follow one another without gaps."""

    def __init__(self, panels: Iterable[tuple[float, float, Floats]]) -> None:
        starts, widths, series = zip(*panels, strict=True)
        self.widths = np.array(widths)
        self.edges = np.array([*starts, starts[-1] + widths[-1]])
        self.masses = self.widths * [coefficients[0] for coefficients in series]
        degree = max(map(len, series))
        padded = np.column_stack([np.pad(coefficients, (0, degree - len(coefficients))) for coefficients in series])
        # One more panel stands for all that lies beyond.
        self._monomials = np.pad(_TO_MONOMIALS[:degree, :degree] @ padded, ((0, 0), (0, 1)))
        self._centres = np.append(self.edges[:-1] + self.widths / 2, 0)
        self._stretches = np.append(2 / self.widths, 0)

    def __call__(self, points: Floats) -> Floats:
        panel = np.searchsorted(self.edges[1:], points, side="right")
        x = (points - self._centres.take(panel)) * self._stretches.take(panel)
        values = self._monomials[-1].take(panel)
        for row in self._monomials[-2::-1]:
            values *= x
            values += row.take(panel)
        return values

    @property
    def median(self) -> float:
        """Of the function as a density, roughly."""
        cumulative = np.append(0, np.cumsum(np.abs(self.masses)))
        return float(np.interp(cumulative[-1] / 2, cumulative, self.edges)) if cumulative[-1] else 0.0

    @property
    def rises(self) -> bool:
        """Anywhere, by more than its rounding."""
        values = self(self.rule(np.zeros(0), 0, np.inf)[0])
        return bool((np.diff(values) > _FLAT * values.max()).any())

    def rule(self, cuts: Floats, degree: int, end: float) -> tuple[Floats, Floats]:
        """Nodes and weights for the function times a polynomial of this degree between the cuts, up to an end."""
        end = min(end, self.edges[-1])
        edges = np.unique(np.clip(np.concatenate([self.edges, cuts]), self.edges[0], max(end, self.edges[0])))
        shares, weights = gauss_rule((ORDER + degree + 1) // 2)
        widths = np.diff(edges)[:, None]
        nodes = (edges[:-1, None] + widths * shares).ravel()
        return nodes, (widths * weights).ravel() * self(nodes)
