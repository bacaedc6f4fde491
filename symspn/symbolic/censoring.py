"""The embedded chain in series: its elimination, and the chain that is left on a few home states.

If moves of order 0 lead from every state to a home, the visits x between two homes are a regular perturbation. With
M = Σₚ εᵖ Mₚ for diag(total weight) − weights on the other states, and w the weights out of a home,

    x₀ M₀ = w₀        xₖ M₀ = wₖ − Σ over p ≥ 1 of xₖ₋ₚ Mₚ

which costs one pass over the moves for each order, where an elimination would fill the matrix in.

Source: Avrachenkov, Filar and Howlett, "Analytic Perturbation Theory and Its Applications", 2013, chapters 2 and 6.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping

from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to
from symspn.calculus.series import EXACT, NoSeriesError, Order, Ring, Series
from symspn.symbolic.elimination import Visit

_LAST = 1e12  # a size that puts a state behind all others


class Truncated:
    """The `Arithmetic` of series. The elimination never subtracts, so no leading term cancels in it."""

    def __init__(self, ring: Ring) -> None:
        self.one = ring.one

    def converted(self, visit: Visit) -> Visit:
        return Visit(dict(visit.moves), dict(visit.gains))

    def bypass(self, visit: Visit, weight: Series, through: Visit, total: Series, own: int) -> Visit:
        factor = weight / total
        add_to(visit.moves, {state: x for state, x in through.moves.items() if state != own}, factor)  # type: ignore[arg-type]
        add_to(visit.gains, through.gains, factor)  # type: ignore[arg-type]
        return visit

    def size(self, visit: Visit) -> float:
        """A state with no known way out cannot be divided by its total, but it can be the one that is kept."""
        is_left = any(weight.terms for weight in visit.moves.values())
        return len(visit.moves) if is_left else _LAST

    def foresee(self, through: Visit, total: Series, sources: int, remaining: int) -> None:
        pass

    def quotient(self, top: Series, bottom: Series) -> Series:
        return top / bottom


class Censored:
    """The chain watched only in the `homes`, up to a whole `order`. The weights must be power series.

    `rest` is the order of what the visits themselves leave out.
    """

    def __init__(
        self, visits: Mapping[int, Visit], homes: Collection[int], ring: Ring, order: int, rest: Order
    ) -> None:
        self._visits = visits
        self._homes = set(homes)
        self._ring = ring
        self._order = order
        self._rest = rest
        # For each state, its rows of −Mₚ by p; and the order of what its weights leave out.
        self._rows: dict[int, Matrix] = {}
        self._rests: dict[int, Order] = {}
        for state, visit in visits.items():
            self._grade(state, visit)
        fast = {state: dict(rows.get(0, {})) for state, rows in self._rows.items() if state not in self._homes}
        totals = {state: -row.pop(state) for state, row in fast.items()}
        self._solve = Sojourns(ring.field, fast, totals)

    def _grade(self, state: int, visit: Visit) -> None:
        rows: Matrix = {}
        moves = {after: weight for after, weight in visit.moves.items() if after != state}
        for after, weight in moves.items():
            for power, coefficient in weight.terms:
                if not (isinstance(power, int) and power >= 0):
                    raise NoSeriesError("the net is too large for a series that has other than whole powers")
                rows.setdefault(power, {})[after] = coefficient
        if state not in self._homes:
            for row in rows.values():
                row[state] = -self._ring.field.sum(row.values())
        self._rows[state] = rows
        self._rests[state] = min((weight.rest for weight in moves.values()), default=EXACT)

    def visit(self, home: int, units: Mapping[Hashable, Order]) -> Visit:
        """From a home to the next. `units` has the least order that each gain can have on a visit to any state."""
        ring = self._ring
        inflow: list[Vector] = [dict(self._rows[home].get(k, {})) for k in range(self._order + 1)]
        counts: dict[int, dict[Order, object]] = {}
        rest = min(self._order + 1, self._rest, self._rests[home])
        for k, entering in enumerate(inflow):
            for state, count in self._solve(entering).items():
                counts.setdefault(state, {})[k] = count
                rest = min(rest, k + self._rests[state])
                for power, row in self._rows[state].items():
                    if k + power <= self._order:
                        onward = row if power else {j: x for j, x in row.items() if j in self._homes}
                        add_to(inflow[k + power], onward, count)
        moves = {
            after: ring.series({k: vector[after] for k, vector in enumerate(inflow) if after in vector}, rest)
            for after in self._homes
        }
        visited = [(ring.series(terms, EXACT), self._visits[state].gains) for state, terms in counts.items()]  # type: ignore[arg-type]
        visited.append((ring.one, self._visits[home].gains))
        gains = {key: _earned(visited, key, ring).below(rest + unit) for key, unit in units.items()}
        return Visit(moves, gains)


def _earned(visited: list[tuple[Series, dict[Hashable, Series]]], key: Hashable, ring: Ring) -> Series:
    """Σ visits · gain. Many states have the very same gain, which is then multiplied once."""
    alike: dict[Series, list[Series]] = {}
    for count, gains in visited:
        if key in gains:
            alike.setdefault(gains[key], []).append(count)
    return ring.sum(gain * ring.sum(counts) for gain, counts in alike.items())
