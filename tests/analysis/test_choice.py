"""What `auto` does when time runs short, and the simulation that checks an approximation."""

import math

import pytest

import symspn as spn
from symspn.allowance import OutOfTimeError, afford, allowance, seconds_left
from symspn.methods.embedded import Embedded
from symspn.methods.hybrid.method import Hybrid
from symspn.methods.simulation.method import Simulation
from symspn.methods.symbolic import Symbolic
from symspn.numeric.estimate import Estimate
from tests.helpers import net_of

pytestmark = pytest.mark.hurried


def machine():
    transitions = {"fail": ("Exp(1)", "up", "down"), "mend": ("Det(3)", "down", "up")}
    return net_of({"up": 1, "down": 0}, transitions, {"up": "E(up)"})


def slowed(monkeypatch, *methods):
    """Each forecasts an hour."""
    for method in methods:
        monkeypatch.setattr(method, "steady", lambda *given, own=method.steady: afford(3600) or own(*given))


def test_an_allowance_inside_another_is_no_longer():
    with allowance(100), allowance(1e6):
        assert seconds_left() <= 100
        with pytest.raises(OutOfTimeError):
            afford(101)
    assert seconds_left() == math.inf


def test_a_slow_method_makes_way_with_a_warning(monkeypatch):
    slowed(monkeypatch, Symbolic, Embedded)
    with pytest.warns(spn.SymspnWarning, match="'symbolic' and 'embedded' would have taken too long"):
        found = spn.steady_state(machine())
    assert found.method == "hybrid"
    assert abs(found["up"] - 0.25) <= found.error["up"]


@pytest.mark.parametrize("keywords", [{"method": "symbolic"}, {"tolerance": 1e-9}])
def test_a_named_method_or_tolerance_gets_its_time(monkeypatch, keywords):
    slowed(monkeypatch, Symbolic, Embedded)
    assert spn.steady_state(machine(), **keywords).method == "symbolic"


def test_a_late_answer_is_better_than_none(monkeypatch):
    slowed(monkeypatch, Symbolic, Embedded, Hybrid.__base__, Simulation)
    with pytest.warns(spn.SymspnWarning, match="as long as it takes"):
        assert spn.steady_state(machine())["up"] == 0.25


def test_a_simulation_catches_a_wrong_approximation(monkeypatch):
    assert spn.steady_state(machine(), method="hybrid").facts["simulated_check"] == "passed"
    monkeypatch.setattr("symspn.methods.refining.rough_steady_measures", lambda *_: {"up": Estimate(0.3, 1e-9)})
    with pytest.warns(spn.SymspnWarning) as remarks:
        found = spn.steady_state(machine(), method="hybrid")
    assert "simulation contradicts" in str(remarks[0].message)
    assert abs(found["up"] - 0.25) <= found.error["up"] < 0.1


@pytest.mark.parametrize(
    ("method", "kind"), [("symbolic", "bound"), ("embedded", "estimate"), ("simulation", "interval")]
)
def test_a_result_says_the_kind_of_its_errors(method, kind):
    assert spn.steady_state(machine(), method=method).error_kind == kind
