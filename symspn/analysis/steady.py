"""Steady-state numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from symspn.analysis import choice
from symspn.analysis.answers import Answer
from symspn.analysis.attempts import checking_keywords, forgiving, taking_laws
from symspn.analysis.choice import check_method
from symspn.analysis.reductions.numbers import solvable_factors, solved
from symspn.analysis.reductions.split import product_of
from symspn.analysis.results import Frozen, SteadyState
from symspn.errors import warn
from symspn.methods.base import Solution
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.measures import CERTAINTY, Selection, selected, steady_only
from symspn.model.net import Net, blaming
from symspn.model.values import Values, parsed_values
from symspn.numeric.markov import Floats
from symspn.statespace.marking import Marking


@checking_keywords
@taking_laws
@forgiving
def steady_state(
    net: Net,
    *,
    values: Values = None,
    measures: Selection = None,
    method: MethodName = "auto",
    tolerance: float | None = None,
    max_markings: int | None = None,
    chain: ChainForm | None = None,
    order: int | None = None,
    step: float | None = None,
    seed: int | None = None,
    executor: Executor | DaskClient | None = None,
) -> SteadyState:
    """The long-run value of each measure, with its error.

    Parameters
    ----------
    net : Net
        The net.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    method : str, default "auto"
        One of "symbolic", "embedded", "classes", "phase", "discrete", "hybrid", "fluid", "matrix-analytic" and
        "simulation". Here "supplementary" is "embedded" under another name; "laplace" is for transients. "auto" takes
        the first that meets the tolerance.
    tolerance : float, optional
        Absolute for values up to 1, and relative above. The default is the method's own: 1e-10 for the exact ones.
        Missing it gives a warning.
    max_markings : int, optional
        The most markings to explore; 5e6 by default.
    chain : {"auto", "explicit", "matrix-free"}, optional
        For "embedded": whether Φ is stored.
    order : int, optional
        For "phase": the stages to a typical delay, in place of refinement.
    step : float, optional
        For "hybrid" and "discrete": the step of time, in place of refinement.
    seed : int, optional
        For "simulation"; 0 by default.
    executor : concurrent.futures.Executor or distributed.Client, optional
        For "simulation": shares out the replications. Use processes, since threads take turns.

    Returns
    -------
    SteadyState
        A float for each measure.

    Raises
    ------
    ModelError
        If the input is wrong.
    UnsolvableError
        If the net is valid, but cannot be solved as asked.

    Notes
    -----
    A keyword that the chosen method ignores gives a `SymspnWarning`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.steady_state(net, values={"lam": 0.125, "d": 2})["availability"]
    0.8
    """
    with blaming(net):
        settings = Options.of(locals())
        check_method(settings, transient=False)
        chosen = steady_only(selected(net, measures), asked_for=measures is not None)
        result = steady_result(Problem(net, parsed_values(values), chosen, options=settings))
        settings.warn_of_ignored([result.method])
        return result


def steady_result(problem: Problem, seconds: float | None = None) -> SteadyState:
    return _result(problem, solved(problem, None, seconds))


def _result(problem: Problem, answer: Answer) -> SteadyState:
    solution = answer.solution
    for note in solution.notes:
        warn(note)
    for name, estimate in solution.measures.items():
        if not estimate.meets(answer.tolerance):
            warn(f"measure '{name}' missed the tolerance {answer.tolerance:g}: its error is {estimate.error:.1e}")
    return SteadyState(
        Frozen({name: float(value) for name, (value, _) in solution.measures.items()}),
        error=Frozen({name: float(error) for name, (_, error) in solution.measures.items()}),
        **answer.description(problem),
        _probabilities=_Probabilities.of(problem, solution),
    )


@dataclass(frozen=True)
class _Probabilities:
    """Builds the table of markings only when asked: there may be millions. A class, so that results pickle."""

    places: dict[str, int]
    tokens: np.ndarray
    time: Floats

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> Callable[[], Mapping[Marking, float]]:
        if solution.by_marking is not None:
            return solution.by_marking
        if solution.shares is None:
            return _Later(problem.net, problem.values, replace(problem.options, executor=None))
        graph = problem.graph()
        return cls(problem.semantics.places, graph.tokens[:, ~graph.vanishing], solution.shares[~graph.vanishing])

    def __call__(self) -> dict[Marking, float]:
        pairs = zip(self.tokens.T.tolist(), self.time.tolist(), strict=True)
        return {Marking(tokens, self.places): share for tokens, share in pairs}


@dataclass(frozen=True)
class _Later:
    """The probabilities of the markings, where the measures needed no long-run solution."""

    net: Net
    values: Mapping[str, Expression]
    options: Options

    def __call__(self) -> dict[Marking, float]:
        problem = Problem(self.net, self.values, CERTAINTY, options=self.options)
        factors = solvable_factors(problem, transient=False)
        tables = [
            part.by_original_marking(_result(part, choice.solved(part)).probabilities.items()) for part in factors
        ]
        return product_of(problem, tables)
