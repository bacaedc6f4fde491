"""Inversion shares the powers of a large subordinated chain among its points."""

import numpy as np
import pytest
from scipy import linalg

import symspn as spn
from symspn.process.transforms.by_jumps import ByJumps
from tests.helpers import agrees, net_of


@pytest.mark.slow
def test_a_queue_with_erlang_service_is_its_chain_of_stages(monkeypatch):
    calls = []
    monkeypatch.setattr(ByJumps, "integrals", lambda *given, own=ByJumps.integrals: calls.append(1) or own(*given))
    transitions = {"come": ("Exp(2)", [], "q", {"guard": "q < 24"}), "serve": ("Gamma(2, 3)", "q", [])}
    found = spn.transient(net_of({"q": 0}, transitions, {"m": "E(q)"}), [4], method="laplace")
    # The states count the stages that are still to be served.
    rates = 2 * np.eye(49, k=2) + 3 * np.eye(49, k=-1)
    law = linalg.expm(4 * (rates - np.diag(rates.sum(axis=1))))[0]
    agrees(found, "m", [law @ np.ceil(np.arange(49) / 2)], slack=1e-13)
    assert calls
