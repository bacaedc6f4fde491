"""The methods for overlapping clocks, and fluid nets.

    python tests/benchmarks/any_net.py

SimPy needs the `benchmark` extra.
"""

import importlib.util
import random
import time
import tracemalloc

import numpy as np
import scipy.linalg
from harness import measured, model_path

import symspn as spn


def with_symspn(name, values, options):
    start = time.perf_counter()
    result = spn.steady_state(spn.load(model_path(name)), values=values, **options)
    last = list(result)[-1]
    return time.perf_counter() - start, f"{result[last]:.8f} ± {result.error[last]:.0e} ({result.reason})"


def with_stages(servers, method):
    """M/E10/c/8. Under `auto` the servers are counted by phase."""
    net = spn.Net()
    net.place("queue")
    net.transition("arrive", "Exp(4)", output="queue", guard="queue < 8")
    net.transition("serve", "Erlang(10, 10)", input="queue", servers=servers)
    start = time.process_time()
    result = spn.steady_state(net, measures="E(queue)", method=method)
    return time.process_time() - start, f"{result['E(queue)']:.8f} on {result.states:,} states"


def with_memory(step):
    net, keys = spn.load(model_path("mdck")), {"values": {"c": 3, "K": 12, "lam": 1.5}, "measures": "length"}
    tracemalloc.start()
    result = spn.transient(net, [0.25], method="hybrid", step=step, tolerance=0.5, **keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 0, f"{result.states:,} states; the peak is {peak / (8 * result.states):.1f} probability vectors"


def with_simulation(tolerance):
    """The seconds for a million events of M/D/1/10."""
    start = time.perf_counter()
    keys = {"values": {"K": 10}, "measures": "length", "method": "simulation", "tolerance": tolerance}
    result = spn.steady_state(spn.load(model_path("mdck")), **keys)
    return (time.perf_counter() - start) / result.facts["events"] * 1e6, f"{result['length']:.3f}"


def with_simpy(horizon):
    import simpy

    world, rng, state = simpy.Environment(), random.Random(0), {"length": 0, "area": 0, "since": 0, "events": 0}
    server = simpy.Resource(world)

    def change(by):
        state["area"] += state["length"] * (world.now - state["since"])
        state.update(length=state["length"] + by, since=world.now, events=state["events"] + 1)

    def customer():
        change(1)
        with server.request() as turn:
            yield turn
            yield world.timeout(1)
        change(-1)

    def arrivals():
        while True:
            yield world.timeout(rng.expovariate(0.9))
            if state["length"] < 10:
                world.process(customer())

    start = time.perf_counter()
    world.process(arrivals())
    world.run(horizon)
    return (time.perf_counter() - start) / state["events"] * 1e6, f"{state['area'] / horizon:.3f}"


def with_fluid(count):
    start = time.perf_counter()
    net = spn.Net()
    net.place("on")
    net.place("off", count)
    net.transition("start", "Exp(0.5*off)", input="off", output="on")
    net.transition("stop", "Exp(on)", input="on", output="off")
    net.fluid("level", flow=f"on - {0.3775 * count}")
    result = spn.steady_state(net, measures={"tail": "P(level > 90)"})
    return time.perf_counter() - start, f"{result['tail']:.9e} ± {result.error['tail']:.0e}"


def with_schur(count):
    matrix, start = np.random.default_rng(0).random((count + 1, count + 1)), time.perf_counter()
    scipy.linalg.schur(matrix, sort="lhp")
    return time.perf_counter() - start, ""


if __name__ == "__main__":
    small = ("mdck", {"c": 2}, {})
    measured(with_symspn, small, ("dd1k", {"service": 9}, {}))
    measured(with_symspn, small, ("producers", {}, {"tolerance": 1e-3}))
    measured(with_symspn, small, ("mdck", {"lam": 1.2, "c": 2, "K": 30}, {"measures": "length"}))
    ours, slots = (measured(with_stages, (2, method), (5, method))[0] for method in ("auto", "phase"))
    print(f"ratio: {slots / ours:.0f} times as fast as the method `phase`")
    measured(with_memory, (1 / 16,), (1 / 20,))
    ours, _ = measured(with_simulation, (0.05,), (0.002,), 3)
    if importlib.util.find_spec("simpy"):
        print(f"ratio: {measured(with_simpy, (10,), (100_000,), 3)[0] / ours:.0f} times the events a second of SimPy")
    ours, schur = (measured(tool, (20,), (200,), 5)[0] for tool in (with_fluid, with_schur))
    print(f"ratio: {ours / schur:.1f} ordered Schur decompositions")
