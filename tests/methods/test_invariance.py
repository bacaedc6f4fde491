"""What must hold for every net and every method: products, changes of unit and of names, and sweeps.

The parts are seeded machines whose measures are known exactly, so each result is held against the truth, within its
own stated error.
"""

import math
import random
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest

import symspn as spn
from tests.helpers import net_of

pytestmark = pytest.mark.filterwarnings("ignore::symspn.errors.SymspnWarning")

STEADY = ["auto", "symbolic", "embedded", "phase", "discrete", "hybrid", "simulation"]
TRANSIENT = ["laplace", "supplementary", "phase", "discrete", "hybrid", "simulation"]
ROUGH = ("phase", "discrete", "hybrid", "simulation")
UNITS = [Fraction(1, 10**6), Fraction(10**6)]
ROUNDING = 4e-15  # of the truths, which are floats


@dataclass(frozen=True)
class Machine:
    """It starts down. A repair of the mean length `mean` follows each failure."""

    rate: Fraction
    law: str
    mean: Fraction

    @classmethod
    def drawn(cls, rng, law):
        return cls(Fraction(rng.randint(2, 8), 4), law, Fraction(rng.randint(2, 4), 2))

    def transitions(self, name, unit=1):
        mean = self.mean * unit
        repair = {"Exp": f"Exp(1/({mean}))", "Det": f"Det({mean})", "Uniform": f"Uniform({mean / 2}, {3 * mean / 2})"}
        return {
            f"fail_{name}": (f"Exp({self.rate / unit})", f"up_{name}", f"down_{name}"),
            f"mend_{name}": (repair[self.law], f"down_{name}", f"up_{name}"),
        }

    @property
    def availability(self):
        return float(1 / (1 + self.rate * self.mean))

    def up_at(self, t):
        rate, mean = float(self.rate), float(self.mean)
        if self.law == "Exp":
            return self.availability * -math.expm1(-(rate + 1 / mean) * t)
        # After k + 1 constant repairs it has been up for the rest of the time, and has failed k times in it.
        assert self.law == "Det"
        spans = (rate * float(t - (k + 1) * self.mean) for k in range(int(t / self.mean)))
        return sum(math.exp(-span) * span**k / math.factorial(k) for k, span in enumerate(spans))


def side_by_side(machines, unit=1, rng=None):
    """With a generator, under other names and in another order."""
    names = rng.sample(["z", "E", "lambda", "a1", "m"], len(machines)) if rng else ["x", "y"][: len(machines)]
    places = [(f"{state}_{name}", int(state == "down")) for name in names for state in ("up", "down")]
    transitions = [pair for name, x in zip(names, machines, strict=True) for pair in x.transitions(name, unit).items()]
    if rng:
        rng.shuffle(places)
        rng.shuffle(transitions)
    measures = {"up": f"P({' and '.join(f'up_{name} == 1' for name in names)})", "failures": f"X(fail_{names[0]})"}
    return net_of(dict(places), dict(transitions), measures)


def settings(method):
    """Tolerances that keep the approximate methods quick."""
    tolerance = 5e-2 if method == "simulation" else 1e-2 if method in ROUGH else None
    return {"method": method, "tolerance": tolerance}


def assert_covers(result, name, truth, unit=1):
    """The error covers, and is of use. Twice a 95% half-width is missed once in 10,000 times."""
    value, error = (np.asarray(part[name]) * float(unit) for part in (result, result.error))
    room = error * (2 if result.error_kind == "interval" else 1) + ROUNDING
    assert (np.abs(value - truth) <= room).all(), (value - truth, error)
    assert (error <= (0.2 if result.approximate else 1e-8)).all(), error


def check_steady(method, machines, unit=1, rng=None):
    found = spn.steady_state(side_by_side(machines, unit, rng), **settings(method))
    assert_covers(found, "up", math.prod(machine.availability for machine in machines))
    assert_covers(found, "failures", float(machines[0].rate) * machines[0].availability, unit)


def check_transient(method, machines, unit=1, rng=None):
    # On the first jump and between later kinks. Stages cannot follow a jump.
    times = [machines[0].mean * Fraction(k, 2) for k in ((3, 5) if method == "phase" else (2, 3, 5))]
    found = spn.transient(side_by_side(machines, unit, rng), [t * unit for t in times], **settings(method))
    assert_covers(found, "up", [math.prod(machine.up_at(t) for machine in machines) for t in times])
    assert_covers(found, "failures", [float(machines[0].rate) * machines[0].up_at(t) for t in times], unit)


def drawn(seed, *laws):
    rng = random.Random(seed)
    return [Machine.drawn(rng, law) for law in laws]


