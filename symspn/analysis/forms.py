"""The measures as closed forms in some parameters.

The form may change from one region to another, as when a timeout passes a delay. Each is derived when a point
first needs it, and then serves wherever its conditions hold.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import sympy as sp
from flint import acb, arb, ctx

from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.choice import parts_of
from symspn.analysis.reductions.forms import closed_forms
from symspn.analysis.reductions.split import tangible_count
from symspn.analysis.signs import SignGuess
from symspn.calculus.balls import FIRST_PRECISION, is_close, is_sharp, with_rising_precision
from symspn.calculus.derivative import derivative
from symspn.calculus.length import shortest
from symspn.calculus.program import Program
from symspn.calculus.renewal import Renewal
from symspn.calculus.shifts import NoClosedFormError
from symspn.calculus.special import parts_of as parts_in
from symspn.calculus.tidy import Tidy
from symspn.calculus.unit_root import UnitRoot
from symspn.errors import LimitError, ModelError
from symspn.methods.problem import Problem
from symspn.model.scope import Scope, holds
from symspn.numeric.estimate import ErrorKind
from symspn.statespace.graph import TooManyMarkingsError
from symspn.symbolic.solve import is_cheap

Exact = Sequence[Fraction]
_SMALL_NET = 200
# Empirical: an unbounded net of this size has a closed form sooner than a few points in floats.
_FEW_PHASES = 3
_SMALL_BOUNDARY = 30
_WORK_ON_A_DERIVATIVE = 100_000  # a twelfth of what a formula gets: there is one for each measure and parameter


def decimal(x: float) -> Fraction:
    return Fraction(repr(float(x)))


def wants_form(problem: Problem) -> bool:
    """Explores the net a little in any case, which shows the symbols that fix its shape."""
    try:
        parts = parts_of(problem, limit=_SMALL_NET)
        is_small = all(map(_is_small, parts))
    except TooManyMarkingsError:
        is_small = False
    return problem.options.method == "symbolic" or (problem.options.method == "auto" and is_small)


def _is_small(problem: Problem) -> bool:
    if problem.levels is None and problem.averages and (pump := problem.pump(_SMALL_NET)):
        repetition = problem.repetition(pump)
        return len(repetition.phases) <= _FEW_PHASES and len(repetition.boundary) <= _SMALL_BOUNDARY
    return all(map(is_cheap, problem.every_periods(_SMALL_NET)))


class Region:
    """Where the decisions that an analysis has taken so far hold."""

    def __init__(self, scope: Scope, axes: Sequence[str]) -> None:
        self.symbols = [scope.symbols[axis] for axis in axes]
        self._conditions = [*scope.signs(), *(c for c in scope.conditions if not isinstance(c, sp.Ne))]
        self.has_ties = scope.is_on_edge or any(isinstance(condition, sp.Eq) for condition in self._conditions)

    def covers(self, point: Exact) -> bool:
        if self._margins is not None:
            with ctx.workprec(FIRST_PRECISION):
                margins = self._margins(_balls(point))
            if all(margin > 0 for margin in margins) or any(margin < 0 for margin in margins):
                return all(margin > 0 for margin in margins)
        return self.holds_at(self.exact(point))

    def holds_at(self, exact: Mapping[sp.Basic, sp.Expr]) -> bool:
        return all(holds(condition, exact) for condition in self._conditions)

    def exact(self, point: Exact) -> dict[sp.Basic, sp.Expr]:
        return {x: sp.Rational(at.numerator, at.denominator) for x, at in zip(self.symbols, point, strict=True)}

    @cached_property
    def _margins(self) -> Program | None:
        if self.has_ties or not all(condition.is_Relational for condition in self._conditions):
            return None
        return Program([condition.gts - condition.lts for condition in self._conditions], self.symbols, ())


class Form:
    """The closed forms of the measures in one `Region`, for a problem in which the axes are symbols."""

    def __init__(self, problem: Problem, axes: Sequence[str], budget: float) -> None:
        self.problem = problem
        self.derivation = Derivation(problem, budget)
        self.formulas = closed_forms(self.derivation, is_short=False)
        if problem.options.method != "symbolic" and _is_left_to_classes(problem, sp.Tuple(*self.formulas.values())):
            raise NoClosedFormError("its closed form has integrals, which the method `classes` takes far sooner")
        self.region = Region(problem.scope, axes)
        self.markings = tangible_count(problem, _SMALL_NET)
        # The ball of an integral is only as sure as its quadrature.
        everything = sp.Tuple(*self.formulas.values())
        self.error_kind: ErrorKind = "estimate" if everything.has(sp.Integral, Renewal) else "bound"
        # A renewal function comes from floats. It is quick at many times, but not for many laws or in an integral.
        self.has_floats = everything.has(Renewal)
        laws = sp.Tuple(*(renewal.args[0] for renewal in parts_in(everything, Renewal)))
        is_integrated = any(integral.has(Renewal) for integral in parts_in(everything, sp.Integral))
        is_integrated |= any(root.has(sp.Integral) for root in parts_in(everything, UnitRoot))
        self.is_slow = is_integrated or not laws.free_symbols.isdisjoint(self.region.symbols)
        self._derivatives: dict[tuple[str, int], sp.Expr] = {}

    def derivative(self, name: str, axis: int) -> sp.Expr:
        if (name, axis) not in self._derivatives:
            self._derivatives[name, axis] = derivative(self.formulas[name], self.region.symbols[axis])
        return self._derivatives[name, axis]

    def shortest(self, formula: sp.Expr) -> sp.Expr:
        """A formula in the axes as the user should see it. It stays as it is if that would pass the budget."""
        if not formula.has(sp.oo, -sp.oo, sp.nan, sp.zoo):
            with suppress(LimitError, ZeroDivisionError):
                field = self.derivation.field
                tidy = Tidy(field, SignGuess(field, self.problem.scope), _WORK_ON_A_DERIVATIVE)
                formula = shortest([tidy(field(formula)), formula])
        return self.problem.exported(formula)

    def ball(self, formula: sp.Expr, point: Exact) -> arb | None:
        return self.ball_at(formula, self.region.exact(point))

    def ball_at(self, formula: sp.Expr, exact: Mapping[sp.Basic, sp.Expr]) -> arb | None:
        """None unless it pins down a float, which it does not where the formula is 0/0. With floats it need not."""
        if formula in (sp.oo, -sp.oo):  # is_infinite would factor it
            return arb(math.inf if formula is sp.oo else -math.inf)
        try:
            landmarks = self.problem.scope.landmarks
            ball = with_rising_precision(lambda evaluate: {0: evaluate.real(formula)}, exact, landmarks, 2**11)[0]
        except ModelError:  # a special function whose derivative is not known
            return None
        return ball if is_sharp(ball) or (self.has_floats and ball.is_finite()) else None

    def balls(self, point: Exact) -> list[arb | None]:
        """Of every measure."""
        with ctx.workprec(FIRST_PRECISION):
            quick = self._program(_balls(point))
        is_good = is_close if self.has_floats else is_sharp
        balls = (x if is_good(x) else self.ball(f, point) for x, f in zip(quick, self.formulas.values(), strict=True))
        return [x if x is not None and is_good(x) else None for x in balls] if self.has_floats else list(balls)

    @cached_property
    def _program(self) -> Program:
        return Program(self.formulas.values(), self.region.symbols, self.problem.scope.landmarks)


def _is_left_to_classes(problem: Problem, formulas: sp.Tuple) -> bool:
    """The integrals of overlapping clocks, and the convolutions of nested ones, are slow in ball arithmetic."""
    integrals = parts_in(formulas, sp.Integral)
    if not integrals or formulas.has(Renewal):
        return False
    every = [periods for part in parts_of(problem) for periods in part.every_periods()]
    is_convolution = any(len(x.limits) > 1 or x.function.has(*x.limits[0][2].free_symbols) for x in integrals)
    return any(periods.overlap or (periods.is_nested and is_convolution) for periods in every)


def _balls(point: Exact) -> list[acb]:
    return [acb(x.numerator) / x.denominator for x in point]
