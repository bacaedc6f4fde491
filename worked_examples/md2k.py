"""The M/D/2/K queue by each method for overlapping clocks, against the exact value.

The exact value is from Crommelin's equations, which look at the queue once in each service time. They are for an
endless queue, but at this load fewer than one arrival in 10^10 finds K = 30 customers.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import symspn as spn

lam, servers, size = 1.2, 2, np.arange(80)
step = stats.poisson.pmf(size - np.maximum(size - servers, 0)[:, None], lam)
exact = np.linalg.matrix_power(step, 2000)[0] @ size

net = spn.load(Path(__file__).parent / "models" / "mdck.toml")
keys = {"values": {"lam": lam, "c": servers, "K": 30}, "measures": "length"}
tolerances = {"hybrid": 1e-4, "discrete": 1e-3, "phase": 1e-2, "simulation": 1e-2}
results = {name: spn.steady_state(net, method=name, tolerance=x, **keys) for name, x in tolerances.items()}

print(f"method      length    stated error  true error\nexact       {exact:.6f}")
for name, found in results.items():
    print(f"{name:<11} {found['length']:.6f}  {found.error['length']:<13.0e} {abs(found['length'] - exact):.0e}")
