"""Which parameters take only whole values.

One does if the net is not valid between whole numbers. One does by convention if it is set against a number of
tokens, or is rounded, unless the user has written a fraction for it. The rule is our own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from symspn.analysis.reductions.split import split_of
from symspn.calculus.rounding import exact
from symspn.errors import ModelError, SymspnError
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.expression import Expression, number
from symspn.model.grammar import expression
from symspn.model.net import Net
from symspn.model.scope import Scope, ShapeParametersError
from symspn.model.thresholds import paces, token_thresholds

Ranges = Mapping[str, tuple[float, float]]
Expressions = Mapping[str, Expression]

_MOST_MARKINGS = 2000  # a limit on work
_BESIDE = Fraction(1, 10**20)  # a share of a value: nearer than another tie that floats could spell
_NEAR_END = 1 / math.sqrt(10**5 + 3)  # a share of a range: small, and irrational


def inside(box: Sequence[tuple[float, float]]) -> tuple[float, ...]:
    """A point at which nothing coincides."""
    return tuple(low + (high - low) / math.sqrt(5 + k / 3) for k, (low, high) in enumerate(box))


def is_count(problem: Problem, name: str, shape: ShapeParametersError | None) -> bool:
    """At its value in the problem. `shape` is why it could not stay a symbol, if it could not."""
    net = problem.net
    at = exact(problem.scope.parameter(name))
    is_rounded = shape is not None and not shape.is_tie
    if at.denominator == 1 and (is_rounded or name in token_thresholds(net, problem.selection.values())):
        return True
    beside = ({**problem.values, name: number(at + way * _BESIDE * (abs(at) or 1))} for way in (-1, 1))
    return shape is not None and not any(_is_valid(net, values, problem.selection) for values in beside)


def whole_parameters(net: Net, given: Expressions, measures: Expressions, box: Ranges) -> list[str]:
    """Of those with a range."""
    thresholds = token_thresholds(net, measures.values()) & box.keys()
    in_paces = {name for node in paces(net) for name in node.names}
    with_tokens = {name for node in paces(net) if node.names & net.places.keys() for name in node.names}
    shaping = _shaping(net, given, measures, box, thresholds)
    suspects = shaping | (with_tokens & box.keys())
    point = {**given, **_point(box, suspects)}
    defaults = Scope(Names(net, measures, point).parameters | point | {x: net.parameters.get(x) for x in box})

    def is_whole(name: str) -> bool:
        low, high = box[name]
        only_compared = name in thresholds and name not in in_paces
        if name in shaping and _has_whole_default(defaults, name) and (only_compared or low % 1 == high % 1 == 0):
            return True
        between = [*inside([box[name]]), high - _NEAR_END * (high - low), low + _NEAR_END * (high - low)]
        if any(_is_valid(net, point | {name: expression(x)}, measures) for x in between):
            return False
        return name in shaping or (math.floor(high) >= low and _is_valid(net, point, measures))

    return [name for name in box if name in suspects and is_whole(name)]


def _has_whole_default(defaults: Scope, name: str) -> bool:
    """Or none that tells."""
    try:
        default = defaults.parameter(name)
    except ModelError:
        return True
    return bool(default.is_Integer or default.is_infinite)


def _point(box: Ranges, whole: set[str]) -> dict[str, Expression]:
    """In the ranges, with a whole number for each of these whose range has one."""
    point = dict(zip(box, map(expression, inside(list(box.values()))), strict=True))
    return point | {name: number(top) for name in whole if (top := math.floor(box[name][1])) >= box[name][0]}


def _shaping(net: Net, given: Expressions, measures: Expressions, box: Ranges, known: set[str]) -> set[str]:
    """Those that are known to fix the net's shape, and the others that cannot stay symbols."""
    while axes := [name for name in box if name not in known]:
        try:
            problem = Problem(net, {**given, **_point(box, known)}, measures, axes)
            split = split_of(problem, transient=True)
            for part in split.parts.values() if split else [problem]:
                part.every_periods(_MOST_MARKINGS)
        except ShapeParametersError as shape:
            known = known | shape.names
            continue
        except SymspnError:
            pass  # the search will meet it too, and knows what to do
        break
    return known


def _is_valid(net: Net, values: Expressions, measures: Expressions) -> bool:
    try:
        problem = Problem(net, values, measures)
        for stop in problem.stops:
            problem.graph(stop, _MOST_MARKINGS)
    except SymspnError as error:
        return not isinstance(error, ModelError)
    return True
