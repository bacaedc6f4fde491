"""Definite integrals over part of the positive axis, by a table of the forms that delays produce.

SymPy's `integrate` can take minutes on these and answers with case distinctions. Here an integrand is
expanded into terms c · xᵖ · e^(exponent). If one is not in the table, the whole stays an Integral.
"""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

X = sp.Dummy("x", positive=True)
BOUND_VARIABLES = [sp.Dummy(name, positive=True) for name in "tuvwy"]

# (power of x, exponent of e) -> coefficient
Terms = dict[tuple[sp.Expr, sp.Expr], sp.Expr]
# Told each quantity that must be positive for the integral to converge.
Convergence = Callable[[sp.Expr], None]

_ZERO = sp.S.Zero
_ONE = sp.S.One
# Limits on the length of a closed form: the power of x before a Gaussian, and the power of a sum.
_LONGEST_GAUSSIAN = 8
_LONGEST_EXPANSION = 200


class KeptVariable(sp.Dummy):
    """A transform variable whose integrals stay integrals unless they are elementary, to be inverted by sight."""


class _NotInTableError(Exception):
    """The integrand has no form that the table knows."""


def integrate(integrand: sp.Expr, low: sp.Expr, high: sp.Expr, converges: Convergence) -> sp.Expr:
    """∫ integrand dX from low to high. `converges` is told what must be positive for a closed form to hold."""
    if is_kept(integrand):
        return _unevaluated(integrand, low, high)
    for shift in _shifts(integrand, low):
        needs: list[sp.Expr] = []
        try:
            parts = [
                coefficient * _term_integral(power, exponent, low - shift, high - shift, needs.append)
                for (power, exponent), coefficient in _terms(integrand.xreplace({X: X + shift})).items()
            ]
        except _NotInTableError:
            continue
        for quantity in needs:
            converges(quantity)
        return sp.Add(*parts)
    if (mirrored := _from_high_end(integrand, low, high, converges)) is not None:
        return mirrored
    return _unevaluated(integrand, low, high)


def _from_high_end(integrand: sp.Expr, low: sp.Expr, high: sp.Expr, converges: Convergence) -> sp.Expr | None:
    """The integral of a sum of powers of high − x, whose singular end would make a quadrature slow."""
    if high is sp.oo or high.has(X) or integrand.has(sp.Derivative):
        return None
    try:
        terms = _terms(integrand.xreplace({X: high - X}))
    except _NotInTableError:
        return None
    if any(exponent != 0 for _, exponent in terms):
        return None
    return sp.Add(*(factor * _monomial(power, _ZERO, high - low, converges) for (power, _), factor in terms.items()))


