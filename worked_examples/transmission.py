"""A transmission line with a timeout, and the timeout that costs the least.

From Ciardo, German and Lindemann, "A Characterization of the Stochastic Process Underlying a Stochastic Petri Net".
The rates and the costs are made up, so the values beside ours come from the renewal-reward formula.
"""

import math
from pathlib import Path

from scipy.optimize import minimize_scalar

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "transmission.toml")
print(spn.formula(net, measures="delivered"), end="\n\n")

# The line is taken at a constant rate, so waiting longer always delivers more. The price is the promised delay.
net.measure("cost", "20*timed_out + timeout*delivered")
best = spn.optimize(net, minimize="cost", over={"timeout": (1.5, 10)}, measures="cost")
best.plot("transmission.png")


def cost(timeout, think=10, lam=1, send=1):
    success = 1 - math.exp(-lam * (timeout - send))
    return (20 * (1 - success) + timeout * success) / (think + send + success / lam)


renewal = minimize_scalar(cost, bounds=(1.5, 10), options={"xatol": 1e-9})
print("               renewal-reward  computed")
print(f"best timeout   {renewal.x:<15.6f} {best.optimum['timeout']:.6f}")
print(f"cost           {renewal.fun:<15.10f} {best['cost']:.10f}")
