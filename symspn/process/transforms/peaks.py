"""The narrow peaks of a density, read from the panels of its table. The test is our own."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from symspn.numeric.inversion.transform import Scales
from symspn.numeric.legendre import Table
from symspn.process.delay import Delay, Stretch

_NARROW = 48  # empirical: a panel so many widths from every edge is finer than the first radius resolves
_BAND = 5  # times 1 / width: the transform of a bell falls to 1e-11 at 7/σ, and its finest panel is about σ/2
_BLURRING = 20  # the band of a bell times two standard deviations
_PANELS_OF_A_PEAK = 48  # empirical: a bell has half as many of the finest panels; more are a ripple


def peaks_of(delay: Delay, lags: list[float], horizon: float) -> Scales:
    """The scales of those up to the horizon, in the time that a unit of age takes at each of the `lags`."""
    scales = Scales()
    for stretch in delay.stretches:
        if lags and stretch.has_density and stretch.low * min(lags) < horizon:
            table = stretch.tabulators[0](stretch.extent(horizon / min(lags)))
            ages, width, last = _narrow_part(stretch, table)
            panels = sum(map(len, table.leaves.values())) if ages else 0
            peaks = tuple(age * lag for age in ages for lag in lags)
            scales |= Scales(peaks=peaks, band=_BAND / width / min(lags), span=last * max(lags), panels=panels)
    return scales


def is_blurred(delay: Delay, step: Fraction, horizon: float) -> bool:
    """Whether the density has a stretch, or a peak before the horizon, that is narrower than this step of age."""
    return any(width < step for width in delay.widths) or peaks_of(delay, [1], horizon).band * step > _BLURRING


def _narrow_part(stretch: Stretch, table: Table) -> tuple[list[float], float, float]:
    """The ages of the peaks, the width of their finest panel, and the age at which they end."""
    starts, widths, means = np.array([(x, h, leaf[0, :-1].sum()) for x, h, leaf in table.panels()]).T
    to_end = np.inf if stretch.high is None else float(stretch.high - stretch.low) - starts
    narrow = np.minimum(starts, to_end) >= _NARROW * widths
    if not narrow.any():
        return [], np.inf, 0
    ages = float(stretch.low) + starts + widths / 2
    finest = np.flatnonzero(narrow)[widths[narrow].argmin()]
    around = np.pad(means, 1, constant_values=np.inf)
    peaks = ages[(means > around[:-2] * (1 + 1e-9)) & (means * (1 + 1e-9) >= around[2:])].tolist() or [ages[finest]]
    if (widths[narrow] <= 2 * widths[finest]).sum() > _PANELS_OF_A_PEAK * len(peaks):
        peaks += [ages[finest], ages[finest] + widths[finest]]
    return peaks, float(widths[finest]), float(ages[narrow].max())
