"""Values that are easily lost where clocks overlap or nest: beyond a cut, just after a kink, and below all floats."""

import math

import pytest

import symspn as spn
from tests.helpers import command_json, net_of


def loss_system(rate, service, servers):
    transitions = {
        "arrive": (f"Exp({rate})", (), "q", {"guard": f"q < {servers}"}),
        "serve": (service, "q", (), {"servers": servers}),
    }
    return net_of({"q": 0}, transitions, {"loss": f"P(q == {servers})"})


def impatient_queue(rate):
    """D/D/1, in which a job stays for min(1, Exp(rate)) of every 2."""
    transitions = {"arrive": ("Det(2)", (), "q"), "serve": ("Det(1)", "q", ()), "leave": (f"Exp({rate})", "q", ())}
    return net_of({"q": 0}, transitions)


@pytest.mark.parametrize("service", ["Det(1)", "Uniform(0, 2)"])
def test_a_cut_just_after_a_rare_step(service):
    """Erlang's formula. Most of the time with two jobs that the cut loses follows its very last step."""
    found = spn.steady_state(loss_system(0.1, service, 2), method="classes")
    assert "cut" in found.reason
    assert abs(found["loss"] - 0.005 / 1.105) <= found.error["loss"] < 1e-10


def test_a_loss_that_underflows_has_an_error():
    """Erlang's formula gives about 1/(e·300!), which is 1e-615."""
    found = spn.steady_state(loss_system(1, "Det(1)", 300), method="embedded")
    assert found["loss"] == 0 < found.error["loss"] < 1e-300


@pytest.mark.slow
def test_a_fast_transition_after_a_kink():
    found = spn.steady_state(impatient_queue(1e6), measures=["E(q)", "X(leave)"], method="embedded")
    assert list(found.values()) == pytest.approx([5e-7, 0.5], rel=1e-9)


@pytest.mark.slow
def test_a_fast_transition_after_a_kink_in_time():
    found = spn.transient(impatient_queue(1e4), [2.0001, 5], measures={"m": "Total(E(q))"}, method="laplace")
    assert found["m"] == pytest.approx([-math.expm1(-1) / 1e4, 2e-4], abs=1e-10)


def test_info_says_that_the_timing_bounds_a_net(tmp_path):
    assert "only by its timing" in str(spn.info(impatient_queue(1)))
    assert not spn.info(loss_system(1, "Det(1)", 1)).bounded_by_timing
    spn.save(impatient_queue(1), tmp_path / "queue.toml")
    assert command_json("info", (tmp_path / "queue.toml").read_text())["bounded_by_timing"] is True


def test_nested_peaks_are_not_missed():
    """Two lives of about 0.37 end in each period. A table that sees neither peak counts none."""
    transitions = {
        "fail": ("LogNormal(-1, 0.001)", "up", "up", {"resample_on": "replace"}),
        "replace": ("Uniform(0.9, 1)", (), ()),
    }
    net = net_of({"up": 1}, transitions, {"lives": "X(fail)/X(replace)"})
    with pytest.raises(spn.LimitError, match="too narrow"):
        spn.steady_state(net, method="embedded")
