"""State classes where clocks overlap: against Sirio's time and a grid, and as the clocks grow in number.

python tests/benchmarks/overlap.py
"""

import time

from harness import measured, model_path

import symspn as spn

SIRIO_SECONDS = 0.15  # Sirio 2.0.4 on the fork and join of two uniform tasks


def fork_and_join(laws):
    net = spn.Net()
    net.place("idle", 1)
    for k, law in enumerate(laws):
        net.place(f"todo{k}")
        net.place(f"done{k}")
        net.transition(f"task{k}", law, input=f"todo{k}", output=f"done{k}")
    net.transition("fork", "Exp(0.1)", input="idle", output=[f"todo{k}" for k in range(len(laws))])
    net.transition("join", "Immediate", input=[f"done{k}" for k in range(len(laws))], output="idle")
    net.measure("idle_share", "P(idle == 1)")
    return net


def timed(net, method):
    start = time.process_time()
    result = spn.steady_state(net, method=method)
    return time.process_time() - start, f"{result['idle_share']:.12f} ± {result.error['idle_share']:.0e}"


def with_file(name, method):
    return timed(spn.load(model_path(name)), method)


def with_uniform(count):
    return timed(fork_and_join([f"Uniform({k}, {2 * k + 3})" for k in range(count)]), "classes")


def with_weibull(count):
    return timed(fork_and_join([f"Weibull(1.5, {k + 1})" for k in range(count)]), "classes")


if __name__ == "__main__":
    ours, _ = measured(with_file, ("fork_join_slow", "auto"), ("fork_join_exact", "auto"), 3)
    print(f"ratio: {ours / SIRIO_SECONDS:.2f} of Sirio's time")
    ours, _ = measured(with_file, ("fork_join_exact", "auto"), ("fork_join_slow", "auto"), 3)
    grid, _ = measured(with_file, ("fork_join_exact", "auto"), ("fork_join_slow", "hybrid"))
    print(f"ratio: {grid / ours:.0f} times as fast as hybrid")
    for tool, counts in [(with_uniform, (2, 4, 6, 8)), (with_weibull, (2, 4, 6))]:
        for count in counts:
            measured(tool, (2,), (count,))
