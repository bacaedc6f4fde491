"""Phase-type laws as their chains, in the expressions that the net has for them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from symspn.model.composite import Mixture, PhaseType
from symspn.model.distributions import Distribution, Erlang, Exp, Gamma
from symspn.model.expression import Expression, joined, number, over
from symspn.model.scope import Scope


@dataclass(frozen=True)
class PhaseChain:
    """A law (α, T, t): the time to absorption in a Markov chain with `count` phases.

    `initial` is α, `moves` is T off its diagonal, and `ending` is t. Entries that are 0 are left out.
    """

    count: int
    initial: Mapping[int, Expression]
    moves: Mapping[tuple[int, int], Expression]
    ending: Mapping[int, Expression]


def is_phase_type(delay: Distribution, scope: Scope) -> bool:
    if isinstance(delay, Mixture):
        return all(is_phase_type(law, scope) for _, law in delay.branches)
    is_erlang = isinstance(delay, Gamma) and scope.value(delay.shape).is_Integer
    return is_erlang or isinstance(delay, Exp | Erlang | PhaseType)


def chain_of(delay: Distribution, scope: Scope) -> PhaseChain:
    """Of a delay that `is_phase_type`."""
    if isinstance(delay, Mixture):
        weights = _shares([weight for weight, _ in delay.branches], scope)
        return _mixed((weight, chain_of(delay.branches[k][1], scope)) for k, weight in weights.items())
    if isinstance(delay, PhaseType):
        moves = {(i, j): rate for i, row in enumerate(delay.matrix) for j, rate in enumerate(row) if i != j}
        ending = {i: Expression("-", (joined("+", row),)) for i, row in enumerate(delay.matrix)}
        initial = _shares(delay.initial, scope)
        return PhaseChain(len(delay.initial), initial, _positive(moves, scope), _positive(ending, scope))
    *stages, rate = delay.arguments()
    count = int(scope.value(stages[0])) if stages else 1
    return PhaseChain(count, {0: number(1)}, {(i, i + 1): rate for i in range(count - 1)}, {count - 1: rate})


def _positive(entries: Mapping, scope: Scope) -> dict:
    return {key: node for key, node in entries.items() if scope.is_active(scope.value(node), f"{node}")}


def _shares(weights: Iterable[Expression], scope: Scope) -> dict[int, Expression]:
    """Over their sum, since rounded decimals may miss 1."""
    positive = _positive(dict(enumerate(weights)), scope)
    return {k: over(weight, joined("+", positive.values())) for k, weight in positive.items()}


def _mixed(branches: Iterable[tuple[Expression, PhaseChain]]) -> PhaseChain:
    """The chains side by side."""
    first = 0
    initial: dict[int, Expression] = {}
    moves: dict[tuple[int, int], Expression] = {}
    ending: dict[int, Expression] = {}
    for weight, chain in branches:
        initial |= {first + i: joined("*", [weight, share]) for i, share in chain.initial.items()}
        moves |= {(first + i, first + j): rate for (i, j), rate in chain.moves.items()}
        ending |= {first + i: rate for i, rate in chain.ending.items()}
        first += chain.count
    return PhaseChain(first, initial, moves, ending)
