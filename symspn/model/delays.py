"""Reads a distribution from its text."""

from __future__ import annotations

import inspect
from typing import Any

from symspn.errors import ModelError, shorten, unknown
from symspn.model import composite, distributions
from symspn.model.distributions import Distribution, Immediate
from symspn.model.expression import FUNCTIONS, Expression
from symspn.model.grammar import parse

KINDS: dict[str, type[Distribution]] = {
    name: kind
    for module in (distributions, composite)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Distribution) and kind is not Distribution and name[0] != "_"
}


def distribution(given: Distribution | type[Immediate] | str) -> Distribution:
    if isinstance(given, Distribution):
        return given
    if given is Immediate:
        return Immediate()
    node = parse(given) if isinstance(given, str) else None
    if node is None or node.operator not in ("call", "name"):
        raise ModelError(
            f"a delay must be a distribution, such as Exp(rate), Det(time) or Immediate, not {shorten(given)}"
        )
    return _build(node)


def _build(node: Expression) -> Distribution:
    if node.value not in KINDS:
        raise unknown("distribution", node.value, KINDS)
    kind, signature = KINDS[node.value], inspect.signature(KINDS[node.value])
    positional: list[Any] = []
    named: dict[str, Any] = {}
    for operand in node.operands:
        if operand.operator != "keyword" and not named:
            positional.append(_argument(operand))
        elif operand.operator != "keyword" or operand.value in named:
            raise ModelError(f"in {shorten(node)}, give each argument once, and the named ones last")
        elif operand.value not in signature.parameters:
            raise unknown(f"argument of {node.value}", operand.value, signature.parameters)
        else:
            named[operand.value] = _argument(operand.operands[0])
    try:
        signature.bind(*positional, **named)
    except TypeError as error:
        raise ModelError(f"{shorten(node)}: {error}; write {node.value}({', '.join(signature.parameters)})") from None
    return kind(*positional, **named)


def _argument(node: Expression) -> Any:
    if node.operator in ("tuple", "list"):
        return [_argument(operand) for operand in node.operands]
    if node.operator == "call" and node.value not in FUNCTIONS:
        return _build(node)
    return node
