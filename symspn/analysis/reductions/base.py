"""What a reduction makes of a problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from symspn.analysis.reductions.circuit import Circuit, Leaf
from symspn.methods.problem import Problem
from symspn.model.expression import Expression

Measures = Mapping[str, Expression]


@dataclass(frozen=True)
class Reduction:
    """A problem as `parts`, each of which has the measures that it must give, and may be reduced in its turn.

    A measure that one part gives whole is in `whole`. The others are those of `rest`, whose primitives are `steps`
    of the `circuit`. Its leaves have `names` among the measures of their parts.

    The `name` is for `reductions` in a result, the `description` for its reason, and the `argument` for `steps`.
    """

    parts: Mapping[Hashable, Problem]
    whole: Mapping[str, Hashable]
    rest: Problem
    circuit: Circuit
    steps: Mapping[Expression, int]
    names: Mapping[Leaf, str]
    name: str = ""
    description: str = ""
    argument: str = ""

    @classmethod
    def into(cls, part: Problem, problem: Problem) -> Reduction:
        """One part that gives every measure."""
        return cls({0: part}, dict.fromkeys(problem.selection, 0), problem.asking({}), Circuit(), {}, {})

    @classmethod
    def among(
        cls,
        part: Callable[[Any, Measures], Problem],
        problem: Problem,
        whole: Mapping[str, Hashable],
        rest: Measures,
        circuit: Circuit,
        step: Callable[[Expression], int],
    ) -> Reduction:
        """`step` writes a primitive into the circuit, and `part` makes the problem of a key and its measures."""
        others = problem.asking(rest)
        steps = {primitive: step(primitive) for primitive in others.measures.unknowns}
        wanted: dict[Hashable, dict[str, Expression]] = {}
        for name, key in whole.items():
            wanted.setdefault(key, {})[name] = problem.selection[name]
        names = {leaf: str(leaf.primitive) for leaf in circuit.leaves}
        for leaf in names:
            while wanted.setdefault(leaf.part, {}).setdefault(names[leaf], leaf.primitive) != leaf.primitive:
                names[leaf] += "'"
        return cls({key: part(key, measures) for key, measures in wanted.items()}, whole, others, circuit, steps, names)