def _unevaluated(integrand: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    constant, rest = integrand.as_independent(X, as_Add=False)
    taken = rest.atoms(sp.Dummy)
    variable = next(variable for variable in BOUND_VARIABLES if variable not in taken)
    return constant * sp.Integral(rest.xreplace({X: variable}), (variable, low, high))


def has_nested_integral(formula: sp.Basic) -> bool:
    """Quadrature in balls takes far too long on one."""
    return any(len(integral.limits) > 1 for integral in formula.atoms(sp.Integral))


def is_kept(integrand: sp.Expr) -> bool:
    """Whether the integral is to stay unevaluated for the sake of a KeptVariable."""
    return integrand.has(KeptVariable) and expolynomial(integrand) is None


def expolynomial(expression: sp.Expr) -> list[tuple[sp.Expr, int, sp.Expr]] | None:
    """The expression as the terms (c, k, z) of Σ c Xᵏ e^(zX); None if it is no such sum."""
    result = []
    try:
        for (power, exponent), coefficient in _terms(expression).items():
            monomials = _monomials(exponent)
            if not (power.is_Integer and power >= 0 and set(monomials) <= {0, 1}):
                return None
            result.append((coefficient * sp.exp(monomials.get(_ZERO, 0)), int(power), monomials.get(_ONE, _ZERO)))
    except _NotInTableError:
        return None
    return result


def leading_exponents(density: sp.Expr, low: sp.Expr) -> list[dict[sp.Expr, sp.Expr]] | None:
    """For each term of a density, its exponent as {power of x: coefficient}; None if it has another form."""
    for shift in _shifts(density, low):
        try:
            exponents = [exponent for _, exponent in _terms(density.xreplace({X: X + shift}))]
            return [{} if _is_logarithmic(exponent) else _monomials(exponent) for exponent in exponents]
        except _NotInTableError:
            continue
    return None


def _shifts(integrand: sp.Expr, low: sp.Expr) -> list[sp.Expr]:
    """The origins to try: a shifted law is in the table when seen from its own start."""
    return [_ZERO] if low == 0 or low.has(X) or integrand.has(sp.Derivative) else [_ZERO, low]


def _terms(expression: sp.Expr) -> Terms:
    """The expression as Σ c · Xᵖ · e^(exponent)."""
    if not expression.has(X):
        return {(_ZERO, _ZERO): expression}
    if expression == X:
        return {(_ONE, _ZERO): _ONE}
    if expression.is_Add:
        total: Terms = {}
        for argument in expression.args:
            for key, coefficient in _terms(argument).items():
                total[key] = total.get(key, _ZERO) + coefficient
        return {key: coefficient for key, coefficient in total.items() if coefficient != 0}
    if expression.is_Mul:
        return _product([_terms(argument) for argument in expression.args])
    if isinstance(expression, sp.exp):
        return {(_ZERO, expression.args[0]): _ONE}
    if expression.is_Pow:
        base, power = expression.args
        if not base.has(X):
            return {(_ZERO, power * sp.log(base)): _ONE}
        inner = _terms(base)
        if len(inner) == 1 and not power.has(X):
            [((inner_power, exponent), coefficient)] = inner.items()
            return {(inner_power * power, exponent * power): coefficient**power}
        if power.is_Integer and 0 < power <= _LONGEST_EXPANSION:
            return _product([inner] * int(power))
    raise _NotInTableError


def _product(factors: list[Terms]) -> Terms:
    result = factors[0]
    for factor in factors[1:]:
        step: Terms = {}
        for (power, exponent), coefficient in result.items():
            for (other_power, other_exponent), other in factor.items():
                key = (power + other_power, exponent + other_exponent)
                step[key] = step.get(key, _ZERO) + coefficient * other
        result = step
    return result


def _monomials(exponent: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """An exponent as {power of X: coefficient}."""
    terms = _terms(exponent)
    if any(inner != 0 for _, inner in terms):
        raise _NotInTableError
    return {power: value for (power, _), value in terms.items() if sp.expand_mul(value) != 0}


def _is_logarithmic(exponent: sp.Expr) -> bool:
    return exponent.has(X) and not exponent.xreplace({sp.log(X): _ONE}).has(X)


def _term_integral(power: sp.Expr, exponent: sp.Expr, low: sp.Expr, high: sp.Expr, need: Convergence) -> sp.Expr:
    """The table: ∫ x^power · e^(exponent)."""
    if _is_logarithmic(exponent):
        # x = e^y turns a log-normal density into a Gaussian.
        inner = _monomials(exponent.xreplace({sp.log(X): X}) + (power + 1) * X)
        return _gaussian(0, inner, sp.log(low) if low != 0 else -sp.oo, sp.log(high))
    monomials = _monomials(exponent)
    whole = power.is_Integer and power >= 0
    if whole and power <= _LONGEST_GAUSSIAN and set(monomials) - {_ZERO} == {1, 2}:
        return _gaussian(int(power), monomials, low, high)
    scale = sp.exp(monomials.pop(_ZERO, _ZERO))
    if not monomials:
        return scale * _monomial(power, low, high, need)
    if len(monomials) > 1:
        raise _NotInTableError
    [(degree, coefficient)] = monomials.items()
    if high is sp.oo:
        need(-coefficient)
    if whole and degree == 1:
        return scale * (_expolynomial_tail(power, -coefficient, low) - _expolynomial_tail(power, -coefficient, high))
    return scale * _incomplete_gamma(power, degree, -coefficient, low, high, need)


def _monomial(power: sp.Expr, low: sp.Expr, high: sp.Expr, need: Convergence) -> sp.Expr:
    """∫ x^power."""
    raised = power + 1
    if low == 0:
        need(raised)
    if high is sp.oo:
        need(-raised)
    if raised == 0:
        return sp.log(high) - sp.log(low)
    upper, lower = (_ZERO if edge in (0, sp.oo) else edge**raised for edge in (high, low))
    return (upper - lower) / raised


def _expolynomial_tail(power: sp.Integer, rate: sp.Expr, edge: sp.Expr) -> sp.Expr:
    """∫ xⁿ e^(−rate·x) from the edge to infinity, continued to every rate."""
    if edge is sp.oo:
        return _ZERO
    if edge == 0:
        return sp.factorial(power) / rate ** (power + 1)
    series = sp.Add(*(sp.ff(power, k) * edge ** (power - k) / rate ** (k + 1) for k in range(power + 1)))
    return sp.exp(-rate * edge) * series


def _incomplete_gamma(
    power: sp.Expr, degree: sp.Expr, rate: sp.Expr, low: sp.Expr, high: sp.Expr, need: Convergence
) -> sp.Expr:
    """∫ x^power · exp(−rate · x^degree), which y = rate · x^degree turns into a gamma function."""
    if not degree.is_positive or not (rate.is_positive or high is sp.oo):
        raise _NotInTableError
    shape = sp.expand((power + 1) / degree)
    if low == 0:
        need(shape)
        area = sp.gamma(shape) if high is sp.oo else sp.lowergamma(shape, rate * high**degree)
    else:
        area = sp.uppergamma(shape, rate * low**degree)
        if high is not sp.oo:
            area -= sp.uppergamma(shape, rate * high**degree)
    return area * rate**-shape / degree


def _gaussian(power: int, exponent: dict[sp.Expr, sp.Expr], low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """∫ xⁿ exp(c + bx − ax²), by parts down to the error function."""
    a, b, c = -exponent.get(sp.S(2), _ZERO), exponent.get(_ONE, _ZERO), exponent.get(_ZERO, _ZERO)
    if not (a.is_positive and set(exponent) <= {0, 1, 2}):
        raise _NotInTableError

    def boundary(n: int) -> sp.Expr:
        upper, lower = (_ZERO if x.is_infinite else x**n * sp.exp(c + b * x - a * x**2) for x in (high, low))
        return upper - lower

    def beyond(x: sp.Expr) -> sp.Expr:
        return 1 - sp.sign(x) if x.is_infinite else sp.erfc(sp.sqrt(a) * (x - b / (2 * a)))

    peak = sp.exp(sp.expand(c + b**2 / (4 * a)))
    before = _ZERO
    current = sp.sqrt(sp.pi / a) / 2 * peak * (beyond(low) - beyond(high))
    for n in range(power):
        before, current = current, (b * current + n * before - boundary(n)) / (2 * a)
    return current
