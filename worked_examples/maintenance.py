"""Preventive maintenance: the availability in closed form, and the best inspection interval.

Section 8 of Bobbio, Puliafito, Telek and Trivedi, "Recent Developments in Non-Markovian Stochastic Petri Nets".
"""

from pathlib import Path

import numpy as np

import symspn as spn

net = spn.load(Path(__file__).parent / "models" / "maintenance.toml")

closed_form = spn.formula(net, measures="availability")
print(closed_form, end="\n\n")

best = spn.optimize(net, maximize="availability", over={"d": (1, 5000)})
mean_life = spn.steady_state(net, values={"d": 10**6})["mttf"]
print("                published  computed")
print(f"mean life, h    1981.66    {mean_life:.4f}")
print(f"best d, h       752        {best.optimum['d']:.7f}")
print(f"availability    0.999727   {best['availability']:.10f}")
print("The published availability has one 9 too many: maintenance alone takes 1 hour in every 753.")

spn.sweep(net, over={"d": np.linspace(100, 5000, 200)}, measures="availability").plot("maintenance.png", optimum=best)
