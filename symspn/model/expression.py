"""The tree that every expression of a model is kept in, and its text."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property
from operator import is_
from typing import Any

from symspn.errors import ModelError

DEEPEST_NESTING = 60
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
INFINITIES = ("inf", "Inf", "INF", "infinity", "Infinity")
TRUTHS = {spelled: word == "true" for word in ("true", "false") for spelled in (word, word.title(), word.upper())}
CONSTANTS = ("pi", *INFINITIES, *TRUTHS)
# name -> (fewest, most) arguments
FUNCTIONS = {
    "if": (3, 3),
    "min": (1, None),
    "max": (1, None),
    "mod": (2, 2),
    **dict.fromkeys(["abs", "floor", "ceil", "sqrt", "exp", "log", "gamma"], (1, 1)),
}
_KEYWORDS = ("and", "or", "not")
_BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "*": 6, "/": 6, "-": 7, "^": 8}
_ATOM = 9


@dataclass(frozen=True, repr=False)
class Expression:
    """An operator with its operands.

    Leaves are a `number`, a `name`, or the `tokens` of a place. `+`, `*`, `and` and `or` take any number of
    operands; `-` negates and `/` inverts one. A `call` carries its name in `value`, and a `moment` its `Moment`.
    """

    operator: str
    operands: tuple[Expression, ...] = ()
    value: Any = None
    # The caller's own SymPy symbol for a name, so that formulas can come back in it.
    symbol: Any = field(default=None, compare=False)
    depth: int = field(init=False, compare=False)
    names: frozenset[str] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        depth = 1 + max((operand.depth for operand in self.operands), default=0)
        if depth > DEEPEST_NESTING:
            raise too_deep()
        own = [self.value] if self.operator in ("name", "tokens") else []
        object.__setattr__(self, "depth", depth)
        object.__setattr__(self, "names", frozenset(own).union(*(operand.names for operand in self.operands)))

    @property
    def is_condition(self) -> bool:
        if self.operator == "call" and self.value == "if":
            return all(branch.is_condition for branch in self.operands[1:])
        return self.operator in (*COMPARISONS, *_KEYWORDS) or (self.operator == "name" and self.value in TRUTHS)

    def walk(self) -> Iterator[Expression]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def rewritten(self, change: Callable[[Expression], Expression]) -> Expression:
        """With each part changed, from the leaves up."""
        operands = tuple(operand.rewritten(change) for operand in self.operands)
        return change(self if all(map(is_, operands, self.operands)) else replace(self, operands=operands))

    def __str__(self) -> str:
        return self._written

    @cached_property
    def _written(self) -> str:
        return _text(self)[0]

    def __repr__(self) -> str:
        return repr(str(self))


def number(value: int | Fraction) -> Expression:
    return Expression("number", value=Fraction(value))


def named(name: str) -> Expression:
    return Expression("name", value=name)


def call(function: str, *operands: Expression) -> Expression:
    return Expression("call", operands, function)


def joined(operator: str, operands: Iterable[Expression]) -> Expression:
    """A sum, product, `and` or `or` of any number of operands."""
    neutral = {"+": number(0), "*": number(1), "and": named("true"), "or": named("false")}[operator]
    first, *rest = [operand for operand in operands if operand != neutral] or [neutral]
    return Expression(operator, (first, *rest)) if rest else first


def minus(left: Expression, right: Expression) -> Expression:
    return left if right == number(0) else joined("+", [left, Expression("-", (right,))])


def over(top: Expression, bottom: Expression) -> Expression:
    return top if bottom == number(1) else Expression("*", (top, Expression("/", (bottom,))))


def too_deep() -> ModelError:
    return ModelError(
        f"the expression is nested more than {DEEPEST_NESTING} levels deep; "
        "remove brackets, or give its parts names under [parameters]"
    )


def _text(node: Expression) -> tuple[str, int]:
    """The text, and how tightly it binds."""
    operator = node.operator
    operands = node.operands
    if operator == "number":
        return _number_text(node.value)
    if operator in ("name", "tokens"):
        plain = node.value.isidentifier() and node.value.lower() not in _KEYWORDS
        return ("#" if operator == "tokens" else "") + (node.value if plain else f"`{node.value}`"), _ATOM
    if operator == "moment":
        return str(node.value), _ATOM
    if operator in ("call", "list"):
        inside = ", ".join(map(str, operands))
        return (f"{node.value}({inside})" if operator == "call" else f"[{inside}]"), _ATOM
    if operator == "tuple":
        return f"({', '.join(map(str, operands))})", _ATOM
    binding = _BINDING[operator]
    first = _operand(operands[0], binding + (operator in (*COMPARISONS, "^", "/", "-")))
    prefixes = {"-": "-", "/": "1/", "not": "not "}
    if operator in prefixes:
        return prefixes[operator] + first, binding
    return first + "".join(_continued(operator, operand, binding) for operand in operands[1:]), binding


def _continued(operator: str, operand: Expression, binding: int) -> str:
    if (operator, operand.operator) in [("+", "-"), ("*", "/")]:
        operator = operand.operator
        operand = operand.operands[0]
    gap = "" if operator in "*/^" else " "
    return f"{gap}{operator}{gap}{_operand(operand, binding + 1)}"


def _operand(node: Expression, least_binding: int) -> str:
    text, binding = _text(node)
    return text if binding >= least_binding else f"({text})"


def _number_text(value: Fraction) -> tuple[str, int]:
    binding = _ATOM if value >= 0 else _BINDING["-"]
    if value.denominator == 1:
        return str(value), binding
    decimal = Context(prec=40).divide(Decimal(value.numerator), Decimal(value.denominator))
    return (str(decimal).lower(), binding) if decimal == value else (str(value), _BINDING["/"])
