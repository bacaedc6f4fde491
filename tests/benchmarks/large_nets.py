"""Steady states of large nets beside Storm, from loading the model to the answer.

    python tests/benchmarks/large_nets.py

Storm needs the `benchmark` extra, and runs with its default environment, which gives about seven digits.
We ask for nine.
"""

import importlib.util
import tempfile
import time
import tomllib
from pathlib import Path

from harness import measured, model_path


def with_symspn(name, values):
    import symspn as spn

    start = time.perf_counter()
    result = spn.steady_state(spn.load(model_path(name)), values=values, tolerance=1e-9)
    first = next(iter(result))
    return (
        time.perf_counter() - start,
        f"{result.markings:,} markings, {result[first]:.12f} ± {result.error[first]:.0e}",
    )


def prism(name, values):
    """A net of exponential transitions with plain arcs, and a reward for the firings of its first transition."""
    net, capacity = tomllib.loads(model_path(name).read_text()), values["N"]
    lines = ["ctmc", "module net"]
    lines += [f"{place} : [0..{capacity}] init {values.get(n, n)};" for place, n in net["places"].items()]
    commands = []
    for entry in net["transitions"].values():
        taken, given = ([arcs] if isinstance(arcs, str) else arcs for arcs in (entry["input"], entry["output"]))
        change = [f"({p}'={p}-1)" for p in taken] + [f"({p}'={p}+1)" for p in given]
        commands.append((" & ".join(f"{p} > 0" for p in taken), entry["delay"][4:-1], " & ".join(change)))
    lines += [f"[] {guard} -> {rate} : {change};" for guard, rate, change in commands]
    return "\n".join([*lines, "endmodule", f'rewards "first" {commands[0][0]} : {commands[0][1]}; endrewards'])


def with_storm(name, values):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "net.prism"
        path.write_text(prism(name, values).replace("[] ", "<> "))
        start = time.perf_counter()
        program = stormpy.parse_prism_program(str(path))
        properties = stormpy.parse_properties('R{"first"}=? [LRA]', program)
        model = stormpy.build_model(program, properties)
        result = stormpy.model_checking(model, properties[0], environment=stormpy.Environment())
        return time.perf_counter() - start, f"{result.get_value(model.initial_states[0]):.12f}"


if __name__ == "__main__":
    small, has_storm = ("kanban", {"N": 1}), importlib.util.find_spec("stormpy")
    for name, size, repeats in [("kanban", 4, 3), ("kanban", 5, 1), ("kanban_det", 3, 3)]:
        ours, _ = measured(with_symspn, (name, {"N": 2}), (name, {"N": size}), repeats)
        if has_storm:
            theirs, _ = measured(with_storm, small, ("kanban", {"N": size}), repeats)
            print(f"Storm's time over ours: {theirs / ours:.2f}")
    measured(with_symspn, small, ("kanban_det", {"N": 4}))
    short, long = (measured(with_symspn, ("mdck", {"K": 300}), ("mdck", {"K": size}), 3) for size in (1000, 10_000))
    print(f"ten times the capacity takes {long[0] / short[0]:.1f} times the time, {long[1] / short[1]:.1f} the memory")
