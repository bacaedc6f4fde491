"""Runs a benchmark case in a process of its own, so that its peak memory is its own."""

import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent


def model_path(name):
    folders = [ROOT / "tests" / "models", ROOT / "worked_examples" / "models"]
    return next(path for folder in folders if (path := folder / f"{name}.toml").exists())


def _in_child(tool, warm_up, case):
    tool(*warm_up)
    seconds, value = tool(*case)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, value, peak / (2**20 if sys.platform == "darwin" else 2**10)


def measured(tool, warm_up, case, repeats=1):
    """The median seconds and the megabytes. The tool returns (seconds, what to show)."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1) as pool:
            runs.append(pool.submit(_in_child, tool, warm_up, case).result())
    seconds, (_, value, megabytes) = statistics.median(run[0] for run in runs), runs[0]
    label = " ".join(map(str, case))
    print(
        f"{tool.__name__.removeprefix('with_'):9} {label:42} {seconds:8.3f} s {megabytes:6.0f} MB   {value}", flush=True
    )
    return seconds, megabytes
