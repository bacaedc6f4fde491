"""The renewal function against Σ F*ⁿ(t), where the convolutions are known (Feller, volume II, chapters II and XI)."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy import special, stats

from symspn.calculus.balls import ball_of
from symspn.calculus.renewal import Renewal, RenewalFunction

LIVES = np.arange(1, 4000)


@pytest.mark.parametrize(
    ("shape", "shift", "time"),
    [(2.5, 0, 3), (2.5, 0, 2000), (2.5, 0, 1e-3), (0.5, 0, 3), (0.5, 0.3, 0.6001), (0.5, 0.3, 2), (2500, 0, 12_510)],
    ids=["smooth", "many lives", "rare", "singular", "after a kink", "kinks", "narrow"],
)
def test_shifted_gamma_laws(shape, shift, time):
    unit = 1e-9  # so that the first panel to be tried holds very many lives
    solution = RenewalFunction(lambda x: special.gammainc(shape, max(x / unit - shift, 0)), [shift * unit])
    left = np.maximum(time - shift * LIVES, 0)
    value, error = solution(time * unit)
    assert abs(value - special.gammainc(shape * LIVES, left).sum()) <= error <= 1e-11 * max(value, 1)
    density, error = solution(time * unit, 1)
    exact = stats.gamma.pdf(left[left > 0], shape * LIVES[left > 0]).sum()
    assert abs(density * unit - exact) <= error * unit + 1e-12 * exact <= 1e-7 * max(exact, 1)


def test_kinks_are_found_without_being_told():
    value, error = RenewalFunction(lambda x: min(x / 0.7, 1), [])(0.7 * 2.5)
    exact = sum((k - 2.5) ** k * math.exp(2.5 - k) / math.factorial(k) for k in range(3)) - 1
    assert abs(value - exact) <= error < 1e-11


def test_a_value_does_not_depend_on_those_before_it():
    first, second = (RenewalFunction(lambda x: -math.expm1(-x * x), []) for _ in range(2))
    first(40)
    assert first(1.3) == second(1.3)


def test_it_is_a_sympy_function():
    """A law that is the last with the probability 1/2 has M(t) = 1 − e^(−t/2)."""
    x, t = sp.symbols("x t", positive=True)
    renewal = Renewal(sp.Lambda(x, (1 - sp.exp(-x)) / 2), 2 * t)
    assert float(renewal.subs(t, 1)) == pytest.approx(1 - math.exp(-1), abs=1e-11)
    assert float(ball_of(renewal.diff(t), {t: sp.S.One})) == pytest.approx(math.exp(-1), abs=1e-11)
