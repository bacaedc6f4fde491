"""The derivations of independent subnets, and the step that combines them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from symspn.analysis.reductions.circuit import Leaf
from symspn.analysis.reductions.split import Split
from symspn.analysis.steps.result import Line, Step, Working
from symspn.methods.problem import Problem
from symspn.printing.blocks import Entry

_WHY = (
    "The subnets neither change nor read one another's places, so their markings are independent. Of those whose "
    "shares are multiplied, all but one forget the phase of their cycles, so their long-run shares multiply too."
)


def apart(split: Split, workings: Callable[[Problem], list[Working]]) -> list[Working]:
    found = []
    for part in split.parts.values():
        subnet = ", ".join(part.net.transitions)
        found += [replace(working, title=f"{working.title} (the subnet of {subnet})") for working in workings(part)]
    return [*found, _combining(split)] if split.steps else found


def _combining(split: Split) -> Working:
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
    return Working("The subnets together", [Step("Products", [_WHY, *lines])])
