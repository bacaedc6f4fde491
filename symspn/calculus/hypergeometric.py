"""Finite products and sums with symbolic limits, folded into powers, factorials and binomials where they can be.

An index runs from `first` to before `end`, and a range may be empty. The sums are those of Graham, Knuth and
Patashnik, "Concrete Mathematics": a polynomial times a power, and times a binomial coefficient.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping

import sympy as sp

_MOST_WRITTEN_OUT = 3  # terms; chosen by eye


def product(
    factor: sp.Expr, index: sp.Symbol, first: sp.Expr, end: sp.Expr, witness: Mapping[sp.Symbol, sp.Expr]
) -> sp.Expr:
    """Of a factor whose linear parts keep the signs that they have at the `witness`, a value of each whole symbol."""
    count = sp.expand(end - first)
    if count.is_Integer and count <= 1:
        return gathered(sp.factor(factor.xreplace({index: first}))) if count else sp.S.One
    own = sp.Dummy("i", integer=True, nonnegative=True)
    folded = []
    rest = sp.S.One
    constant = sp.S.One
    for part in sp.Mul.make_args(sp.factor(factor)):
        base, power = part.as_base_exp()
        slope = base.diff(index)
        if not part.has(index):
            constant *= part
        elif not base.has(index):
            folded.append(base ** summed(power, index, first, end))
        elif not power.has(index) and slope.is_Rational and (monic := sp.expand(base / slope)).is_integer:
            if monic.xreplace({index: first}).xreplace(witness) > 0:
                constant *= slope**power
                folded.append((_factorial(monic, index, end - 1) / _factorial(monic, index, first - 1)) ** power)
            else:
                constant *= (-slope) ** power
                folded.append((_factorial(-monic, index, first) / _factorial(-monic, index, end)) ** power)
        else:
            rest *= part
    if constant.could_extract_minus_sign() and rest != 1:
        constant, rest = -constant, -rest
    if rest != 1:
        is_inverse = sp.numer(rest) == 1
        term = 1 / rest if is_inverse else rest
        shifted = (
            sp.Product(sp.factor(term.xreplace({index: own + k})), (own, first - k, end - 1 - k)) for k in (0, 1, first)
        )
        written = min(shifted, key=sp.count_ops)
        folded.append(1 / written if is_inverse else written)
    return gathered(sp.Mul(constant**count, *folded))


def _factorial(value: sp.Expr, index: sp.Symbol, at: sp.Expr) -> sp.Expr:
    return sp.factorial(sp.expand(value.xreplace({index: at})))


def _powers(term: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The exponent of each base. Bases of powers with a symbolic exponent are products of positive factors."""
    powers: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for part in sp.Mul.make_args(term):
        base, power = part.as_base_exp()
        if base.is_Mul and not base.could_extract_minus_sign():
            for inner, own in _powers(base).items():
                powers[inner] += own * power
        elif base.is_Rational and base.q != 1:
            powers[sp.Integer(base.p)] += power
            powers[sp.Integer(base.q)] -= power
        else:
            powers[base] += power
    return {base: sp.expand(power) for base, power in powers.items() if base != 1}


def gathered(term: sp.Expr) -> sp.Expr:
    """A product with like powers together, as in (λ/μ)^k, and with c·(c − 1)! as c!."""
    powers = _powers(term)
    for base, power in list(powers.items()):
        if isinstance(base, sp.factorial) and power != 0 and powers.get(following := base.args[0] + 1, 0) != 0:
            powers[following] -= power
            powers[sp.factorial(following)] = powers.get(sp.factorial(following), 0) + powers.pop(base)
    groups: dict[sp.Expr, dict[sp.Expr, sp.Expr]] = defaultdict(dict)
    factors = []
    for base, power in powers.items():
        constant, moving = sp.S(power).as_coeff_Add()
        if moving == 0:
            factors.append(base**power)
        else:
            scale, moving = moving.primitive()
            scale, moving = (-scale, -moving) if moving.could_extract_minus_sign() else (scale, moving)
            groups[moving][base**scale] = constant / scale
    for moving, shifts in groups.items():
        shift = min(shifts.values(), key=abs)
        factors.append(sp.Mul(*shifts) ** (moving + shift))
        factors += [base ** (own - shift) for base, own in shifts.items()]
    return sp.Mul(*factors)


def with_binomials(term: sp.Expr) -> sp.Expr:
    """With 1/(k!·(N − k)!) as binomial(N, k)/N!, where that is shorter."""
    below = [
        x.base.args[0] for x in sp.Mul.make_args(term) if x.is_Pow and isinstance(x.base, sp.factorial) and x.exp < 0
    ]
    for a, b in itertools.combinations(sorted(below, key=sp.count_ops), 2):
        if (a + b).is_Integer or sp.factorial(a + b) in sp.Mul.make_args(term):
            return term * sp.factorial(a) * sp.factorial(b) * sp.binomial(a + b, a) / sp.factorial(a + b)
    return term


