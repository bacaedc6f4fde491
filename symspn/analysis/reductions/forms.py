"""Closed forms for a problem by way of its parts.

Three forms of each measure compete: the circuit on the parts' probabilities; the same on their odds, over one product
of normalising constants, as in (1 + Σ λ/μ)/Π(1 + λ/μ); and the single fraction, if that is small.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial

import sympy as sp

from symspn.analysis.advice import TooLargeError
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.base import Reduction
from symspn.analysis.reductions.blocks import for_reading
from symspn.analysis.reductions.choice import reduction_of
from symspn.analysis.reductions.circuit import Leaf
from symspn.calculus.field import Ratio
from symspn.calculus.length import operations, shortest
from symspn.methods.measures import defined
from symspn.methods.problem import Problem
from symspn.model.primitives import Probability

# Limits on work.
_MOST_LEAVES = 30_000  # in a form, once the shared nodes of its diagram are written out
_MOST_TERMS = 1500  # in the single fraction
_FRACTION_WORK = 1e7  # in products of terms
_MOST_EXPANDED = 60  # operations
# Chosen by eye: the single fraction hides the subnets, so it must save more than this leaves.
_FRACTION_SHARE = 0.85

Forms = dict[str, sp.Expr]


def closed_forms(derivation: Derivation, is_short: bool = True) -> Forms:
    """`Derivation.measures`, by way of the reductions."""
    problem = derivation.problem
    if (reduction := (for_reading if is_short else reduction_of)(problem, transient=False)) is None:
        return derivation.measures(is_short)
    limit = derivation.field.budget.limit
    parts = Parts(reduction, lambda part: closed_forms(Derivation(part, limit), is_short))
    found = parts.whole() | {name: parts.shortest(name, derivation, is_short) for name in reduction.rest.selection}
    return {name: found[name] for name in problem.selection}


class Parts:
    """The forms that `solve` gives for the measures of each part, and those that follow from them."""

    def __init__(self, reduction: Reduction, solve: Callable[[Problem], Forms]) -> None:
        self._reduction = reduction
        self._forms = {group: solve(part) for group, part in reduction.parts.items()}
        self._ratios = cache(self._as_ratios)
        self._odds = cache(self._by_odds)

    def leaf(self, leaf: Leaf) -> sp.Expr:
        return self._forms[leaf.part][self._reduction.names[leaf]]

    def whole(self) -> Forms:
        return {name: self._forms[group][name] for name, group in self._reduction.whole.items()}

    def plain(self) -> Forms:
        """All measures, as the circuit has them, or multiplied out if that is shorter."""
        forms = {name: self._measure(name, self._plain_steps) for name in self._reduction.rest.selection}
        small = {name: form for name, form in forms.items() if operations(form) <= _MOST_EXPANDED}
        return self.whole() | forms | {name: shortest([x, _multiplied_out(x)]) for name, x in small.items()}

    def shortest(self, name: str, derivation: Derivation, is_short: bool) -> sp.Expr:
        """Of a measure that reads several parts. Unless `is_short`, the first form that can be had."""
        forms = []
        if self._is_writable:
            has_odds = is_short and self._reduction.name == "subnets"
            odds = [self._odds(derivation, is_initial) for is_initial in (True, False)] if has_odds else []
            forms = [shortest(self._measure(name, steps) for steps in [*odds, self._plain_steps])]
        if (is_short or not forms) and (known := self._ratios(derivation)) is not None:
            fraction = derivation.combined(name, self._reduction.rest.measures.formulas[name], known, is_short)
            if not forms or operations(fraction) < _FRACTION_SHARE * operations(forms[0]):
                return fraction
        return forms[0] if forms else self._measure(name, self._plain_steps)

    def _measure(self, name: str, steps: list[sp.Expr]) -> sp.Expr:
        measures = self._reduction.rest.measures
        values = {unknown: steps[self._reduction.steps[primitive]] for primitive, unknown in measures.unknowns.items()}
        return defined(name, measures.formulas[name].xreplace(values))

    @cached_property
    def _is_writable(self) -> bool:
        sizes = self._reduction.circuit.values(lambda _: _Size(1), lambda _: _Size(1))
        return all(sizes[step].leaves <= _MOST_LEAVES for step in self._reduction.steps.values())

    @cached_property
    def _plain_steps(self) -> list[sp.Expr]:
        if not self._is_writable:
            raise TooLargeError(f"the formula would multiply the subnets' own more than {_MOST_LEAVES:,} times")
        return self._reduction.circuit.values(self.leaf, lambda constant: constant)

    def _as_ratios(self, derivation: Derivation) -> dict[sp.Dummy, Ratio | None] | None:
        """The primitives as single fractions, if they are small."""
        field = derivation.field
        with field.budget.trial(_FRACTION_WORK):
            steps = self._reduction.circuit.values(
                lambda x: None if self.leaf(x) is sp.oo else field(self.leaf(x)), field
            )
            known = {
                unknown: steps[self._reduction.steps[x]]
                for x, unknown in self._reduction.rest.measures.unknowns.items()
            }
            if sum(len(part) for ratio in known.values() if ratio for part in ratio.parts) <= _MOST_TERMS:
                return known
        return None

    def _by_odds(self, derivation: Derivation, is_initial: bool) -> list[sp.Expr]:
        """Each part's leaves over the probability of a condition that holds at the start, or of one that does not."""
        constants: dict[Hashable, sp.Expr] = {}
        odds: dict[Leaf, _Scaled] = {}
        for group, part in self._reduction.parts.items():
            own = [leaf for leaf in self._reduction.circuit.leaves if leaf.part == group]
            chances = {leaf: self.leaf(leaf) for leaf in own if Probability.matches(leaf.primitive)}
            alike = [chance for leaf, chance in chances.items() if _holds_at_start(leaf, part) == is_initial]
            unit = next(iter([*alike, *(1 - chance for chance in chances.values())]), sp.S.One)
            constants[group], *tops = _over([sp.S.One, *map(self.leaf, own)], unit, Derivation(part))
            odds |= {leaf: _Scaled(top, Counter([group]), constants) for leaf, top in zip(own, tops, strict=True)}
        steps = self._reduction.circuit.values(
            odds.__getitem__, partial(_Scaled, divisors=Counter(), constants=constants)
        )
        return [step.top / step.product(step.divisors) for step in steps]


