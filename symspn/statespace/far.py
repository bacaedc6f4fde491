"""What a net's expressions do far from its initial marking, in floats: their sizes, and where their tests change."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from symspn.model.columns import WHOLE_OPERATIONS, Tokens
from symspn.model.distributions import Exp
from symspn.model.expression import COMPARISONS, Expression, minus, number
from symspn.model.grammar import expression
from symspn.model.net import Transition
from symspn.numeric.markov import Floats
from symspn.statespace.enabling import busy_servers, tokens_in
from symspn.statespace.semantics import Semantics

_MARGIN = 8  # tokens beyond the last threshold, at which a region starts; empirical
# The counts at which tests are tried: every small one, and then in steps of 2%.
_COUNTS = np.unique(np.concatenate([np.arange(64), np.geomspace(64, 1e12, 1200).round()]))
_OTHER_COUNTS = (0, 1, 3)  # that are added to the other places meanwhile, so that a factor of 0 hides no test
_STRAIGHT = 1e-6  # slopes that agree so closely differ by rounding
_OPERATIONS: dict[str, Any] = {**WHOLE_OPERATIONS, "and": np.logical_and, "or": np.logical_or, "^": np.power}
_FUNCTIONS: dict[str, Any] = {
    "-": np.negative,
    "/": np.reciprocal,
    "not": np.logical_not,
    "if": np.where,
    **{name: getattr(np, name) for name in ("abs", "floor", "ceil", "sqrt", "exp", "log")},
}


def in_floats(node: Expression, semantics: Semantics, tokens: Floats) -> Floats:
    """The value in each marking; inf where it overflows, and nan where it has none. The places are the first axis."""
    if not semantics.columns.depends_on_marking(node):
        value = semantics.scope.value(node)
        return np.full(tokens.shape[1:], float(value) if value.is_infinite else semantics.scope.typical(value))
    if node.operator in ("name", "tokens"):
        return tokens[semantics.places[node.value]]
    operation = node.value if node.operator == "call" else node.operator
    operands = [in_floats(operand, semantics, tokens) for operand in node.operands]
    if operation == "gamma":
        from scipy.special import gamma  # closed forms do without SciPy

        return gamma(*operands)
    with np.errstate(all="ignore"):
        if operation in _FUNCTIONS:
            return _FUNCTIONS[operation](*operands).astype(float)
        return reduce(_OPERATIONS[operation], operands).astype(float)


def expressions_of(transition: Transition) -> list[Expression]:
    """All that may read the marking."""
    arcs = (transition.input, transition.output, transition.inhibit, transition.update)
    rate = expression(transition.delay.rate) if isinstance(transition.delay, Exp) else None
    others = (rate, transition.guard, transition.speed, transition.weight)
    return [*(node for kind in arcs for node in kind.values()), *filter(None, others)]


def degree_along(semantics: Semantics, places: Collection[str], ladder: Tokens) -> int:
    """0 if the net's expressions are constant on markings in which these places rise, 1 if linear, and else 2."""
    nodes = [node for transition in semantics.transitions for node in expressions_of(transition)]
    nodes += [busy_servers(semantics, t) for t, x in enumerate(semantics.transitions) if x.servers is not None]
    if any(not transition.update.keys().isdisjoint(places) for transition in semantics.transitions):
        nodes += map(tokens_in, places)  # the loss in an update grows with the level
    is_other = np.array([place not in places for place in semantics.places])
    tokens = ladder[:, None, :] + np.outer(is_other, _OTHER_COUNTS)[:, :, None].astype(float)
    height = ladder.sum(axis=0)
    degree = 0
    for node in (node for node in nodes if not node.names.isdisjoint(places)):
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes = np.diff(in_floats(node, semantics, tokens)) / np.diff(height)
        if is_periodic(node) or not np.allclose(slopes, slopes[:, :1], rtol=_STRAIGHT, atol=0):
            return 2
        degree = max(degree, int(slopes.any()))
    return degree


def starting_bounds(semantics: Semantics, others: Iterable[Expression] = ()) -> dict[str, int]:
    """For each place, a count a little beyond its initial one, and beyond each at which the net's rules change."""
    differences = [x for node in others for x in tests_in(node)]
    for t, transition in enumerate(semantics.transitions):
        differences += [x for node in expressions_of(transition) for x in tests_in(node)]
        differences.append(Expression("<", (semantics.pace_expression(t), number(0))))
        servers = [(place, transition.servers) for place in transition.input if transition.servers]
        for place, count in (*servers, *transition.input.items(), *transition.inhibit.items()):
            differences.append(minus(tokens_in(place), count))
    return bounds_beyond(semantics, differences)


def bounds_beyond(semantics: Semantics, differences: Iterable[Expression]) -> dict[str, int]:
    """For each place, a count a little beyond its initial one, and beyond the last change in any of these signs."""
    initial = semantics.initial[:, 0]
    last = dict(zip(semantics.places, initial.tolist(), strict=True))
    for difference in dict.fromkeys(differences):
        for place in difference.names & last.keys():
            tokens = np.add.outer(initial, np.add.outer(_OTHER_COUNTS, 0 * _COUNTS))
            tokens[semantics.places[place]] = _COUNTS
            signs = np.sign(in_floats(difference, semantics, tokens))
            changes = np.flatnonzero((np.abs(np.diff(signs)) > 0).any(axis=0))
            last[place] = max(last[place], int(_COUNTS[changes[-1] + 1]) if len(changes) else 0)
    return {place: count + _MARGIN for place, count in last.items()}


def tests_in(node: Expression) -> Iterator[Expression]:
    """The differences whose signs decide its comparisons, minima and maxima. Those that are periodic are left out."""
    for part in node.walk():
        function = part.value if part.operator == "call" else None
        if function == "abs" and not is_periodic(part):
            yield part.operands[0]
        elif (part.operator in COMPARISONS or function in ("min", "max")) and not is_periodic(part):
            yield from (minus(x, y) for k, x in enumerate(part.operands) for y in part.operands[:k])


def is_periodic(node: Expression) -> bool:
    return any(part.operator == "call" and part.value == "mod" for part in node.walk())
