"""Transients on a grid and of stiff chains, where two resolutions could miss the same thing."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse, special, stats

import symspn as spn
from symspn.allowance import OutOfTimeError, allowance
from symspn.numeric import ctmc
from tests.helpers import agrees, net_of


def once(delay):
    return net_of({"a": 1, "b": 0}, {"t": (delay, "a", "b")})


def solved(net, times, measure):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missed the tolerance")
        return spn.transient(net, times, measures={"m": measure}, method="supplementary")


@pytest.mark.parametrize(
    ("delay", "expected"), [("Mixture((0.5, Det(1)), (0.5, Det(2.05)))", 0.5), ("Uniform(1, 2.05)", 1.02 / 1.05)]
)
def test_an_edge_just_after_the_last_time_does_not_act_before_it(delay, expected):
    agrees(solved(once(delay), [2.02], "P(b == 1)"), "m", [expected])


def test_a_peak_narrower_than_the_first_grid_is_resolved():
    times = np.array([0.7, 1.03, 1.2])
    agrees(solved(once("LogNormal(0.03, 0.01)"), times, "P(b == 1)"), "m", stats.norm.cdf(100 * np.log(times) - 3))


def test_a_peak_too_narrow_for_any_grid_is_refused():
    with pytest.raises(spn.UnsolvableError, match="peak too narrow"):
        solved(once("LogNormal(0.03, 1e-7)"), [2], "P(b == 1)")


@pytest.mark.parametrize("mass", ["1e-11", "1e-15"])
def test_a_peak_of_little_mass_and_great_worth_is_not_lost(mass):
    found = solved(once(f"Mixture(({mass}, LogNormal(-1.2, 1e-5)), (1 - {mass}, Det(5)))"), [0.31, 2], f"E(b/{mass})")
    assert (abs(found["m"] - 1) <= found.error["m"]).all()
    assert found["m"][1] == pytest.approx(1, rel=1e-9)


def test_a_singular_density_keeps_its_mass():
    times = np.array([0.6, 1.37])
    renewals = special.gammainc(1.5 * np.arange(1, 40)[:, None], times).sum(axis=0)
    agrees(solved(net_of({"a": 1}, {"t": ("Gamma(1.5, 1)", "a", "a")}), times, "Total(X(t))"), "m", renewals)


def test_a_fast_branch_inside_the_first_cell_counts_as_an_error_there():
    times = np.array([1e-5, 2])
    found = solved(once("Mixture((0.001, Erlang(3, 1e6)), (0.999, Erlang(2, 1)))"), times, "P(b == 1)")
    expected = 0.001 * special.gammainc(3, 1e6 * times) + 0.999 * special.gammainc(2, times)
    assert (abs(found["m"] - expected) <= found.error["m"]).all()
    assert found.error["m"][1] < 1e-10


def test_an_event_rarer_than_the_series_of_a_cell_is_within_the_error():
    net = net_of({"a": 0, "c": 1}, {"f": ("Exp(1e-9)", (), "a", {"guard": "a < 3"}), "t": ("Det(1)", "c", "c")})
    found = solved(net, [0.5], "P(a == 3)")
    assert abs(found["m"][0] - special.gammainc(3, 5e-10)) <= found.error["m"][0] < 1e-15


def test_uniformization_bounds_the_integral_of_a_rare_event():
    net = net_of({"a": 0}, {"f": ("Exp(1e-6)", (), "a", {"guard": "a < 40"})})
    found = solved(net, [1e6], "Total(E(1e42*(a == 40)))")
    expected = 1e48 * special.gammainc(np.arange(41, 70), 1).sum()
    assert found.error_kind == "bound"
    assert abs(found["m"][0] - expected) <= found.error["m"][0] < 1e-11 * expected


def test_a_stiff_net_with_an_erlang_delay_is_squared():
    """Beside a fast switch, which does not touch it. The guard always holds, but keeps the net whole."""
    switch = {"on": ("Exp(1e4)", (), "s", {"inhibit": "s"}), "off": ("Exp(5e3)", "s", (), {"guard": "a < 2"})}
    net = net_of({"a": 1, "s": 0}, {"t": ("Erlang(2, 1e-8)", "a", ()), **switch})
    found = spn.transient(net, [1e8, 3e9], measures={"m": "P(a == 1 and s == 1)"})
    assert found.method == "phase"
    assert found["m"] == pytest.approx(2 / 3 * special.gammaincc(2, [1, 30]), rel=1e-12, abs=0)


def switches(rates):
    """Independent switches, off at first. The outputs are: all on, and twice the first one on."""
    moves = sparse.csr_array((1, 1))
    for on, off in rates:
        moves = sparse.kronsum(sparse.csr_array([[0, on], [off, 0]]), moves, format="csr")
    size = moves.shape[0]
    earned = np.column_stack([np.arange(size) == size - 1, *[np.arange(size) >= size // 2] * 2])
    return ctmc.RewardChain.of(moves, sparse.csr_array(1.0 * earned), np.eye(1, size)[0], np.zeros(3))


@pytest.mark.parametrize(("more", "how"), [(0, "squaring"), (4, "Krylov")])
def test_a_stiff_chain_keeps_the_digits_of_a_rare_state_and_of_integrals(more, how):
    rates = [(1.0, 2.0), (1e-12, 3e-9), (1e5, 500.0), (1e-6, 1.0), *[(30.0, 1.0)] * more]
    t = np.array([10, 1e4, 1e9])
    found, said = ctmc.curves(switches(rates), np.array([0, 1, 2]), [Fraction(x) for x in t], 1e-10)
    all_on = np.prod([on / (on + off) * -np.expm1(-(on + off) * t) for on, off in rates], axis=0)
    risen = -np.expm1(-3 * t)
    expected = np.column_stack([all_on, t / 3 - risen / 9, t**2 / 6 - t / 9 + risen / 27])
    assert said.startswith(how)
    assert (abs(found.values - expected) <= found.errors).all()
    assert more or (found.errors < 1e-12 * expected).all()


def test_a_distribution_of_rewards_that_nearly_coincide():
    net = net_of({"on": 0}, {"start": ("Exp(1)", (), "on", {"inhibit": "on"}), "stop": ("Exp(1)", "on", ())})
    found = solved(net, [3], "TotalCdf(1e9/7 + on, 3e9/7 + 1.5)")
    assert abs(found["m"][0] - (1 + special.i0e(3)) / 2) <= found.error["m"][0] < 1e-5


def test_a_grid_gives_way_when_there_is_no_time():
    with allowance(0), pytest.raises(OutOfTimeError):
        solved(once("Uniform(1, 2)"), [3], "P(b == 1)")


def test_a_singular_density_has_not_fired_at_its_edge():
    agrees(solved(once("Shifted(1, Gamma(0.5, 1))"), [0, 1], "P(b == 1)"), "m", [0, 0])


@pytest.mark.parametrize("delay", ["Det(1e10)", "Exp(1e-11)"])
def test_a_total_beyond_floats_is_refused(delay):
    with pytest.raises(spn.UnsolvableError, match="too large for floating point"):
        solved(once(delay), [1e10], "Total(E(1e300*a))")
