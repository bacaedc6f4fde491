"""The exact value of an expression in many markings at once.

Whole-number arithmetic runs in NumPy. Anything else is computed once for each distinct combination of
operands, so a rate such as lam*(a + b) costs one SymPy product for each value that a + b takes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symspn.calculus.graphs import Indices, Mask
from symspn.errors import ModelError
from symspn.model.expression import Expression
from symspn.model.scope import Scope

# One row a place, one column a marking.
Tokens = NDArray[np.integer]
MOST_TOKENS = 2**52
_FEW_MARKINGS = 4  # so few that looking for repeats costs more than it saves

WHOLE_OPERATIONS: dict[str, Any] = {
    "+": np.add,
    "-": np.negative,
    "*": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "mod": np.mod,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


@dataclass(frozen=True)
class Column:
    """An exact value for each marking: values[index[marking]]."""

    values: Sequence[sp.Expr]
    index: Indices

    def __getitem__(self, marking: int) -> sp.Expr:
        return self.values[self.index[marking]]

    def at(self, chosen: Indices) -> Column:
        used, index = _distinct(self.index[chosen])
        return Column([self.values[k] for k in used], index)

    def times(self, other: Column) -> Column:
        pairs, index = _distinct(self.index.astype(np.int64) * len(other.values) + other.index)
        factors = (divmod(pair, len(other.values)) for pair in pairs.tolist())
        return Column([self.values[i] * other.values[j] for i, j in factors], index)

    def map(self, function: Callable[[sp.Expr], Any], dtype: type) -> NDArray[Any]:
        return np.array([function(value) for value in self.values], dtype=dtype)[self.index]


_Values: TypeAlias = "Column | NDArray[np.int64]"


class Columns:
    """Evaluates the expressions of one net, in one scope."""

    def __init__(self, scope: Scope, places: Mapping[str, int]) -> None:
        self.scope = scope
        self.places = places
        self._constants: dict[int, tuple[Expression, sp.Expr]] = {}
        self._tests_equality = False

    def depends_on_marking(self, node: Expression) -> bool:
        return not node.names.isdisjoint(self.places)

    def column(self, node: Expression, tokens: Tokens) -> Column:
        return as_column(self._evaluate(node, tokens))

    def holds(self, node: Expression, tokens: Tokens) -> Mask:
        values = self._evaluate(node, tokens)
        if isinstance(values, Column):
            return values.map(lambda value: bool(self.scope.truth(value)), bool)
        return values != 0

    def counts(self, node: Expression, tokens: Tokens, what: str) -> NDArray[np.int64]:
        """For a value that must be a number of tokens."""
        values = self._evaluate(node, tokens)
        if not isinstance(values, Column) and values.min(initial=0) >= 0:
            return values
        return as_column(values).map(lambda value: min(self.scope.whole(value, what), MOST_TOKENS), np.int64)

    def largest_tested_constant(self) -> int:
        """The largest whole constant met so far, if tokens have been tested for equality; else 0."""
        whole = [abs(int(value)) for _, value in self._constants.values() if value.is_Integer]
        return max(whole, default=0) if self._tests_equality else 0

    def _evaluate(self, node: Expression, tokens: Tokens) -> _Values:
        size = tokens.shape[1]
        if not size:
            return np.zeros(0, dtype=np.int64)
        if not self.depends_on_marking(node):
            if id(node) not in self._constants:
                self._constants[id(node)] = node, self.scope.value(node)
            if _is_whole(value := self._constants[id(node)][1]):
                return np.full(size, value.p, dtype=np.int64)
            return Column([value], np.zeros(size, dtype=np.intp))
        if node.operator in ("name", "tokens"):
            return tokens[self.places[node.value]].astype(np.int64)
        operation = node.value if node.operator == "call" else node.operator
        self._tests_equality |= operation in ("==", "!=", "mod", "abs")
        if operation == "if":
            return self._choice(node, tokens)
        if operation in ("and", "or"):
            # Later operands are evaluated only where they matter: `n > 0 and 1/n < 2`.
            undecided = np.ones(size, dtype=bool)
            for operand in node.operands:
                undecided[undecided] = self.holds(operand, tokens[:, undecided]) == (operation == "and")
            return (undecided == (operation == "and")).astype(np.int64)
        if operation == "not":
            return (~self.holds(node.operands[0], tokens)).astype(np.int64)
        operands = [self._evaluate(operand, tokens) for operand in node.operands]
        if operation in ("+", "*", "min", "max"):
            return reduce(lambda left, right: self._apply(operation, [left, right]), operands)
        return self._apply(operation, operands)

    def _choice(self, node: Expression, tokens: Tokens) -> _Values:
        test = self.holds(node.operands[0], tokens)
        then, otherwise = (
            self.column(node.operands[1], tokens[:, test]),
            self.column(node.operands[2], tokens[:, ~test]),
        )
        index = np.empty(len(test), dtype=np.intp)
        index[test] = then.index
        index[~test] = otherwise.index + len(then.values)
        return _narrowed(Column([*then.values, *otherwise.values], index))

    def _apply(self, operation: str, operands: list[_Values]) -> _Values:
        arrays = [operand for operand in operands if not isinstance(operand, Column)]
        if operation in WHOLE_OPERATIONS and len(arrays) == len(operands) and _is_safe(operation, arrays):
            return WHOLE_OPERATIONS[operation](*arrays).astype(np.int64, copy=False)
        columns = [as_column(operand) for operand in operands]
        shape = [len(column.values) for column in columns]
        choices = [column.index for column in columns]
        if len(index := np.arange(len(choices[0]))) > _FEW_MARKINGS:
            distinct, index = np.unique(np.ravel_multi_index(choices, shape), return_inverse=True)
            choices = list(np.unravel_index(distinct, shape))
        values = [
            self.scope.apply(operation, [column.values[k] for column, k in zip(columns, choice, strict=True)])
            for choice in zip(*(part.tolist() for part in choices), strict=True)
        ]
        if any(not value.is_Rational and value.is_infinite for value in values) and operation not in ("min", "max"):
            raise ModelError("the expression is infinite in some marking; correct it, or guard it with if(...)")
        return _narrowed(Column(values, index))


def _distinct(numbers: Indices) -> tuple[Indices, Indices]:
    """As np.unique with the inverse, but by counting where the numbers are small."""
    if not len(numbers) or numbers.min() < 0 or numbers.max() > 4 * len(numbers) + 1000:
        return np.unique(numbers, return_inverse=True)
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[numbers]


def _is_safe(operation: str, arrays: list[NDArray[np.int64]]) -> bool:
    if operation in ("+", "*"):
        return WHOLE_OPERATIONS[operation](*(float(np.abs(array).max()) for array in arrays)) < MOST_TOKENS
    return operation != "mod" or bool(arrays[1].all())


def _is_whole(value: sp.Expr) -> bool:
    return bool(value.is_Integer and abs(value.p) < MOST_TOKENS)


def _narrowed(column: Column) -> _Values:
    if all(map(_is_whole, column.values)):
        return column.map(int, np.int64)
    return column


def as_column(values: _Values) -> Column:
    if isinstance(values, Column):
        return values
    distinct, index = _distinct(values) if len(values) > _FEW_MARKINGS else (values, np.arange(len(values)))
    return Column([sp.Integer(value) for value in distinct.tolist()], index)
