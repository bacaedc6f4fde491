"""The transient curves of some outputs of a net."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy as sp

from symspn.allowance import allowance, seconds_left
from symspn.model.columns import Column
from symspn.numeric.curves import Curves
from symspn.numeric.inversion.inverter import Inversion
from symspn.numeric.inversion.series import NEGLIGIBLE, NotSplitError
from symspn.process.delay import listed_laws
from symspn.process.outputs import Outputs
from symspn.process.transforms.assembly import kernel_of
from symspn.process.transforms.kernel import Setting
from symspn.process.transforms.system import System
from symspn.statespace.periods import Periods


def setting_for(periods: Periods, outputs: Outputs, last: Fraction) -> Setting:
    """In real time, with a horizon that leaves room for the radius of the inversion after the last time."""
    horizon = 3 * last / 2 or Fraction(1)
    real_time = Column([sp.S.One, sp.S.Zero], periods.graph.vanishing.astype(np.intp))
    return Setting(outputs, real_time, listed_laws(periods.graph, float(horizon)), horizon)


def share_of_time(inversions: int) -> float:
    """The seconds for the first of so many. They differ in cost, so it may take twice the mean."""
    return seconds_left() * 2 / (inversions + 1)


def curves(periods: Periods, outputs: Outputs, times: Sequence[Fraction], tolerance: float) -> Curves:
    """At rising times, from the dense kernels."""
    setting = setting_for(periods, outputs, times[-1])
    impulsive = outputs.impulsive(periods.graph)
    system = System(kernel_of(periods, setting), periods.starts)
    inversion = Inversion(system, setting.horizon, bool(impulsive.any()))
    with allowance(0.9 * seconds_left()):  # the rest is for listing the jumps
        values, errors = inversion.values(times, tolerance)
    if system.scales.edges:  # a kink too rare to be split off may still earn much
        errors += NEGLIGIBLE * outputs.largest() * np.array(times, dtype=float)[:, None] ** outputs.integrations
    if impulsive.any() or not inversion.is_blind:
        try:
            signs = inversion.poles(times)
            values[signs != 0] = np.inf * signs[signs != 0]
            errors[signs != 0] = 0
            jumps = [float(tau) for tau in inversion.jumps() if 0 < tau <= times[-1]]
            return Curves(values, errors, inversion.impulses(), jumps)
        except NotSplitError:  # too many to list
            errors[:, impulsive] = np.inf
    return Curves(values, errors)
