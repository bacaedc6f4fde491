"""The derivations of the parts of a reduction, with its argument, and the step that combines independent subnets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.circuit import Leaf
from symspn.analysis.steps.result import Line, Step, Working
from symspn.methods.problem import Problem
from symspn.printing.blocks import Entry


def reduced(reduction: Reduction, workings: Callable[[Problem], list[Working]]) -> list[Working]:
    if reduction.name != "subnets":
        opening = Working("The reduction", [Step(reduction.name.capitalize(), [reduction.argument])])
        return [opening, *(working for part in reduction.parts.values() for working in workings(part))]
    found = []
    for part in reduction.parts.values():
        subnet = ", ".join(part.net.transitions)
        found += [replace(working, title=f"{working.title} (the subnet of {subnet})") for working in workings(part)]
    return [*found, _combining(reduction)] if reduction.steps else found


def _combining(split: Reduction) -> Working:
    """x[k] is step k of the circuit."""
    exported = split.rest.exported
    lines = []
    for step, k in split.circuit.steps.items():
        if isinstance(step, Leaf):
            lines.append(Line(Entry("x", k + 1), str(step.primitive), None))
        else:
            terms = (exported(constant) * sp.Mul(*(Entry("x", j + 1) for j in factors)) for constant, factors in step)
            lines.append(Line(Entry("x", k + 1), sp.Add(*terms), None))
    lines += [Line(str(primitive), Entry("x", k + 1), None, is_result=True) for primitive, k in split.steps.items()]
    return Working("The subnets together", [Step("Products", [split.argument, *lines])])
