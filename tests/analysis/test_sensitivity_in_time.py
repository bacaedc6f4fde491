"""The points beside one that `auto` solved by a grid keep its limit on time."""

import pytest

import symspn as spn
from symspn.allowance import afford
from symspn.methods.hybrid.method import Hybrid
from tests.helpers import net_of


@pytest.mark.slow
@pytest.mark.hurried
@pytest.mark.filterwarnings("ignore::symspn.SymspnWarning")
def test_a_grid_that_is_too_slow_nearby_makes_way(monkeypatch):
    """The guard always holds, but keeps the net whole. The cycles are independent, so the measure is 1/(2*(1 + d))."""
    steady = Hybrid.steady
    finished = []

    def slow_after_the_first(self, problem, tolerance):
        afford(1000 * len(finished))
        finished.append(steady(self, problem, tolerance))
        return finished[-1]

    monkeypatch.setattr(Hybrid, "steady", slow_after_the_first)
    monkeypatch.setattr("symspn.analysis.reductions.choice._REWRITINGS", ())  # the net is insensitive
    transitions = {
        "a": ("Uniform(0, 2)", "p", "p0"),
        "b": ("Exp(1/d)", "p0", "p"),
        "c": ("Uniform(0, 2)", "q", "q0"),
        "e": ("Exp(1)", "q0", "q", {"guard": "p + p0 == 1"}),
    }
    net = net_of({"p": 1, "p0": 0, "q": 1, "q0": 0}, transitions, {"m": "P(p + q == 2)"}, {"d": 1})
    result = spn.sensitivity(net)
    assert len(finished) == 1
    assert abs(result["m"]["d"] + 1 / 8) <= result.error["m"]["d"] < 0.05
