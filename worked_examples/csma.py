"""The throughput of unslotted non-persistent CSMA, and the channel's capacity.

Kleinrock and Tobagi's formula is S = g exp(-a g)/(g (1 + 2 a) + exp(-a g)), for the offered traffic g and the
propagation delay a, in packet times. The capacities beside ours are the maxima of that formula.
"""

import math
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "csma.toml")
print(spn.formula(net), end="\n\n")
spn.sweep(net, over={"g": np.linspace(0.1, 30, 150), "a": [0.01, 0.1, 1]}).plot("csma.png")


def capacity(a):
    def loss(g):
        return -g * math.exp(-a * g) / (g * (1 + 2 * a) + math.exp(-a * g))

    return -minimize_scalar(loss, bounds=(0.1, 30), options={"xatol": 1e-9}).fun


delays = [0.01, 0.1, 1]
published = [capacity(a) for a in delays]
capacities = [spn.optimize(net, maximize="S", over={"g": (0.1, 30)}, values={"a": a})["S"] for a in delays]
print("a     their formula  computed")
for a, theirs, ours in zip(delays, published, capacities, strict=True):
    print(f"{a:<5} {theirs:<14.8f} {ours:.8f}")
