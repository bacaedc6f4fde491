"""The values of the parameters in one analysis, and the conditions that it has relied on.

A parameter is a number or a symbol. Where a question about symbols has no general answer (is the timeout
longer than the transmission?), the default values answer it and the answer is kept as a condition.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

import sympy as sp

from symspn.calculus.balls import ball_of
from symspn.calculus.positivity import sides
from symspn.errors import ModelError, SymspnError, located, quoted, shorten, unspecified
from symspn.model.arithmetic import CONSTANT_VALUES, calculate
from symspn.model.expression import COMPARISONS, Expression
from symspn.model.grammar import Quantity, expression

_SIGNS_THAT_HOLD = {"==": (0,), "!=": (-1, 1), "<": (-1,), "<=": (-1, 0), ">": (1,), ">=": (0, 1)}
_LONGEST_CHAIN = 40
_MOST_FACTS = 12  # a limit on work: the assumptions that are tried in pairs


class ShapeParametersError(Exception):
    """These symbols fix the net's shape, so the analysis must start again with numbers for them.

    At a tie they do so only at their present values, which is no sign that they are counts.
    """

    def __init__(self, value: sp.Expr, is_tie: bool = False) -> None:
        self.names = {symbol.name for symbol in value.free_symbols}
        self.is_tie = is_tie


class Scope:
    """`definitions` gives each parameter's expression, or None if it is free.

    Those in `symbolic` stay symbols, and their definition is then the default. They are taken to be positive
    unless the default says otherwise or they are among the `signed` ones.
    """

    def __init__(
        self, definitions: Mapping[str, Expression | None], symbolic: Collection[str] = (), signed: Collection[str] = ()
    ) -> None:
        self.definitions = definitions
        # The names of moments of unspecified laws that the net uses as parameters.
        self.moments: Collection[str] = ()
        self.symbols: dict[str, sp.Symbol] = {}
        self.defaults: dict[sp.Symbol, sp.Expr] = {}
        # Points where the delays have their mass, for quadrature.
        self.landmarks: dict[sp.Expr, None] = {}
        # Values and derivatives of unspecified cdfs that have stood for a law without impulses there.
        self.taken_as_smooth: dict[sp.Expr, None] = {}
        # Whether the defaults lie on the edge of a weak inequality, where a formula may have a kink.
        self.is_on_edge = False
        self._conditions: dict[sp.Basic, None] = {}
        # What is assumed to be above 0 (True), or only not below it (False).
        self._is_strict: dict[sp.Expr, bool] = {}
        self._signs: dict[sp.Expr, int | None] = {}
        self.used: dict[str, sp.Expr] = {}
        self._pending: list[str] = []
        plain = Scope(definitions) if symbolic else self
        for name in symbolic:
            default = None if definitions[name] is None else plain.parameter(name)
            if name in signed or (default is not None and default.is_negative):
                symbol = sp.Symbol(name, real=True)
            else:
                symbol = sp.Symbol(name, nonnegative=True) if default == 0 else sp.Symbol(name, positive=True)
            self.symbols[name] = self.used[name] = symbol
            if default is not None:
                self.defaults[symbol] = default

    @property
    def conditions(self) -> list[sp.Basic]:
        return list(self._conditions)

    def signs(self) -> list[sp.Basic]:
        """What the assumptions on the symbols take for granted, as conditions."""
        kept = [symbol for symbol in self.symbols.values() if symbol.is_nonnegative]
        return [sp.Rel(symbol, 0, ">" if symbol.is_positive else ">=", evaluate=False) for symbol in kept]

    def assume(self, condition: sp.Basic) -> None:
        if condition != sp.true:
            self._conditions[condition] = None

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Forget the conditions that arise inside."""
        saved = dict(self._conditions), dict(self._is_strict), self.is_on_edge
        try:
            yield
        finally:
            self._conditions, self._is_strict, self.is_on_edge = saved

    @contextmanager
    def attempt(self) -> Iterator[Callable[[], None]]:
        """A trial that gives a function to keep the conditions so far. A failure keeps those that led to it."""
        kept = [(dict(self._conditions), dict(self._is_strict), self.is_on_edge)]
        yield lambda: kept.append((self._conditions, self._is_strict, self.is_on_edge))
        self._conditions, self._is_strict, self.is_on_edge = kept[-1]

    def parameter(self, name: str) -> sp.Expr:
        if name not in self.used:
            if name not in self.definitions:
                return CONSTANT_VALUES[name]
            definition = self.definitions[name]
            if definition is None and name in self.moments:
                raise unspecified(name.rpartition("_")[0])
            if definition is None:
                raise ModelError(f"parameter '{name}' has no value; give it a default, or use --set {name}=VALUE")
            with located("parameters", name):
                if name in self._pending:
                    cycle = " -> ".join([*self._pending[self._pending.index(name) :], name])
                    raise ModelError(f"it is defined by itself ({cycle}); give one of these a number")
                if len(self._pending) > _LONGEST_CHAIN:
                    raise ModelError(f"more than {_LONGEST_CHAIN} definitions rest on one another; merge some")
                self._pending.append(name)
                try:
                    self.used[name] = self.value(definition)
                finally:
                    self._pending.pop()
        return self.used[name]

    def value(self, quantity: Quantity, local: Mapping[Expression, sp.Expr] | None = None) -> sp.Expr:
        """The exact value. `local` gives values to some parts, such as the x of a density."""
        node = expression(quantity)
        if local and node in local:
            return local[node]
        if node.operator == "number":
            return sp.Rational(node.value.numerator, node.value.denominator)
        if node.operator == "name":
            return self.parameter(node.value)
        if node.operator == "moment":
            return node.value.at(self)
        operation = node.value if node.operator == "call" else node.operator
        if operation == "if":
            test = self.truth(self.value(node.operands[0], local))
            if test in (sp.true, sp.false):
                return self.value(node.operands[1 if test else 2], local)
            then, otherwise = (self.value(branch, local) for branch in node.operands[1:])
            return sp.Piecewise((then, test), (otherwise, True))
        return self.apply(operation, [self.value(operand, local) for operand in node.operands])

    def apply(self, operation: str, operands: Sequence[sp.Expr]) -> sp.Expr:
        """One operator or function. A condition has the value 1 or 0."""
        if operation in COMPARISONS:
            return _indicator(self._compare(operation, *operands))
        if operation in ("and", "or", "not"):
            return _indicator({"and": sp.And, "or": sp.Or, "not": sp.Not}[operation](*map(self.truth, operands)))
        if operation in ("min", "max") and not any(map(_varies, operands)):
            best = operands[0]
            for operand in operands[1:]:
                best = operand if self._compare("<" if operation == "min" else ">", operand, best) else best
            return best
        if operation == "abs" and not _varies(operands[0]):
            return -operands[0] if self._compare("<", operands[0], sp.S.Zero) else operands[0]
        if operation in ("floor", "ceil", "mod") and not any(map(_varies, operands)):
            for operand in operands:
                self.number(operand)
        return calculate(operation, operands)

    def truth(self, value: sp.Expr) -> sp.Basic:
        return self._compare("!=", value, sp.S.Zero)

    def number(self, value: sp.Expr) -> sp.Expr:
        """The value, which cannot stay symbolic."""
        if value.free_symbols:
            raise ShapeParametersError(value)
        return value

    def whole(self, value: sp.Expr, what: str, least: int = 0) -> int:
        if not self.number(value).is_Integer or value < least:
            raise ModelError(f"{what} must be a whole number, {least} or more, not {_shown(value)}")
        return int(value)

    def compare(self, left: sp.Expr, right: sp.Expr) -> int:
        """The sign of left − right, for two instants."""
        if left.is_Rational and right.is_Rational:
            return (left.p * right.q > right.p * left.q) - (left.p * right.q < right.p * left.q)
        if left == right:
            return 0
        difference = left - right
        for sign in (1, -1):
            if self.is_known_positive(sign * difference):
                return sign
        found = self.default_sign(difference)
        if found is None:
            free = sorted(symbol.name for symbol in difference.free_symbols - set(self.defaults))
            raise ModelError(
                f"the formula depends on which of {left} and {right} is larger; "
                f"give {quoted(free)} a default value to pick the case"
            )
        if found == 0 and (difference.is_nonnegative or difference.is_nonpositive):
            found = 1 if difference.is_nonnegative else -1
        if found:
            self.assume_positive(found * difference)
        elif difference.free_symbols:
            self._conditions.pop(_positivity(difference, strict=False), None)
            equation = sp.Eq(*sides(difference)) if right == 0 else sp.Eq(left, right)
            if not (equation.is_Relational and equation.reversed in self._conditions):
                self.assume(equation)
        return found

    def settled(self, length: sp.Expr) -> sp.Expr:
        """A length that is not negative, or an exact 0 where it vanishes.

        A law is of another kind at 0, and no closed form need reach it as a limit. So the defaults pick the case,
        and without them the length is taken to be positive.
        """
        if self.default_sign(length) is None:
            self.assume_positive(length)
            return length
        return length if self.compare(length, sp.S.Zero) else sp.S.Zero

    def is_active(self, value: sp.Expr, what: str) -> bool:
        """Whether a rate, weight or speed is positive rather than zero. A symbolic one is taken to be."""
        if value.is_Rational and value.p >= 0:
            return bool(value.p)
        self.require(value, f"{what} must be finite and not negative", strict=False, note=False)
        if not value.free_symbols:
            return self.default_sign(value) != 0
        if value.is_Add and sp.expand(value) == 0:
            return False
        self.assume_positive(value)
        return True

    def require(self, value: sp.Expr, rule: str, *, strict: bool = True, note: bool = True) -> None:
        """Insist that a value is finite and positive, or not negative. For symbols that is a condition."""
        sign = self.default_sign(value)
        broken = sign == -1 or (strict and sign == 0 and not value.free_symbols)
        if broken or value.is_infinite:
            shown = _shown(value.xreplace(self.defaults)) if self._has_default(value) else value
            raise ModelError(f"{rule}, but it is {shown}; correct it or the parameters in it")
        if note and value.free_symbols and (strict or not value.is_nonnegative):
            self.assume_positive(value, strict)

    def demand(self, value: sp.Expr, failure: SymspnError) -> None:
        """Insist that a value is positive for the solution to exist, whatever the defaults make of it."""
        if value.is_extended_nonpositive or (not value.free_symbols and self.default_sign(value) != 1):
            raise failure
        self.assume_positive(value)

    def default_sign(self, value: sp.Expr) -> int | None:
        """The sign at the default values; None if one is missing and the assumptions do not tell."""
        if value.is_Rational:
            return (value.p > 0) - (value.p < 0)
        if value not in self._signs:
            if value.is_infinite or not self._has_default(value):
                known = 1 if value.is_extended_positive else -1 if value.is_extended_negative else None
                self._signs[value] = known
            else:
                ball = ball_of(value, self.defaults, self.landmarks)
                self._signs[value] = (int(ball > 0) - int(ball < 0)) if ball.is_finite() else None
        return self._signs[value]

    def typical(self, value: sp.Expr) -> float:
        """The value at the defaults, with 1 for a symbol that has none."""
        return float(
            value if value.is_Rational else ball_of(value, dict.fromkeys(value.free_symbols, sp.S.One) | self.defaults)
        )

    def _has_default(self, value: sp.Expr) -> bool:
        unspecified = value.atoms(sp.core.function.AppliedUndef)
        return value.free_symbols <= self.defaults.keys() and not unspecified

    def _compare(self, operator: str, left: sp.Expr, right: sp.Expr) -> sp.Basic:
        if left.is_Rational and right.is_Rational:
            return sp.true if self.compare(left, right) in _SIGNS_THAT_HOLD[operator] else sp.false
        if _varies(left) or _varies(right):
            return sp.Rel(left, right, operator)
        if left == right:
            return sp.S(0 in _SIGNS_THAT_HOLD[operator])
        difference = left - right
        sign = self.default_sign(difference)
        if difference.free_symbols and not difference.is_infinite:
            # A tie means that the form changes at this very value, as it does for a capacity.
            if sign == 0 or (sign is None and operator in ("==", "!=")):
                raise ShapeParametersError(difference, is_tie=sign == 0)
            sign = self.compare(left, right)
        return sp.S(sign in _SIGNS_THAT_HOLD[operator])

    def is_known_positive(self, value: sp.Expr) -> bool:
        if value.is_extended_positive or not value.free_symbols:
            return bool(value.is_extended_positive)
        related = [(fact, strict) for fact, strict in self._is_strict.items() if fact.free_symbols & value.free_symbols]
        facts = related[:_MOST_FACTS]
        sums = [(a + b, first or second) for (a, first), (b, second) in itertools.combinations(facts, 2)]
        return any(
            (value - fact).is_nonnegative if strict else (value - fact).is_positive for fact, strict in facts + sums
        )

    def assume_at_tie(self, value: sp.Expr) -> None:
        """That a value which is 0 at the defaults is not negative."""
        self.is_on_edge |= bool(value.free_symbols)
        self.assume_positive(value, strict=False)

    def assume_positive(self, value: sp.Expr, strict: bool = True) -> None:
        if value.is_Mul:
            value = sp.Mul(*(factor for factor in value.args if not factor.is_positive))
        if not value.free_symbols or self._is_strict.get(value) or self.is_known_positive(value):
            return
        for weaker, was_strict in self._is_strict.items():
            slack = weaker - value
            if slack.is_number and (slack.is_positive or (slack == 0 and strict)):
                self._conditions.pop(_positivity(weaker, was_strict), None)
        self._is_strict[value] = strict
        self.assume(_positivity(value, strict))


