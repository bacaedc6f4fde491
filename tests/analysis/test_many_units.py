"""Systems of unlike units, whose formulas are short only if they are never put over one denominator."""

import itertools
import math

import flint
import pytest
import sympy as sp

import symspn as spn
from symspn.calculus.field import factors_over_q
from tests.forms import are_equal
from tests.helpers import model

FAILURES = sp.symbols("l:9", positive=True)
REPAIRS = sp.symbols("m:9", positive=True)


def units(count, is_repaired=False, failure="l{}"):
    net = spn.Net("units")
    for k in range(count):
        net.place(f"u{k}", 1)
        net.transition(f"fail{k}", f"Exp({failure.format(k)})", input=f"u{k}")
        if is_repaired:
            net.transition(f"mend{k}", f"Exp(m{k})", output=f"u{k}", inhibit=f"u{k}")
    return net


def working(numbers):
    return " + ".join(f"u{k}" for k in numbers)


def assert_as_short(net, measure, textbook, **options):
    ours = spn.formula(net, measures={"ours": measure}, **options)["ours"]
    assert are_equal(ours, textbook)
    assert sp.count_ops(ours) <= sp.count_ops(textbook)


def test_the_mean_life_of_five_in_parallel_is_by_inclusion_and_exclusion():
    subsets = (subset for size in range(1, 6) for subset in itertools.combinations(FAILURES[:5], size))
    textbook = sum((-1) ** (len(subset) + 1) / sum(subset) for subset in subsets)
    assert_as_short(units(5), f"MeanTimeTo({working(range(5))} == 0)", textbook)


def test_a_mean_life_with_coverage_agrees_with_the_numbers():
    net = spn.Net("covered")
    net.place("fault", 0)
    net.place("lost", 0)
    for k in range(4):
        net.place(f"u{k}", 1)
        net.transition(f"fail{k}", f"Exp(l{k})", input=f"u{k}", output="fault")
    net.transition("cover", "Immediate", input="fault", weight="p")
    net.transition("miss", "Immediate", input="fault", output="lost", weight="1 - p")
    net.parameter("p", 0.9)
    net.measure("rate", f"1/MeanTimeTo(lost > 0 or {working(range(4))} == 0)")
    values = {"l0": 1, "l1": 1, "l2": 2, "l3": 0.3, "p": 0.4}
    assert spn.formula(net).evaluate(values) == pytest.approx(dict(spn.steady_state(net, values=values)), rel=1e-12)


def test_blocks_in_series_and_in_parallel_stay_products():
    blocks = [range(k, k + 3) for k in (0, 3, 6)]
    down = [math.prod(FAILURES[k] / (FAILURES[k] + REPAIRS[k]) for k in block) for block in blocks]
    first, second, third = (f"{working(block)} > 0" for block in blocks)
    net = units(9, is_repaired=True)
    assert_as_short(net, f"P({first} and not (not {second} or not {third}))", math.prod(1 - x for x in down))
    assert_as_short(net, f"P({first} and ({second} or {third}))", (1 - down[0]) * (1 - down[1] * down[2]))


def test_no_constant_condition_is_lost_among_the_ways_to_a_target():
    net = units(2, failure="1")
    net.parameter("N", 3)
    reached = spn.transient(net, [0.1], measures={"soon": "Reached(N > 2 or N > 5 or u0 == 0 or u1 == 0)"})
    assert reached["soon"][0] == pytest.approx(1)


def test_a_series_in_many_rates_is_written_term_by_term():
    """The first double failure comes at the rate Σ λᵢλⱼ/μᵢ, over i ≠ j."""
    pairs = itertools.permutations(range(7), 2)
    rate = sum(FAILURES[i] * FAILURES[j] / REPAIRS[i] for i, j in pairs)
    net = units(7, is_repaired=True, failure="e*l{}")
    textbook = 1 / (sp.Symbol("e", positive=True) ** 2 * rate)
    assert_as_short(net, f"MeanTimeTo({working(range(7))} <= 5)", textbook, series="e")


def test_a_symmetric_result_is_written_symmetrically():
    life = spn.formula(units(2), measures={"life": "MeanTimeTo(u0 + u1 == 0)"})
    a, b = life.symbols["l0"], life.symbols["l1"]
    assert are_equal(life["life"], 1 / a + 1 / b - 1 / (a + b))
    assert life["life"].xreplace({a: b, b: a}) == life["life"]


def test_sums_over_the_roots_of_a_long_polynomial_are_refused():
    with pytest.raises(spn.LimitError, match="budget"):
        spn.transient_formula(model("tandem"))


def test_a_geometric_sum_in_two_variables_is_factored():
    """FLINT's own choice of a point does not end on this one, which M/M/1/40 brings."""
    x, y = flint.fmpq_mpoly_ctx.get(("x", 2), "lex").gens()
    polynomial = 3 * (x**42 - x**41 * y - x * y**41 + y**41 + y - 1)
    number, factors = factors_over_q(polynomial)
    assert (x - 1, 1) in factors and number * math.prod(factor**power for factor, power in factors) == polynomial
