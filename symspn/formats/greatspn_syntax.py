"""The expressions of GreatSPN, and those of TimeNET, which descend from them."""

from __future__ import annotations

import re
from collections.abc import Callable

from symspn.errors import ModelError, shorten
from symspn.model.expression import DEEPEST_NESTING, Expression, call, joined, minus, number, over, too_deep
from symspn.model.grammar import LONGEST_EXPRESSION, parse_as_spelled, respelled

_EXTERNAL = re.compile(r"\s*FN:|.*?\b(?:FromList|FromTable|FromTimeTable|Call|FBA)\s*\[", re.DOTALL)
_CASE = re.compile(r"(;?)\s*\bwhen\b((?:(?!\bwhen\b)[^:;])*):([^:;]*);\s*ever\b((?:(?!\bwhen\b)[^:;])*)(?:;|$)", re.I)
_LACKING = re.compile(r"<?->|\b(?:Arc)?(?:sin|cos|tan)(?=\[)", re.I)
_ONE = number(1)


def _factorial(n: Expression) -> Expression:
    return call("gamma", joined("+", [n, _ONE]))


def _binomial(n: Expression, k: Expression) -> Expression:
    ways = over(_factorial(n), joined("*", [_factorial(k), _factorial(minus(n, k))]))
    return call("if", Expression("<", (n, k)), number(0), ways)


_FUNCTIONS: dict[tuple[str, int] | None, Callable[..., Expression]] = {
    ("pow", 2): lambda a, b: Expression("^", (a, b)),
    ("fract", 2): over,
    ("round", 1): lambda a: call("floor", joined("+", [a, over(_ONE, number(2))])),
    ("factorial", 1): _factorial,
    ("binomial", 2): _binomial,
}


def expression_of(text: str) -> Expression:
    if _EXTERNAL.match(text):
        raise ModelError(f"'{shorten(text)}' calls external code or data; write the function out")
    if lacking := _LACKING.search(text):
        remedy = "write it with `not`, `and` and `or`" if lacking[0].endswith(">") else "use a polynomial or Exp"
        raise ModelError(f"'{lacking[0]}' in '{shorten(text)}' has no counterpart here; {remedy}")
    if len(text) <= LONGEST_EXPRESSION:
        text = re.sub(r"\|+", "||", _without_cases(" ".join(text.split()))).rstrip("; ")
    return respelled(parse_as_spelled(text).rewritten(_own_function))


def count_of(text: str) -> Expression:
    """Tokens, where division rounds down."""
    return _rounded(expression_of(text))


def measure_of(text: str) -> Expression:
    """A sum of P{c}, E{n}, E{n/c} and X{t/c}, each with an optional factor before it."""

    def term(match: re.Match[str]) -> str:
        factor, kind, body = f"{match[1]}*" if match[1] else "", match[2].upper(), match[3]
        value, condition = _conditioned(body) if kind != "P" else (body, "")
        if condition:
            value = f"if({condition}, {value}, 0)" if kind == "E" else f"{value}, {condition}"
        return f"{factor}{kind}({value})"

    return expression_of(re.sub(r"(?i)(?<![\w.])([\w.]+(?= )|[\d.]+)? *([PEX])\{([^{}]*)\}", term, text))


def _conditioned(body: str) -> tuple[str, str]:
    """Split at the first / that has a condition after it."""
    for slash in list(re.finditer(r"/(?!=)", body))[:DEEPEST_NESTING]:
        value, condition = body[: slash.start()], body[slash.end() :]
        is_outside = value.count("(") + value.count("[") == value.count(")") + value.count("]")
        if is_outside and expression_of(condition).is_condition:
            return value, condition
    return body, ""


def _without_cases(text: str) -> str:
    """`when c: a; ever b;` as if(c, a, b), from the last case to the first."""
    for _ in range(DEEPEST_NESTING):
        text, count = _CASE.subn(lambda m: f"{m[1] and '; ever'} if({m[2]}, {m[3]}, {m[4]}){m[1]}", text, count=1)
        if not count:
            return text
    raise too_deep()


def _own_function(node: Expression) -> Expression:
    key = (node.value.lower(), len(node.operands)) if node.operator == "call" else None
    return _FUNCTIONS[key](*node.operands) if key in _FUNCTIONS else node


def _rounded(node: Expression) -> Expression:
    if not node.operands or (node.operator == "call" and node.value in ("floor", "ceil")):
        return node
    first, *rest = map(_rounded, node.operands)
    if node.operator != "*":
        return Expression(node.operator, (first, *rest), node.value)
    for factor in rest:
        first = joined("*", [first, factor])
        first = call("floor", first) if factor.operator == "/" else first
    return first
