"""Where the steady state of a net that is not regenerative depends only on the means, its delays become exponential.

The theorem and its test are in `statespace/balance.py`. Mean times and transients depend on the whole laws.
"""

from __future__ import annotations

import copy
from dataclasses import replace

from symspn.analysis.reductions.base import Measures, Reduction
from symspn.analysis.reductions.circuit import Circuit
from symspn.calculus.graphs import closed_classes_of
from symspn.errors import SymspnError, quoted
from symspn.methods.problem import Problem
from symspn.model.distributions import Exp, unspecified_in
from symspn.model.expression import Expression, joined, number, over
from symspn.model.measures import primitives
from symspn.model.moments import Moment
from symspn.model.net import Net
from symspn.model.policy import Policy
from symspn.statespace.balance import clock_flow
from symspn.statespace.enabling import not_yielding, tokens_in
from symspn.statespace.far import starting_bounds
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.semantics import Semantics

_MOST_EDGES = 2_000_000  # a limit on work: the test takes some seconds for each million
_MOST_LIMITED = 50_000  # a limit on work: the markings on which an unbounded net is tested
_ARGUMENT = (
    "No clock of {} is lost before it runs out, and no two start together. In every marking, the flux out by the "
    "firings of each of these transitions equals the flux in that starts one of its clocks, as was checked exactly. "
    "By Matthes's theorem, the steady state is then that of exponential delays with the same means."
)


def by_means(problem: Problem, transient: bool, limit: int | None) -> Reduction | None:
    """The averages come from the exponential net, and any mean times from the net as it is."""
    if transient or not problem.averages or problem.periods().overlap is None:
        return None
    if (smooth := _needed_densities(problem.graph())) is None:
        return None
    semantics = problem.semantics
    net = _exponential(semantics)

    def part(is_average: bool, measures: Measures) -> Problem:
        return problem.rewritten(net, measures) if is_average else problem.asking(measures)

    def is_average(primitive: Expression) -> bool:
        return problem.passage_of(primitive) is None

    kinds = {name: set(map(is_average, primitives(measure))) for name, measure in problem.selection.items()}
    whole = {name: all(own) for name, own in kinds.items() if len(own) < 2}
    rest = {name: measure for name, measure in problem.selection.items() if name not in whole}
    circuit = Circuit()
    reduction = Reduction.among(part, problem, whole, rest, circuit, lambda x: circuit.leaf(is_average(x), x))
    # The test has spoken of the exponential net only if the timing has taken nothing out of the graph.
    if len(reduction.parts[True].graph(None, limit).via) != len(problem.graph().via):
        return None
    for law in smooth:
        problem.assume_density(law)
    names = quoted(semantics.names(semantics.general))
    description = f"the steady state depends on {names} only through the mean{'s' * (len(semantics.general) > 1)}"
    return replace(reduction, name="insensitivity", description=description, argument=_ARGUMENT.format(names))


def by_means_if_endless(problem: Problem) -> Reduction | None:
    """For the averages of an unbounded net, such as M/G/∞. The balance is tested with a limit on all tokens together.

    That limit lies beyond every threshold of the net, so it is strong evidence for the net itself, and no proof.
    """
    semantics = problem.semantics
    most = int(semantics.initial.sum()) + max(starting_bounds(semantics).values())
    has_room = Expression("<", (joined("+", map(tokens_in, problem.net.places)), number(most)))
    limited = copy.copy(problem.net)
    for t, transition in enumerate(semantics.transitions):
        if (change := semantics.fixed_change(t)) is None or change.sum() > 0:
            guard = joined("and", filter(None, [has_room, transition.guard]))
            limited._transitions[transition.name] = replace(transition, guard=guard)
    bounded = problem.on(limited, problem.selection)
    try:
        bounded.graph(None, _MOST_LIMITED)
        # Firings that are blocked may leave the net stuck at the limit, where any net is in balance.
        is_live = [len(x) for x in closed_classes_of(bounded.graph().links())] == [len(bounded.graph())]
        reduction = by_means(bounded, False, _MOST_LIMITED) if is_live else None
    except SymspnError:
        return None
    if reduction is None:
        return None
    whole = Reduction.into(problem.on(_exponential(semantics), problem.selection), problem)
    return replace(whole, name=reduction.name, description=reduction.description)


def _needed_densities(graph: MarkingGraph) -> list[str] | None:
    """The unspecified laws that must have densities for the net to be insensitive. None if that is not enough."""
    semantics = graph.semantics
    if len(graph.via) > _MOST_EDGES or any(law.is_instant for law in semantics.laws.values()):
        return None
    flow = clock_flow(graph)
    if flow is None or not flow.is_balanced():
        return None
    laws = sorted(unspecified_in(transition.delay for transition in semantics.transitions))
    return next(filter(flow.is_ergodic, [[], *([law] for law in laws), laws]), None)


def _exponential(semantics: Semantics) -> Net:
    """The net with Exp(1/mean) for each general delay. A speed of 0 then disables, which `yields_to` must not see."""
    general = semantics.names(semantics.general)
    net = copy.copy(semantics.net)
    for original in semantics.transitions:
        transition = replace(not_yielding(semantics, original, general), policy=Policy.PRD, resample_on=())
        if original.is_general and not isinstance(original.delay, Exp):
            transition = replace(transition, delay=Exp(over(number(1), Moment(original.delay, 1).definition())))
        net._transitions[original.name] = transition
    return net