def summed(
    term: sp.Expr,
    index: sp.Symbol,
    first: sp.Expr,
    end: sp.Expr,
    is_not_one: Callable[[sp.Expr], bool] = lambda _: False,
) -> sp.Expr:
    """`is_not_one` says whether the ratio of a geometric sum may be taken to differ from 1."""
    count = sp.expand(end - first)
    if term == 0:
        return term
    if count.is_Integer and count <= _MOST_WRITTEN_OUT:
        return sp.Add(*(with_binomials(at(term, index, first + k)) for k in range(count)))
    parts = [_split(part, index) for part in _distributed(term, index)]
    if all(rest == 1 for *_, rest in parts) and all(ratio == 1 or is_not_one(ratio) for _, _, ratio, _ in parts):
        return sp.Add(
            *(_geometric(power, polynomial, ratio, index, first, end) for power, polynomial, ratio, _ in parts)
        )
    if len(parts) == 1 and (closed := _binomial_sum(*parts[0], index, first, end)) is not None:
        return closed
    constant, varying = with_binomials(gathered(term)).as_independent(index, as_Add=False)
    own = sp.Dummy("k", integer=True, nonnegative=True)
    return constant * sp.Sum(varying.xreplace({index: own}), (own, first, end - 1))


def summed_for_ever(term: sp.Expr, index: sp.Symbol, first: sp.Expr) -> sp.Expr | None:
    """Of a polynomial times a power, whose ratio the caller knows to lie between 0 and 1. None for any other term."""
    if term == 0:
        return term
    power, polynomial, ratio, rest = _split(term, index)
    if rest != 1 or ratio == 1:
        return None
    return at(power, index, first) * _tail(polynomial, ratio, index).xreplace({index: first})


def at(term: sp.Expr, index: sp.Symbol, value: sp.Expr) -> sp.Expr:
    """The term at one index, with its products of no factor or of one written out."""
    short = term.xreplace({index: value}).replace(
        lambda x: isinstance(x, sp.Product | sp.Sum) and x.limits[0][2] - x.limits[0][1] in (-1, 0), lambda x: x.doit()
    )
    return gathered(short)


def _distributed(term: sp.Expr, index: sp.Symbol) -> list[sp.Expr]:
    """As a list of terms, none of which has a sum of powers as a factor."""
    for factor in sp.Mul.make_args(term):
        if factor.is_Add and factor.has(index) and not factor.is_polynomial(index):
            return [part for x in factor.args for part in _distributed(term / factor * x, index)]
    return [term]


def _split(term: sp.Expr, index: sp.Symbol) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr]:
    """term = power·polynomial·rest, where the power grows by a ratio at each step: (power, polynomial, ratio, rest)."""
    power = polynomial = ratio = rest = sp.S.One
    for base, exponent in _powers(term).items():
        factor = base**exponent
        if not base.has(index) and not exponent.diff(index).has(index):
            power *= factor
            ratio *= base ** exponent.diff(index)
        elif factor.is_polynomial(index):
            polynomial *= factor
        else:
            rest *= factor
    return power, polynomial, ratio, rest


def _differences(polynomial: sp.Expr, index: sp.Symbol) -> list[sp.Expr]:
    found = []
    while polynomial != 0:
        found.append(polynomial)
        polynomial = sp.expand(polynomial.xreplace({index: index + 1}) - polynomial)
    return found


def _tail(polynomial: sp.Expr, ratio: sp.Expr, index: sp.Symbol) -> sp.Expr:
    """Σ p(k + i)·r^i over all i ≥ 0."""
    return sp.Add(*(x * ratio**j / (1 - ratio) ** (j + 1) for j, x in enumerate(_differences(polynomial, index))))


def _geometric(
    power: sp.Expr, polynomial: sp.Expr, ratio: sp.Expr, index: sp.Symbol, first: sp.Expr, end: sp.Expr
) -> sp.Expr:
    """Σ p(k)·r^k from k on is r^k·Σ_j Δʲp(k)·r^j/(1 − r)^(j + 1), and the same from the end on is taken off."""
    start = at(power, index, first)
    count = sp.expand(end - first)
    differences = list(enumerate(_differences(polynomial, index)))
    if ratio == 1:
        terms = (x.xreplace({index: first}) * sp.ff(count, j + 1) / sp.factorial(j + 1) for j, x in differences)
        return start * sp.factor(sp.expand_func(sp.Add(*terms)))
    if len(differences) == 1:
        return start * polynomial * (1 - ratio**count) / (1 - ratio)
    tail = _tail(polynomial, ratio, index)
    return start * (tail.xreplace({index: first}) - ratio**count * tail.xreplace({index: end}))


def _binomial_sum(
    power: sp.Expr, polynomial: sp.Expr, ratio: sp.Expr, rest: sp.Expr, index: sp.Symbol, first: sp.Expr, end: sp.Expr
) -> sp.Expr | None:
    """Σ p(k)·r^k·binomial(N, k) = Σ_j Δʲp(0)·binomial(N, j)·r^j·(1 + r)^(N − j), less at most one term at each end."""
    sizes = [x.args[0] + index for x in rest.atoms(sp.factorial) if not (x.args[0] + index).has(index)]
    if len(sizes) != 1 or rest != 1 / (sp.factorial(index) * sp.factorial(sizes[0] - index)):
        return None
    [size] = sizes
    if first not in (0, 1) or size - end not in (-1, 0):
        return None
    terms = (
        x.xreplace({index: 0}) * sp.expand_func(sp.binomial(size, j)) * (ratio / (1 + ratio)) ** j
        for j, x in enumerate(_differences(polynomial, index))
    )
    whole = gathered(at(power, index, sp.S.Zero) / sp.factorial(size)) * (1 + ratio) ** size * sp.Add(*terms)
    missing = [sp.S.Zero] * (first == 1) + [size] * (end == size)
    return whole - sp.Add(*(at(power * polynomial * rest, index, k) for k in missing))
