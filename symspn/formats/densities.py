"""A general delay of GreatSPN or TimeNET: a sum of weighted impulses, rectangles and named laws."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from symspn.errors import ModelError, shorten
from symspn.model.composite import DENSITY_VARIABLE, Mixture, Pdf, Truncated
from symspn.model.distributions import Det, Distribution, Erlang, Exp, Pareto, Triangular, Uniform
from symspn.model.expression import Expression, call, joined, minus, named, number, over
from symspn.model.scope import Scope

# The factors that are plain expressions, and the calls of I, R and the named laws.
Term = tuple[list[Expression], list[Expression]]
_MOST_TERMS = 1000
_ZERO, _ONE = number(0), number(1)


def _cut_exponential(rate: Expression, end: Expression) -> Distribution:
    """min(Exp(rate), end): the tail is an impulse."""
    tail = call("exp", Expression("-", (joined("*", [rate, end]),)))
    return Mixture((minus(_ONE, tail), Truncated(Exp(rate), 0, end)), (tail, Det(end)))


_LAWS: dict[tuple[str, int], Callable[..., Any]] = {
    ("i", 1): Det,
    ("deterministic", 1): Det,
    ("uniform", 2): Uniform,
    ("triangular", 2): lambda low, high: Triangular(low, over(joined("+", [low, high]), number(2)), high),
    ("erlang", 2): lambda rate, stages: Erlang(stages, rate),
    ("truncatedexp", 2): _cut_exponential,
    ("pareto", 2): lambda scale, shape: Pareto(shape, scale),
}
_RECTANGLE = "r", 2


def is_density(node: Expression) -> bool:
    return any(part == DENSITY_VARIABLE or _is_shape(part) for part in node.walk())


def distribution_of(density: Expression, definitions: Mapping[str, Expression | None]) -> Distribution:
    branches: list[tuple[Expression, Distribution]] = []
    pieces: dict[tuple[Expression, Expression], list[Expression]] = {}
    for factors, shapes in _terms(density):
        height = joined("*", factors)
        if all(_key(shape) == _RECTANGLE for shape in shapes):
            pieces.setdefault(_overlap(shapes), []).append(height)
        elif len(shapes) == 1 and "x" not in height.names:
            branches.append((height, _LAWS[_key(shapes[0])](*shapes[0].operands)))
        else:
            raise ModelError(f"in '{shorten(density)}' a named law may be multiplied only by a constant; use R[a, b]")
    if not pieces:
        return branches[0][1] if [chance for chance, _ in branches] == [_ONE] else Mixture(*branches)
    # Pdf checks its own mass, and so that of the whole.
    rest = minus(_ONE, joined("+", (chance for chance, _ in branches)))
    spread = Pdf(*((*ends, over(joined("+", heights), rest)) for ends, heights in pieces.items()))
    is_left = True
    with suppress(ModelError):  # a template may have no value yet
        is_left = not Scope(definitions).value(rest).is_nonpositive if rest.names <= definitions.keys() else True
    if not is_left:
        raise ModelError(f"the mass of '{shorten(density)}' is above 1; correct its factors")
    return Mixture(*branches, (rest, spread)) if branches else spread


def _key(node: Expression) -> tuple[str, int]:
    return node.value.lower(), len(node.operands)


def _is_shape(node: Expression) -> bool:
    return node.operator == "call" and (_key(node) in _LAWS or _key(node) == _RECTANGLE)


def _overlap(rectangles: list[Expression]) -> tuple[Expression, Expression]:
    if len(rectangles) > 1:
        return call("max", *(r.operands[0] for r in rectangles)), call("min", *(r.operands[1] for r in rectangles))
    return (rectangles[0].operands[0], rectangles[0].operands[1]) if rectangles else (_ZERO, named("inf"))


def _terms(node: Expression) -> list[Term]:
    """Multiplied out, as far as it takes to part the shapes from their factors."""
    if _is_shape(node):
        return [([], [node])]
    if not any(map(_is_shape, node.walk())):
        return [([node], [])]
    if node.operator not in ("+", "-", "*"):
        raise ModelError(f"'{shorten(node)}' is not a weighted sum of laws; multiply it out")
    parts = [_terms(operand) for operand in node.operands]
    if node.operator == "+":
        return [term for part in parts for term in part]
    if node.operator == "-":
        return [([number(-1), *factors], shapes) for factors, shapes in parts[0]]
    choices = list(itertools.islice(itertools.product(*parts), _MOST_TERMS + 1))
    if len(choices) > _MOST_TERMS:
        raise ModelError(f"the density has more than {_MOST_TERMS:,} terms; simplify it")
    return [([x for term in terms for x in term[0]], [x for term in terms for x in term[1]]) for terms in choices]
