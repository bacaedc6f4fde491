"""What `optimality` says of the stationary points at the default values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symspn.analysis.closed_optimum import ClosedOptimum
from symspn.analysis.gradient import Gradient
from symspn.analysis.stationary import Kind, Landscape, is_alike
from symspn.errors import quoted
from symspn.printing import text

_MOST_SIGNS = 12  # a limit on work


@dataclass(frozen=True)
class StationaryPoint:
    """One at the default values: where it is, the measure there, and whether that is a minimum or a maximum."""

    at: Mapping[str, float]
    value: float
    kind: Kind


def findings(
    measure: str, gradient: Gradient, landscape: Landscape, optima: list[ClosedOptimum]
) -> tuple[list[StationaryPoint], list[str]]:
    """The stationary points at the defaults, and what there is to say of them."""
    if monotone := [x for x, slope in gradient.slopes.items() if slope.equation is None]:
        return [], [_without_equation(measure, x, gradient, landscape) for x in monotone]
    if missing := landscape.missing():
        return [], [f"To see whether there is a minimum or a maximum, give {quoted(missing)} with --set."]
    unequal = [gradient.own(x) for x in gradient.scope.conditions if isinstance(x, sp.Ne)]
    if broken := [x for x in unequal if not landscape.satisfies([x], landscape.at(landscape.start))]:
        return [], [f"The defaults break the condition {text.plain(broken[0])}; use --set to derive that case."]
    samples = landscape.samples() if len(gradient.variables) == 1 else []
    found = [values for optimum in optima if (values := landscape.solves(optimum.solution, landscape.defaults))]
    searched = landscape.roots_between(samples) if samples else [] if found else landscape.roots_nearby()
    found += [x for x in searched if not any(is_alike(x, known) for known in found)]
    # Past a pole the formula has seldom a meaning, as for a queue that is served too slowly.
    found = [values for values in found if not landscape.remoteness(values, landscape.defaults)[0]] or found
    points = [
        StationaryPoint(
            {x.name: value for x, value in zip(gradient.variables, values, strict=True)},
            float(landscape.ball(gradient.formula, landscape.at(values)).mid()),
            landscape.kind(values),
        )
        for values in found
    ]
    remarks = [
        f"At the defaults there is a {point.kind} at {', '.join(f'{x} = {at:.10g}' for x, at in point.at.items())}, "
        f"where {measure} = {point.value:.10g}."
        for point in points
    ]
    return points, remarks or [_none_found(measure, gradient, landscape, samples)]


def _without_equation(measure: str, x: sp.Symbol, gradient: Gradient, landscape: Landscape) -> str:
    slope = gradient.slopes[x]
    within = " within the conditions" if any(condition.has(x) for condition in gradient.scope.conditions) else ""
    if slope.value == 0:
        return f"{measure} does not depend on {x}{within}."
    if slope.sign:
        return f"There is no stationary point{within}: {measure} {'rises' if slope.sign > 0 else 'falls'} with {x}."
    sign = 0 if landscape.missing() else landscape.sign(slope.value, landscape.at(landscape.start))
    trend = f" At the defaults it {'rises' if sign > 0 else 'falls'}." if sign else ""
    between = ", between its poles" if slope.poles else ""
    return f"There is no stationary point{within}: {measure} is monotone in {x}{between}.{trend}"


def _none_found(measure: str, gradient: Gradient, landscape: Landscape, samples: Sequence[float]) -> str:
    if not samples:
        return "At the defaults no stationary point was found; `optimize` searches ranges."
    [(x, slope)] = gradient.slopes.items()
    signs = {landscape.sign(slope.value, landscape.at([at])) for at in samples[:: len(samples) // _MOST_SIGNS + 1]} - {
        0
    }
    trend = f": {measure} {'rises' if max(signs) > 0 else 'falls'} there" if len(signs) == 1 else ""
    has_edges = any(condition.has(x) for condition in gradient.scope.conditions)
    advice = " An optimum may lie on the edge of a condition, where `optimize` will find it." * has_edges
    span = f"{x} from {samples[0]:.3g} to {samples[-1]:.3g}"
    return f"At the defaults no stationary point was found for {span}{trend}.{advice}"
