"""Values in new symbols and in the moments of a `General` law, in every analysis."""

import pytest
import sympy as sp

import symspn as spn
from tests.helpers import at, from_text

# Erlang's loss system with one server, which is busy for rho/(1 + rho) whatever its law; and one with a waiting place.
QUEUE = """
parameters = { lam = 0.5, mu = 2, K = 1 }
places = { q = 0 }
measures = { busy = "P(q > 0)" }
[transitions]
arrive = { output = "q", guard = "q < K", delay = "Exp(lam)" }
serve = { input = "q", delay = "General(G)" }
"""
LOAD = {"lam": "rho/G_mean"}


def test_a_value_uses_a_moment_that_no_measure_does():
    assert at(spn.formula(from_text(QUEUE), values=LOAD)["busy"], rho=3) == pytest.approx(0.75)


def test_numeric_analyses_take_a_new_symbol_that_has_a_value_or_a_range():
    net = from_text(QUEUE)
    values = LOAD | {"G": "Uniform(1, 4)"}
    assert spn.steady_state(net, values=values | {"rho": 3})["busy"] == pytest.approx(0.75)
    assert spn.sweep(net, values=values, over={"rho": [1, 3]})["busy"].tolist() == pytest.approx([0.5, 0.75])
    assert spn.sensitivity(net, values=values | {"rho": 3})["busy"]["rho"] == pytest.approx(1 / 16)


def test_a_new_symbol_without_a_value_is_taken_to_be_misspelt():
    with pytest.raises(spn.ModelError, match="unknown name 'mew'"):
        spn.steady_state(from_text(QUEUE), values={"lam": "mew/2", "G": "Det(1)"})


def test_a_moment_moves_only_if_the_formula_has_no_more_of_its_law():
    net = from_text(QUEUE)
    series = spn.formula(net, values={"G_mean": "rho/lam"}, series="rho", terms=2)["busy"]
    assert at(series, rho=sp.Rational(1, 10)) == pytest.approx(0.09)
    values = {"G_mean": "1/lam", "K": 2}
    with pytest.raises(spn.UnsolvableError, match="more of General"):
        spn.formula(net, values=values, series="lam")
    with pytest.raises(spn.UnsolvableError, match="more of General"):
        spn.optimality(net, "busy + lam", over="lam", values=values)
