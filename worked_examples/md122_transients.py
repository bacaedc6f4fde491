"""The M/D/1/2/2 queue over time, under the three memory policies.

From Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques". The limits
beside ours come from the renewal-reward formula.
"""

import math

import numpy as np
from matplotlib.figure import Figure

import symspn as spn

lam, mu, w = 0.5, 1, 1


def queue(policy):
    net = spn.Net("M/D/1/2/2")
    for place, tokens in {"low_think": 1, "low": 0, "high_think": 1, "high": 0}.items():
        net.place(place, tokens)
    net.transition("low_arrive", spn.Exp(lam), input="low_think", output="low")
    net.transition("low_serve", spn.Det(w), input="low", output="low_think", inhibit="high", policy=policy)
    net.transition("high_arrive", spn.Exp(lam), input="high_think", output="high")
    net.transition("high_serve", spn.Exp(mu), input="high", output="high_think")
    net.measure("idle", "P(low == 0 and high == 0)")
    return net


times = np.arange(201) / 20
curves = {policy: spn.transient(queue(policy), times)["idle"] for policy in ("prd", "prs", "pri")}
limits = {policy: spn.transient(queue(policy), 100)["idle"][0] for policy in curves}
restarting = mu / ((mu + 2 * lam) * math.exp(lam * w) - lam)
renewal = {"prd": restarting, "prs": mu / (mu + lam + lam * w * (mu + 2 * lam)), "pri": restarting}

print("P(idle)  t = 1         t = 2         t = 100       renewal-reward")
for policy, curve in curves.items():
    print(f"{policy}      {curve[20]:.10f}  {curve[40]:.10f}  {limits[policy]:.10f}  {renewal[policy]:.10f}")
print("A constant is the same when it is drawn again, so prd and pri agree.")

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.add_subplot(xlabel="t", ylabel="P(idle)")
for (policy, curve), style in zip(curves.items(), ["-", "-", "--"], strict=True):
    axes.plot(times, curve, style, label=policy)
axes.legend()
figure.savefig("md122_transients.png")
