"""A project network: the distribution of its completion time in closed form, and its mean.

Five tasks: c waits for a, d for a and b, and e for c and d. The delays are made up, so the values beside ours come from
conditioning on a. The critical path by the mean delays takes 4.5, and is too short, as it always is.
"""

from pathlib import Path

import numpy as np
from scipy import integrate, stats

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "project.toml")
print(spn.transient_formula(net), end="\n\n")
print(spn.formula(net), end="\n\n")

mean = spn.steady_state(net)["mean"]
curve = spn.transient(net, np.arange(101) / 10)
curve.plot("project.png")


def finished(t):
    """a and b must end by t - 1.5, and c by t - 0.5."""
    c_in_time = stats.uniform(0, 4).cdf
    after_a = integrate.quad(lambda a: c_in_time(t - 0.5 - a) / 2, 1, min(3, t - 1.5), points=[t - 4.5])[0]
    return stats.erlang(2).cdf(t - 1.5) * after_a


by_hand = [finished(t) for t in (3, 4.5, 6, 8)]
print("t    by conditioning  computed")
for t, value in zip((3, 4.5, 6, 8), by_hand, strict=True):
    print(f"{t:<4} {value:<16.10f} {curve['finished'][round(10 * t)]:.10f}")
print(f"The mean is {mean:.10f}.")
