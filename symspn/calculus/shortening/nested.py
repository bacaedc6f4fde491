"""Nested sums and products, which are quick to build and to measure, and the best place for each factor in them.

A factor can be moved through a sum: μ + λ is μ·(1 + λ/μ). Where a factor is best put is nearly independent of where
the others are, so dynamic programming over the tree places one at a time. That turns

    m₁m₂m₃ + l₀(m₂m₃ + l₁(m₃ + l₂))        into        m₁m₂m₃ (1 + l₀/m₁ (1 + l₁/m₂ (1 + l₂/m₃)))

and finds the ratios, such as λ/μ, on which a formula depends. The method is our own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flint import fmpq

ONE = fmpq(1)
# In operations, chosen by eye: what makes one of two forms of about the same length harder to read.
_MINUS = 0.05
_BRACKET = 0.1
_BIT = 0.08  # of a number
_NUMERIC_FRACTION = 0.5  # such as 53/39
_INNER_FRACTION = 0.2
_INNER_QUOTIENT = 0.25  # a sum in the denominator of a term
_STOREY = 1.3  # each further sum in a denominator within it
_BARE_ONE = 0.7  # all that is charged for a term 1, since 1 + λ/μ shows what μ + λ hides
_MERGED_EXPONENTIAL = 1.5  # what e^(a + b) saves on e^a · e^b, on average
_GROWING = 5  # e^(λt), which overflows, for a division by e^(−λt)
_FORBIDDEN = 1000  # any other division by what is fragile
# Limits on work.
_MOST_PLACEMENTS = 4
_LONGEST_REARRANGED = 40  # terms
_DEAREST_REARRANGED = 800  # operations
_DEAREST_MOVED = 16  # operations

# The power of a base that stands outside -> (the change in cost inside, the power outside each of the parts)
Placements = dict[int, tuple[float, tuple[int, ...]]]


class Base:
    """What a product raises to a power. Its `cost` is about its count of operations. Equal only to itself."""

    cost: float
    raising = 1  # the operations that a power adds
    is_exponential = False
    is_invertible = False  # whether its reciprocal needs no "1/", as with e^x and λ/μ
    is_fragile = False  # whether it holds something that may be 0, and so must not come to divide
    storeys = 0  # of sums in denominators, one within another


@dataclass(eq=False)
class Indeterminate(Base):
    """A quantity that is not taken apart, and its position among the variables of the polynomials."""

    quantity: Any
    position: int
    cost: float
    raising: int = 1
    is_exponential: bool = False
    is_invertible: bool = False
    is_fragile: bool = False


class Sum(Base):
    """A sum of products. The `handicap` is charged for one that a reader would not expect."""

    def __init__(self, terms: Iterable[Product], handicap: float = 0) -> None:
        self.terms = tuple(terms)
        self.handicap = handicap
        self.cost = sum(term.cost + term.awkwardness + 1 for term in self.terms) - 1 + _BRACKET + handicap
        self.storeys = max(term.storeys for term in self.terms)
        self.is_fragile = any(base.is_fragile for term in self.terms for base in term.powers)
        self._placements: dict[Base, Placements] = {}

    def mapped(self, change: Callable[[Product], Product]) -> Sum:
        return Sum(map(change, self.terms), self.handicap)

    @cached_property
    def movable(self) -> dict[Base, None]:
        """The bases that may be moved in or out, in a fixed order."""
        if len(self.terms) > _LONGEST_REARRANGED or self.cost > _DEAREST_REARRANGED:
            return {}
        return {base: None for term in self.terms for base in term.movable}

    @cached_property
    def distribution_cost(self) -> int:
        """What it adds that SymPy reads 2·(a + b) as 2a + 2b."""
        return sum(abs(term.number.p) == 1 and term.has_numerator for term in self.terms) - 1

    def placements(self, base: Base) -> Placements:
        """For each power of the base that is worth taking out of the sum, what that does to its cost."""
        if base not in self._placements:
            options = [term.placements(base) for term in self.terms]
            found: Placements = {}
            for taken in sorted({0, *(power for option in options for power in option)}):
                choices = [
                    term.best_placement(base, option, taken) for term, option in zip(self.terms, options, strict=True)
                ]
                found[taken] = sum(change for change, _ in choices), tuple(power for _, power in choices)
            self._placements[base] = _cheapest(found, always=0)
        return self._placements[base]

    def without(self, base: Base, taken: int) -> Sum:
        """The sum divided by base^taken, with the base in its best places."""
        powers = self.placements(base)[taken][1]
        terms = (term.placed(base, power, taken) for term, power in zip(self.terms, powers, strict=True))
        return Sum(terms, self.handicap)


class Product:
    """number · Π base^power. The cost leaves out the sign, which a sum takes for nothing."""

    def __init__(self, number: fmpq = ONE, powers: Mapping[Any, int] | None = None) -> None:
        self.number = number
        self.powers: dict[Base, int] = {base: power for base, power in (powers or {}).items() if power}

    def __mul__(self, other: Product) -> Product:
        powers = dict(self.powers)
        for base, power in other.powers.items():
            powers[base] = powers.get(base, 0) + power
        return Product(self.number * other.number, powers)

    def __pow__(self, exponent: int) -> Product:
        if exponent == 1:
            return self
        return Product(self.number**exponent, {base: power * exponent for base, power in self.powers.items()})

    def __truediv__(self, other: Product) -> Product:
        return self * other**-1

    @cached_property
    def has_numerator(self) -> bool:
        return any(power > 0 or base.is_invertible for base, power in self.powers.items())

    @cached_property
    def cost(self) -> float:
        cost = sum(_cost_of_power(base, power) for base, power in self.powers.items())
        cost -= _MERGED_EXPONENTIAL * max(sum(base.is_exponential for base in self.powers) - 1, 0)
        has_multiple = abs(self.number.p) != 1
        if has_multiple:
            cost += 1 + self._distribution_cost(1) + _BIT * self.number.p.bit_length()
        if self.number.q != 1:
            cost += (
                1 + _NUMERIC_FRACTION * has_multiple + self._distribution_cost(-1) + _BIT * self.number.q.bit_length()
            )
        if has_multiple or self.has_numerator:
            return cost - 1
        return cost or _BARE_ONE - 1

    @cached_property
    def storeys(self) -> int:
        compound = ((base, power) for base, power in self.powers.items() if not isinstance(base, Indeterminate))
        return max((base.storeys + (power < 0) for base, power in compound), default=0)

    @cached_property
    def awkwardness(self) -> float:
        """What it adds to the cost of a sum, as a term, for the reader's sake."""
        below = [base for base, power in self.powers.items() if power < 0 and not base.is_invertible]
        is_quotient = not all(isinstance(base, Indeterminate) for base in below)
        tower = _INNER_QUOTIENT + _STOREY * (self.storeys - 1) if is_quotient else 0
        return _MINUS * (self.number < 0) + _INNER_FRACTION * bool(below) + tower

    @cached_property
    def promise(self) -> float:
        """About the cost that it will have once each base is in its best places."""
        return self.cost + sum(self.best_placement(base, self.placements(base), 0)[0] for base in self.movable)

    @cached_property
    def movable(self) -> dict[Base, None]:
        found = {base: None for base in self.powers if base.cost <= _DEAREST_MOVED or not isinstance(base, Sum)}
        for base in self.powers:
            if isinstance(base, Sum):
                found |= base.movable
        return found

    def indeterminates(self) -> Iterator[Indeterminate]:
        """Each, as often as it is written."""
        for base in self.powers:
            if isinstance(base, Sum):
                for term in base.terms:
                    yield from term.indeterminates()
            elif isinstance(base, Indeterminate):
                yield base

    def placements(self, base: Base) -> Placements:
        """Each power that the base can have in this product, by taking it out of the sums."""
        found: Placements = {self.powers.get(base, 0): (0.0, ())}
        for inner in self._holding(base):
            combined: Placements = {}
            for power, (change, choices) in found.items():
                for taken, (inner_change, _) in inner.placements(base).items():
                    total = power + taken * self.powers[inner]
                    if total not in combined or change + inner_change < combined[total][0]:
                        combined[total] = change + inner_change, (*choices, taken)
            found = combined
        return found

    def best_placement(self, base: Base, options: Placements, taken: int) -> tuple[float, int]:
        """The least change in cost if the product is divided by base^taken, and the option that gives it."""
        own = self.powers.get(base, 0)
        is_alone = len(self.powers) == (own != 0) and abs(self.number.p) == 1
        cost = _cost_of_lone_power if is_alone else _cost_of_power
        before = cost(base, own)
        return min((change + cost(base, power - taken) - before, power) for power, (change, _) in options.items())

    def placed(self, base: Base, power: int, taken: int) -> Product:
        """The product in the placement with this power, divided by base^taken."""
        choices = dict(zip(self._holding(base), self.placements(base)[power][1], strict=True))
        if not choices and not taken:
            return self
        powers: dict[Base, int] = {}
        for inner, exponent in self.powers.items():
            is_changed = isinstance(inner, Sum) and inner in choices
            powers[inner.without(base, choices[inner]) if is_changed else inner] = exponent  # type: ignore[attr-defined,index]
        return Product(self.number, powers | {base: power - taken})

    def _holding(self, base: Base) -> list[Sum]:
        return [inner for inner in self.powers if isinstance(inner, Sum) and base in inner.movable]

    def _distribution_cost(self, side: int) -> int:
        beside = [(base, side * power) for base, power in self.powers.items() if side * power > 0]
        if beside and all(isinstance(base, Sum) for base, _ in beside):
            return max((base.distribution_cost for base, power in beside if power == 1), default=0)  # type: ignore[attr-defined]
        return 0


