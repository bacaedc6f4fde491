"""An expression in the markings of several independent nets, as a decision diagram with one level for each net.

A *term* is a largest part of the expression that reads one net and has whole values. The markings of a net fall into
classes by the values of its terms. Putting in one class after another leaves a residual expression, and equal residuals
share a node. So "k out of n" has at most k·n nodes, and no joint marking is ever listed.

Source: Bryant, "Graph-Based Algorithms for Boolean Function Manipulation", 1986, for the reduced, ordered diagram.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeAlias

import sympy as sp

from symspn.errors import LimitError, ModelError
from symspn.model.columns import Columns, Tokens
from symspn.model.expression import Expression, joined, named, number
from symspn.model.scope import Scope
from symspn.statespace.subnets import Group

_MOST_WORK = 2_000_000  # a limit on work, in operands that are rewritten: about ten seconds
_FOLDED: dict[str, Callable[[list[Fraction]], Any]] = {"+": sum, "*": math.prod, "min": min, "max": max}


@dataclass(frozen=True, eq=False)
class Last:
    """What is left to decide is an expression in one net."""

    net: Group
    expression: Expression


@dataclass(frozen=True, eq=False)
class Decision:
    """The conditions exclude one another, and cover the markings of one net."""

    net: Group
    branches: tuple[tuple[Expression, Node], ...]


Node: TypeAlias = "Decision | Last | sp.Expr"
# The distinct values that some terms take together in a net, as terms × classes; None unless all are whole.
Classes: TypeAlias = Callable[[Group, Sequence[Expression]], "Tokens | None"]


class Diagram:
    """Builds the diagram of one expression. `net_of` has the net of each place, and other names are parameters."""

    def __init__(self, net_of: Mapping[str, Group], classes: Classes, scope: Scope) -> None:
        self._net_of = net_of
        self._classes = classes
        self._scope = scope
        # By net, each term and the name that stands for it.
        self._terms: dict[Group, dict[Expression, str]] = {}
        self._nodes: dict[Hashable, Node] = {}
        self._work = 0

    def root(self, expression: Expression) -> Node:
        """A LimitError says that the expression does not come apart, or that its diagram is too large."""
        skeleton = self._skeleton(expression)
        levels = [_Level(net, terms, self._table(net, list(terms))) for net, terms in self._terms.items()]
        every = frozenset().union(*(level.names for level in levels))
        waiting = {skeleton: None}
        decided: list[tuple[_Level, Expression, list[Expression]]] = []
        for level in levels:
            for residual in [x for x in waiting if x.names & level.names]:
                del waiting[residual]
                is_last = residual.names & every <= level.names
                after = [] if is_last else [self._folded(residual, values, every) for values in level.assignments()]
                waiting.update(dict.fromkeys(after))
                decided.append((level, residual, after))
        nodes: dict[Expression, Node] = {constant: self._scope.value(constant) for constant in waiting}
        for level, residual, after in reversed(decided):
            children = [nodes[x] for x in after]
            nodes[residual] = self._decision(level, children) if after else self._last(level, residual)
        return nodes[skeleton]

    def _table(self, net: Group, terms: list[Expression]) -> Tokens:
        if (table := self._classes(net, terms)) is None:
            raise LimitError("a level is not only compared")
        return table

    def _skeleton(self, node: Expression) -> Expression:
        """With a name in the place of each term."""
        nets = {self._net_of[name] for name in node.names if name in self._net_of}
        if not nets:
            return node
        net, *others = nets
        if not others and (not node.operands or self._classes(net, [node]) is not None):
            terms = self._terms.setdefault(net, {})
            return named(terms.setdefault(node, f"`{sum(map(len, self._terms.values()))}"))
        operands = node.operands
        if others and node.operator in ("+", "*", "and", "or"):
            alike: dict[frozenset[Hashable], list[Expression]] = {}
            for operand in operands:
                read = frozenset(self._net_of[name] for name in operand.names if name in self._net_of)
                alike.setdefault(read if len(read) == 1 else frozenset([operand]), []).append(operand)
            operands = tuple(joined(node.operator, some) for some in alike.values())
        return replace(node, operands=tuple(map(self._skeleton, operands)))

    def _folded(self, node: Expression, values: Mapping[str, int], open_names: frozenset[str]) -> Expression:
        """The residual, with these terms put in and what is then constant worked out."""
        if node.names.isdisjoint(values):
            return node
        if not node.operands:
            return number(values[node.value])
        self._work += len(node.operands)
        if self._work > _MOST_WORK:
            raise LimitError("the decision diagram is too large")
        node = _simplified(replace(node, operands=tuple(self._folded(x, values, open_names) for x in node.operands)))
        if node.operands and node.names.isdisjoint(open_names):
            with suppress(ModelError):  # as of 1/0, in a branch that may never be taken
                if (value := self._scope.value(node)).is_Rational:
                    return number(Fraction(value.p, value.q))
        return node

    def _last(self, level: _Level, residual: Expression) -> Node:
        rows = {name: k for k, name in enumerate(level.terms.values())}
        column = Columns(self._scope, rows).column(residual, level.table)
        values = tuple(column.values[k] for k in column.index.tolist())
        if len(set(values)) == 1:
            return values[0]
        return self._nodes.setdefault((level.net, values), Last(level.net, level.restored(residual)))

    def _decision(self, level: _Level, children: list[Node]) -> Node:
        classes: dict[Node, list[int]] = {}
        for k, child in enumerate(children):
            classes.setdefault(child, []).append(k)
        if len(classes) == 1:
            return children[0]
        key = level.net, tuple(children)
        if key not in self._nodes:
            branches = ((joined("or", map(level.condition, some)), child) for child, some in classes.items())
            self._nodes[key] = Decision(level.net, tuple(branches))
        return self._nodes[key]


class _Level:
    """The terms of one net by their names, and their values in each class."""

    def __init__(self, net: Group, terms: Mapping[Expression, str], table: Tokens) -> None:
        self.net = net
        self.terms = terms
        self.table = table
        self.names = frozenset(terms.values())

    def assignments(self) -> list[dict[str, int]]:
        return [dict(zip(self.terms.values(), values, strict=True)) for values in self.table.T.tolist()]

    def condition(self, k: int) -> Expression:
        """What holds in class k alone."""
        tests = []
        for term, value in zip(self.terms, self.table[:, k].tolist(), strict=True):
            if term.is_condition:
                tests.append(term if value else Expression("not", (term,)))
            else:
                tests.append(Expression("==", (term, number(value))))
        return joined("and", tests)

    def restored(self, residual: Expression) -> Expression:
        terms = {name: term for term, name in self.terms.items()}
        return residual.rewritten(lambda node: terms.get(node.value, node) if node.operator == "name" else node)


def _simplified(node: Expression) -> Expression:
    """With its numbers gathered, and without the operands that they make irrelevant."""
    operation = node.value if node.operator == "call" else node.operator
    numbers = [x.value for x in node.operands if x.operator == "number"]
    rest = tuple(x for x in node.operands if x.operator != "number")
    if operation == "if" and node.operands[0].operator == "number":
        return node.operands[1 if node.operands[0].value else 2]
    if not numbers or not rest:
        return node
    if operation in ("and", "or"):
        is_decided = any(numbers) if operation == "or" else not all(numbers)
        return number(int(operation == "or")) if is_decided else replace(node, operands=rest)
    if operation == "*" and not all(numbers):
        return number(0)
    if operation in _FOLDED:
        operands = (*rest, number(_FOLDED[operation](numbers)))
        return replace(node, operands=operands) if node.operator == "call" else joined(operation, operands)
    return node
