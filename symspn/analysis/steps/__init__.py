"""The derivation of a closed form, step by step, as a reader would check it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import sympy as sp

from symspn.analysis.advice import advising
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.choice import reduction_of
from symspn.analysis.results import Frozen
from symspn.analysis.steps.long_run import long_run
from symspn.analysis.steps.passage import passage
from symspn.analysis.steps.reduced import reduced
from symspn.analysis.steps.result import Line, Step, Steps, Working
from symspn.calculus.shifts import NoClosedFormError
from symspn.methods.problem import Problem
from symspn.symbolic.solve import MOST_SYMBOLIC_MARKINGS


def workings(problem: Problem, budget: float | None = None) -> list[Working]:
    """The derivations of the problem's primitives: one for the long run, and one for each mean time."""
    if reduction := reduction_of(problem, transient=False):
        return reduced(reduction, partial(workings, budget=budget))
    if problem.levels is not None:
        raise NoClosedFormError("a fluid net has no steps, since its form comes from eigenvalues and not from a chain")
    if problem.averages and problem.pump(MOST_SYMBOLIC_MARKINGS):
        raise NoClosedFormError("an unbounded net has no steps, since its chain is endless; leave out --steps")
    found = [long_run(Derivation(problem, budget))] if problem.averages else []
    return found + [passage(Derivation(problem, budget), primitive) for primitive in problem.passages]


@advising("steady")
def steps_of(
    problem: Problem, measures: Mapping[str, sp.Expr], conditions: Sequence[sp.Basic], budget: float | None
) -> Steps:
    """The derivation of these closed forms, which hold under these conditions."""
    found = workings(problem, budget)
    lines = [Line(name, str(problem.selection[name]), value, is_result=True) for name, value in measures.items()]
    closing = Working("The result", [Step("Measures", ["Each measure follows from its definition.", *lines])])
    needed = dict.fromkeys([*conditions, *(condition for working in found for condition in working.conditions)])
    return Steps((*found, closing), Frozen(measures), tuple(needed), Frozen(problem.fixed()))