def added(terms: Iterable[Product], handicap: float = 0) -> Product:
    """The sum, with the factors that all its terms share outside."""
    first, *others = terms = list(terms)
    shared = {}
    for base, power in first.powers.items():
        powers = [power, *(other.powers.get(base, 0) for other in others)]
        if min(powers) > 0 or max(powers) < 0:
            shared[base] = min(powers, key=abs)
    outside = Product(ONE, shared)
    return outside * Product(ONE, {Sum((term / outside if shared else term for term in terms), handicap): 1})


def arranged(product: Product) -> Product:
    """The same product, with each base and the numbers in their best places."""
    # Sums first: one is no longer known for the same once something has been moved through it.
    sums = [base for base in product.movable if isinstance(base, Sum)]
    others = [base for base in product.movable if not isinstance(base, Sum)]
    for base in [*sorted(sums, key=lambda base: -base.cost), *others, *others]:
        change, power = product.best_placement(base, product.placements(base), 0)
        if change < 0:
            product = min(product, product.placed(base, power, 0), key=lambda form: form.cost)
    return _with_numbers_placed(product)


def _with_numbers_placed(product: Product) -> Product:
    """From the inside out, each sum is scaled so that one of its numbers, or that of the product, becomes 1."""
    result = Product(
        product.number, {base: power for base, power in product.powers.items() if not isinstance(base, Sum)}
    )
    sums = [(base, power) for base, power in product.powers.items() if isinstance(base, Sum)]
    for total, power in sums:
        result *= Product(ONE, {total.mapped(_with_numbers_placed): power})
    for base, power in result.powers.items():
        if isinstance(base, Sum) and base.movable:
            scales = [1 / abs(term.number) for term in (base.terms[0], base.terms[-1])]
            scales += [abs(result.number) ** power] if abs(power) == 1 else []
            rest = result / Product(ONE, {base: power})
            forms = (rest * _scaled(base, scale) ** power for scale in dict.fromkeys(scales) if scale != 1)
            result = min([result, *forms], key=lambda form: form.cost)
    return result


