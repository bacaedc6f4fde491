"""Long-run rewards and mean first-passage times of the embedded chain, by eliminating its states one by one.

Each state has weights w towards the others and the rewards g gained on a visit, all in any common unit. To
eliminate state k, with W = Σⱼ wₖⱼ over j ≠ k, each state i that leads to it gets

    wᵢⱼ += wᵢₖ wₖⱼ / W        gᵢ += wᵢₖ gₖ / W

and drops its move to itself. Nothing is ever subtracted, so balls stay tight; and polynomials need no fractions,
because a row can be scaled at will.

Source: Grassmann, Taksar and Heyman, "Regenerative Analysis and Steady State Distributions for Markov Chains", 1985.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

from flint import arb
from flint.utils.flint_exceptions import DomainError

from symspn.calculus.balls import Evaluator
from symspn.calculus.budget import Trend
from symspn.calculus.field import Field, Polynomial, Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.errors import NoAnswerError

TIME = "time"
_ENTRY = -1  # a state before the start, which is never eliminated
# Empirical: what a term of a new row costs for each indeterminate, in products of two terms.
_ROW_TERM_COST = 10


@dataclass
class Visit:
    """One state of the embedded chain: the weights of its `moves` by state, and its `gains` by reward."""

    moves: dict[int, Any]
    gains: dict[Hashable, Any]

    def entries(self) -> list[Any]:
        return [*self.moves.values(), *self.gains.values()]

    def mapped(self, function: Callable[[Any], Any]) -> Visit:
        moves = {state: function(weight) for state, weight in self.moves.items()}
        return Visit(moves, {key: function(gain) for key, gain in self.gains.items()})


class Arithmetic(Protocol):
    """The kind of number that the elimination works in."""

    one: Any

    def converted(self, visit: Visit) -> Visit:
        """A visit whose entries are ratios, in this arithmetic."""

    def bypass(self, visit: Visit, weight: Any, through: Visit, total: Any, own: int) -> Visit:
        """The visit with its move of this weight replaced by what follows it, less any return to itself."""

    def size(self, visit: Visit) -> float: ...

    def foresee(self, through: Visit, total: Any, sources: int, remaining: int) -> None:
        """Refuse now if the remaining states, at the cost of this one, would be too much."""

    def quotient(self, top: Any, bottom: Any) -> Any: ...


def _merged(visit: Visit, through: Visit, factor: Any, own: int) -> Visit:
    """visit += factor · through, in place, without the move to its `own` state."""
    parts: list[tuple[dict, dict]] = [(visit.moves, through.moves), (visit.gains, through.gains)]
    for into, vector in parts:
        for key, value in vector.items():
            if key != own or into is visit.gains:
                into[key] = into[key] + factor * value if key in into else factor * value
    return visit


class Polynomials:
    """Exact arithmetic without fractions: a row is multiplied by W, and then divided by the gcd of its entries."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._trend = Trend(field.budget)
        self._multipliers: dict[int, Polynomial] = {}
        self.one = field.context.constant(1)

    def converted(self, visit: Visit) -> Visit:
        common = self.one
        for entry in visit.entries():
            bottom = entry.parts[1]
            common *= bottom / common.gcd(bottom)
        return self._primitive(visit.mapped(lambda entry: entry.parts[0] * (common / entry.parts[1])))

    def bypass(self, visit: Visit, weight: Polynomial, through: Visit, total: Polynomial, own: int) -> Visit:
        shared = weight.gcd(total)
        weight, total = weight / shared, total / shared
        self._field.budget.spend(len(total) * self.size(visit) + len(weight) * self.size(through))
        merged = _merged(visit if total.is_one() else visit.mapped(total.__mul__), through, weight, own)
        # With many symbols few products are alike, and it is the length of the row that costs.
        self._field.budget.spend(self.size(merged) * _ROW_TERM_COST * len(self._field.generators))
        self._field.budget.foresee_terms(self.size(merged) / 10)
        # As in Bareiss's elimination, most of the content is the row's last multiplier.
        if len(last := self._multipliers.get(own, self.one)) > 1:
            merged = self._divided(merged, last)
        self._multipliers[own] = total
        return self._primitive(merged)

    def size(self, visit: Visit) -> float:
        return sum(map(len, visit.entries()))

    def foresee(self, through: Visit, total: Polynomial, sources: int, remaining: int) -> None:
        step = sources * len(total) * self.size(through)
        self._field.budget.foresee(step * remaining)
        self._field.budget.foresee_terms(len(total) * len(through.gains))
        self._trend.foresee(remaining)

    def quotient(self, top: Polynomial, bottom: Polynomial) -> Ratio:
        return self._field.ratio(top, bottom)

    def _primitive(self, visit: Visit) -> Visit:
        """The gcd of the two shortest entries mostly divides the others."""
        shortest = sorted(filter(None, visit.entries()), key=len)[:2]
        return self._divided(visit, reduce(lambda a, b: a.gcd(b), shortest)) if shortest else visit

    def _divided(self, visit: Visit, content: Polynomial) -> Visit:
        """By as much of the content as divides every entry. To try a division is far cheaper than a gcd."""
        divided: dict[int, tuple[Polynomial, Polynomial]] = {}  # each quotient, with the content at that time
        for entry in sorted(filter(None, visit.entries()), key=len):
            if content.is_one():
                return visit
            try:
                divided[id(entry)] = entry / content, content
            except DomainError:
                content = content.gcd(entry)
                divided[id(entry)] = entry / content, content
        quotients = {key: x if then is content else x * (then / content) for key, (x, then) in divided.items()}
        return visit.mapped(lambda entry: quotients.get(id(entry), entry))


