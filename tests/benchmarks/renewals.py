"""Lives and repairs inside a constant period: the renewal equation, beside the inversion of the nested transform.

python tests/benchmarks/renewals.py
"""

import time

from harness import measured

import symspn as spn
from symspn.process.embedded import rows

CASES = [("Weibull(2, 1)", "Exp(5)"), ("Weibull(2, 1)", "Det(0.15)"), ("Weibull(2, 1)", "Uniform(0.1, 0.3)")]


def with_renewal(life, repair):
    net = spn.Net()
    net.place("up", 1)
    net.transition("fail", life, input="up", resample_on="replace")
    net.transition("mend", repair, output="up", inhibit="up", resample_on="replace")
    net.transition("replace", "Det(2)", update={"up": 1})
    start = time.process_time()
    found = spn.steady_state(net, measures="P(up == 1)", method="embedded")
    return time.process_time() - start, found["P(up == 1)"]


def with_inversion(life, repair):
    rows.periodic_means = lambda *_: None
    return with_renewal(life, repair)


if __name__ == "__main__":
    for case in CASES:
        ours, theirs = (measured(tool, ("Erlang(2, 1)", "Exp(1)"), case)[0] for tool in (with_renewal, with_inversion))
        print(f"{theirs / ours:.0f} times as fast")