def _multiplied_out(form: sp.Expr) -> sp.Expr:
    return sp.powsimp(sp.expand(form)).replace(sp.exp, lambda exponent: sp.exp(sp.factor_terms(exponent)))


def _holds_at_start(leaf: Leaf, part: Problem) -> bool:
    return bool(part.semantics.columns.holds(part.lowered(leaf.primitive).operands[0], part.semantics.initial)[0])


def _over(forms: list[sp.Expr], unit: sp.Expr, derivation: Derivation) -> list[sp.Expr]:
    """Each form divided by the unit; or as it is, if that cannot be done cheaply."""
    field = derivation.field
    with field.budget.trial(_FRACTION_WORK):
        if unit != 1 and sp.oo not in forms and field(unit):
            return [derivation.shortest(field(form) / field(unit)) for form in forms]
    return forms


@dataclass(frozen=True)
class _Size:
    """How many leaves a step has, written out."""

    leaves: int

    def __add__(self, other: _Size) -> _Size:
        return _Size(self.leaves + other.leaves)

    __mul__ = __add__


@dataclass(frozen=True)
class _Scaled:
    """`top` over the normalising `constants` of the parts in `divisors`."""

    top: sp.Expr
    divisors: Counter[Hashable]
    constants: Mapping[Hashable, sp.Expr]

    def product(self, groups: Counter[Hashable]) -> sp.Expr:
        return sp.Mul(*(self.constants[group] for group in groups.elements()))

    def __add__(self, other: _Scaled) -> _Scaled:
        common = self.divisors | other.divisors
        top = self.top * self.product(common - self.divisors) + other.top * self.product(common - other.divisors)
        return _Scaled(top, common, self.constants)

    def __mul__(self, other: _Scaled) -> _Scaled:
        return _Scaled(self.top * other.top, self.divisors + other.divisors, self.constants)
