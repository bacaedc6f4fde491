"""The quick ways with long polynomials, against SymPy's own."""

import math
import random

import pytest
import sympy as sp

from symspn.calculus.field import Field, factorised
from symspn.printing import text

x, y, lam = sp.symbols("x y lam", positive=True)
QUANTITIES = [y, sp.Function("G_star")(lam), lam, x]


def random_polynomial(seed, length, quantities=QUANTITIES):
    chance = random.Random(seed)
    coefficients = [1, 1, -1, 2, -2, 7, -30, 10**20]
    return sp.Add(
        *(
            chance.choice(coefficients) * math.prod(each ** chance.choice([0, 0, 1, 2, 11]) for each in quantities)
            for _ in range(length)
        )
    )


@pytest.mark.parametrize("length", [1, 2, 3, 8, 120])
def test_a_built_polynomial_is_the_one_that_sympy_makes(length):
    for seed in range(120 // length):
        polynomial = random_polynomial(seed, length)
        assert Field()(polynomial).expanded() == polynomial


@pytest.mark.parametrize("write", [text.plain, text.readable, text.latex])
def test_a_long_polynomial_is_printed_as_sympy_would(write, monkeypatch):
    formula = random_polynomial(1, 60) / (1 + random_polynomial(2, 60, [x, y, sp.Symbol("speed")]))
    quickly = write(formula)
    monkeypatch.setattr(text, "polynomial_text", lambda *_, **__: None)
    monkeypatch.setattr("symspn.printing.order._with_powers_joined", list)  # (xy)² is for short formulas
    assert quickly == write(formula)


def test_a_very_long_polynomial_reads_back():
    polynomial = sp.Add(*((-1) ** k * (k + 1) * x ** (k // 15) * y ** (k % 15) for k in range(210)))
    assert sp.sympify(text.readable(polynomial), {"x": x, "y": y}) == polynomial


@pytest.mark.parametrize("other", [1, x, x + 1, y - 2, x * y + lam])
def test_the_quick_test_of_irreducibility_misses_no_factor(other):
    long = sp.expand((x + y + lam + 1) ** 5 + x)
    field = Field()
    constant, factors = factorised(field(-6 * other * long * lam**2).parts[0])
    found = {field.expanded(factor): power for factor, power in factors}
    assert (constant, found) == (-6, {long: 1, lam: 2} | ({} if other == 1 else {other: 1}))
