"""Stationary points in numbers: those at the default values, and the check of the ones in closed form."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
import sympy as sp
from flint import acb, arb, ctx
from sympy.core.function import AppliedUndef

from symspn.analysis.gradient import Gradient
from symspn.calculus.balls import Evaluator
from symspn.calculus.roots import Solution
from symspn.errors import ModelError
from symspn.model.moments import named_moment

Kind = Literal["minimum", "maximum", "saddle point", "stationary point"]
Point = dict[sp.Basic, sp.Expr | acb]

_PRECISIONS = (80, 256, 1024)  # bits; the first is for quadrature, and the others for what cancels
_CHECKING_PRECISION = 256
_RESIDUAL = 2.0**-100  # of a true root, as a share of that a little beside it: far above the rounding
_BESIDE = 2.0**-20  # a share of a value; its square is still far above the error of a root in floats
_ALIKE = 1e-7  # two roots in floats that are this close, relatively, are one: far above the error of a search
PAST_AN_EDGE = 1e-4  # a share of a value; far above the error of the bisections
# Limits on work.
_DECADES = 6
_SAMPLES = 120
_SAMPLES_WITH_INTEGRALS = 24
_BISECTIONS = 30
_FLAT = 1e-6  # an eigenvalue of the scaled Hessian that its differences cannot tell from 0


class Landscape:
    """A measure near its default values, within the `region` where its formula holds."""

    def __init__(self, gradient: Gradient, region: Sequence[sp.Basic]) -> None:
        self._gradient = gradient
        self._landmarks = [gradient.own(mark) for mark in gradient.scope.landmarks]
        self.variables = gradient.variables
        self.region = [*region, *(sp.Gt(x, 0, evaluate=False) for x in self.variables if x.is_nonnegative)]
        self.defaults: Point = dict(gradient.scope.defaults)
        self.start = [float(gradient.scope.defaults.get(x, 0)) or 1.0 for x in self.variables]

    def missing(self) -> list[str]:
        """The laws and the parameters that the measure has no numbers for."""
        gradient = self._gradient
        used = sp.Tuple(gradient.formula, *self.region)
        laws = {call.name.removesuffix("_star").removesuffix("_renewal") for call in used.atoms(AppliedUndef)}
        free = {x.name for x in used.free_symbols - {*self.variables, *self.defaults}}
        unspecified = gradient.problem.names.unspecified
        return sorted(laws | {law if (law := named_moment(name)[0]) in unspecified else name for name in free})

    def at(self, values: Sequence[float]) -> Point:
        return self.defaults | dict(zip(self.variables, map(acb, values), strict=True))

    def ball(self, expression: sp.Expr, point: Point) -> arb:
        """Precise enough to have a sign and some digits, if it can be."""
        for precision in _PRECISIONS:
            with ctx.workprec(precision), suppress(ModelError):
                evaluate = Evaluator(point, self._landmarks)
                ball = evaluate.real(expression)
                if ball.rel_accuracy_bits() > 50 or (evaluate.used_quadrature and ball.is_finite()):
                    return ball
                if precision == _PRECISIONS[-1]:
                    return ball
        return arb("nan")

    def sign(self, expression: sp.Expr, point: Point) -> int:
        ball = self.ball(expression, point)
        return int(ball > 0) - int(ball < 0)

    def satisfies(self, conditions: Sequence[sp.Basic], point: Point) -> bool:
        with ctx.workprec(_CHECKING_PRECISION):
            evaluate = Evaluator(point, self._landmarks)
            return all(evaluate.holds(x) or (isinstance(x, sp.Eq) and evaluate.holds(x) is None) for x in conditions)

    def random_points(self, count: int, used: sp.Basic) -> Iterator[Point]:
        """Ever further from the defaults. A quantity of an unspecified law gets a value of its own."""
        generator = random.Random(0)
        unspecified = [x for x in used.atoms(AppliedUndef, sp.Integral, sp.Derivative, sp.Subs) if x.has(AppliedUndef)]
        for k in range(count):
            point: Point = {}
            spread = 0.3 + 2.7 * k / count  # decades
            for symbol in sorted(used.free_symbols, key=str):
                factor = sp.Rational(f"{10 ** generator.uniform(-spread, spread):.6g}")
                point[symbol] = (self.defaults.get(symbol) or 1) * factor
            for quantity in sorted(unspecified, key=str):
                point[quantity] = sp.Rational(generator.randrange(1, 1000), 1000)
            yield self.defaults | point

    def solves(self, solution: Solution, point: Point) -> list[float] | None:
        """The values of a candidate at a point, if they are real, within the region and a root of every equation."""
        with ctx.workprec(_CHECKING_PRECISION), suppress(ModelError):
            evaluate = Evaluator(point, self._landmarks)
            parts = (part for root in solution.values() for part in root.atoms(sp.Pow, sp.Function) | {root})
            if not all(evaluate(part).is_finite() and evaluate(part).imag.contains(0) for part in parts):
                return None
            roots = {x: acb(evaluate.real(solution[x])) for x in self.variables}
            beside = {x: root * (1 + (k + 1) * _BESIDE) for k, (x, root) in enumerate(roots.items())}
            here, there = (Evaluator(point | values, self._landmarks) for values in (roots, beside))
            equations = [slope.factors for slope in self._gradient.slopes.values()]
            is_root = all(here(x).contains(0) and abs(here(x)) < _RESIDUAL * abs(there(x)) for x in equations)
            has_pole = any(here(pole).contains(0) for pole in self._poles())
            if is_root and not has_pole and self.satisfies(self.region, point | roots):
                return [float(root.real) for root in roots.values()]
        return None

    def remoteness(self, values: Sequence[float], point: Point) -> tuple[int, float]:
        """From the defaults of the variables: the poles in between, and then the distance."""
        ends = [point | dict(zip(self.variables, map(acb, end), strict=True)) for end in (values, self.start)]
        crossed = sum(self.sign(pole, ends[0]) * self.sign(pole, ends[1]) < 0 for pole in self._poles())
        ratios = np.array(values) / self.start
        return crossed + int((ratios <= 0).sum()), float(np.abs(np.log(np.abs(ratios) + 1e-300)).sum())

    def _poles(self) -> list[sp.Expr]:
        poles = (pole for slope in self._gradient.slopes.values() for pole in slope.poles)
        return [pole for pole in poles if not any(call.has(*self.variables) for call in pole.atoms(AppliedUndef))]

    def samples(self) -> list[float]:
        """Of the one variable, in even ratios as far as the region reaches from its default."""
        [start] = self.start
        low, high = sorted(self._edge(start, start * 10.0 ** (way * _DECADES)) for way in (-1, 1))
        count = _SAMPLES_WITH_INTEGRALS if self._gradient.formula.has(sp.Integral) else _SAMPLES
        return [x for x in np.geomspace(low, high, count).tolist() if self.satisfies(self.region, self.at([x]))]

    def beyond(self) -> dict[int, float]:
        """A value of the one variable just past each edge of the region, by its direction."""
        [start] = self.start
        if not sp.Tuple(*self.region).free_symbols <= {*self.defaults, *self.variables}:
            return {}
        ends = {way: start * 10.0 ** (way * _DECADES) for way in (-1, 1)}
        edges = {way: self._edge(start, end) for way, end in ends.items()}
        return {way: edge * (1 + way * PAST_AN_EDGE) for way, edge in edges.items() if edge != ends[way]}

    def _edge(self, inside: float, outside: float) -> float:
        if self.satisfies(self.region, self.at([outside])):
            return outside
        for _ in range(_BISECTIONS):
            middle = inside * (outside / inside) ** 0.5
            if self.satisfies(self.region, self.at([middle])):
                inside = middle
            else:
                outside = middle
        return inside

    def roots_between(self, samples: Sequence[float]) -> list[list[float]]:
        """One wherever the equation changes its sign from one sample to the next."""
        from scipy.optimize import brentq

        [slope] = self._gradient.slopes.values()
        balls = [(x, ball) for x in samples if (ball := self.ball(slope.factors, self.at([x]))) > 0 or ball < 0]
        found = []
        for (low, left), (high, right) in itertools.pairwise(balls):
            if left * right < 0:
                unit = abs(left).min(abs(right))

                def height(x: float, unit: arb = unit) -> float:
                    return float((self.ball(slope.factors, self.at([x])).mid() / unit.mid()).asinh())

                with suppress(ValueError, RuntimeError):  # it has no value somewhere in between
                    root = brentq(height, low, high, xtol=1e-300, rtol=1e-14)
                    if abs(height(root)) < _BESIDE:  # or it is a pole or a jump
                        found.append([root])
        return found

    def roots_nearby(self) -> list[list[float]]:
        """In several variables: the root that Powell's hybrid method reaches from their defaults, if any."""
        from scipy.optimize import root

        def residuals(logarithms: np.ndarray) -> np.ndarray:
            """Each derivative over the sum of the sizes that it has on both sides, so that no flat tail is a root."""
            values = self.start * np.exp(np.clip(logarithms, -50, 50))
            sizes = [abs(self._slopes(_moved(values, k, way))[k]) for k in range(len(values)) for way in (-0.5, 1)]
            return self._slopes(values) / (np.reshape(sizes, (-1, 2)).sum(axis=1) + 1e-300)

        for offset in (0, 1, -1, 3, -3):
            found = root(residuals, np.full(len(self.start), float(offset)), tol=1e-14, options={"maxfev": 100})
            values = (self.start * np.exp(np.clip(found.x, -50, 50))).tolist()
            is_root = np.abs(found.fun).max() < 1e-11 and np.abs(self._hessian(values)).sum(axis=1).all()
            if is_root and self.satisfies(self.region, self.at(values)):
                return [values]
        return []

    def kind(self, values: Sequence[float]) -> Kind:
        """By the sign of the derivative on each side, or with several variables by the Hessian."""
        if len(values) == 1:
            [slope] = self._gradient.slopes.values()
            beside = (values[0] + way * _BESIDE * abs(values[0]) for way in (-1, 1))
            left, right = (self.sign(slope.value, self.at([x])) for x in beside)
            return "stationary point" if left * right >= 0 else "minimum" if left < 0 else "maximum"
        hessian = self._hessian(values)
        scale = np.sqrt(np.abs(hessian).max(axis=1))
        if not (np.isfinite(hessian).all() and scale.all()):
            return "stationary point"
        curvatures = np.linalg.eigvalsh(hessian / np.outer(scale, scale))
        if curvatures[0] < -_FLAT and curvatures[-1] > _FLAT:
            return "saddle point"
        return "minimum" if curvatures[0] > _FLAT else "maximum" if curvatures[-1] < -_FLAT else "stationary point"

    def _slopes(self, values: Sequence[float]) -> np.ndarray:
        point = self.at(values)
        return np.array([float(self.ball(slope.value, point).mid()) for slope in self._gradient.slopes.values()])

    def _hessian(self, values: Sequence[float]) -> np.ndarray:
        """In units of the values themselves, and up to a positive factor."""
        rows = [
            self._slopes(_moved(values, k, _BESIDE)) - self._slopes(_moved(values, k, -_BESIDE))
            for k in range(len(values))
        ]
        return np.array(rows) * np.array(values)


def _moved(values: Sequence[float], axis: int, share: float) -> list[float]:
    return [float(value * (1 + share * (k == axis))) for k, value in enumerate(values)]


def is_alike(values: Sequence[float], others: Sequence[float]) -> bool:
    return np.allclose(values, others, rtol=_ALIKE, atol=0)
