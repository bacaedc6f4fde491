"""Steady-state numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symspn.analysis.choice import check_method, solved
from symspn.analysis.methods.base import Solution
from symspn.analysis.options import Options
from symspn.analysis.results import Frozen, SteadyState
from symspn.analysis.run import Run, Values, forgiving, parsed_values
from symspn.errors import warn
from symspn.model.measures import Selection, selected, steady_only
from symspn.model.net import Net, blaming
from symspn.numeric.markov import Floats
from symspn.statespace.marking import Marking


@forgiving
def steady_state(
    net: Net,
    *,
    values: Values = None,
    measures: Selection = None,
    method: str = "auto",
    tolerance: float | None = None,
    **options: Any,
) -> SteadyState:
    """The long-run value of each measure, with its error.

    `tolerance` is absolute for values up to 1 and relative above; missing it gives a warning.
    """
    with blaming(net):
        settings = Options.of(method, tolerance, options)
        check_method(settings, transient=False)
        chosen = steady_only(selected(net, measures), asked_for=measures is not None)
        return steady_result(Run(net, parsed_values(values), chosen, options=settings))


def steady_result(run: Run) -> SteadyState:
    answer = solved(run)
    solution = answer.solution
    for note in solution.notes:
        warn(note)
    for name, (_, error) in solution.measures.items():
        if solution.excess(name)[0] > answer.tolerance:
            warn(f"measure '{name}' missed the tolerance {answer.tolerance:g}: its error is {error:.1e}")
    return SteadyState(
        Frozen({name: float(value) for name, (value, _) in solution.measures.items()}),
        error=Frozen({name: float(error) for name, (_, error) in solution.measures.items()}),
        **answer.description(run),
        _probabilities=_Probabilities.of(run, solution),
    )


@dataclass(frozen=True)
class _Probabilities:
    """Builds the table of markings only when asked: there may be millions. A class, so that results pickle."""

    places: dict[str, int]
    tokens: np.ndarray
    time: Floats

    @classmethod
    def of(cls, run: Run, solution: Solution) -> Callable[[], Mapping[Marking, float]]:
        if solution.by_marking is not None:
            return solution.by_marking
        if solution.shares is None:
            return _Later(run.net, run.values, replace(run.options, executor=None))
        graph = run.graph()
        return cls(run.semantics.places, graph.tokens[:, ~graph.vanishing], solution.shares[~graph.vanishing])

    def __call__(self) -> dict[Marking, float]:
        pairs = zip(self.tokens.T.tolist(), self.time.tolist(), strict=True)
        return {Marking(tokens, self.places): share for tokens, share in pairs}


@dataclass(frozen=True)
class _Later:
    """For a run that needed no long-run solution."""

    net: Net
    values: Values
    options: Options

    def __call__(self) -> dict[Marking, float]:
        return dict(steady_state(self.net, values=self.values, measures="E(1)", **vars(self.options)).probabilities)
