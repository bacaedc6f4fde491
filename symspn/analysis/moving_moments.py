"""A moment of an unspecified law cannot move while the rest of the law stays.

G*(s) and G(t) change with G_mean in a way that nothing says. So there is a derivative or a limit in a moment, or in a
parameter that defines one, only where the formula holds nothing of that law but its moments.
"""

from __future__ import annotations

from collections.abc import Collection

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.special import parts_of
from symspn.errors import NoAnswerError
from symspn.methods.problem import Problem
from symspn.model.moments import named_moment


def moving_moments(problem: Problem, varied: Collection[str]) -> list[str]:
    """Those of unspecified laws that are among the varied parameters, or depend on them."""
    moments = (name for name in sorted(problem.names.moments) if named_moment(name)[0] in problem.names.unspecified)
    return [name for name in moments if any(x.name in varied for x in problem.scope.parameter(name).free_symbols)]


def refuse_moving_moments(problem: Problem, varied: Collection[str], formula: sp.Expr) -> None:
    for moment in moving_moments(problem, varied):
        law = named_moment(moment)[0]
        if any(call.name in (law, f"{law}_star") for call in parts_of(formula, AppliedUndef)):
            raise NoAnswerError(
                f"it depends on more of General({law}) than its moments, and nothing says how that changes with "
                f"'{moment}'; give a law with a parameter instead, as in --set '{law}=Erlang(2, 2/m)'"
            )
