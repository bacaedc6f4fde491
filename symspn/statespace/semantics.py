"""The one definition of enabling, firing and ties. What a firing does to a clock is in `memory`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Mask
from symspn.errors import LimitError, ModelError, located, quoted
from symspn.model.checks import yielding_order
from symspn.model.columns import MOST_TOKENS, Column, Columns, Tokens, as_column
from symspn.model.distributions import Exp
from symspn.model.expression import Expression, number
from symspn.model.grammar import expression
from symspn.model.law import Law
from symspn.model.net import ANY, Net
from symspn.model.scope import Scope, ShapeParametersError
from symspn.model.thresholds import rooms
from symspn.statespace.marking import Marking

_ONE = number(1)
_ARC_KINDS = ("input", "output", "inhibit")
_SIGNS = {"input": -1, "output": 1}
_MOST_UNDECIDED = 30  # a limit on work: each is one more condition


class Semantics:
    """The rules of a net, with its parameters bound by a scope. Transitions and places go by their numbers.

    Most methods take many markings at once: `tokens` is places × markings, and a mask is transitions × markings.
    Those that say "in one marking" take a single column. A transition's pace is its weight, rate or clock speed.

    Priorities and weight classes follow Zijal, Ciardo and Hommel, "Discrete Deterministic and Stochastic Petri Nets".
    """

    def __init__(self, net: Net, scope: Scope) -> None:
        self.net = net
        self.scope = scope
        self.places = {name: index for index, name in enumerate(net.places)}
        self.transitions = list(net.transitions.values())
        self.numbers = {name: index for index, name in enumerate(net.transitions)}
        self.columns = Columns(scope, self.places)
        self.initial = np.array([[self._initial_tokens(place)] for place in net.places], dtype=np.int64)
        self.immediate = np.array([transition.is_immediate for transition in self.transitions], dtype=bool)
        self.general = [t for t, transition in enumerate(self.transitions) if transition.is_general]
        self._yielding = [self.numbers[name] for name in yielding_order(net)]
        every = range(len(self.transitions))
        self._priority = [self._constant(t, "priority", 0) for t in every]
        self._servers = [self._server_count(t) for t in every]
        self._arcs = [{kind: self._compiled_arcs(t, kind) for kind in _ARC_KINDS} for t in every]
        self._pace = [self._pace_expression(t) for t in every]
        # Factors of paces that are taken to be positive, with no default to tell.
        self._undecided: set[sp.Expr] = set()
        # Settled here where it does not depend on the marking, so that a bad rate is met even if never used.
        self._active = [
            None if self.columns.depends_on_marking(self._pace[t]) else bool(self._is_active(t, self.initial)[0])
            for t in every
        ]
        # For each transition, the second arguments of the X that the run measures.
        self.worths: dict[int, list[Expression]] = {}
        self.laws = {t: self._law(t) for t in self.general}

    def marking(self, tokens: Tokens) -> Marking:
        return Marking(tokens.tolist(), self.places)

    def names(self, transitions: Iterable[int]) -> list[str]:
        return [self.transitions[t].name for t in transitions]

    def blame(self, t: int, *key: str) -> AbstractContextManager[None]:
        """A context whose errors point at this transition, or at one of its keys."""
        return located("transitions", self.transitions[t].name, *key)

    def enabled(self, tokens: Tokens) -> Mask:
        """One row a transition. An exponential rate or a weight of 0 disables; a speed of 0 only stops the clock."""
        result = np.zeros((len(self.transitions), tokens.shape[1]), dtype=bool)
        for t in self._yielding:
            transition = self.transitions[t]
            mask = result[t]
            mask[:] = True
            for other in transition.yields_to:
                mask &= ~result[self.numbers[other]]
            for place, count in self._arcs[t]["input"].items():
                if isinstance(count, int):
                    mask &= tokens[place] >= count
            for place, count in self._arcs[t]["inhibit"].items():
                if isinstance(count, int):
                    mask &= tokens[place] < count
            self._narrow_by_expressions(t, mask, tokens)
        return result

    def may_fire(self, tokens: Tokens, enabled: Mask) -> Mask:
        """The immediate transitions of the highest priority, or else every timed one whose clock runs."""
        result = enabled.copy()
        taken = np.zeros(tokens.shape[1], dtype=bool)
        immediate = np.flatnonzero(self.immediate)
        for priority in sorted({self._priority[t] for t in immediate}, reverse=True):
            peers = [t for t in immediate if self._priority[t] == priority]
            result[peers] &= ~taken
            taken |= result[peers].any(axis=0)
        if len(immediate):
            result[~self.immediate] &= ~taken
        for t in self.general:
            self._narrow_to_active(t, result[t], tokens)
        return result

    def firing(self, tokens: Tokens, stop: Expression | None) -> tuple[Mask, Mask, Mask]:
        """What may fire in each marking, whether it is vanishing, and whether the net stops there."""
        fires = self.may_fire(tokens, self.enabled(tokens))
        vanishing = fires[self.immediate].any(axis=0)
        stopped = np.zeros(len(vanishing), dtype=bool)
        if stop is not None:
            stopped[~vanishing] = self.columns.holds(stop, tokens[:, ~vanishing])
            fires &= ~stopped
        return fires, vanishing, stopped

    def fixed_change(self, t: int) -> Tokens | None:
        """What the transition adds to each place, if that is the same in every marking."""
        change = np.zeros(len(self.places), dtype=np.int64)
        for kind, sign in _SIGNS.items():
            for place, count in self._arcs[t][kind].items():
                if not isinstance(count, int):
                    return None
                change[place] += sign * count
        return None if self.transitions[t].update else change

    def fire(self, t: int, tokens: Tokens) -> Tokens:
        """Multiplicities see the marking before the firing; updates see it after the tokens have moved."""
        moved = tokens.astype(np.int64)
        for kind, sign in _SIGNS.items():
            for place in self._arcs[t][kind]:
                moved[place] += sign * self._multiplicity(t, kind, place, tokens)
        with self.blame(t, "update"):
            updates = {
                self.places[place]: self.columns.counts(node, moved, f"the new number of tokens in '{place}'")
                for place, node in self.transitions[t].update.items()
            }
        for place, counts in updates.items():
            moved[place] = counts
        return moved

    def pace(self, t: int, tokens: Tokens) -> Column:
        """The pace in markings where the transition is enabled. A rate is that of all busy servers together."""
        with self.blame(t):
            column = self.columns.column(self._pace[t], tokens)
        if self._servers[t] == 1 or self.transitions[t].is_general or not tokens.shape[1]:
            return column
        return column.times(as_column(self.busy_servers(t, tokens).astype(np.int64)))

    def fixed_pace(self, t: int) -> sp.Expr | None:
        """The pace, if it is the same in every marking."""
        if self._active[t] is None or (self._servers[t] != 1 and not self.transitions[t].is_general):
            return None
        with self.blame(t):
            return self.scope.value(self._pace[t])

    def pace_expression(self, t: int) -> Expression:
        """That of one server."""
        return self._pace[t]

    def arcs(self, t: int, kind: str) -> Mapping[int, int | Expression]:
        """The multiplicities of its input, output or inhibit arcs, by place."""
        return self._arcs[t][kind]

    def priority(self, t: int) -> sp.Expr:
        return self._priority[t]

    def has_several_clocks(self, t: int, tokens: Tokens) -> Mask:
        if self._servers[t] == 1:
            return np.zeros(tokens.shape[1], dtype=bool)
        return self.busy_servers(t, tokens) > 1

    def constant_samples(self) -> list[int]:
        """The pri clocks for which a new sample would be the old one."""
        constant = [t for t, law in self.laws.items() if len(law.impulses) == 1 and not law.pieces]
        return [t for t in constant if self.transitions[t].policy.restarts]

    def resampled_by(self, clock: int) -> Mask:
        """The transitions whose firing clears all clocks of this one."""
        resets = np.zeros(len(self.transitions), dtype=bool)
        for name in self.transitions[clock].resample_on:
            resets[self.numbers[name] if name in self.numbers or name != ANY else slice(None)] = True
        return resets

    def busy_clocks(self, tokens: Tokens) -> Tokens:
        """One row a general transition: how many of its clocks are enabled."""
        busy = self.enabled(tokens)[self.general].astype(np.int64)
        for row, t in zip(busy, self.general, strict=True):
            if self._servers[t] != 1:
                row[row > 0] = self.busy_servers(t, tokens[:, row > 0])
        return busy

    def impulses(self, t: int, tokens: Tokens) -> tuple[sp.Expr, ...]:
        """What the run's measures earn by a firing in one marking, as far as that depends on it."""
        return tuple(self.columns.column(node, tokens[:, None])[0] for node in self.worths.get(t, ()))

    def weight_class(self, t: int) -> tuple[str, ...]:
        """A key that is the same for transitions whose weights decide a tie between them."""
        transition = self.transitions[t]
        if transition.weight_class is not None:
            return ("named", transition.weight_class)
        if transition.is_immediate:
            return ("immediate",)
        return ("alone", transition.name) if transition.weight is None else ("weighted",)

    def contenders(self, due: Iterable[int]) -> list[list[int]]:
        """Of timed transitions that are due together, those of the highest priority, by weight class."""
        due = list(due)
        highest = max(self._priority[t] for t in due)
        classes: dict[tuple[str, ...], list[int]] = {}
        for t in due:
            if self._priority[t] == highest:
                classes.setdefault(self.weight_class(t), []).append(t)
        return list(classes.values())

    def shares(self, rivals: list[int], tokens: Tokens) -> dict[int, sp.Expr]:
        """The probability of each timed transition of one class to go first, in one marking."""
        if len(rivals) == 1:
            return {rivals[0]: sp.S.One}
        weights = {}
        for t in rivals:
            with self.blame(t, "weight"):
                weight = self.columns.column(self.transitions[t].weight or _ONE, tokens[:, None])[0]
                if self.scope.is_active(weight, "the weight"):
                    weights[t] = weight
        if not weights:
            raise self.ill_defined(rivals, tokens)
        return {t: weight / sp.Add(*weights.values()) for t, weight in weights.items()}

    def ill_defined(self, rivals: Iterable[int], tokens: Tokens) -> ModelError:
        return ModelError(
            f"the net is not well defined: {quoted(self.names(rivals))} are due at the same instant in marking "
            f"{self.marking(tokens)}, and their order changes the outcome. Give one a higher `priority`, "
            "make one yield to the other with `yields_to`, or give each a `weight` in one `weight_class`"
        )

    def _narrow_by_expressions(self, t: int, mask: Mask, tokens: Tokens) -> None:
        """Apply the conditions that are expressions in the marking. Each is evaluated only where the earlier hold."""
        transition = self.transitions[t]
        if transition.guard is not None:
            guard = transition.guard
            with self.blame(t, "guard"):
                _narrow(mask, tokens, lambda some: self.columns.holds(guard, some))
        for kind in ("input", "inhibit"):
            for place, count in self._arcs[t][kind].items():
                if not isinstance(count, int) and mask.any():
                    some = tokens[:, mask]
                    needed = self._multiplicity(t, kind, place, some)
                    mask[mask] = some[place] >= needed if kind == "input" else (some[place] < needed) | (needed == 0)
        if not transition.is_general:
            self._narrow_to_active(t, mask, tokens)

    def _narrow_to_active(self, t: int, mask: Mask, tokens: Tokens) -> None:
        if self._active[t] is None:
            _narrow(mask, tokens, lambda some: self._is_active(t, some))
        elif not self._active[t]:
            mask[:] = False

    def _is_active(self, t: int, tokens: Tokens) -> Mask:
        """Where the pace is above 0."""
        transition = self.transitions[t]
        node = self._pace[t]
        what = "rate" if isinstance(transition.delay, Exp) else "speed"
        if transition.is_immediate:
            what = "weight"
        with self.blame(t, "delay" if what == "rate" else what):
            column = self.columns.column(node, tokens)
            if self.columns.depends_on_marking(node):
                self._fix_thresholds(node, column)
            return column.map(lambda value: self.scope.is_active(value, f"the {what} {node}"), bool)

    def _fix_thresholds(self, node: Expression, column: Column) -> None:
        """The K of a rate lam*(K - n) decides which markings exist, so it cannot stay a symbol.

        The lam of lam - 0.1*n can, if something else bounds n soon enough.
        """
        sums = [part for part in node.walk() if part.operator == "+" and self.columns.depends_on_marking(part)]
        for factor in {factor for value in column.values for factor in sp.Mul.make_args(value)}:
            if factor.is_Add and factor.free_symbols and not factor.is_positive:
                sign = self.scope.default_sign(factor)
                names = {symbol.name for symbol in factor.free_symbols}
                if sign is None and any(part.names & names for part in sums):
                    self._undecided.add(factor)
                is_bound = names & rooms(node, self.places) or len(self._undecided) > _MOST_UNDECIDED
                if sign == 0 or (factor in self._undecided and is_bound):
                    raise ShapeParametersError(factor, is_tie=sign == 0)

    def _multiplicity(self, t: int, kind: str, place: int, tokens: Tokens) -> Tokens:
        count = self._arcs[t][kind][place]
        if isinstance(count, int):
            return np.full(tokens.shape[1], count)
        with self.blame(t, kind):
            return self.columns.counts(count, tokens, f"the multiplicity {count}")

    def busy_servers(self, t: int, tokens: Tokens) -> Tokens:
        """The enabling degree, up to the number of servers, in markings where the transition is enabled."""
        busy = np.full(tokens.shape[1], self._servers[t])
        for place in self._arcs[t]["input"]:
            count = self._multiplicity(t, "input", place, tokens)
            busy = np.where(count > 0, np.minimum(busy, tokens[place] // np.maximum(count, 1)), busy)
        if busy.max(initial=0) >= MOST_TOKENS:
            with self.blame(t, "servers"):
                raise ModelError(
                    "infinitely many servers need an input arc of a multiplicity above 0 to count the busy ones; "
                    "add one, or give it one server"
                )
        return busy

    def _pace_expression(self, t: int) -> Expression:
        transition = self.transitions[t]
        if transition.is_immediate:
            return transition.weight or _ONE
        factors = [] if transition.speed is None else [transition.speed]
        if isinstance(transition.delay, Exp):
            rate = expression(transition.delay.rate)
            if not transition.is_general or self.columns.depends_on_marking(rate):
                factors.insert(0, rate)
        if not factors:
            return _ONE
        return Expression("*", tuple(factors)) if len(factors) > 1 else factors[0]

    def _law(self, t: int) -> Law:
        delay = self.transitions[t].delay
        with self.blame(t, "delay"):
            if isinstance(delay, Exp):
                # A rate that changes is the speed at which a unit of work is done.
                rate = expression(delay.rate)
                if self.columns.depends_on_marking(rate):
                    delay = replace(delay, rate=1)
                elif not self.scope.is_active(self.scope.value(rate), f"the rate {rate}"):
                    delay = replace(delay, rate=1)
                    self._active[t] = False
            law = delay.law(self.scope)
            # Nothing can happen during a delay of 0, so it may close paths that any longer one leaves open.
            impulses = tuple((self.scope.settled(at) if at.free_symbols else at, mass) for at, mass in law.impulses)
            law = replace(law, impulses=impulses)
        self.scope.landmarks.update(dict.fromkeys(law.landmarks))
        return law

    def _compiled_arcs(self, t: int, kind: str) -> dict[int, int | Expression]:
        """Each place's multiplicity: a number, unless it depends on the marking. Arcs without effect are left out."""
        arcs: Mapping[str, Expression] = getattr(self.transitions[t], kind)
        compiled: dict[int, int | Expression] = {}
        with self.blame(t, kind):
            for place, node in arcs.items():
                if self.columns.depends_on_marking(node):
                    compiled[self.places[place]] = node
                elif kind == "inhibit" and self.scope.value(node) is sp.oo:
                    continue
                elif count := self._count(node, f"the multiplicity of '{place}'"):
                    compiled[self.places[place]] = count
        return compiled

    def _initial_tokens(self, place: str) -> int:
        with located("places", place):
            return self._count(self.net.places[place], "the number of tokens")

    def _count(self, node: Expression, what: str) -> int:
        count = self.scope.whole(self.scope.value(node), what)
        if count >= MOST_TOKENS:
            raise LimitError(f"{what} is past the limit of {MOST_TOKENS:.1e}; scale the model down")
        return count

    def _constant(self, t: int, key: str, default: int) -> sp.Expr:
        node = getattr(self.transitions[t], key)
        with self.blame(t, key):
            return sp.Integer(default) if node is None else self.scope.number(self.scope.value(node))

    def _server_count(self, t: int) -> int:
        count = self._constant(t, "servers", 1)
        with self.blame(t, "servers"):
            return MOST_TOKENS if count is sp.oo else min(self.scope.whole(count, "servers", 1), MOST_TOKENS)


def _narrow(mask: Mask, tokens: Tokens, test: Callable[[Tokens], Mask]) -> None:
    """mask &= test(tokens), without running the test where the mask is off."""
    if mask.any():
        mask[mask] = test(tokens[:, mask])
