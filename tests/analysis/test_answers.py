"""`auto` keeps the best value of each measure and time, whichever method found it."""

import numpy as np
import pytest

import symspn as spn
from symspn.methods.base import Solution
from symspn.methods.laplace.method import Laplace
from symspn.methods.supplementary.method import Supplementary
from symspn.numeric.estimate import Estimate
from tests.helpers import net_of


def answering(monkeypatch, method, values, errors, kind):
    solution = Solution({"m": Estimate(np.array(values), np.array(errors))}, error_kind=kind)
    monkeypatch.setattr(method, "transient", lambda *_: solution)


def curve():
    return spn.transient(net_of({"a": 1}, {"t": ("Exp(1)", "a", [])}, {"m": "E(a)"}), [1, 2, 3])


def test_one_bad_time_does_not_cost_the_others(monkeypatch):
    answering(monkeypatch, Laplace, [0.3, 0.2, 0.5], [1e-12, 1e-12, np.inf], "estimate")
    answering(monkeypatch, Supplementary, [0.3, 0.2001, 0.1], [1e-12, 1e-3, 1e-12], "bound")
    found = curve()
    assert found["m"].tolist() == [0.3, 0.2, 0.1]
    assert found.error["m"].tolist() == [1e-12] * 3
    assert found.error_kind == "estimate"
    assert "the method `laplace` gave 'm' at t = 2" in found.reason


def test_a_sharp_value_that_a_rough_one_contradicts_is_not_believed(monkeypatch):
    answering(monkeypatch, Laplace, [0.3, 0.2, 0.5], [1e-12, 1e-12, np.inf], "estimate")
    answering(monkeypatch, Supplementary, [0.3, 0.2001, 0.1], [1e-12, 1e-6, 1e-12], "estimate")
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        found = curve()
    assert found.error["m"][1] >= 1e-4
