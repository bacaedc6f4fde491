"""The choice among the candidates for a stationary point in closed form, and its check."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import sympy as sp

from symspn.analysis.existence import Existence
from symspn.analysis.gradient import Gradient
from symspn.analysis.stationary import Landscape, Point, is_alike
from symspn.calculus.roots import Roots, Solution

# Limits on work: the random points that are drawn, those at which a solution is checked, and the forms of one root.
_DRAWS = 80
_CHECKS = 12
_MOST_FORMS = 5
_CONDITION = 2  # chosen by eye: the operations that it is worth to be rid of a condition


@dataclass(frozen=True)
class ClosedOptimum:
    """A root of all the equations, which is real and within the region wherever its conditions hold."""

    solution: Solution
    conditions: tuple[sp.Basic, ...]


def closed_optima(gradient: Gradient, landscape: Landscape) -> list[ClosedOptimum]:
    """Those that exist at the defaults, the nearest first; or failing that, at the first random point that has any."""
    equations = [slope.factors for slope in gradient.slopes.values()]
    candidates = Roots(gradient.field, gradient.tidy).of_system(equations, gradient.variables)
    written = [{x: candidate[x] for x in gradient.variables} for candidate in candidates]  # in the caller's order
    written.sort(key=lambda solution: sp.count_ops(list(solution.values())))
    used = sp.Tuple(gradient.formula, *equations, *landscape.region)
    fixed = [condition for condition in landscape.region if not condition.has(*gradient.variables)]
    drawn = [
        point for point in landscape.random_points(_DRAWS * bool(written), used) if landscape.satisfies(fixed, point)
    ]
    for point in [landscape.defaults, *drawn]:
        optima = []
        for values, forms in _by_value(written, landscape, point):
            found = [ClosedOptimum(x, _conditions(x, gradient, landscape, point)) for x in forms[:_MOST_FORMS]]
            sound = (x for x in sorted(found, key=_length) if _is_borne_out(x, landscape, drawn))
            optima += [(landscape.remoteness(values, point), optimum) for optimum in itertools.islice(sound, 1)]
        if optima:
            return [optimum for _, optimum in sorted(optima, key=lambda pair: pair[0])]
    return []


def _by_value(
    solutions: list[Solution], landscape: Landscape, point: Point
) -> list[tuple[list[float], list[Solution]]]:
    """The roots at a point, each with the candidates that give it."""
    roots: list[tuple[list[float], list[Solution]]] = []
    for solution in solutions:
        if (values := landscape.solves(solution, point)) is not None:
            if not any(is_alike(values, known) for known, _ in roots):
                roots.append((values, []))
            forms = next(forms for known, forms in roots if is_alike(values, known))
            forms += [solution] * (solution not in forms)
    return roots


def _length(optimum: ClosedOptimum) -> int:
    return sp.count_ops(list(optimum.solution.values())) + _CONDITION * len(optimum.conditions)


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