class Balls:
    """Ball arithmetic, at the evaluator's point and the current precision."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self.one = arb(1)

    def converted(self, visit: Visit) -> Visit:
        return visit.mapped(self._evaluate.ratio)

    def bypass(self, visit: Visit, weight: arb, through: Visit, total: arb, own: int) -> Visit:
        return _merged(visit, through, weight / total, own)

    def size(self, visit: Visit) -> float:
        return len(visit.moves)

    def foresee(self, through: Visit, total: arb, sources: int, remaining: int) -> None:
        pass

    def quotient(self, top: arb, bottom: arb) -> arb:
        return top / bottom


def long_run(visits: dict[int, Visit], arithmetic: Arithmetic) -> dict[Hashable, Any]:
    """Each reward for a unit of TIME, from state 0. A reward that is never gained is left out.

    A closed class is reduced to one state, whose gains are those of a cycle. Several classes are weighted by the
    probabilities of ending in them.
    """
    classes = closed_blocks({state: visit.moves for state, visit in visits.items()})
    rates = {}
    home: dict[int, int] = {}
    for members in classes:
        chain = {state: _prepared(visits[state], state, arithmetic) for state in members}
        [cycle] = _eliminate(chain, members, arithmetic, keep=1).values()
        if TIME not in cycle.gains:
            raise NoAnswerError("time stops: delays of length 0 follow one another for ever; make one positive")
        time = cycle.gains.pop(TIME)
        rates[members[0]] = {key: arithmetic.quotient(gain, time) for key, gain in cycle.gains.items()}
        home |= dict.fromkeys(members, members[0])
    if len(classes) == 1:
        return rates[classes[0][0]]
    entry = _absorbed({state: Visit(v.moves, {}) for state, v in visits.items() if state not in home}, arithmetic)
    result: dict[Hashable, Any] = {}
    for representative, class_rates in rates.items():
        weights = (weight for state, weight in entry.moves.items() if home[state] == representative)
        probability = arithmetic.quotient(_total(weights), _total(entry.moves.values()))
        for key, rate in class_rates.items():
            result[key] = result[key] + probability * rate if key in result else probability * rate
    return result


def mean_time(visits: dict[int, Visit], targets: Collection[int], arithmetic: Arithmetic) -> Any | None:
    """The TIME until a target is entered; None if that may never happen."""
    if any(members[0] not in targets for members in closed_blocks({k: visit.moves for k, visit in visits.items()})):
        return None
    entry = _absorbed({state: visit for state, visit in visits.items() if state not in targets}, arithmetic)
    return arithmetic.quotient(entry.gains.get(TIME, 0 * arithmetic.one), _total(entry.moves.values()))


def discounted(visits: dict[int, Visit], arithmetic: Arithmetic) -> dict[Hashable, Any]:
    """Each reward until the chain moves to a state outside it."""
    entry = _absorbed(visits, arithmetic)
    return {key: arithmetic.quotient(gain, _total(entry.moves.values())) for key, gain in entry.gains.items()}


def _absorbed(transient: dict[int, Visit], arithmetic: Arithmetic) -> Visit:
    """One visit that stands for the whole way from state 0 out of the transient states."""
    chain = {state: _prepared(visit, state, arithmetic) for state, visit in transient.items()}
    chain[_ENTRY] = Visit({0: arithmetic.one}, {})
    return _eliminate(chain, transient, arithmetic, keep=0)[_ENTRY]


def _prepared(visit: Visit, state: int, arithmetic: Arithmetic) -> Visit:
    moves = {after: weight for after, weight in visit.moves.items() if after != state}
    return arithmetic.converted(Visit(moves, visit.gains))


def _total(values: Iterable[Any]) -> Any:
    return reduce(lambda a, b: a + b, values)


def _eliminate(chain: dict[int, Visit], states: Iterable[int], arithmetic: Arithmetic, keep: int) -> dict[int, Visit]:
    """Remove all but `keep` of the states, the cheapest first."""
    entering: dict[int, set[int]] = {state: set() for state in states}
    for state, visit in chain.items():
        for after in visit.moves.keys() & entering.keys():
            entering[after].add(state)
    size = {state: arithmetic.size(visit) for state, visit in chain.items()}
    cost = {state: size[state] * len(sources) for state, sources in entering.items()}
    while len(entering) > keep:
        pivot = min(cost, key=cost.__getitem__)
        del cost[pivot]
        through = chain.pop(pivot)
        sources = entering.pop(pivot)
        total = _total(through.moves.values())
        arithmetic.foresee(through, total, len(sources), len(entering) - keep)
        for state in sorted(sources):
            chain[state] = arithmetic.bypass(chain[state], chain[state].moves.pop(pivot), through, total, state)
            size[state] = arithmetic.size(chain[state])
        for after in through.moves.keys() & entering.keys():
            entering[after] = (entering[after] | sources) - {pivot, after}
        for state in (sources | through.moves.keys()) & cost.keys():
            cost[state] = size[state] * len(entering[state])
    return chain
