"""The arithmetic that makes a problem's primitives of those of its parts, as a list of sums of products."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import sympy as sp

from symspn.model.expression import Expression


class Leaf(NamedTuple):
    """A primitive of one part."""

    part: Hashable
    primitive: Expression


# A constant, and the earlier steps that it multiplies.
Term: TypeAlias = tuple[sp.Expr, tuple[int, ...]]


class Circuit:
    """Each step is a `Leaf` or a sum of terms, and is known by its number. Equal steps are one."""

    def __init__(self) -> None:
        self.steps: dict[Leaf | tuple[Term, ...], int] = {}

    def leaf(self, part: Hashable, primitive: Expression) -> int:
        return self.steps.setdefault(Leaf(part, primitive), len(self.steps))

    def sum(self, terms: Iterable[Term]) -> int:
        kept = tuple(term for term in terms if term[0] != 0)
        if len(kept) == 1 and kept[0][0] == 1 and len(kept[0][1]) == 1:
            return kept[0][1][0]
        return self.steps.setdefault(kept, len(self.steps))

    @property
    def leaves(self) -> list[Leaf]:
        return [step for step in self.steps if isinstance(step, Leaf)]

    @property
    def is_linear(self) -> bool:
        return all(len(factors) <= 1 for step in self.steps if not isinstance(step, Leaf) for _, factors in step)

    def values(self, leaf: Callable[[Leaf], Any], constant: Callable[[sp.Expr], Any]) -> list[Any]:
        """Of all steps, in any arithmetic that has + and *."""
        values: list[Any] = []

        def product(coefficient: sp.Expr, steps: tuple[int, ...]) -> Any:
            factors = [values[k] for k in steps]
            return reduce(operator.mul, factors if coefficient == 1 and factors else [constant(coefficient), *factors])

        for step in self.steps:
            if isinstance(step, Leaf):
                values.append(leaf(step))
            else:
                values.append(reduce(operator.add, (product(*term) for term in step)) if step else constant(sp.S.Zero))
        return values
