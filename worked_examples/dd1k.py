"""A D/D/1/K station that fails and is repaired: the waiting parts, by service time and chance of failure.

From Zijal, Ciardo and Hommel, "Discrete Deterministic and Stochastic Petri Nets".
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "dd1k.toml")
largest, smallest = (spn.steady_state(net, values={"service": service}) for service in (9, 10))
print("                        published  computed")
print(f"markings                101        {largest.markings}")
print(f"states, service = 10    5,930      {smallest.states:,}")
print(f"states, service = 9     125,153    {largest.states:,}")
print(f"saved by embedding      86.4%      {1 - largest.facts['embedded_states'] / largest.states:.1%}")

surface = spn.sweep(net, over={"service": [2, 4, 5, 8, 10], "p": [1e-5, 1e-4, 1e-3]})
figure = Figure(figsize=(6, 4.5), layout="constrained")
axes = figure.add_subplot(projection="3d", xlabel="service (s)", ylabel="log10 of p", zlabel="waiting parts")
axes.plot_surface(surface.points["service"], np.log10(surface.points["p"]), surface["waiting"], cmap="viridis")
axes.set(yticks=[-5, -4, -3])
axes.view_init(25, -130)
figure.savefig("dd1k.png")
