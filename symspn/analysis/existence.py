"""The conditions under which a root in closed form is real and within its range.

Each factor of what must be positive keeps the sign that it has at a given point. A factor that is linear in a
radical, a logarithm or Lambert's W is turned into a bound on the argument, since these are monotone: W(y) > w is
y > w·e^w. The method is our own.
"""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from symspn.analysis.gradient import Gradient
from symspn.calculus.field import Polynomial, Ratio, coefficients, factorised
from symspn.calculus.positivity import implies, sides
from symspn.calculus.roots import in_field
from symspn.calculus.sides import joined_powers


class Existence:
    """Collects `conditions` that hold at a point and suffice. `sign_at` gives the sign of an expression there."""

    def __init__(self, gradient: Gradient, sign_at: Callable[[sp.Expr], int]) -> None:
        self._gradient = gradient
        self._field = gradient.field
        self._sign_at = sign_at
        self._found: dict[sp.Basic, None] = {}
        # Each W(y) with y > w·e^w among the conditions, which is never below −1/e.
        self._real: set[sp.Expr] = set()

    def conditions(self) -> tuple[sp.Basic, ...]:
        """Without those that another one implies."""
        kept = list(self._found)
        for condition in reversed(self._found):
            if any(implies(other, condition) for other in kept if other is not condition):
                kept.remove(condition)
        return tuple(kept)

    def require_real(self, root: sp.Expr) -> None:
        for part in sp.postorder_traversal(root):
            if isinstance(part, sp.LambertW) and part not in self._real:
                self._require_above_branch_point(part.args[0])
            if _is_lower_branch(part) or isinstance(part, sp.log) or _is_power(part):
                self.keep_sign(part.args[0])
        for divisor, _ in factorised(in_field(self._field, root).parts[1])[1]:
            if not (self._gradient.signs.of_factor(divisor) or self._special(divisor) or self._is_power(divisor)):
                self._found[self._gradient.nonzero(divisor)] = None

    def _require_above_branch_point(self, y: sp.Expr) -> None:
        """y > −1/e. For y = −c·e^(−u) that follows from u > c, since u·e^(−u) is at most 1/e."""
        exponentials = [factor for factor in sp.Mul.make_args(y) if isinstance(factor, sp.exp)]
        u = -sp.Add(*(factor.args[0] for factor in exponentials))
        c = -y / sp.Mul(*exponentials)
        before = dict(self._found)
        for margin in (y, u - c, y + sp.exp(-1)):
            self._found = dict(before)
            self.keep_sign(margin)
            if self._sign_at(margin) > 0 and self._found.keys() == before.keys():
                return
        if any(condition.has(sp.exp(-1)) for condition in self._found.keys() - before.keys()):
            self._found = before | {sp.Gt(y, -sp.exp(-1), evaluate=False): None}

    def keep_sign(self, expression: sp.Expr) -> None:
        """As a factor, log(y) has the sign of y − 1, which may cancel another: log(a/b)/(a − b) is positive."""
        factors = sp.Mul.make_args(expression)
        alike = sp.Mul(*(factor.args[0] - 1 if isinstance(factor, sp.log) else factor for factor in factors))
        self._keep_sign(in_field(self._field, alike))

    def _keep_sign(self, ratio: Ratio) -> None:
        for part in ratio.parts if ratio else ():
            for factor, power in factorised(part)[1]:
                if self._gradient.signs.of_factor(factor) or self._is_power(factor):
                    continue
                if power % 2 == 0 and not self._special(factor):
                    self._found[self._gradient.nonzero(factor)] = None
                elif not self._inverted(factor):
                    self._state(factor)

    def _state(self, factor: Polynomial) -> None:
        value = joined_powers(self._gradient.tidy.factored(self._field.polynomial(factor)))
        sign = self._sign_at(value)
        expanded = joined_powers(self._field.expanded(factor))
        forms = [sides(form if sign >= 0 else -form) for form in (expanded, sp.expand_mul(value, deep=False))]
        left, right = min(forms, key=sp.count_ops)
        condition = sp.Rel(left, right, ">" if sign else "==", evaluate=False)
        self._found[condition.reversed if left.is_number else condition] = None

    def _is_power(self, factor: Polynomial) -> bool:
        """Such a factor is positive once it is real."""
        return _is_power(self._field.expanded(factor))

    def _special(self, factor: Polynomial) -> list[int]:
        return [k for k in self._field.quantities(factor) if _is_monotone(self._field.generators[k])]

    def _depth(self, factor: Polynomial) -> int:
        """How many monotone functions it holds. Each inversion must lower that, so that they come to an end."""
        quantities = (self._field.generators[position] for position in self._special(factor))
        return sum(_is_monotone(part) for quantity in quantities for part in sp.preorder_traversal(quantity))

    def _inverted(self, factor: Polynomial) -> bool:
        """Whether the factor is slope·(z − bound) for some monotone z, and has been required of its argument."""
        field = self._field
        for position in sorted(self._special(factor), key=lambda k: -sp.count_ops(field.generators[k])):
            terms = coefficients(field, factor, position)
            if len(terms) != 2:
                continue
            bound = (-terms[0] / terms[1]).expanded()
            if sum(map(_is_monotone, bound.atoms(sp.Pow, sp.Function))) and not _is_radical(field.generators[position]):
                continue
            differences = self._differences(field.generators[position], bound)
            ratios = [in_field(field, sp.expand(difference)) for difference in differences]
            if all(self._depth(part) < self._depth(factor) for ratio in ratios for part in ratio.parts):
                for ratio in [terms[1], *ratios]:
                    self._keep_sign(ratio)
                return True
        return False

    def _differences(self, z: sp.Expr, bound: sp.Expr) -> list[sp.Expr]:
        """Expressions whose signs decide that of z − bound."""
        argument = z.args[0]
        if isinstance(z, sp.log):
            return [argument - sp.exp(bound)]
        if isinstance(z, sp.LambertW):
            # The principal branch lies above −1 and the other below, so a bound beyond −1 is never crossed.
            within = self._sign_at(bound + 1) == (-1 if _is_lower_branch(z) else 1)
            excess = argument - bound * sp.exp(bound)
            if within and self._sign_at(excess) > 0:
                self._real.add(z)
            return [bound + 1] + [excess] * within
        within = self._sign_at(bound) > 0
        if not within:
            return [bound]
        return [bound, argument - (sp.log(bound) if isinstance(z, sp.exp) else bound ** (1 / z.exp))]


def _is_power(part: sp.Basic) -> bool:
    """With an exponent that needs a positive base."""
    return bool(part.is_Pow and not part.exp.is_Integer)


def _is_lower_branch(part: sp.Basic) -> bool:
    return isinstance(part, sp.LambertW) and part.args[1:] == (-1,)


def _is_radical(part: sp.Basic) -> bool:
    return bool(part.is_Pow and part.exp.is_Rational and not part.exp.is_Integer)


def _is_monotone(part: sp.Basic) -> bool:
    if isinstance(part, sp.exp):
        return part.has(sp.LambertW)
    return isinstance(part, sp.log | sp.LambertW) or (_is_radical(part) and not part.is_number)