@pytest.mark.parametrize("method", STEADY)
@pytest.mark.parametrize("seed", range(2))
def test_independent_nets_multiply_in_the_long_run(seed, method):
    check_steady(method, drawn(seed, "Det" if seed or method == "discrete" else "Uniform", "Exp"))


@pytest.mark.parametrize("method", ["auto", "hybrid", "simulation"])
def test_overlapping_clocks_multiply_in_the_long_run(method):
    check_steady(method, drawn(2, "Det", "Uniform"))


@pytest.mark.parametrize("method", TRANSIENT)
def test_independent_nets_multiply_over_time(method):
    check_transient(method, drawn(3, "Det", "Exp"))


@pytest.mark.parametrize("method", ["hybrid", "simulation"])
def test_overlapping_clocks_multiply_over_time(method):
    check_transient(method, drawn(4, "Det", "Det"))


@pytest.mark.parametrize("method", STEADY)
@pytest.mark.parametrize("unit", UNITS, ids=str)
def test_the_unit_of_time_does_not_matter_in_the_long_run(unit, method):
    check_steady(method, drawn(5, "Det" if method == "discrete" else "Uniform", "Exp"), unit)


@pytest.mark.parametrize("method", TRANSIENT)
@pytest.mark.parametrize("unit", UNITS, ids=str)
def test_the_unit_of_time_does_not_matter_over_time(unit, method):
    check_transient(method, drawn(6, "Det"), unit)


@pytest.mark.parametrize("method", STEADY)
def test_names_and_order_do_not_matter_in_the_long_run(method):
    check_steady(method, drawn(7, "Det", "Exp"), rng=random.Random(7))


@pytest.mark.parametrize("method", TRANSIENT)
def test_names_and_order_do_not_matter_over_time(method):
    check_transient(method, drawn(8, "Det", "Exp"), rng=random.Random(8))


@pytest.mark.parametrize("unit", [1, *UNITS], ids=str)
def test_a_fluid_beside_a_machine_in_any_unit(unit):
    """The level rises at 1 while the source is on, for a mean time 1/2, and falls at 1 for a mean time 1."""
    [machine] = drawn(9, "Exp")
    source = {"start": (f"Exp({1 / Fraction(unit)})", "off", "on"), "stop": (f"Exp({2 / Fraction(unit)})", "on", "off")}
    net = net_of({"off": 1, "on": 0, "up_x": 0, "down_x": 1}, source | machine.transitions("x", unit))
    net.fluid("level", flow=f"(2*on - 1)/({unit})")
    found = spn.steady_state(net, measures={"high": "P(level > 2 and up_x == 1)"}, method="fluid")
    assert_covers(found, "high", 2 / 3 * math.exp(-2) * machine.availability)


def timeout(seed, rest="1 - d"):
    """A job of the length d beside a timeout at 1, which has the priority. The rest of that second is idle."""
    rate = random.Random(seed).randint(1, 4)
    transitions = {
        "job": ("Det(d)", "busy", "idle"),
        "out": ("Det(1)", "busy", "lost", {"priority": 1}),
        "rest": (f"Det({rest})", "idle", "busy"),
        "back": (f"Exp({rate})", "lost", "busy"),
    }
    return net_of({"busy": 1, "idle": 0, "lost": 0}, transitions, {"m": "P(busy == 1)"}, {"d": 0.5}), rate


def for_ties(methods):
    """Stages would break a tie."""
    return [name for name in methods if name != "phase"]


@pytest.mark.parametrize("method", for_ties(STEADY))
def test_a_sweep_equals_single_calls_in_the_long_run(method):
    net, rate = timeout(10)
    points = [0.5, 1, 0]
    swept = spn.sweep(net, over={"d": points}, **settings(method))
    assert_covers(swept, "m", [0.5, rate / (rate + 1), 0])
    for k, d in enumerate(points):
        single = spn.steady_state(net, values={"d": d}, **settings(method))
        assert abs(swept["m"][k] - single["m"]) <= swept.error["m"][k] + single.error["m"]


@pytest.mark.parametrize("method", for_ties(TRANSIENT))
@pytest.mark.slow
def test_a_sweep_equals_single_calls_over_time(method):
    net, rate = timeout(11, "1/2" if method == "supplementary" else "1 - d")  # it takes no delay of 0
    points, times = [0.5, 1], [0.5, 1, 1.5]
    swept = spn.sweep(net, over={"d": points}, times=times, **settings(method))
    assert not swept.failures
    assert_covers(swept, "m", [[0, 1, 0], [1, 0, -math.expm1(-rate / 2)]])
    for k, d in enumerate(points):
        single = spn.transient(net, times, values={"d": d}, **settings(method))
        assert (np.abs(swept["m"][k] - single["m"]) <= swept.error["m"][k] + single.error["m"]).all()
