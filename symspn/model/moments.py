"""The moments of a law that has a name: G_mean, G_m2, G_m3 and so on for `General(G)`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symspn.errors import NoAnswerError
from symspn.model.expression import Expression
from symspn.model.scope import Scope

_MOMENT = re.compile(r"(.+)_(?:mean|m([2-9]|[1-9][0-9]))")


def moment_name(law: str, order: int) -> str:
    return f"{law}_mean" if order == 1 else f"{law}_m{order}"


def renewal_name(law: str) -> str:
    return f"{law}_renewal"


def named_moment(name: str) -> tuple[str, int]:
    """The law and the order that a name would stand for; no law and 0 if it has another form."""
    match = _MOMENT.fullmatch(name)
    return (match[1], int(match[2] or 1)) if match else ("", 0)


@dataclass(frozen=True)
class Moment:
    """E[Wᵏ] of the distribution that has been put in the place of a `General` law."""

    distribution: Any
    order: int

    def definition(self) -> Expression:
        """As the value of a parameter."""
        return Expression("moment", tuple(self.distribution.parameters()), self)

    def at(self, scope: Scope) -> sp.Expr:
        infinite = NoAnswerError(f"{self} is infinite; use a lighter tail, or Truncated")
        return self.distribution.law(scope).moment(self.order, sp.S.Zero, lambda margin: scope.demand(margin, infinite))

    def __str__(self) -> str:
        return f"{'the mean' if self.order == 1 else f'moment {self.order}'} of {self.distribution}"
