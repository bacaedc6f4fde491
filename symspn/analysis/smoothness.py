"""What a closed form asks of an unspecified law G.

Its transform, its mean and integrals of its cdf hold for any law. A value G(T) stands for the left limit as well, so
G must have no impulse at T; and an integral of G′ leaves out every impulse. Each condition is an equation that a
given law can be put into: G(T−) = G(T), or ∫ G′ = 1, which holds just when G has a density.
"""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.integrate import X
from symspn.methods.problem import Problem
from symspn.model.moments import renewal_name


def smoothness(problem: Problem, formulas: Iterable[sp.Expr]) -> list[sp.Basic]:
    """The conditions of these exported formulas, and of the ties that their derivation took to be impossible."""
    if not problem.names.unspecified:
        return []
    used = sp.Tuple(*formulas, *map(problem.exported, problem.scope.taken_as_smooth))
    parameters = {problem.exported(symbol) for symbol in problem.scope.symbols.values()}
    x = problem.exported(X)
    conditions = []
    for name in sorted(problem.names.unspecified):
        cdf = sp.Function(name)
        if any(slope.expr.has(cdf, sp.Function(renewal_name(name))) for slope in used.atoms(sp.Derivative)):
            conditions.append(sp.Eq(sp.Integral(cdf(x).diff(x), (x, 0, sp.oo)), 1, evaluate=False))
            continue
        calls = (call for call in used.atoms(AppliedUndef) if call.name in (name, renewal_name(name)))
        for call in sorted((call for call in calls if call.free_symbols <= parameters), key=str):
            [age] = call.args
            conditions.append(sp.Eq(call, 0 if age == 0 else sp.Limit(call.func(x), x, age, "-"), evaluate=False))
    return conditions
