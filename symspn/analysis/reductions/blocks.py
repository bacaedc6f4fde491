"""Conditions on independent subnets as the blocks of a reliability diagram, which is how a formula should show them.

Blocks in series multiply, and blocks in parallel give 1 − Π(1 − p). A decision diagram never subtracts, which suits
numbers; but written out, its shared nodes multiply with each block.
"""

from __future__ import annotations

from functools import cache

import sympy as sp

from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.choice import reduction_of
from symspn.analysis.reductions.circuit import Term
from symspn.analysis.reductions.split import Splitter, split_of
from symspn.methods.problem import Problem
from symspn.model.expression import Expression, joined
from symspn.model.primitives import Probability, Reached
from symspn.statespace.diagram import Decision, Last, Node
from symspn.statespace.subnets import Group


def for_reading(problem: Problem, transient: bool) -> Reduction | None:
    """`reduction_of`, with any independent subnets combined as blocks."""
    blocks = split_of(problem, transient) and _Blocks(problem, transient).split()
    return blocks or reduction_of(problem, transient)


class _Blocks(Splitter):
    """The splitter that may subtract."""

    def _of_diagram(self, primitive: Expression, read: Group) -> list[Term] | None:
        """A product over the blocks of a conjunction; else the shorter of a diagram and one less its complement's."""
        if not Probability.matches(primitive):
            return super()._of_diagram(primitive, read)
        condition = _negated(_negated(primitive.operands[0]))  # with each `not` moved inwards
        if product := self._in_series(condition):
            return product
        if product := self._in_series(_negated(condition)):
            return self._one_less(product)
        direct = self._diagram(condition, read)
        opposite = None if direct is None else self._diagram(_negated(condition), read)
        if direct is not None and opposite is not None and _leaves(opposite) < _leaves(direct):
            return self._one_less([self._term(opposite, {})])
        return None if direct is None else [self._term(direct, {})]

    def _of_first(self, condition: Expression) -> list[Term] | None:
        ways = self._apart(condition.operands) if condition.operator == "or" else []
        if len(ways) < 2:
            return None
        reached = (self._step(Reached.of(joined("or", some))) for some in ways)
        missed = tuple(self._circuit.sum(self._one_less([(sp.S.One, (step,))])) for step in reached)
        return self._one_less([(sp.S.One, missed)])

    def _in_series(self, condition: Expression) -> list[Term] | None:
        blocks = self._apart(condition.operands) if condition.operator == "and" else []
        if len(blocks) < 2 or not all(map(self._subnets.named_in, condition.operands)):
            return None
        return [(sp.S.One, tuple(self._step(Probability.of(joined("and", block))) for block in blocks))]

    def _one_less(self, terms: list[Term]) -> list[Term]:
        return [(sp.S.One, ()), (sp.S.NegativeOne, (self._circuit.sum(terms),))]


def _negated(condition: Expression) -> Expression:
    """By De Morgan's laws."""
    if condition.operator == "not":
        return condition.operands[0]
    if condition.operator in ("and", "or"):
        return joined("or" if condition.operator == "and" else "and", map(_negated, condition.operands))
    return Expression("not", (condition,))


def _leaves(root: Node) -> int:
    """The probabilities in a diagram, once it is written out."""

    @cache
    def count(node: Node) -> int:
        if isinstance(node, Decision):
            return sum(1 + count(child) for _, child in node.branches if child != 0)
        return int(isinstance(node, Last))

    return count(root)
