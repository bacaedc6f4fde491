"""The choice among the candidates for a stationary point in closed form, and its check."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from symspn.analysis.existence import Existence
from symspn.analysis.gradient import Gradient
from symspn.analysis.stationary import Landscape, Point
from symspn.calculus.roots import Roots, Solution

# Limits on work: the random points that are drawn, and those at which a solution is checked.
_DRAWS = 200
_CHECKS = 12
_ALIKE = 1e-9  # two roots in floats that are this close, relatively, are one


@dataclass(frozen=True)
class ClosedOptimum:
    """A root of all the equations, which is real and within the region wherever its conditions hold."""

    solution: Solution
    conditions: tuple[sp.Basic, ...]


def closed_optima(gradient: Gradient, landscape: Landscape) -> list[ClosedOptimum]:
    """Those that exist at the defaults, the nearest first; or failing that, at the first random point that has any."""
    equations = [slope.factors for slope in gradient.slopes.values()]
    candidates = Roots(gradient.field, gradient.tidy).of_system(equations, gradient.variables)
    written = [{x: candidate[x] for x in gradient.variables} for candidate in candidates]
    written.sort(key=lambda solution: sp.count_ops(list(solution.values())))
    used = sp.Tuple(gradient.formula, *equations, *landscape.region)
    fixed = [condition for condition in landscape.region if not condition.has(*gradient.variables)]
    drawn = [point for point in landscape.random_points(_DRAWS * bool(written), used) if landscape.satisfies(fixed, point)]
    for point in [landscape.defaults, *drawn]:
        optima: list[tuple[list[float], ClosedOptimum]] = []
        for solution in written:
            values = landscape.solves(solution, point)
            if values is None or any(np.allclose(values, other, rtol=_ALIKE, atol=0) for other, _ in optima):
                continue
            optimum = ClosedOptimum(solution, _conditions(solution, gradient, landscape, point))
            if _is_borne_out(optimum, landscape, drawn):
                optima.append((values, optimum))
        if optima:
            return [optimum for _, optimum in sorted(optima, key=lambda pair: landscape.remoteness(pair[0], point))]
    return []


def _conditions(solution: Solution, gradient: Gradient, landscape: Landscape, point: Point) -> tuple[sp.Basic, ...]:
    existence = Existence(gradient, partial(landscape.sign, point=point))
    for condition in landscape.region:
        if condition.is_Relational and condition.has(*solution):
            existence.keep_sign((condition.lhs - condition.rhs).xreplace(solution))
    for root in solution.values():
        existence.require_real(root)
    return existence.conditions()


def _is_borne_out(optimum: ClosedOptimum, landscape: Landscape, points: list[Point]) -> bool:
    """At random points within its conditions, from near the defaults to far from them."""
    within = [point for point in points if landscape.satisfies(optimum.conditions, point)]
    return all(landscape.solves(optimum.solution, point) for point in within[:: len(within) // _CHECKS + 1])
