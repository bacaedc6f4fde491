"""Phase-type delays are expanded, if that makes a regenerative net of one that is not."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from symspn.analysis.reductions.base import Reduction
from symspn.errors import LimitError, quoted
from symspn.methods.problem import Problem
from symspn.model.distributions import Gamma
from symspn.model.phases import PhaseChain, chain_of, is_phase_type
from symspn.model.scope import ShapeParametersError
from symspn.statespace.phased import PhasedNet

# Limits on work. Each phase is a place and a transition, and past these the method `phase` or a grid is quicker.
_MOST_PHASES = 60
_MOST_MARKINGS = 200_000
_MARKINGS_FOR_EACH = 50  # of the limit on the original net


def by_phases(problem: Problem, transient: bool, limit: int | None) -> Reduction | None:
    """All that can be are expanded; if that is too much, the one with the most phases stays a general clock."""
    semantics = problem.semantics
    expandable = [t for t in semantics.general if not semantics.transitions[t].policy.restarts]
    chains = {t: chain for t in expandable if (chain := _chain(problem, t)) and chain.count <= _MOST_PHASES}
    fewest_first = sorted(chains, key=lambda t: chains[t].count)
    for chosen in filter(None, (fewest_first, fewest_first[:-1])):
        with suppress(LimitError):
            return _expanded(problem, {t: chains[t] for t in sorted(chosen)}, limit)
    return None


def _chain(problem: Problem, t: int) -> PhaseChain | None:
    """A Gamma has phases only at a whole shape, so that cannot stay a symbol there."""
    scope = problem.scope
    delay = problem.semantics.transitions[t].delay
    for shape in (scope.value(part.shape) for part in delay.parts() if isinstance(part, Gamma)):
        if shape.free_symbols and shape.xreplace(scope.defaults).is_Integer:
            raise ShapeParametersError(shape, is_tie=True)
    return chain_of(delay, scope) if is_phase_type(delay, scope) else None


def _expanded(problem: Problem, chains: dict[int, PhaseChain], limit: int | None) -> Reduction | None:
    if sum(chain.count for chain in chains.values()) > _MOST_PHASES:
        raise LimitError("there are too many phases")
    phased = PhasedNet([periods.graph for periods in problem.every_periods()], chains)
    part = problem.rewritten(phased.net, {name: phased.measure(x) for name, x in problem.selection.items()})
    most = min(_MOST_MARKINGS, problem.options.max_markings, _MARKINGS_FOR_EACH * (limit or _MOST_MARKINGS))
    if any(periods.overlap or not phased.is_exact_on(periods.graph) for periods in part.every_periods(most)):
        return None
    names = problem.semantics.names(chains)
    argument = (
        f"The delays of {quoted(names)} are times to absorption in small Markov chains, so their phases join the "
        f"marking. A place such as {names[0]}{phased.mark}2 counts the clocks in that phase. Where all start in one "
        "phase, it has no place, and holds the busy servers that are in no other."
    )
    description = f"the phases of {quoted(names)} join the marking"
    return replace(Reduction.into(part, problem), name="phases", description=description, argument=argument)
