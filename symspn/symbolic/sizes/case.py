"""Comparisons of whole numbers that are linear in the sizes, and the conditions under which their answers hold."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sympy as sp

from symspn.errors import UnsolvableError, shorten

# Counts the levels of a run from its first.
STEP = sp.Dummy("n", integer=True, nonnegative=True)


def no_formula(reason: str) -> UnsolvableError:
    return UnsolvableError(f"--keep finds no formula for every size: {reason}. Leave out --keep to solve one size")


class Case:
    """The sizes at which every comparison so far comes out as it does at the `witness`.

    A comparison with `STEP` gets the answer of step 0, and `length` shrinks to the steps for which that holds.
    The length may be 0 at some sizes of the case, which keeps the conditions weak.
    """

    def __init__(self, witness: Mapping[sp.Symbol, int]) -> None:
        self.witness = {size: sp.Integer(value) for size, value in witness.items()}
        self.length: sp.Expr | None = None
        # The least value of each combination of sizes.
        self._least: dict[sp.Expr, sp.Expr] = dict.fromkeys(witness, sp.S.One)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Forget the conditions that arise inside."""
        saved = dict(self._least)
        try:
            yield
        finally:
            self._least = saved

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Forget them only if it fails."""
        with self.trial():
            yield
            reached = self._least
        self._least = reached

    def is_linear(self, value: sp.Expr) -> bool:
        terms = sp.expand(value).as_coefficients_dict()
        return all(x.is_Rational and (part in (1, STEP) or part in self.witness) for part, x in terms.items())

    def is_whole(self, value: sp.Expr) -> bool:
        return self.is_linear(value) and all(x.is_Integer for x in sp.expand(value).as_coefficients_dict().values())

    def is_nonnegative(self, value: sp.Expr) -> bool:
        """For a linear value."""
        value = sp.expand(value)
        if value.is_Rational:
            return bool(value >= 0)
        if value.is_nonnegative or value.is_negative:
            return bool(value.is_nonnegative)
        slope = value.coeff(STEP)
        if slope == 0:
            return self._decided(value)
        constant, moving = sp.expand(value / abs(slope)).as_coeff_Add()
        first = moving.xreplace({STEP: 0}) + sp.floor(constant)
        if not self.is_whole(first):
            shown = shorten(sp.expand(-value.xreplace({STEP: 0}) / slope))
            raise no_formula(f"the net changes after {shown} steps, which need not be a whole number")
        holds = bool(first.xreplace(self.witness) >= 0)
        if holds == bool(slope > 0):
            return self._decided(first)
        self._end_at(first + 1 if holds else -first)
        return holds

    def is_positive(self, value: sp.Expr) -> bool:
        return not self.is_nonnegative(-value)

    def leans_positive(self, value: sp.Expr) -> bool:
        """Whether a value is ≥ 0 or else ≤ 0, where either answer serves at 0. A tie goes to the steps that follow."""
        slope = sp.expand(value).coeff(STEP)
        if slope != 0:
            return self.is_nonnegative(value) if slope > 0 else self.is_positive(value)
        holds = bool(value.xreplace(self.witness) >= 0)
        self.require(value if holds else -value)
        return holds

    def _end_at(self, length: sp.Expr) -> None:
        self.require(length)
        if self.length is None or (self.length - length).xreplace(self.witness) > 0:
            length, self.length = self.length, length
        if length is not None:
            self.require(length - self.length)

    def _decided(self, value: sp.Expr) -> bool:
        holds = bool(value.xreplace(self.witness) >= 0)
        self.require(value if holds else -value, strict=not holds)
        return holds

    def require(self, value: sp.Expr, strict: bool = False) -> None:
        """Keep to the sizes at which a value is not negative, as it is at the witness."""
        constant, moving = sp.expand(value).as_coeff_Add()
        if moving != 0:
            scale, combination = moving.primitive()
            least = sp.floor(-constant / scale) + 1 if strict else sp.ceiling(-constant / scale)
            self._least[combination] = max(least, self._least.get(combination, least))

    def admit(self, slack: sp.Expr) -> None:
        """Loosen a condition by 1, where the formulas have been shown to hold by other means."""
        self._least[slack.as_coeff_Add()[1]] -= 1

    def covers(self, sizes: Mapping[sp.Symbol, int]) -> bool:
        return all(combination.xreplace(sizes) >= least for combination, least in self._least.items())

    @property
    def is_narrow(self) -> bool:
        """Whether it leaves a size, or a difference of sizes, at most two values."""
        return any(-self._least[-x] - least < 2 for x, least in self._least.items() if -x in self._least)

    def conditions(self) -> list[sp.Basic]:
        return [_inequality(slack) for slack in self.slacks()]

    def slacks(self) -> list[sp.Expr]:
        """What must not be negative, without what follows from one or two others."""
        slacks = [combination - least for combination, least in self._least.items()]
        for slack in list(slacks):
            if follows(slack, [other for other in slacks if other != slack]):
                slacks.remove(slack)
        return slacks


def follows(slack: sp.Expr, others: list[sp.Expr]) -> bool:
    """Whether it is not negative where the others are not, as a sum of at most two of them shows."""
    rests = (slack - a - b for a, b in itertools.combinations_with_replacement([sp.S.Zero, *others], 2))
    return any(rest.is_Rational and rest >= 0 for rest in rests)


def _inequality(slack: sp.Expr) -> sp.Basic:
    larger = sp.Add(*(term for term in sp.Add.make_args(slack) if not term.could_extract_minus_sign()))
    if larger.is_number:
        return sp.Le(larger - slack, larger, evaluate=False)
    return sp.Ge(larger, larger - slack, evaluate=False)
