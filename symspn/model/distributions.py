"""The distributions of delays that have a formula of their own. Those built from parts are in `composite`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from symspn.calculus.integrate import X
from symspn.calculus.special import held
from symspn.errors import ModelError, shorten
from symspn.model.evaluation import Evaluation
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity, expression
from symspn.model.law import Law, Piece, derivatives_of
from symspn.model.moments import moment_name
from symspn.model.scope import Scope
from symspn.model.values import Values

_ZERO = sp.S.Zero
_ONE = sp.S.One
_ARGUMENT = sp.Dummy("z")
_MOST_STAGES = 10_000


@dataclass(frozen=True, repr=False)
class Distribution:
    """The law of a delay; the base of `Exp`, `Det` and the rest. Its arguments are numbers, text or SymPy
    expressions.

    `cdf`, `transform` and `moment` give floats if nothing in them is unknown, and else SymPy expressions.

    Examples
    --------
    >>> import symspn as spn
    >>> law = spn.Erlang(2, "mu")
    >>> law.moment(2), law.moment(2, values={"mu": 2})
    (6/mu**2, 1.5)
    """

    is_discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type == "Quantity":
                object.__setattr__(self, field.name, expression(getattr(self, field.name)))

    def cdf(self, x: Any, values: Values = None) -> Any:
        """P(W ≤ x), for the delay W.

        Parameters
        ----------
        x : number, array, str or SymPy expression
            The age, or an array of them.
        values : mapping, optional
            Parameter → its value. The others stay symbols.

        Returns
        -------
        float, ndarray or sympy.Expr
            In the shape of x.

        Examples
        --------
        >>> import symspn as spn
        >>> spn.Uniform(1, 5).cdf([0, 2, 7]).tolist()
        [0.0, 0.25, 1.0]
        """
        return self._evaluation(values, x).cdf()

    def transform(self, s: Any, values: Values = None) -> Any:
        """The Laplace-Stieltjes transform E[e^(−sW)].

        Parameters
        ----------
        s : number, array, str or SymPy expression
            It may be complex. Its real part must not be negative.
        values : mapping, optional
            Parameter → its value. The others stay symbols.

        Returns
        -------
        float, complex, ndarray or sympy.Expr
            In the shape of s.

        Examples
        --------
        >>> import symspn as spn
        >>> spn.Exp("lam").transform("s")
        lam/(lam + s)
        """
        return self._evaluation(values, s).transform()

    def moment(self, order: int = 1, values: Values = None) -> Any:
        """E[Wᵏ].

        Parameters
        ----------
        order : int, default 1
            k.
        values : mapping, optional
            Parameter → its value. The others stay symbols.

        Returns
        -------
        float or sympy.Expr
            It is inf where the moment does not exist.

        Examples
        --------
        >>> import symspn as spn
        >>> spn.Pareto(2, 1).moment(), spn.Pareto(2, 1).moment(2)
        (2.0, inf)
        """
        return self._evaluation(values).moment(order)

    def sample(
        self,
        size: int | tuple[int, ...] | None = None,
        seed: int | np.random.Generator | None = None,
        values: Values = None,
    ) -> Any:
        """Random delays, from a table whose cdf is within 1e-6 of the law's.

        Parameters
        ----------
        size : int or tuple, optional
            The shape of the result. Without it, one float.
        seed : int or numpy.random.Generator, optional
            For the same delays again.
        values : mapping, optional
            A value for each parameter.

        Returns
        -------
        float or ndarray
            The delays.

        Examples
        --------
        >>> import symspn as spn
        >>> round(float(spn.Exp(2).sample(100_000, seed=1).mean()), 2)
        0.5
        """
        shape = np.empty(() if size is None else size).shape
        delays = self._evaluation(values).sample(math.prod(shape), np.random.default_rng(seed))
        return float(delays[0]) if size is None else delays.reshape(shape)

    def _evaluation(self, values: Values, argument: Any = 0) -> Evaluation:
        return Evaluation(self.law, self.parameters(), values, argument)

    def parameters(self) -> list[Expression]:
        """The names in it and in its parts."""
        nodes = (node for part in self.parts() for node in part._with_parameters())
        return [leaf for node in nodes for leaf in node.walk() if leaf.operator == "name"]

    def _with_parameters(self) -> Iterable[Expression]:
        """Expressions whose names are its parameters."""
        return self.expressions()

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
        return gap if strict else scope.settled(gap)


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
    """No delay: the transition fires before any timed one.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Immediate().moment()
    0.0
    """

    def law(self, scope: Scope) -> Law:
        return _impulse(_ZERO)


@dataclass(frozen=True, repr=False)
class Exp(Distribution):
    """The exponential law, with the cdf 1 − e^(−rate·x).

    Parameters
    ----------
    rate
        The inverse of the mean. It may depend on the marking, and 0 disables.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Exp(4).moment()
    0.25
    """

    rate: Quantity

    def law(self, scope: Scope) -> Law:
        return _gamma_law(_ONE, self._positive(scope, "rate"))


@dataclass(frozen=True, repr=False)
class Det(Distribution):
    """A constant delay.

    Parameters
    ----------
    delay
        Its length, which may be 0.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Det(2).cdf([1.9, 2]).tolist()
    [0.0, 1.0]
    """

    delay: Quantity
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        return _impulse(self._positive(scope, "delay", strict=False))


@dataclass(frozen=True, repr=False)
class Uniform(Distribution):
    """The uniform law on an interval.

    Parameters
    ----------
    low, high
        Its ends.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Uniform(1, 3).moment()
    2.0
    """

    low: Quantity
    high: Quantity

    def law(self, scope: Scope) -> Law:
        low = self._positive(scope, "low", strict=False)
        width = self._gap(scope, "low", "high", strict=False)
        if width == 0:
            return _impulse(low)
        return Law(pieces=(Piece(low, low + width, 1 / width, (low + width - X) / width),))


@dataclass(frozen=True, repr=False)
class Triangular(Distribution):
    """A density that rises in a straight line and falls in another.

    Parameters
    ----------
    low, mode, high
        Where it starts, peaks and ends.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Triangular(0, 1, 5).cdf(1)
    0.2
    """

    low: Quantity
    mode: Quantity
    high: Quantity

    def law(self, scope: Scope) -> Law:
        low = self._positive(scope, "low", strict=False)
        rise, fall = (self._gap(scope, "low", "mode", strict=False), self._gap(scope, "mode", "high", strict=False))
        mode = low + rise
        high = low + rise + fall
        width = self._gap(scope, "low", "high")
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
    """The sum of some exponential stages.

    Parameters
    ----------
    stages
        Their number.
    rate
        That of one stage, so the mean is stages/rate.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Erlang(3, 2).moment()
    1.5
    """

    stages: Quantity
    rate: Quantity

    def law(self, scope: Scope) -> Law:
        stages = scope.whole(scope.value(self.stages), "the number of stages", least=1)
        return _gamma_law(sp.Integer(stages), self._positive(scope, "rate"))


@dataclass(frozen=True, repr=False)
class Gamma(Distribution):
    """The law whose density is proportional to x^(shape − 1)·e^(−rate·x).

    Parameters
    ----------
    shape, rate
        The mean is shape/rate.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Gamma(0.5, 2).moment()
    0.25
    """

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
    """The law with the cdf 1 − exp(−(x/scale)^shape).

    Parameters
    ----------
    shape
        Above 1 the hazard rises with age.
    scale
        The age that it outlasts with probability 1/e.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Weibull(shape=0.5, scale=3).moment()
    6.0
    """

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
    """A delay whose logarithm is normal.

    Parameters
    ----------
    mu, sigma
        The mean and the standard deviation of the logarithm.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.LogNormal(0, 2).cdf(1)
    0.5
    """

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
    """The law with the cdf 1 − (scale/x)^shape, from x = scale on.

    Parameters
    ----------
    shape
        Only moments of a lower order are finite.
    scale
        The shortest delay.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Pareto(2, 1).cdf(2)
    0.75
    """

    shape: Quantity
    scale: Quantity

    def law(self, scope: Scope) -> Law:
        shape, scale = held(self._positive(scope, "shape")), self._positive(scope, "scale")
        tail = scale**shape * X**-shape
        marks = tuple(scale * sp.exp(k / shape) for k in (1, 4, 16))
        return Law(pieces=(Piece(scale, sp.oo, shape * tail / X, tail),), landmarks=marks)


@dataclass(frozen=True, repr=False)
class Geometric(Distribution):
    """A delay that may end at each of step, 2·step, ...

    Parameters
    ----------
    p
        The probability that it ends at one of them, if it has lasted so far.
    step : default 1
        The step of time.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.Geometric(0.5, step=3).cdf(6)
    0.75
    """

    p: Quantity
    step: Quantity = 1
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        p = self._positive(scope, "p")
        step = self._positive(scope, "step")
        scope.require(1 - p, f"1 - p in {shorten(self)} must not be negative", strict=False)
        if scope.settled(1 - p) == 0:
            return _impulse(step)
        transform = derivatives_of(lambda z: p * sp.exp(z * step) / (1 - (1 - p) * sp.exp(z * step)))

        def lattice(digits: int | None) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]:
            ending, onward = (x if digits is None or p.free_symbols else x.evalf(digits) for x in (p, 1 - p))
            left = _ONE
            for steps in itertools.count(1):
                mass, left = ending * left, onward * left
                yield steps * step, mass, left

        decay = -sp.log(1 - p) / step
        return Law(pieces=(Piece(step, sp.oo, None, None, transform=transform, lattice=lattice, decay=decay),))


@dataclass(frozen=True, repr=False)
class DiscreteUniform(Distribution):
    """Each of low, low + step, ..., high with the same probability.

    Parameters
    ----------
    low, high
        The first and the last.
    step : default 1
        The step of time.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.DiscreteUniform(1, 6).moment()
    3.5
    """

    low: Quantity
    high: Quantity
    step: Quantity = 1
    is_discrete = True

    def law(self, scope: Scope) -> Law:
        low = self._positive(scope, "low", strict=False)
        step = self._positive(scope, "step")
        steps = self._gap(scope, "low", "high", strict=False) / step
        count = scope.whole(sp.cancel(steps), f"(high - low)/step in {shorten(self)}") + 1
        if count > _MOST_STAGES:
            raise ModelError(f"{shorten(self)} has more than {_MOST_STAGES:,} values; use Uniform")
        return Law(impulses=tuple((low + k * step, sp.Rational(1, count)) for k in range(count)))


@dataclass(frozen=True, repr=False)
class General(Distribution):
    """An unspecified law. A closed form holds for any, unless its conditions ask for continuity or a density.

    Parameters
    ----------
    name : str, default "G"
        For G, formulas hold its cdf G(t), its Laplace-Stieltjes transform G_star(s), its renewal function
        G_renewal(t), and its moments G_mean, G_m2, G_m3 and so on, which measures may use too.
        In any analysis, `values={"G": distribution}` specifies it.

    Examples
    --------
    >>> import symspn as spn
    >>> spn.General("G").transform("s")
    G_star(s)
    >>> spn.General("G").moment(2)
    G_m2
    """

    name: str = "G"

    def __post_init__(self) -> None:
        given: Any = self.name
        name = given.value if isinstance(given, Expression) else getattr(given, "name", given)
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"General takes the name of a cdf, as in General(G), not {shorten(given)}")
        object.__setattr__(self, "name", name)

    def law(self, scope: Scope) -> Law:
        cdf = sp.Function(self.name)
        star = sp.Function(f"{self.name}_star")

        def transform(order: int, z: sp.Expr) -> sp.Expr:
            name = moment_name(self.name, order)
            if z == 0 and order == 0:
                return _ONE
            if z == 0 and name in scope.moments:
                return scope.parameter(name)
            if z == 0 and name not in scope.definitions:  # else a parameter has taken the name
                return sp.Symbol(name, positive=True)
            return (-1) ** order * star(_ARGUMENT).diff(_ARGUMENT, order).subs(_ARGUMENT, -z)

        return Law(pieces=(Piece(_ZERO, sp.oo, cdf(X).diff(X), 1 - cdf(X), transform=transform),))


def unspecified_in(distributions: Iterable[Distribution]) -> set[str]:
    """The names of the `General` laws among them and their parts."""
    return {part.name for law in distributions for part in law.parts() if isinstance(part, General)}
