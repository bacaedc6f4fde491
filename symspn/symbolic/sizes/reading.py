"""The rules of `statespace.semantics`, in a marking whose tokens are linear in the sizes and in a step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from symspn.errors import SymspnError, located, shorten
from symspn.model.arithmetic import calculate
from symspn.model.checks import yielding_order
from symspn.model.distributions import Exp
from symspn.model.expression import COMPARISONS, Expression
from symspn.model.grammar import expression
from symspn.model.net import Net, Transition
from symspn.model.scope import Scope
from symspn.symbolic.sizes.case import STEP, Case, no_formula

Tokens: TypeAlias = tuple[sp.Expr, ...]
_LONGEST_CASCADE = 12  # immediate firings in a row; a limit on work


@dataclass(frozen=True)
class Move:
    """A timed firing and the immediate ones after it, each with the marking before it."""

    rate: sp.Expr
    target: Tokens
    firings: tuple[tuple[str, Tokens], ...]


class Reading:
    """A Markovian net, read in one `case` of its sizes. Other parameters in a comparison with tokens fix its shape."""

    def __init__(self, net: Net, scope: Scope, case: Case, general: str | None = None) -> None:
        self.net = net
        # The transition whose law has given way to its mean. That is right only if each of its tokens has a server.
        self.general = general
        self.scope = scope
        self.case = case
        # The rate up over the rate down, far out in a net that has no top. It is stable where they are below 1.
        self.loads: set[sp.Expr] = set()
        self._places = {name: index for index, name in enumerate(net.places)}
        self._whole = {STEP, *case.witness}
        self._order = yielding_order(net)

    def initial(self) -> Tokens:
        return tuple(self._count(node, ()) for node in self.net.places.values())

    def value(self, node: Expression, tokens: Tokens) -> sp.Expr:
        if node.operator in ("name", "tokens") and node.value in self._places:
            return tokens[self._places[node.value]]
        if node.operator == "moment" and self.general:
            return self.scope.value(node)
        if not node.operands:
            definition = self.scope.definitions.get(node.value) if node.operator == "name" else None
            if definition is not None and definition.names and node.value not in self.scope.symbols:
                self.scope.used.setdefault(node.value, self.value(definition, ()))
            return self.scope.value(node)
        operation = node.value if node.operator == "call" else node.operator
        if operation == "if":
            return self.value(node.operands[1 if self.holds(node.operands[0], tokens) else 2], tokens)
        if operation in ("and", "or", "not"):
            # Operands that are the same at every step and size go first, so that the others may not be needed.
            operands = node.operands
            plain = [x for x in operands if self._is_plain(x, tokens)]
            truths = (self.holds(operand, tokens) for operand in (*plain, *operands))
            return sp.Integer(int(all(truths) if operation == "and" else any(truths) == (operation == "or")))
        return self._applied(operation, [self.value(operand, tokens) for operand in node.operands])

    def holds(self, node: Expression, tokens: Tokens) -> bool:
        return self._compare("!=", self.value(node, tokens), sp.S.Zero)

    def _is_plain(self, node: Expression, tokens: Tokens) -> bool:
        """Whether it compares only numbers and places that hold a number."""
        is_safe = all(part.operator not in ("/", "^", "call") for part in node.walk())
        return is_safe and all(name in self._places and tokens[self._places[name]].is_Integer for name in node.names)

    def is_same(self, tokens: Tokens, others: Tokens) -> bool:
        return all(self._compare("==", a, b) for a, b in zip(tokens, others, strict=True))

    def _applied(self, operation: str, operands: list[sp.Expr]) -> sp.Expr:
        if not any(operand.free_symbols & self._whole for operand in operands):
            return self.scope.apply(operation, operands)
        if operation in COMPARISONS:
            return sp.Integer(int(self._compare(operation, *operands)))
        if operation in ("min", "max", "abs"):
            best, *others = [operands[0], -operands[0]] if operation == "abs" else operands
            for other in others:
                best = (
                    best if self._compare("leans", *((other, best) if operation == "min" else (best, other))) else other
                )
            return best
        if operation in ("floor", "ceil", "mod"):
            if operation != "mod" and self.case.is_whole(operands[0]):
                return operands[0]
            raise no_formula(f"{operation}(...) of the tokens or of a size does not repeat from level to level")
        return calculate(operation, operands)

    def _compare(self, operator: str, left: sp.Expr, right: sp.Expr) -> bool:
        """The operator "leans" is >=, for a caller to whom the answer at a tie does not matter."""
        difference = sp.expand(left - right)
        if not difference.free_symbols & self._whole or difference.has(sp.oo, -sp.oo):
            sides = [side.xreplace(dict.fromkeys(self._whole, sp.S.One)) for side in (difference, sp.S.Zero)]
            return bool(self.scope.apply(operator.replace("leans", ">="), sides))
        self._fix_others(difference)
        top, bottom = sp.fraction(sp.together(difference))
        if not (bottom.is_positive and self.case.is_linear(top)):
            raise no_formula("a comparison is not linear in the tokens and the sizes")
        if operator == "leans":
            return self.case.leans_positive(top)
        if operator in ("==", "!="):
            # The side that excludes equality at once goes first, since the other would end a run needlessly.
            top = -top if top.xreplace(self.case.witness | {STEP: 0}) > 0 else top
            return (self.case.is_nonnegative(top) and self.case.is_nonnegative(-top)) == (operator == "==")
        top = top if operator in (">", ">=") else -top
        return self.case.is_positive(top) if operator in ("<", ">") else self.case.is_nonnegative(top)

    def _fix_others(self, value: sp.Expr) -> None:
        self.scope.number(sp.Add(*(value.free_symbols - self._whole)))

    def _count(self, node: Expression, tokens: Tokens) -> sp.Expr:
        count = sp.expand(self.value(node, tokens))
        self._fix_others(count)
        if count is not sp.oo and not (self.case.is_whole(count) and self.case.is_nonnegative(count)):
            raise no_formula(f"{shorten(node)} is not a whole number, 0 or more, at every size")
        return count

    def _sign(self, value: sp.Expr) -> int | None:
        """1 or 0; or None unless the value is shown not to be negative."""
        if not value.free_symbols & self._whole:
            return None if self.scope.default_sign(value) == -1 else int(self.scope.is_active(value, "a rate"))
        if value.is_positive:
            return 1
        if self.case.is_linear(value):
            return 1 if self.case.is_positive(value) else 0 if self.case.is_nonnegative(value) else None
        if value.is_Pow:
            sign = self._sign(value.base)
            return sign if sign or value.exp.is_positive else None
        if value.is_Mul:
            return self._sign_of_product(value.args)
        if not value.is_Add:
            return None
        # Beside a positive term the others may be 0, and need no condition against it.
        best: int | None = 0
        for term in sorted(value.args, key=lambda term: (not term.is_positive, _may_be_off(term))):
            sign = 0 if best and self._is_nonnegative(term) else self._sign(term)
            best = None if sign is None or best is None else max(best, sign)
        if best is None and (factored := sp.factor(value)).is_Mul:
            return self._sign_of_product(factored.args, is_factored=True)
        return best

    def _sign_of_product(self, factors: Sequence[sp.Expr], is_factored: bool = False) -> int | None:
        """A minus sign goes into a sum, as in λ·(N − n) for −λ·(n − N)."""
        sums = [factor for factor in factors if factor.is_Add and factor.free_symbols & self._whole]
        if is_factored and not all(map(self.case.is_linear, sums)):
            return None
        if sums and factors[0].is_negative:
            factors = [-factors[0], *(-factor if factor is sums[0] else factor for factor in factors[1:])]
        signs = [sign for factor in factors if (sign := self._sign(factor)) is not None]
        return min(signs) if len(signs) == len(factors) else None

    def _is_nonnegative(self, term: sp.Expr) -> bool:
        factors = sp.Mul.make_args(term)
        return all(x.is_nonnegative or (self.case.is_linear(x) and self.case.is_nonnegative(x)) for x in factors)

    def _pace(self, transition: Transition, tokens: Tokens) -> sp.Expr:
        """Its rate or weight; 0 unless its arcs and its guard enable it."""
        if self._is_plainly_blocked(transition, tokens) or not self._guard_holds(transition, tokens):
            return sp.S.Zero
        inputs = self._arcs(transition.input, tokens)
        if not all(self._compare(">=", tokens[place], count) for place, count in inputs.items()):
            return sp.S.Zero
        for place, count in self._arcs(transition.inhibit, tokens).items():
            if self._compare(">=", tokens[place], count) and self._compare(">", count, sp.S.Zero):
                return sp.S.Zero
        factors = [transition.weight]
        if isinstance(transition.delay, Exp):
            factors = [expression(transition.delay.rate), transition.speed]
        pace = sp.Mul(*(self.value(factor, tokens) for factor in factors if factor is not None))
        sign = self._sign(pace)
        if sign is None:
            raise no_formula("its rate or weight is not shown to stay at or above 0; write it with max(..., 0)")
        if not sign:
            return sp.S.Zero
        busy = self._busy_servers(transition, inputs, tokens)
        if transition.name == self.general and not all(self._compare(">=", busy, tokens[place]) for place in inputs):
            raise no_formula(
                "its clock has memory, and tokens may wait for it. As in M/G/1/K, each further level then adds a term "
                "to a recursion, which has no closed form in the size for a general law"
            )
        return pace * busy

    def _is_plainly_blocked(self, transition: Transition, tokens: Tokens) -> bool:
        """By an arc, at every step and size. Its other conditions then need not end a run."""
        for arcs, is_input in ((transition.input, True), (transition.inhibit, False)):
            for place, node in arcs.items():
                count = tokens[self._places[place]]
                if (
                    node.operator == "number"
                    and node.value
                    and count.is_Integer
                    and (int(count) < node.value) == is_input
                ):
                    return True
        return False

    def _guard_holds(self, transition: Transition, tokens: Tokens) -> bool:
        """A guard need have a value only where the arcs of a fixed multiplicity allow the firing."""
        if transition.guard is None:
            return True
        try:
            return self.holds(transition.guard, tokens)
        except SymspnError:
            fixed = {place: node for place, node in transition.input.items() if not node.names & self._places.keys()}
            if all(self._compare(">=", tokens[place], count) for place, count in self._arcs(fixed, tokens).items()):
                raise
            return False

    def _arcs(self, arcs: Mapping[str, Expression], tokens: Tokens) -> dict[int, sp.Expr]:
        return {self._places[place]: self._count(node, tokens) for place, node in arcs.items()}

    def _busy_servers(self, transition: Transition, inputs: Mapping[int, sp.Expr], tokens: Tokens) -> sp.Expr:
        servers = sp.S.One if transition.servers is None else self._count(transition.servers, tokens)
        if servers == 1:
            return servers
        if not self._compare(">=", servers, sp.S.One):
            raise no_formula("it has no server")
        degrees = [self._applied("floor", [tokens[place] / count]) for place, count in inputs.items() if count != 0]
        return self._applied("min", [*degrees, servers])

    def _paces(self, tokens: Tokens, immediate: bool) -> dict[str, sp.Expr]:
        """Of the enabled transitions of one kind."""
        paces: dict[str, sp.Expr] = {}
        transitions = self.net.transitions
        yielded_to = {name for transition in transitions.values() for name in transition.yields_to}
        for name in self._order:
            transition = transitions[name]
            is_wanted = transition.is_immediate == immediate or name in yielded_to
            if is_wanted and not paces.keys() & transition.yields_to:
                with located("transitions", name):
                    if (pace := self._pace(transition, tokens)) != 0:
                        paces[name] = pace
        return {name: pace for name, pace in paces.items() if transitions[name].is_immediate == immediate}

    def _fired(self, name: str, tokens: Tokens) -> Tokens:
        transition = self.net.transitions[name]
        with located("transitions", name):
            taken = self._arcs(transition.input, tokens)
            given = self._arcs(transition.output, tokens)
            moved = tuple(count - taken.get(place, 0) + given.get(place, 0) for place, count in enumerate(tokens))
            updates = self._arcs(transition.update, moved)
        return tuple(updates.get(place, count) for place, count in enumerate(moved))

    def moves(self, tokens: Tokens) -> list[Move]:
        """From a tangible marking to the next ones."""
        paces = self._paces(tokens, immediate=False)
        timed = [Move(rate, self._fired(name, tokens), ((name, tokens),)) for name, rate in paces.items()]
        return [end for move in timed for end in self.settled(move)]

    def settled(self, move: Move) -> list[Move]:
        """The move, followed through the immediate firings."""
        tokens = move.target
        weights = self._paces(tokens, immediate=True)
        if not weights:
            return [move]
        if len(move.firings) > _LONGEST_CASCADE:
            raise no_formula("immediate transitions fire in a loop, or as many times in a row as the size")
        transitions = {name: self.net.transitions[name] for name in weights}
        ranks = {name: self._priority(transition) for name, transition in transitions.items()}
        rivals = [name for name in weights if ranks[name] == max(ranks.values())]
        if len({transitions[name].weight_class for name in rivals}) > 1:
            raise no_formula("immediate transitions of several weight classes are enabled together")
        total = sp.Add(*(weights[name] for name in rivals))
        branches = (
            Move(move.rate * (weights[name] / total), self._fired(name, tokens), (*move.firings, (name, tokens)))
            for name in rivals
        )
        return [end for branch in branches for end in self.settled(branch)]

    def _priority(self, transition: Transition) -> sp.Expr:
        return sp.S.Zero if transition.priority is None else self.scope.number(self.value(transition.priority, ()))


def _may_be_off(term: sp.Expr) -> bool:
    """Whether it has a parameter that is 0 by default, as the rate of a cold spare."""
    return any(not (symbol.is_positive or symbol.is_integer) for symbol in term.free_symbols)
