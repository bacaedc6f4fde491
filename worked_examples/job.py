"""The mean response time of a job on a machine that fails and is repaired.

From Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques".
"""

import math

import symspn as spn


def job(work, policy):
    net = spn.Net("job")
    for place, tokens in {"up": 1, "down": 0, "job": 1, "done": 0}.items():
        net.place(place, tokens)
    net.transition("fail", spn.Exp("lam"), input="up", output="down")
    net.transition("repair", spn.Exp("mu"), input="down", output="up")
    net.transition("work", work, input="job", output="done", inhibit="down", policy=policy)
    net.measure("response", "MeanTimeTo(done == 1)")
    return net


for policy in ("prd", "prs", "pri"):
    print(f"{policy}, any amount of work G:\n{spn.formula(job(spn.General('G'), policy))}\n")

# The paper prints no numbers, so these are the classical completion-time formulas for work uniform on (0, 2w).
lam, mu, w = 0.2, 2, 3
exposure = 2 * w * lam
classical = {
    "prd": (1 / lam + 1 / mu) * (exposure / (1 - math.exp(-exposure)) - 1),
    "prs": (1 + lam / mu) * w,
    "pri": (1 / lam + 1 / mu) * ((math.exp(exposure) - 1) / exposure - 1),
}
response = {
    policy: spn.steady_state(job(spn.Uniform(0, 2 * w), policy), values={"lam": lam, "mu": mu})["response"]
    for policy in classical
}
print("policy  classical     computed")
for policy, value in classical.items():
    print(f"{policy}     {value:.10f}  {response[policy]:.10f}")