def _scaled(total: Sum, scale: fmpq) -> Product:
    """The sum as (scale · terms)/scale."""
    return Product(1 / scale, {total.mapped(lambda term: _absorbing(term * Product(scale))): 1})


def _absorbing(product: Product) -> Product:
    """The product, or the same with its number multiplied into its longest sum if that is cheaper."""
    sums = [base for base, power in product.powers.items() if isinstance(base, Sum) and power == 1]
    if not sums or abs(product.number) == 1:
        return product
    longest = max(sums, key=lambda base: base.cost)
    absorbed = product / Product(ONE, {longest: 1}) * _scaled(longest, abs(product.number))
    return min(product, absorbed, key=lambda form: form.cost)


def _cost_of_power(base: Base, power: int) -> float:
    """With the multiplication or division that joins it to the rest."""
    if power < 0 and base.is_fragile:
        return base.cost + (_GROWING if base.is_exponential else _FORBIDDEN)
    return base.cost + 1 + base.raising * (abs(power) > 1) if power else 0


def _cost_of_lone_power(base: Base, power: int) -> float:
    """As a whole term, which is 1 without it, and may need a 1 to divide."""
    return _cost_of_power(base, power) + (power < 0 and not base.is_invertible) if power else _BARE_ONE


def _cheapest(placements: Placements, always: int) -> Placements:
    best = sorted(placements, key=lambda power: (placements[power][0], abs(power)))[:_MOST_PLACEMENTS]
    return {power: placements[power] for power in dict.fromkeys([always, *best])}
