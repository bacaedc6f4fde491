"""The derivatives of a measure's closed form, and the equations that set them to 0."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.analysis.derivation import Derivation
from symspn.calculus.derivative import derivative
from symspn.calculus.field import Polynomial, Ratio, factorised
from symspn.calculus.positivity import Signs, implies, sides
from symspn.calculus.renewal import Renewal
from symspn.calculus.roots import in_field
from symspn.calculus.shifts import NoClosedFormError
from symspn.calculus.sides import Sides, joined_powers
from symspn.errors import NoAnswerError


@dataclass(frozen=True)
class Slope:
    """The derivative in one variable. It vanishes just where `factors` does, and never if there is no `equation`.

    `sign` is the one that it is proved to keep, or 0. `poles` is what it is divided by that may vanish.
    """

    value: sp.Expr
    factors: sp.Expr
    equation: sp.Eq | None
    sign: int
    poles: tuple[sp.Expr, ...]


class Gradient:
    """A measure's `formula`, with its `slopes` by the variables. What it takes for granted goes into the scope.

    A cost that only a measure uses may have any sign. Here it is taken to be positive unless its default is not,
    since a square-root rule would not simplify otherwise.
    """

    def __init__(self, derivation: Derivation, formula: sp.Expr, names: Sequence[str]) -> None:
        self.problem = derivation.problem
        self.scope = self.problem.scope
        self.field = derivation.field
        self.tidy = derivation.tidy
        if formula.has(sp.oo, -sp.oo):
            raise NoAnswerError("it is infinite, so it has no optimum")
        self._twins = self._positive_twins(formula)
        self._originals = {twin: symbol for symbol, twin in self._twins.items()}
        self.formula = self.own(formula)
        self.variables = [self.own(self.scope.symbols[name]) for name in names]
        if any(step.has(*self.variables) for step in self.formula.atoms(sp.floor, sp.ceiling, sp.Mod)):
            raise NoClosedFormError("it is rounded, so its derivative says nothing of its optimum; use `optimize`")
        if any(renewal.args[0].has(*self.variables) for renewal in self.formula.atoms(Renewal)):
            raise NoClosedFormError("a renewal function has no derivative by a parameter of its law; use `optimize`")
        self.signs = Signs(self.field, self._is_assumed, self.variables)
        self._sides = Sides(self.field, self.tidy, self.signs, self.variables)
        # h(a) → G′(a)/(1 − G(a))
        self.hazards: dict[sp.Expr, sp.Expr] = {}
        # The conditions, beside those of the formula, under which nothing that was cleared is 0.
        self.provisos: dict[sp.Basic, None] = {}
        self.slopes = {x: self._slope(x) for x in self.variables}

    def own(self, expression: sp.Basic) -> sp.Basic:
        """An expression of the scope in the symbols used here."""
        return expression.xreplace(self._twins)

    def exported(self, expression: sp.Basic) -> sp.Basic:
        if expression.is_Relational:
            return type(expression)(*map(self.exported, expression.args), evaluate=False)
        return self.problem.exported(expression.xreplace(self._originals))

    def positive_costs(self, expression: sp.Basic) -> list[sp.Basic]:
        """The condition on each symbol in it that only this class takes to be positive."""
        used = sorted(expression.free_symbols & self._originals.keys(), key=str)
        return [sp.Gt(twin, 0, evaluate=False) for twin in used]

    def _positive_twins(self, formula: sp.Expr) -> dict[sp.Symbol, sp.Symbol]:
        twins = {}
        for symbol in formula.free_symbols & set(self.scope.symbols.values()):
            if (
                symbol.name not in self.problem.names.structural
                and not symbol.is_nonnegative
                and self.scope.default_sign(symbol) in (1, None)
            ):
                twins[symbol] = sp.Symbol(symbol.name, positive=True)
                if symbol in self.scope.defaults:
                    self.scope.defaults[twins[symbol]] = self.scope.defaults[symbol]
        return twins

    def _is_assumed(self, value: sp.Expr) -> bool:
        """An unspecified delay is not always 0, so the integral from 0 of its survival function is positive."""
        if isinstance(value, sp.Integral):
            (_, low, high), *others = value.limits
            factors = sp.Mul.make_args(value.function)
            is_alive = all(factor.is_positive or self._is_cdf(1 - factor) for factor in factors)
            from_birth = all(call.args == value.limits[0][:1] for call in value.atoms(AppliedUndef))
            return not others and low == 0 and bool(high.is_extended_positive) and is_alive and from_birth
        if value.atoms(AppliedUndef):
            return self._is_cdf(1 - value) and sp.Lt(1 - value, 1, evaluate=False) in self.provisos
        claim = sp.Gt(value, 0, evaluate=False)
        return any(implies(self.own(condition), claim) for condition in self.scope.conditions)

    def _is_cdf(self, value: sp.Expr) -> bool:
        return isinstance(value, AppliedUndef) and value.name in self.problem.names.unspecified

    def _slope(self, x: sp.Symbol) -> Slope:
        value = derivative(self.formula, x)
        ratio = self._ratio(value, x)
        if not ratio:
            return Slope(sp.S.Zero, sp.S.One, None, 0, ())
        top, bottom = ratio.parts
        factors = [factor for factor, _ in factorised(top)[1] if not self._is_cleared(factor)]
        poles = [factor for factor, _ in factorised(bottom)[1] if not self.signs.of_factor(factor)]
        product = sp.Mul(*map(self.field.expanded, factors)).xreplace(self.hazards)
        sign = 0 if factors else self.signs(ratio)
        if sign:
            self._provide(self.positive_costs(self.formula))
        varying_poles = (self.field.expanded(pole) for pole in poles if self._sides.varying(pole))
        return Slope(value, product, self._equation(factors), sign, tuple(varying_poles))

    def _ratio(self, value: sp.Expr, x: sp.Symbol) -> Ratio:
        """The derivative in lowest terms. A density is written h·(1 − G) if the survival function then factors out."""
        ratio = self._reduced(_with_one_gaussian(value, x))
        for cdf in sorted((call for call in self.formula.atoms(AppliedUndef) if self._is_cdf(call)), key=str):
            age = cdf.args[0]
            if ratio and age.has(x) and not age.atoms(sp.Dummy):
                u = sp.Dummy("u", positive=True)
                density = cdf.func(u).diff(u).subs(u, age)
                hazard = sp.Function(self._hazard_name(cdf.name))(age)
                survival = self.field(1 - cdf)
                other = ratio.at(self.field.position(density), self.field(hazard) * survival)
                if len(other.parts[0].gcd(survival.parts[0])) > len(ratio.parts[0].gcd(survival.parts[0])):
                    ratio = other
                    self.hazards[hazard] = density / (1 - cdf)
                    self.provisos[sp.Lt(cdf, 1, evaluate=False)] = None
        return ratio

    def _reduced(self, value: sp.Expr) -> Ratio:
        """SymPy knows that (√2)² is 2, which the field does not."""
        field = self.field
        ratio = in_field(field, value)
        used = (field.generators[k] for k in ratio.positions())
        if any(quantity.is_Pow and quantity.exp.is_Rational for quantity in used):
            ratio = self.tidy._with_roots_merged(field(ratio.expanded()))
        return ratio

    def _hazard_name(self, law: str) -> str:
        taken = {*self.problem.names.parameters, *self.problem.names.unspecified}
        name = "h" if len(self.problem.names.unspecified) == 1 and "h" not in taken else f"h_{law}"
        while name in taken:
            name += "_"
        return name

    def _is_cleared(self, factor: Polynomial) -> bool:
        """A factor without the variables makes the measure flat where it vanishes, which a proviso rules out."""
        if self.signs.of_factor(factor):
            self._provide(self.positive_costs(self.field.expanded(factor)))
            return True
        if self._sides.varying(factor):
            return False
        self._provide([self.nonzero(factor)])
        return True

    def nonzero(self, factor: Polynomial) -> sp.Basic:
        return sp.Ne(*sides(self.tidy.factored(self.tidy_factor(factor))), evaluate=False)

    def tidy_factor(self, factor: Polynomial) -> Ratio:
        """With the sign that reads best."""
        [(signed, _)] = self.tidy.factors(self.field.lift(factor))[1]
        return self.field.polynomial(signed)

    def _provide(self, conditions: list[sp.Basic]) -> None:
        self.provisos |= dict.fromkeys(conditions)

    def _equation(self, factors: list[Polynomial]) -> sp.Eq | None:
        if not factors:
            return None
        if len(factors) > 1:
            written = (joined_powers(self.tidy.factored(self.tidy_factor(factor))) for factor in factors)
            return sp.Eq(sp.Mul(*written), 0, evaluate=False)
        left, right, equation = self._sides(self.tidy_factor(factors[0]).parts[0], self.hazards)
        for side in (left, right):
            for divisor, _ in factorised(side.parts[1])[1]:
                self._is_cleared(divisor)
        return equation


def _with_one_gaussian(value: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """A lognormal law and its partial mean have densities that differ by a power of x, which must cancel."""
    gaussians = sorted((z for z in value.atoms(sp.exp) if z.has(sp.log(x))), key=lambda z: (sp.count_ops(z), str(z)))
    for first, other in itertools.combinations(gaussians, 2):
        difference = sp.expand(other.args[0] - first.args[0])
        power = difference.coeff(sp.log(x))
        if not (rest := sp.expand(difference - power * sp.log(x))).has(x):
            value = value.xreplace({other: first * x**power * sp.exp(rest)})
    return value
