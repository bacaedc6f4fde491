"""The M/G/1/2/2 queue with a preemptive class, under the three memory policies.

From Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques".
"""

import symspn as spn


def queue(service, policy):
    net = spn.Net("M/G/1/2/2")
    for place, tokens in {"low_think": 1, "low": 0, "high_think": 1, "high": 0}.items():
        net.place(place, tokens)
    net.transition("low_arrive", spn.Exp("lam"), input="low_think", output="low")
    net.transition("low_serve", service, input="low", output="low_think", inhibit="high", policy=policy)
    net.transition("high_arrive", spn.Exp("lam"), input="high_think", output="high")
    net.transition("high_serve", spn.Exp("mu"), input="high", output="high_think")
    net.measure("thinking", "P(low == 0)")
    net.measure("waiting", "P(low == 1)")
    return net


for policy in ("prd", "prs", "pri"):
    print(f"{policy}, any service time G:\n{spn.formula(queue(spn.General('G'), policy), measures='thinking')}\n")

# The paper's table for exponential service and mu = 1: v1 + v3 (thinking) and v2 + v4 (waiting).
PUBLISHED = {
    (0.01, "prs"): (0.980, 0.020),
    (0.01, "pri"): (0.980, 0.020),
    (0.1, "prs"): (0.894, 0.105),
    (0.1, "pri"): (0.885, 0.115),
    (0.5, "prs"): (0.533, 0.466),
    (0.5, "pri"): (0.381, 0.619),
    (0.99, "prs"): (0.302, 0.698),
    (0.99, "pri"): (0.005, 0.995),
}
table = {
    (lam, policy): spn.steady_state(queue(spn.Exp("mu"), policy), values={"lam": lam, "mu": 1})
    for lam, policy in PUBLISHED
}
print("lam   policy  published     computed")
for (lam, policy), (thinking, waiting) in PUBLISHED.items():
    found = table[lam, policy]
    print(f"{lam:<5} {policy}     {thinking:.3f} {waiting:.3f}   {found['thinking']:.6f} {found['waiting']:.6f}")
print("The rows for lam = 0.01, and that of prs at 0.99, are misprints; 0.105 and 0.466 are cut, not rounded.")
