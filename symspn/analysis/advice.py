"""What to do when there is no closed form. That depends on the command and the net, which the algebra never sees."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from symspn.calculus.budget import OverBudgetError
from symspn.errors import UnsolvableError
from symspn.methods.problem import Problem
from symspn.statespace.unbounded import pointing_to_numbers

Job = TypeVar("Job", bound=Callable[..., Any])


class TooLargeError(OverBudgetError):
    """The net is past a limit that no budget lifts."""


def advising(numbers: str, has_series: bool = False) -> Callable[[Job], Job]:
    """The refusals of a job on a problem say what would work. `numbers` is the command that answers it in numbers."""

    def decorated(job: Job) -> Job:
        @wraps(job)
        def advised(problem: Problem, *arguments: Any, **keywords: Any) -> Any:
            try:
                return job(problem, *arguments, **keywords)
            except UnsolvableError as error:
                error.cause = _with_advice(error, problem, numbers, has_series)
                raise

        return cast(Job, advised)

    return decorated


def _with_advice(error: UnsolvableError, problem: Problem, numbers: str, has_series: bool) -> str:
    cause = re.sub(r"([Uu]se) `steady` (for|with)", rf"\1 `{numbers}` \2", error.cause)
    cause = cause.replace("use the method", f"use `{numbers}` with the method")
    if not problem.net.fluids:
        cause = pointing_to_numbers(cause)
    if isinstance(error, OverBudgetError):
        remedies = [f"Use `{numbers}` for numbers"]
        if has_series and problem.scope.symbols and problem.levels is None:
            remedies.append("ask for the leading terms in a small parameter with --series")
        if not isinstance(error, TooLargeError):
            remedies += ["give more parameters a value with --set"] if problem.scope.symbols else []
            remedies.append("raise --budget")
        *others, last = remedies
        cause += f". {', '.join(others)}, or {last}" if others else f". {last}"
    if problem.names.unspecified and re.search("`(steady|transient|optimize)`", cause):
        law = min(problem.names.unspecified)
        cause += f". For numbers, give General({law}) a distribution, as in --set '{law}=Weibull(2, 1)'"
    return cause
