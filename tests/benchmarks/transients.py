"""Transient curves beside stock inversion, and their cost as a queue grows.

    python tests/benchmarks/transients.py

The baseline calls mpmath's de Hoog method at each time, on the same transform of one measure compiled ahead.
Ours is timed from loading the model, for that measure. Its errors are against the closed form in t.
"""

import time

import mpmath
import numpy as np
import sympy as sp
from harness import measured, model_path

import symspn as spn

VALUES = {"lam": 0.5, "mu": 1, "w": 1}


def times_for(points):
    return np.linspace(0.05, 10, points)


def worst_error(curve):
    exact = spn.transient_formula(spn.load(model_path("mg122")), until=10, values=VALUES, measures="v1")
    some = list(zip(times_for(len(curve)), curve, strict=True))[::7]
    return max(abs(exact["v1"].evalf(30, subs={exact.variable: sp.Rational(t)}) - value) for t, value in some)


def with_symspn(points):
    start = time.perf_counter()
    curve = spn.transient(spn.load(model_path("mg122")), times_for(points), values=VALUES, measures="v1")["v1"]
    return time.perf_counter() - start, f"error {worst_error(curve):.0e}" if points > 2 else ""


def with_de_hoog(points):
    transform = spn.transform(spn.load(model_path("mg122")), values=VALUES, measures="v1")
    function = sp.lambdify(transform.variable, transform["v1"], "mpmath")
    start = time.perf_counter()
    curve = [mpmath.invertlaplace(function, t, method="dehoog") for t in times_for(points)]
    return time.perf_counter() - start, f"error {worst_error(curve):.0e}" if points > 2 else ""


def with_queue(method, capacity):
    start = time.perf_counter()
    result = spn.transient(spn.load(model_path("mdck")), times_for(200), values={"K": capacity}, method=method)
    return time.perf_counter() - start, f"stated error {result.error['empty'].max():.0e}"


if __name__ == "__main__":
    ours, theirs = (measured(tool, (2,), (200,), 3)[0] for tool in (with_symspn, with_de_hoog))
    print(f"ratio: {theirs / ours:.0f} times faster than de Hoog at each point")
    for method in ("laplace", "supplementary"):
        for capacity in (10, 50, 100):
            measured(with_queue, (method, 2), (method, capacity))
