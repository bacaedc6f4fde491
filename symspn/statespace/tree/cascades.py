"""Cascades whose probabilities are exact, and may hold symbols."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.linear import Matrix, Sojourns, add_to
from symspn.errors import UnsolvableError
from symspn.statespace.cascade import Cascade, Cascades, GraphMarkings, InstantState, InstantStep, Move
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.vanishing import sampler


class _ExactMarkings(GraphMarkings):
    """Its paces are SymPy expressions."""

    def _moves(self, marking: int) -> Sequence[Move]:
        return [move._replace(pace=self._graph.pace[move.edge]) for move in super()._moves(marking)]


class ExactCascades(Cascades):
    """Its paces, probabilities and counts are SymPy expressions. A tie that nothing decides is an error."""

    def __init__(self, graph: MarkingGraph) -> None:
        semantics = graph.semantics
        self.at_once = {t: sp.Add(*(p for at, p in law.impulses if at == 0)) for t, law in semantics.laws.items()}
        self.markings = _ExactMarkings(graph, np.zeros(len(graph.via)))
        super().__init__(self.markings, self.at_once, forgetful=semantics.constant_samples())
        self._sample = cache(sampler(semantics.scope))
        self._exact: dict[InstantState, list[sp.Expr]] = {}
        self._field = Field()

    def _number(self, share: Any) -> Any:
        return share

    def _steps_from(self, state: InstantState) -> list[InstantStep]:
        """The test of ties takes floats, so the exact probabilities are kept aside."""
        steps = super()._steps_from(state)
        exact = self._exact[state] = [sp.S(step.probability) for step in steps]
        return [step._replace(probability=self._sample(p)) for step, p in zip(steps, exact, strict=True)]

    def _followed(self, first: InstantState) -> Cascade:
        instant = self._instant(first)
        if ambiguity := self._ambiguity(instant):
            raise ambiguity
        outcomes = []
        earned: dict[int, Any] = {}
        visits = self._visits(instant.states, instant.choices)
        for state, steps, count in zip(instant.states, instant.choices, visits, strict=True):
            if not steps:
                outcomes.append(state.outcome(count))
            for step, probability in zip(steps, self._exact[state], strict=True):
                if step.firing is None:
                    continue
                if step.firing.is_ruled_out:  # met only just beside a tie of the parameters
                    raise UnsolvableError("a firing comes that the timing was found to rule out")
                if not self._semantics.immediate[step.firing.transition]:
                    earned[~step.firing.edge] = earned.get(~step.firing.edge, 0) + count * probability
                elif step is steps[0]:
                    earned[state.marking] = earned.get(state.marking, 0) + count * probability / step.firing.pace
        return Cascade(outcomes, earned, False, None)

    def _visits(self, states: list[InstantState], choices: list[list[InstantStep]]) -> list[sp.Expr]:
        """The mean number of visits to each state."""
        if all(len(steps) < 2 for steps in choices):
            return [sp.S.One] * len(states)
        field = self._field
        numbers = {state: k for k, state in enumerate(states)}
        rates: Matrix = {k: {} for k in numbers.values()}
        for k, steps in enumerate(choices):
            for step, probability in zip(steps, self._exact[states[k]], strict=True):
                add_to(rates[k], {numbers[step.target]: field(probability)}, field.one)
        visits = Sojourns(field, rates, dict.fromkeys(rates, field.one))({0: field.one})
        return [visits[k].expanded() for k in rates]
