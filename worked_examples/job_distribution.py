"""The distribution of a job's response time on a machine that fails and is repaired.

From Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques". The paper
gives the transform; the numbers beside ours are the compound Poisson series that it stands for.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "job.toml")
print(spn.transform(net, measures="finished"), end="\n\n")

lam, mu, w, times = 0.2, 2, 3, np.array([2.99, 3, 3.01, 4, 6])
failures = np.arange(1, 40)[:, None]
repaired = stats.poisson.pmf(failures, lam * w) * stats.gamma.cdf(times - w, failures, scale=1 / mu)
series = (times >= w) * np.exp(-lam * w) + repaired.sum(axis=0)
computed = spn.transient(net, times)["finished"]

print("t     series          computed")
for t, expected, found in zip(times, series, computed, strict=True):
    print(f"{t:<5} {expected:.12f}  {found:.12f}")
spn.transient(net, np.linspace(0, 7, 141)).plot("job_distribution.png")
