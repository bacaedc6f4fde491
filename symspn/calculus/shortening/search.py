"""A bounded search among the rewritings of a product of polynomials.

The rewritings of each product are ranked by a guess at their cost. A search with the effort e follows the one of rank
k ≤ e with the effort e − k, so the effort 0 is greedy, and each further one departs from the guesses once more. The
best form of each product is kept. Work is counted, not timed, so every machine finds the same form.

Source: Harvey and Ginsberg, "Limited Discrepancy Search", 1995.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from flint import fmpq

from symspn.allowance import afford
from symspn.calculus.shortening.factors import Factor, Ring
from symspn.calculus.shortening.nested import ONE, Base, Product, Sum
from symspn.calculus.shortening.rewritings import Powers, Rewritings

_DEEPEST = 45  # rewritings within one another; SymPy's printers recurse some 15 times for each
_FORM_WORK = 60  # measured: what it takes to put one form together, in the units of `Ring.work`
_LEFT_OVER = 0.1  # tuned on worked_examples/classics.toml

Key = tuple[tuple[Factor, int], ...]


class Strategy(NamedTuple):
    """Whether the guesses take the factors to nest well, and how far the search departs from them."""

    is_hopeful: bool
    effort: int


@dataclass
class _Progress:
    """How far the search of one product has come. None among its rewritings stands for each factor by itself."""

    rankings: dict[bool, list[Product | None]]
    efforts: dict[bool, int] = field(default_factory=dict)
    forms: dict[Product | None, Product] = field(default_factory=dict)  # the best of each rewriting

    @property
    def best(self) -> Product:
        return min(self.forms.values(), key=attrgetter("promise"))


class Search:
    """Finds short forms of the products of one ring, and remembers them."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self._rewritings = Rewritings(ring)
        self._progress: dict[Key, _Progress] = {}
        self._limit = 0

    def written(self, product: Product, strategy: Strategy, limit: int) -> Product:
        """The product with its factors written out. Once the ring's work is at the limit, the rest are collected."""
        self._limit = limit
        return self._written(product, strategy, 0)

    def variants(self, product: Product) -> list[Product]:
        """The form of each rewriting so far. They were ranked without the monomial, which may cancel in one."""
        progress = self._progress.get(_key(_factors(product)))
        is_plain = not any(isinstance(base, Sum) for base in product.powers)
        monomial = product / Product(ONE, _factors(product))
        return [monomial * form for form in progress.forms.values()] if progress and is_plain else []

    def _written(self, tree: Product, strategy: Strategy, depth: int) -> Product:
        powers: dict[Base, int] = {}
        for base, power in tree.powers.items():
            if isinstance(base, Sum):
                powers[base.mapped(lambda term: self._written(term, strategy, depth))] = power
            elif not isinstance(base, Factor):
                powers[base] = power
        return Product(tree.number, powers) * self._best(_factors(tree), strategy, depth)

    def _best(self, powers: Powers, strategy: Strategy, depth: int) -> Product:
        if len(powers) <= 1 and set(powers.values()) != {1}:
            return self._apart(powers, strategy, depth)
        key = _key(powers)
        if key not in self._progress:
            if depth > _DEEPEST or self._is_spent():
                return self._followed(powers, None, strategy, depth)
            self._progress[key] = _Progress(self._ranked(powers))
        progress = self._progress[key]
        is_hopeful, effort = strategy
        if progress.efforts.get(is_hopeful, -1) < effort:
            for rank, rewriting in enumerate(progress.rankings[is_hopeful][: effort + 1]):
                if progress.forms and self._is_spent():
                    return progress.best
                form = self._followed(powers, rewriting, Strategy(is_hopeful, effort - rank), depth)
                progress.forms[rewriting] = min(progress.forms.get(rewriting, form), form, key=attrgetter("promise"))
            progress.efforts[is_hopeful] = effort
        return progress.best

    def _followed(self, powers: Powers, rewriting: Product | None, strategy: Strategy, depth: int) -> Product:
        self.ring.work += _FORM_WORK
        if rewriting is not None:
            return self._written(rewriting, strategy, depth + 1)
        return self._apart(powers, strategy, depth) if len(powers) > 1 else self.ring.collected(*powers)

    def _apart(self, powers: Powers, strategy: Strategy, depth: int) -> Product:
        form = Product()
        for factor, power in powers.items():
            form *= self._best({factor: 1}, strategy, depth) ** power
        return form

    def _ranked(self, powers: Powers) -> dict[bool, list[Product | None]]:
        """The rewritings in which every product is simpler than this one, so that the search ends."""
        afford()
        own = Product(ONE, powers)
        is_binomial = len(powers) == 1 and len(next(iter(powers)).polynomial) == 2
        distinct = {
            _fingerprint(rewriting): rewriting
            for rewriting in itertools.takewhile(
                lambda _: not self._is_spent(), [] if is_binomial else self._rewritings(powers)
            )
            if all(part.cost < own.cost for part in _products(rewriting))
        }
        self.ring.work += _FORM_WORK * len(distinct)
        rankings: dict[bool, list[Product | None]] = {}
        for is_hopeful, guess in ((False, attrgetter("cost")), (True, _hopeful_cost)):
            ranked = sorted(distinct.values(), key=guess)
            # Writing the factors apart is at worst the second choice.
            place = int(bool(ranked) and guess(ranked[0]) < guess(own))
            rankings[is_hopeful] = [*ranked[:place], *[None] * (len(powers) > 1 or not ranked), *ranked[place:]]
        return rankings

    def _is_spent(self) -> bool:
        return self.ring.work >= self._limit


def _factors(tree: Product) -> Powers:
    return {base: power for base, power in tree.powers.items() if isinstance(base, Factor)}


def _key(powers: Powers) -> Key:
    return tuple(sorted(powers.items(), key=lambda item: item[0].number))


def _hopeful_cost(tree: Product, absorbed: Collection[Base] = ()) -> float:
    """The cost if each factor nests well, and takes in most powers of its indeterminates from the terms beside it."""
    cost = 0.0
    for base, power in tree.powers.items():
        if isinstance(base, Sum):
            within = [{x for factor in _factors(term) for x in factor.degrees} for term in base.terms]
            cost += sum(_hopeful_cost(term, set().union(*within)) + term.awkwardness for term in base.terms)
            cost += base.handicap
        elif isinstance(base, Factor):
            cost += base.least_cost + (abs(power) > 1)
        else:
            cost += (base.cost + 1) * (_LEFT_OVER if base in absorbed else 1)
    return cost


def _products(tree: Product) -> Iterator[Product]:
    """The products of factors that a rewriting leaves to be written."""
    yield Product(ONE, _factors(tree))
    for base in tree.powers:
        if isinstance(base, Sum):
            for term in base.terms:
                yield from _products(term)


def _fingerprint(tree: Product) -> tuple[fmpq, frozenset[object]]:
    """Equal for two rewritings that differ only in their order."""
    powers = (
        (frozenset(map(_fingerprint, base.terms)) if isinstance(base, Sum) else base, power)
        for base, power in tree.powers.items()
    )
    return tree.number, frozenset(powers)
