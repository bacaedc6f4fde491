"""An elimination's results as ratios, by the cheaper of two routes.

Polynomials suit a small chain, a narrow one, and one with many indeterminates. A wide chain in few indeterminates
swells them, and is solved by interpolation, whose cost is known beforehand. So polynomials get a short trial, and
then one as long as interpolation would be. Either ends as soon as its trend shows that it will not do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import suppress

from symspn.calculus.budget import OverBudgetError
from symspn.calculus.field import Field, Ratio
from symspn.calculus.interpolation import Interpolation
from symspn.calculus.modular import Circuit, Gate
from symspn.symbolic.elimination import TIME, Arithmetic, Polynomials, Visit, mean_time

# An elimination such as `long_run`, from the visits and an arithmetic to its results by key.
Elimination = Callable[[dict[int, Visit], Arithmetic], Mapping]

# Empirical, in products of two terms: the least that an interpolation costs, in all and for a state; a recorded step.
_LEAST_COST = 2e6
_STATE_COST = 3000
_RECORDING_COST = 100
_RECORDING_SHARE = 0.05  # of the budget: all that a refusal may waste on it
_WIDE_SHARE = 0.15  # of the budget; measured: in a chain too wide to record, a product takes some six times as long
_MOST_INDETERMINATES = 16  # a grid has at least two points on each axis


def exactly(elimination: Elimination, visits: dict[int, Visit], field: Field) -> dict[Hashable, Ratio]:
    """What the elimination gives in `Polynomials`. Refuses if neither route fits the field's budget."""
    budget = field.budget

    def by_polynomials() -> dict[Hashable, Ratio]:
        return dict(elimination(visits, Polynomials(field)))

    positions = _indeterminates(visits.values(), field)
    first_trial = _LEAST_COST + _STATE_COST * len(visits)
    if not 0 < len(positions) <= _MOST_INDETERMINATES or budget.left <= first_trial:
        return by_polynomials()
    with budget.trial(first_trial):
        return by_polynomials()
    interpolation = None
    gates = None
    # A zero divisor is left for the polynomials to report.
    with budget.trial(budget.left), suppress(ZeroDivisionError):
        circuit = Circuit(positions)
        gates = elimination(visits, _Recording(circuit, _RECORDING_SHARE * budget.left))
        probed = Interpolation(field, circuit, list(gates.values()), _height(visits.values()))
        forecast = probed.forecast()
        budget.foresee(forecast)
        interpolation = probed
    if gates is None:
        with budget.at_most(_WIDE_SHARE * budget.left):
            return by_polynomials()
    if interpolation is not None:
        if forecast > 2 * first_trial:
            with budget.trial(forecast):
                return by_polynomials()
        if (ratios := interpolation.ratios()) is not None:
            return dict(zip(gates, ratios, strict=True))
    return by_polynomials()


def exact_mean_time(visits: dict[int, Visit], targets: Collection[int], field: Field) -> Ratio | None:
    """`mean_time` as a ratio."""

    def elimination(visits: dict[int, Visit], arithmetic: Arithmetic) -> dict:
        time = mean_time(visits, targets, arithmetic)
        return {} if time is None else {TIME: time}

    return exactly(elimination, visits, field).get(TIME)


def _indeterminates(visits: Iterable[Visit], field: Field) -> list[int]:
    parts = (part for visit in visits for entry in visit.entries() for part in entry.parts)
    return sorted({position for part in parts for position in field.quantities(part)})


def _height(visits: Iterable[Visit]) -> float:
    """The bits for each degree of a determinant, to which each row adds its degree and the logarithm of its norm."""
    bits = 0.0
    degree = 0
    for visit in visits:
        if rows := [entry.parts for entry in visit.moves.values()]:
            tops = sum(abs(coefficient) for top, _ in rows for coefficient in top.coeffs())
            bottom = max(max(map(abs, bottom.coeffs())) for _, bottom in rows)
            bits += math.log2(int(tops * bottom))
            degree += max(int(top.total_degree()) for top, _ in rows)
    return bits / max(degree, 1)


class _Recording:
    """The arithmetic that writes the elimination into a circuit, at no more than a given cost."""

    def __init__(self, circuit: Circuit, most: float) -> None:
        self._circuit = circuit
        self._most_steps = most / _RECORDING_COST
        self.one = circuit.one

    def converted(self, visit: Visit) -> Visit:
        self._expect(sum(len(part) for entry in visit.entries() for part in entry.parts))
        return visit.mapped(self._circuit.ratio)

    def bypass(self, visit: Visit, weight: Gate, through: Visit, total: Gate, own: int) -> Visit:
        factor = weight / total
        moves = {state: move for state, move in through.moves.items() if state != own}
        rows: list[tuple[dict, dict]] = [(visit.moves, moves), (visit.gains, through.gains)]
        for into, vector in rows:
            for key, value in vector.items():
                into[key] = into[key].accumulate(factor, value) if key in into else factor * value
        return visit

    def size(self, visit: Visit) -> float:
        return len(visit.moves)

    def foresee(self, through: Visit, total: Gate, sources: int, remaining: int) -> None:
        # The cheapest state goes first, and the last ones of a full matrix cost a third as much on average.
        self._expect(sources * len(through.entries()) * (1 + remaining // 3))

    def quotient(self, top: Gate, bottom: Gate) -> Gate:
        return top / bottom

    def _expect(self, steps: int) -> None:
        if self._circuit.steps + steps > self._most_steps:
            raise OverBudgetError("the elimination is too long to record")
