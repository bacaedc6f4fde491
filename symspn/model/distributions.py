"""The distributions of delays that have a formula of their own. Those built from parts are in `composite`."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import sympy as sp

from symspn.calculus.integrate import X
from symspn.calculus.special import held
from symspn.errors import ModelError, shorten
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity, expression
from symspn.model.law import LATTICE_DIGITS, Impulse, Law, Piece, derivatives_of
from symspn.model.scope import Scope

_ZERO, _ONE = sp.S.Zero, sp.S.One
_ARGUMENT = sp.Dummy("z")
_MOST_STAGES = 10_000


@dataclass(frozen=True, repr=False)
class Distribution:
    """A delay as the model states it. Its arguments are numbers, text or SymPy expressions."""

    is_discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type == "Quantity":
                object.__setattr__(self, field.name, expression(getattr(self, field.name)))

    def law(self, scope: Scope) -> Law:
        """The law at the scope's values, which are checked."""
        raise NotImplementedError

    def arguments(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def parts(self) -> Iterator[Distribution]:
        """Itself and the distributions that it is built from."""
        yield self
        for leaf in _leaves(self.arguments()):
            if isinstance(leaf, Distribution):
                yield from leaf.parts()

    def expressions(self) -> Iterator[Expression]:
        """The expressions among its own arguments."""
        return (leaf for leaf in _leaves(self.arguments()) if isinstance(leaf, Expression))

    def __repr__(self) -> str:
        return type(self).__name__ + (_text(self.arguments()) if self.arguments() else "")

    def _positive(self, scope: Scope, argument: str, strict: bool = True) -> sp.Expr:
        value = scope.value(getattr(self, argument))
        rule = "must be positive and finite" if strict else "must be finite and not negative"
        scope.require(value, f"the {argument} of {shorten(self)} {rule}", strict=strict)
        return value

    def _gap(self, scope: Scope, lower: str, upper: str, strict: bool = True) -> sp.Expr:
        gap = scope.value(getattr(self, upper)) - scope.value(getattr(self, lower))
        rule = "must be positive and finite" if strict else "must be finite and not negative"
        scope.require(gap, f"{upper} - {lower} in {shorten(self)} {rule}", strict=strict)
        return gap


def _leaves(nest: Any) -> Iterator[Any]:
    if isinstance(nest, tuple):
        for item in nest:
            yield from _leaves(item)
    else:
        yield nest


def _text(nest: Any) -> str:
    return f"({', '.join(map(_text, nest))})" if isinstance(nest, tuple) else str(nest)


def _impulse(instant: sp.Expr) -> Law:
    return Law(impulses=((instant, _ONE),))


@dataclass(frozen=True, repr=False)
class Immediate(Distribution):
    """No delay: the transition fires before any timed one."""


@dataclass(frozen=True, repr=False)
class Exp(Distribution):
    """Exponential. The rate may depend on the marking."""

    rate: Quantity

    def law(self, scope: Scope) -> Law:
        return _gamma_law(_ONE, self._positive(scope, "rate"))


@dataclass(frozen=True, repr=False)
class Det(Distribution):
    """A constant."""

    delay: Quantity
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        return _impulse(self._positive(scope, "delay", strict=False))


@dataclass(frozen=True, repr=False)
class Uniform(Distribution):
    low: Quantity
    high: Quantity

    def law(self, scope: Scope) -> Law:
        low, width = self._positive(scope, "low", strict=False), self._gap(scope, "low", "high", strict=False)
        if width == 0:
            return _impulse(low)
        return Law(pieces=(Piece(low, low + width, 1 / width, (low + width - X) / width),))


@dataclass(frozen=True, repr=False)
class Triangular(Distribution):
    low: Quantity
    mode: Quantity
    high: Quantity

    def law(self, scope: Scope) -> Law:
        low = self._positive(scope, "low", strict=False)
        rise, fall = (self._gap(scope, "low", "mode", strict=False), self._gap(scope, "mode", "high", strict=False))
        mode, high, width = low + rise, low + rise + fall, self._gap(scope, "low", "high")
        pieces = []
        if rise != 0:
            tail = (rise**2 - (X - low) ** 2) / (width * rise)
            pieces.append(Piece(low, mode, 2 * (X - low) / (width * rise), tail, rise / width))
        if fall != 0:
            tail = (high - X) ** 2 / (width * fall)
            pieces.append(Piece(mode, high, 2 * (high - X) / (width * fall), tail, fall / width))
        return Law(pieces=tuple(pieces))


@dataclass(frozen=True, repr=False)
class Erlang(Distribution):
    """The sum of exponential stages; `rate` is that of one stage."""

    stages: Quantity
    rate: Quantity

    def law(self, scope: Scope) -> Law:
        stages = scope.whole(scope.value(self.stages), "the number of stages", least=1)
        return _gamma_law(sp.Integer(stages), self._positive(scope, "rate"))


@dataclass(frozen=True, repr=False)
class Gamma(Distribution):
    shape: Quantity
    rate: Quantity

    def law(self, scope: Scope) -> Law:
        return _gamma_law(held(self._positive(scope, "shape")), self._positive(scope, "rate"))


def _gamma_law(shape: sp.Expr, rate: sp.Expr) -> Law:
    if shape.is_Rational and shape > _MOST_STAGES:
        raise ModelError(f"a shape above {_MOST_STAGES:,} is too large to compute with; use Det for a constant")
    density = rate**shape * X ** (shape - 1) * sp.exp(-rate * X) / sp.gamma(shape)
    if shape.is_Integer and shape <= 50:
        tail = sp.exp(-rate * X) * sp.Add(*((rate * X) ** k / sp.factorial(k) for k in range(shape)))
    else:
        tail = sp.uppergamma(shape, rate * X, evaluate=False) / sp.gamma(shape)

    def transform(order: int, z: sp.Expr) -> sp.Expr:
        return sp.rf(shape, order) * (rate / (rate - z)) ** shape / (rate - z) ** order

    marks = tuple(shape / rate * sp.exp(k / sp.sqrt(shape)) for k in (-6, -2, 0, 2, 4))
    return Law(pieces=(Piece(_ZERO, sp.oo, density, tail, transform=transform),), landmarks=marks)


@dataclass(frozen=True, repr=False)
class Weibull(Distribution):
    """The cdf is 1 − exp(−(x/scale)^shape)."""

    shape: Quantity
    scale: Quantity

    def law(self, scope: Scope) -> Law:
        shape, scale = held(self._positive(scope, "shape")), self._positive(scope, "scale")
        hazard = X**shape * scale**-shape
        tail = sp.exp(-hazard)
        marks = tuple(scale * sp.exp(k / shape) for k in (-20, -4, 0, 2, 4))
        return Law(pieces=(Piece(_ZERO, sp.oo, shape * hazard / X * tail, tail),), landmarks=marks)


@dataclass(frozen=True, repr=False)
class LogNormal(Distribution):
    """The logarithm of the delay is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Quantity
    sigma: Quantity

    def law(self, scope: Scope) -> Law:
        mu, sigma = scope.value(self.mu), self._positive(scope, "sigma")
        scope.require(sp.Abs(mu), f"the mu of {shorten(self)} must be finite", strict=False, note=False)
        density = sp.exp(-((sp.log(X) - mu) ** 2) / (2 * sigma**2)) / (X * sigma * sp.sqrt(2 * sp.pi))
        tail = sp.erfc((sp.log(X) - mu) / (sp.sqrt(2) * sigma)) / 2
        marks = tuple(sp.exp(mu + k * sigma) for k in (-9, -3, 0, 3, 9))
        return Law(pieces=(Piece(_ZERO, sp.oo, density, tail),), landmarks=marks)


@dataclass(frozen=True, repr=False)
class Pareto(Distribution):
    """The cdf is 1 − (scale/x)^shape, from x = scale on."""

    shape: Quantity
    scale: Quantity

    def law(self, scope: Scope) -> Law:
        shape, scale = held(self._positive(scope, "shape")), self._positive(scope, "scale")
        tail = scale**shape * X**-shape
        marks = tuple(scale * sp.exp(k / shape) for k in (1, 4, 16))
        return Law(pieces=(Piece(scale, sp.oo, shape * tail / X, tail),), landmarks=marks)


@dataclass(frozen=True, repr=False)
class Geometric(Distribution):
    """Ends with chance p at each of step, 2·step, ..."""

    p: Quantity
    step: Quantity = 1
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        p, step = self._positive(scope, "p"), self._positive(scope, "step")
        scope.require(1 - p, f"1 - p in {shorten(self)} must not be negative", strict=False)
        if p == 1:
            return _impulse(step)
        transform = derivatives_of(lambda z: p * sp.exp(z * step) / (1 - (1 - p) * sp.exp(z * step)))

        def lattice() -> Iterator[Impulse]:
            mass = p if p.free_symbols else p.evalf(LATTICE_DIGITS)
            for steps in itertools.count(1):
                yield steps * step, mass
                mass *= 1 - p

        decay = -sp.log(1 - p) / step
        return Law(pieces=(Piece(step, sp.oo, None, None, transform=transform, lattice=lattice, decay=decay),))


@dataclass(frozen=True, repr=False)
class DiscreteUniform(Distribution):
    """Each of low, low + step, ..., high with the same chance."""

    low: Quantity
    high: Quantity
    step: Quantity = 1
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        low, step = self._positive(scope, "low", strict=False), self._positive(scope, "step")
        steps = self._gap(scope, "low", "high", strict=False) / step
        count = scope.whole(sp.cancel(steps), f"(high - low)/step in {shorten(self)}") + 1
        if count > _MOST_STAGES:
            raise ModelError(f"{shorten(self)} has more than {_MOST_STAGES:,} values; use Uniform")
        return Law(impulses=tuple((low + k * step, sp.Rational(1, count)) for k in range(count)))


@dataclass(frozen=True, repr=False)
class General(Distribution):
    """An unspecified continuous law.

    For the name G, formulas hold its cdf G(t), its Laplace-Stieltjes transform G_star(s) and its mean G_mean.
    """

    name: str = "G"

    def __post_init__(self) -> None:
        given: Any = self.name
        name = given.value if isinstance(given, Expression) else getattr(given, "name", given)
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"General takes the name of a cdf, as in General(G), not {shorten(given)}")
        object.__setattr__(self, "name", name)

    def law(self, scope: Scope) -> Law:
        cdf, star = sp.Function(self.name), sp.Function(f"{self.name}_star")

        def transform(order: int, z: sp.Expr) -> sp.Expr:
            if order == 0:
                return star(-z)
            if order == 1 and z == 0:
                return sp.Symbol(f"{self.name}_mean", positive=True)
            return (-1) ** order * star(_ARGUMENT).diff(_ARGUMENT, order).subs(_ARGUMENT, -z)

        return Law(pieces=(Piece(_ZERO, sp.oo, cdf(X).diff(X), 1 - cdf(X), transform=transform),))
