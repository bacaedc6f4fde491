"""The steady state and mean times, from the embedded chain of a forest, in ball arithmetic."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from flint import arb

from symspn.calculus.balls import Evaluator, with_rising_precision
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.density import Density
from symspn.methods.classes.cubature import Cubature
from symspn.methods.classes.integrals import Integrals
from symspn.numeric.estimate import SAFETY
from symspn.statespace.tree.periods import Forest, Period
from symspn.symbolic.elimination import TIME, Balls, Visit


class Evaluated(Balls):
    """For visits whose entries are balls already."""

    def __init__(self) -> None:
        super().__init__(Evaluator({}))

    def converted(self, visit: Visit) -> Visit:
        return visit.mapped(arb)


def visits_in_balls(forest: Forest, goal: float, seconds: float) -> tuple[dict[int, Visit], bool]:
    """The embedded chain, with integrals to a relative goal; and whether its errors are bounds."""
    amounts = {id(amount): amount for period in forest.periods.values() for amount in _amounts(period)}
    evaluators = []

    def closed_parts(evaluate: Evaluator) -> dict[int, arb]:
        evaluators.append(evaluate)
        pieces = PieceEvaluator(forest.ring, evaluate)
        return {key: pieces.total(x for x in amount if len(x.zone) == 1) for key, amount in amounts.items()}

    values = with_rising_precision(closed_parts, landmarks=forest.graph.semantics.scope.landmarks)
    is_bound = not evaluators[-1].used_quadrature and not any(period.lost for period in forest.periods.values())
    if unfinished := [key for key, amount in amounts.items() if amount.hidden_count]:
        cubature = Cubature(seconds)
        integrals = Integrals(forest, cubature)
        sums = cubature.sums([(integrals.cells(amounts[key]), None) for key in unfinished], goal)
        for key, ([value], [error]) in zip(unfinished, sums, strict=True):
            values[key] += arb(float(value), float(error))
        is_bound = False
    return {state: _visit(period, values) for state, period in forest.periods.items()}, is_bound


def _amounts(period: Period) -> Iterator[Density]:
    return (curve[0] for table in (period.moves, period.gains, period.late) for curve in table.values())


def _visit(period: Period, values: dict[int, arb]) -> Visit:
    """What a cut has lost may belong to any move. Whatever else the probabilities lack, a rule has missed."""
    moves = {state: values[id(curve[0])] + arb(0, period.lost) for state, curve in period.moves.items()}
    gains: dict[Hashable, arb] = {reward: values[id(curve[0])] for reward, curve in period.gains.items()}
    for reward, curve in period.late.items():
        gains[reward] += arb(0, (SAFETY * period.beyond * values[id(curve[0])]).abs_upper())
    if moves and not (defect := sum(moves.values(), arb(-1))).contains(0):
        doubt = arb(0, (SAFETY * defect).abs_upper())
        moves = {state: probability + doubt for state, probability in moves.items()}
        gains = {reward: gain + doubt * abs(gain).max(gains.get(TIME, gain)) for reward, gain in gains.items()}
    return Visit(moves, gains)