def _positivity(value: sp.Expr, strict: bool) -> sp.Basic:
    left, right = sides(value)
    condition = sp.Rel(left, right, ">" if strict else ">=")
    return condition.reversed if left.is_number and condition.is_Relational else condition


def holds(condition: sp.Basic, point: Mapping[sp.Basic, sp.Expr]) -> bool:
    if isinstance(condition, sp.Or):
        return any(holds(part, point) for part in condition.args)
    return bool(condition.func(_sign_at(condition, point), 0))


def is_on_edge(condition: sp.Basic, point: Mapping[sp.Basic, sp.Expr]) -> bool:
    """Whether its two sides are equal there."""
    if isinstance(condition, sp.Or):
        return any(is_on_edge(part, point) for part in condition.args)
    return _sign_at(condition, point) == 0


def _sign_at(relation: sp.Rel, point: Mapping[sp.Basic, sp.Expr]) -> int:
    difference = (relation.lhs - relation.rhs).xreplace(point)
    value = difference if difference.is_Rational else ball_of(difference)
    return int(bool(value > 0)) - int(bool(value < 0))


def _varies(value: sp.Expr) -> bool:
    """Whether the value holds a variable that is not a parameter, so that no branch can be picked."""
    return any(symbol.is_Dummy for symbol in value.free_symbols)


def _indicator(condition: sp.Basic) -> sp.Expr:
    if condition is sp.true or condition is sp.false:
        return sp.S.One if condition else sp.S.Zero
    return sp.Piecewise((1, condition), (0, True))


def _shown(value: sp.Expr) -> str:
    return f"{float(ball_of(value)):.10g}" if value.is_number else shorten(value)
