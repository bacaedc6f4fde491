"""Sets of markings that are given by a range for each place, and what the structure of a net says of them.

The place invariants and the bounds hold in every reachable marking, and are found without the marking graph.

Source of the invariants: Murata, "Petri Nets: Properties, Analysis and Applications", 1989.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy as sp

from symspn.model.expression import COMPARISONS, Expression
from symspn.statespace.semantics import Semantics

_MOST_TOKENS = 1000  # a limit on work: the bound that is looked for one token at a time
_TINY = Fraction(1, 10**100)  # stands for the least value of a positive symbol
_LARGEST_DENOMINATOR = 1000  # of the weights that a linear programme is taken to mean


class Range(NamedTuple):
    """The least and the greatest value. A condition is 0 or 1."""

    low: Any
    high: Any

    @property
    def truth(self) -> Range:
        return Range(int(self.low > 0 or self.high < 0), int(self != (0, 0)))

    def plus(self, other: Range) -> Range:
        return Range(self.low + other.low, self.high + other.high)

    def negated(self) -> Range:
        return Range(-self.high, -self.low)

    def times(self, other: Range) -> Range:
        corners = [a * b if a and b else 0 for a in self for b in other]
        return Range(min(corners), max(corners))

    def hull(self, other: Range) -> Range:
        return Range(min(self.low, other.low), max(self.high, other.high))


Box = list[Range]
ANYTHING = Range(-math.inf, math.inf)
_ZERO = Range(0, 0)


class Ranges:
    """The rules of `Semantics` in interval arithmetic. Each range holds the value in every marking of the box."""

    def __init__(self, semantics: Semantics) -> None:
        self.semantics = semantics
        self._constants: dict[Expression, Range] = {}

    def value(self, node: Expression, box: Box) -> Range:
        if not self.semantics.columns.depends_on_marking(node):
            if node not in self._constants:
                self._constants[node] = _constant(self.semantics.scope.value(node))
            return self._constants[node]
        if node.operator in ("name", "tokens"):
            return box[self.semantics.places[node.value]]
        operation = node.value if node.operator == "call" else node.operator
        if operation == "if":
            return reduce(Range.hull, (self.value(branch, box) for branch in self.branches(node, box)))
        return _applied(operation, [self.value(operand, box) for operand in node.operands])

    def branches(self, choice: Expression, box: Box) -> list[Expression]:
        """Those of an `if` that may be taken."""
        test = self.value(choice.operands[0], box).truth
        return [branch for branch, may in zip(choice.operands[1:], (test.high, not test.low), strict=True) if may]

    def order(self, node: Expression, box: Box, order: Callable[[sp.Expr], Any]) -> Range:
        """The order in ε of the value, where that is not 0. `order` gives a constant's, and None if it has no ε."""
        semantics = self.semantics
        if not semantics.columns.depends_on_marking(node):
            own = order(semantics.scope.value(node)) or 0
            return Range(own, own)
        parameters = (semantics.scope.parameter(name) for name in node.names - semantics.places.keys())
        if node.is_condition or all(order(value) is None for value in parameters):
            return _ZERO
        if node.operator == "call" and node.value == "if":
            return reduce(Range.hull, (self.order(branch, box, order) for branch in self.branches(node, box)))
        parts = [self.order(operand, box, order) for operand in node.operands]
        if node.operator == "+":  # its leading terms may cancel
            return Range(min(part.low for part in parts), math.inf)
        if node.operator in ("*", "-"):
            return reduce(Range.plus, parts)
        return parts[0].negated() if node.operator == "/" else ANYTHING

    def enabled(self, t: int, box: Box) -> Range:
        """Whether the transition is enabled and has a pace above 0."""
        semantics = self.semantics
        transition = semantics.transitions[t]
        tests = [self.value(semantics.pace_expression(t), box).truth]
        tests += [] if transition.guard is None else [self.value(transition.guard, box).truth]
        for place, count in self._arcs(t, "input", box):
            tests.append(Range(box[place].low >= count.high, box[place].high >= count.low))
        for place, count in self._arcs(t, "inhibit", box):
            tests.append(
                Range(box[place].high < count.low or count == _ZERO, box[place].low < count.high or count.low <= 0)
            )
        for other in transition.yields_to:
            # A general transition is enabled at a speed of 0 too, so it is not sure to make way.
            rival = self.enabled(semantics.numbers[other], box)
            is_slowed = semantics.transitions[semantics.numbers[other]].speed is not None
            tests.append(Range(not (rival.high or is_slowed), not rival.low))
        return Range(min(test.low for test in tests), min(test.high for test in tests))

    def changes(self, t: int, box: Box) -> dict[int, Range]:
        """What a firing adds to each place that it may change."""
        changes = dict(self._arcs(t, "output", box))
        for place, count in self._arcs(t, "input", box):
            changes[place] = changes.get(place, _ZERO).plus(count.negated())
        if update := self.semantics.transitions[t].update:
            moved = [tokens.plus(changes.get(place, _ZERO)) for place, tokens in enumerate(box)]
            for name, node in update.items():
                place = self.semantics.places[name]
                changes[place] = self.value(node, moved).plus(box[place].negated())
        return changes

    def reach(self, tokens: Iterable[int]) -> Box:
        """A box that holds all that can follow a marking. A place that can gain or lose has no bound that way."""
        box = [Range(count, count) for count in tokens]
        before = None
        while box != before:
            before = list(box)
            for t in range(len(self.semantics.transitions)):
                for place, change in self.changes(t, box).items() if self.enabled(t, box).high else ():
                    low, high = box[place]
                    box[place] = Range(0 if change.low < 0 else low, math.inf if change.high > 0 else high)
        return box

    def _arcs(self, t: int, kind: str, box: Box) -> Iterable[tuple[int, Range]]:
        arcs = self.semantics.arcs(t, kind).items()
        return [(place, Range(n, n) if isinstance(n, int) else self.value(n, box)) for place, n in arcs]


