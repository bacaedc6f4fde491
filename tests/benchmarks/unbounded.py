"""The method `matrix-analytic` as the load nears 1, beside `embedded` on the same net with a capacity.

python tests/benchmarks/unbounded.py
"""

import math
import sys
import time
from pathlib import Path

import symspn as spn

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.unbounded_nets import modulated, queue

LOADS = (0.5, 0.9, 0.99, 0.9999)
NETS = {
    "M/M/1": lambda load: queue(lam=load, mu=1),
    "M/D/1": lambda load: queue(service="Det(1)", lam=load),
    "D/M/1": lambda load: queue("Det(1/lam)", lam=load, mu=1),
    "500 phases": lambda load: modulated(500, load),
}


def seconds(net, **keywords):
    start = time.process_time()
    spn.steady_state(net, **keywords)
    return time.process_time() - start


if __name__ == "__main__":
    seconds(NETS["M/D/1"](0.5))  # loads the method
    for name, make in NETS.items():
        times = [seconds(make(load)) for load in LOADS]
        ratios = ", ".join(f"{x / times[0]:.1f} at {load}" for x, load in zip(times[1:], LOADS[1:], strict=True))
        print(f"{name}: {times[0]:.2f} s at a load of {LOADS[0]}; times that, {ratios}")
    capacity = math.ceil(math.log(1e-13) / math.log(0.999))
    capped = seconds(queue(lam=0.999, mu=1, cap=capacity), method="embedded")
    print(f"M/M/1/{capacity} by `embedded` takes {capped / seconds(NETS['M/M/1'](0.999)):.0f} times as long as M/M/1")
