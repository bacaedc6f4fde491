"""A measure as a function of some parameters, with its exact derivatives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from functools import cache

import numpy as np
import sympy as sp
from flint import arb, ctx

from symspn.analysis.differences import NOISY, SHARP, differentiate
from symspn.analysis.family import Family
from symspn.analysis.forms import Exact, Form, decimal
from symspn.analysis.reductions.choice import parts_of
from symspn.analysis.reductions.numbers import solved
from symspn.analysis.search import Peak, Point, moved
from symspn.analysis.ties import ties_of
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.calculus.shifts import NoClosedFormError
from symspn.errors import LimitError, ModelError, SymspnError, UnsolvableError
from symspn.methods.measures import as_float
from symspn.methods.options import Options
from symspn.methods.problem import Problem
from symspn.model.expression import Expression, number
from symspn.model.grammar import expression
from symspn.model.net import Net
from symspn.model.scope import ShapeParametersError
from symspn.numeric.estimate import Estimate
from symspn.statespace.unbounded import PumpError

# Limits on work: past so many regions numbers are quicker, and a net this small can be sampled more densely.
_MOST_FORMS = 200
_FEW_MARKINGS = 200
# Empirical: the steps of a central difference, for the errors of an exact method and for those of an approximate one.
_SHARP_STEP = 1e-5
_NOISY_STEP = 2e-2
_PRECISION = 256  # bits, for the difference of two heights


def _exact(point: Point) -> Exact:
    return [decimal(x) for x in point]


class Objective:
    """The surface to maximise: the measure, times `sign`."""

    def __init__(
        self,
        net: Net,
        values: Mapping[str, Expression],
        measure: tuple[str, Expression],
        ranges: Mapping[str, tuple[float, float]],
        sign: int,
        options: Options,
    ) -> None:
        self._net = net
        self._values = values
        self._axes = axes = list(ranges)
        self.box = list(ranges.values())
        self._sign = sign
        self._name = measure[0]
        self._measures = dict([measure])
        self._options = options
        self._family = Family(net, self._measures, axes, options)
        self._forms: list[Form] = []
        self.is_exact = options.method in ("auto", "symbolic") and bool(axes)
        # Of a numeric slope, as a share of the parameter: a wider one for noisier values.
        self.step = _SHARP_STEP
        # For each axis, the size below which steps no longer shrink with the parameter.
        self.least_sizes = [(high - low) / 100 if low < 0 < high else 0 for low, high in self.box]
        # Whether the last numeric value was quick to find.
        self.is_small = False
        # Why some points have no value.
        self.failures: list[SymspnError] = []
        # The exact value that the best point stands for, if that is a tie.
        self.tie: sp.Expr | None = None
        self.height = cache(self._height)
        self.slope = cache(self._slope)
        self._form = cache(self._find_form)

    def values_at(self, point: Point) -> dict[str, Expression]:
        if self.tie is not None and point == (float(self.tie),):
            return {**self._values, self._axes[0]: expression(self.tie)}
        return self._values_at(_exact(point))

    def _values_at(self, point: Exact) -> dict[str, Expression]:
        return {**self._values, **dict(zip(self._axes, map(number, point), strict=True))}

    def _derive(self, point: Point) -> Form:
        problem = Problem(self._net, self.values_at(point), self._measures, self._axes)
        self._forms.insert(0, Form(problem, self._axes, DEFAULT_BUDGET / 10))
        return self._forms[0]

    def or_a_tie(self, peak: Peak) -> Peak:
        """The peak on a line, unless a tie is higher. No search would meet one, and no float may spell it."""
        [axis], [(low, high)] = self._axes, self.box
        problems = [form.problem for form in self._forms]
        with suppress(SymspnError, ShapeParametersError):
            problems.append(Problem(self._net, self.values_at(peak.point), self._measures, [axis]))
        ties = {tie for problem in problems for tie in ties_of(problem, axis) if low <= float(tie) <= high}
        before = len(self.failures)
        for tie in sorted(ties, key=float):
            ball = self._solved({**self._values, axis: expression(tie)})
            if ball is not None and self._sign * ball > peak.height:
                self.tie = tie
                peak = Peak((float(tie),), self._sign * ball, (math.ulp(float(tie)),))
        del self.failures[before:]
        if self.tie is not None:
            self.height.cache_clear()
            self._form.cache_clear()
        return peak

    def has_form_at(self, point: Point) -> bool:
        return self._form(point) is not None

    def slope_error(self, point: Point, axis: int) -> float:
        """Of a closed form that rests on floats; else 0."""
        form = self._form(point)
        ball = form.ball(form.derivative(self._name, axis), _exact(point)) if form and form.has_floats else None
        return 0 if ball is None else float(ball.abs_upper())

    def size(self, point: Point, axis: int) -> float:
        return max(abs(point[axis]), self.least_sizes[axis]) or 1e-3

    def is_smooth_between(self, left: Point, right: Point) -> bool:
        return self._form(left) is self._form(right)

    def equation(self, point: Point, axis: int) -> sp.Eq | None:
        """The derivative set to 0, without the factors that cannot vanish."""
        form = self._form(point)
        if form is None or form.formulas[self._name] in (sp.oo, -sp.oo):
            return None
        field = form.derivation.field
        tidy = form.derivation.tidy
        try:
            top = field(form.derivative(self._name, axis)).parts[0]
            factors = [] if top.is_zero() else [factor for factor, _ in tidy.factors(top)[1]]
            may_vanish = (
                tidy(field.polynomial(factor))
                for factor in factors
                if min(factor.coeffs()) < 0
                or not all(field.generators[k].is_positive for k in field.quantities(factor))
            )
            side = sp.Mul(*(factor for factor in may_vanish if factor.has(form.region.symbols[axis])))
        except LimitError:
            side = form.derivative(self._name, axis)
        return None if side == 1 else sp.Eq(form.problem.exported(side), 0, evaluate=False)

    def _find_form(self, point: Point) -> Form | None:
        if not self.is_exact or (self.tie is not None and point == (float(self.tie),)):
            return None
        for form in self._forms:
            if form.region.covers(_exact(point)):
                return form
        try:
            form = self._derive(point)
        except (LimitError, NoClosedFormError):
            if self._options.method == "symbolic":
                raise
            self.is_exact = False
            return None
        except (SymspnError, ShapeParametersError, ZeroDivisionError):
            return None  # numbers will either succeed here, or give the reason
        if form.is_slow:
            self.is_exact = False
            self._forms.remove(form)
            return None
        self.is_exact = len(self._forms) < _MOST_FORMS
        return form if form.region.covers(_exact(point)) else None

    def _height(self, point: Point) -> arb | None:
        form = self._form(point)
        ball = None if form is None else form.ball(form.formulas[self._name], _exact(point))
        if ball is None and (ball := self._solved(self.values_at(point))) is None:
            if any(x in ends for x, ends in zip(point, self.box, strict=True)):
                self.failures.pop()  # a range may be open at an end, as (0, 1000) is for Det(1/mu)
            return None
        # Numbers where no formula was found, as for clocks that overlap, must not be searched as if they were exact.
        self.is_exact &= bool(self._forms)
        with ctx.workprec(2**12):
            return self._sign * ball

    def _solved(self, values: Mapping[str, Expression]) -> arb | None:
        try:
            problem = self._family.problem(values)
            answer = solved(problem)
            solution = answer.solution
            try:
                size = max(len(part.graph(part.stops[0])) for part in parts_of(problem, limit=None))
            except PumpError:
                size = solution.states or 0
            is_exact = not solution.is_approximate and "truncation" not in answer.reductions
            self.is_small = is_exact and size <= _FEW_MARKINGS
        except LimitError:
            raise
        except (ModelError, UnsolvableError) as error:
            self.failures.append(error)
            return None
        if solution.is_approximate:
            self.step = _NOISY_STEP
        return arb(*solution.measures[self._name])

    def _slope(self, point: Point, axis: int) -> float:
        form = self._form(point)
        if form is not None and not form.region.has_ties:
            ball = form.ball(form.derivative(self._name, axis), _exact(point))
            if ball is not None:
                if ball.contains(0):
                    return 0.0
                tiniest = math.ulp(0) if ball > 0 else -math.ulp(0)  # a slope that underflows keeps its sign
                return self._sign * (float(ball) or tiniest)
        return self._difference(point, axis, 1e-10 if self.is_exact else self.step)

    def _difference(self, point: Point, axis: int, share: float) -> float:
        """Central. Near the edge of the domain, which is often a pole, the step shrinks until it fits."""
        size = self.size(point, axis)
        before = len(self.failures)
        left, right = point[axis] - share * size, point[axis] + share * size
        low, high = (self.height(moved(point, axis, x)) for x in (left, right))
        if low is None or high is None:
            slope = self._slope_at_edge(point, axis)
        else:
            with ctx.workprec(_PRECISION):
                slope = float((high - low).mid()) / (right - left)
        del self.failures[before:]
        return slope

    def _slope_at_edge(self, point: Point, axis: int) -> float:
        centre = self.height(point)

        def rise(offset: Fraction) -> Estimate | None:
            """Past the float of the point, since the edge may be nearer than the next one."""
            at = _exact(point)
            height = self._solved(self._values_at([*at[:axis], at[axis] + offset, *at[axis + 1 :]]))
            if height is None:
                return None
            with ctx.workprec(_PRECISION):
                return Estimate(*np.array([as_float(self._sign * height - centre)]).T)

        if centre is None or not centre.is_finite():
            return math.nan
        scheme = NOISY if self.step == _NOISY_STEP else SHARP
        slopes = differentiate(rise, Estimate(np.zeros(1), np.zeros(1)), Fraction(self.size(point, axis)), scheme)
        return math.nan if slopes is None else float(np.mean(list(slopes.sides.values())))