class Structure:
    """The `box` that holds all reachable markings, and the invariants Σ weight · tokens = total that they keep."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._initial = ranges.semantics.initial[:, 0].tolist()
        self.box = [Range(0, math.inf)] * len(self._initial)
        self._invariants = [
            (
                {p: w for p, w in enumerate(weights) if w},
                sum(w * n for w, n in zip(weights, self._initial, strict=True)),
            )
            for weights in self._invariant_weights()
        ]
        for _ in range(2):  # one place's bound may rest on another's
            self.box = self.narrowed(self.box) or self.box
            for place, tokens in enumerate(self.box):
                self.box[place] = Range(0, self._bound(place)) if tokens.high == math.inf else tokens

    def narrowed(self, box: Box) -> Box | None:
        """By the invariants; None if they leave no marking in it."""
        box = list(box)
        for _ in box:  # enough to pass a bound along any chain of places
            before = list(box)
            for weights, total in self._invariants:
                if not _narrow(box, weights, total):
                    return None
            if box == before:
                break
        return box

    def _invariant_weights(self) -> set[tuple[int, ...]]:
        """A basis, and for each place the invariant without negative weights that bounds it best."""
        from scipy.optimize import linprog

        size = len(self.box)
        rows = []
        for t in range(len(self._ranges.semantics.transitions)):
            changes = self._ranges.changes(t, self.box)
            rows.append([int(x.low) if x.low == x.high else 0 for x in (changes.get(p, _ZERO) for p in range(size))])
            rows += [[int(p == place) for p in range(size)] for place, x in changes.items() if x.low != x.high]
        basis, count = flint.fmpz_mat(rows).nullspace()
        found = {tuple(int(basis[p, k]) for p in range(size)) for k in range(count)}
        matrix = np.array(rows)
        for place in sorted({p for weights in found for p, weight in enumerate(weights) if weight}):
            bounds = [(1, 1) if p == place else (0, None) for p in range(size)]
            # The small addition prefers few places.
            best = linprog(np.add(self._initial, 1e-3), A_eq=matrix, b_eq=np.zeros(len(rows)), bounds=bounds)
            if best.success and not (matrix @ (weights := whole_weights(best.x))).any():
                found.add(tuple(weights))
        return found

    def _bound(self, place: int) -> float:
        """By induction: no firing leads from at most so many tokens to more."""
        ranges = self._ranges
        every = range(len(ranges.semantics.transitions))
        filling = [t for t in every if ranges.changes(t, self.box).get(place, _ZERO).high > 0]
        bound = self._initial[place]
        for count in range(_MOST_TOKENS):
            if count > bound:
                return bound
            box = [*self.box[:place], Range(count, count), *self.box[place + 1 :]]
            bound = max(
                [bound, *(count + ranges.changes(t, box)[place].high for t in filling if ranges.enabled(t, box).high)]
            )
            if bound >= _MOST_TOKENS:
                break
        return math.inf


def whole_weights(floats: Iterable[float]) -> list[int]:
    """Whole numbers in the ratios that these seem to have."""
    fractions = [Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in floats]
    common = math.lcm(*(x.denominator for x in fractions))
    return [int(x * common) for x in fractions]


def _narrow(box: Box, weights: dict[int, int], total: int) -> bool:
    """Narrow the box in place by one invariant. Returns whether any marking is left."""
    parts = {place: box[place].times(Range(weight, weight)) for place, weight in weights.items()}
    for place, weight in weights.items():
        if box[place].low == box[place].high:
            continue
        low = total - sum(part.high for other, part in parts.items() if other != place)
        high = total - sum(part.low for other, part in parts.items() if other != place)
        low, high = (low, high) if weight > 0 else (-high, -low)
        least = box[place].low if low == -math.inf else max(box[place].low, -(-low // abs(weight)))
        most = box[place].high if high == math.inf else min(box[place].high, high // abs(weight))
        if least > most:
            return False
        box[place] = Range(least, most)
    return sum(part.low for part in parts.values()) <= total <= sum(part.high for part in parts.values())


def _constant(value: sp.Expr) -> Range:
    if value.is_Rational:
        exact = int(value) if value.is_Integer else Fraction(value.p, value.q)
        return Range(exact, exact)
    if value.is_positive:
        return Range(_TINY, math.inf)
    return Range(-math.inf, -_TINY) if value.is_negative else ANYTHING


def _applied(operation: str, operands: Sequence[Range]) -> Range:
    first = operands[0]
    if operation in ("+", "*"):
        return reduce(Range.plus if operation == "+" else Range.times, operands)
    if operation in ("and", "or", "min", "max"):
        pick = min if operation in ("and", "min") else max
        parts = [x.truth for x in operands] if operation in ("and", "or") else operands
        return Range(pick(x.low for x in parts), pick(x.high for x in parts))
    if operation == "-":
        return first.negated()
    if operation == "/" and first.low > 0:
        return Range(_TINY if first.high == math.inf else 1 / Fraction(first.high), 1 / Fraction(first.low))
    if operation == "not":
        return Range(1 - first.truth.high, 1 - first.truth.low)
    if operation in COMPARISONS:
        gap = first.plus(operands[1].negated())
        gap = gap.negated() if operation[0] == "<" else gap
        if operation in ("==", "!="):
            return gap.truth if operation == "!=" else _applied("not", [gap])
        return Range(*(int(end >= 0 if "=" in operation else end > 0) for end in gap))
    return ANYTHING
