"""The steps to a mean time of first passage: with τᵢ = Σⱼ αᵢⱼ, it solves m = τ + Φm, and is 0 in the targets."""

from __future__ import annotations

import sympy as sp

from symspn.analysis.derivation import Derivation
from symspn.analysis.steps.chain import NumberedChain, spelled
from symspn.analysis.steps.periods import structure
from symspn.analysis.steps.result import Line, Step, Working
from symspn.calculus.field import Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.model.expression import Expression
from symspn.printing.blocks import Entry
from symspn.symbolic import elimination, solve
from symspn.symbolic.elimination import TIME, Visit
from symspn.symbolic.exact import exactly

_MOST_SOLVED = 15  # a limit on work: each mean time takes an elimination of its own


def passage(derivation: Derivation, primitive: Expression) -> Working:
    chain = NumberedChain(derivation, primitive)
    targets = {chain.number[marking] for marking in solve.targets(chain.periods)}
    traps = [i for members in closed_blocks(chain.moves) if members[0] not in targets for i in members]
    if traps:
        words = f"The chain may end in {{{spelled(traps)}}}, from where it never reaches a target."
        closing = [Step("The mean time", [words, Line(str(primitive), None, sp.oo)])]
    else:
        states = sorted(chain.moves.keys() - targets)
        closing = [_system(chain, states), _solution(chain, states, primitive)]
    return chain.working(str(primitive), [*structure(chain), *closing])


def _system(chain: NumberedChain, states: list[int]) -> Step:
    lines = []
    for i in states:
        onward = [j for j in chain.moves[i] if j in states]
        if chain.is_markovian:
            inflow = sp.Add(1, *(Entry("Q", i, j) * Entry("m", j) for j in onward))
            lines.append(Line(-Entry("Q", i, i) * Entry("m", i), inflow, None))
        else:
            length = sp.Add(*(Entry("alpha", i, j) for j in chain.stay[i]))
            lines.append(
                Line(Entry("m", i), sp.Add(length, *(Entry("Phi", i, j) * Entry("m", j) for j in onward)), None)
            )
    start = "the marking" if chain.is_markovian else "a regeneration in"
    return Step("The linear system", [f"m[i] is the mean time from {start} i to a target, where it is 0.", *lines])


def _solution(chain: NumberedChain, states: list[int], primitive: Expression) -> Step:
    field = chain.field
    starts = [i for i in chain.initial if i in states]
    times = {i: _mean_time(chain, states, i) for i in (states if len(states) <= _MOST_SOLVED else starts)}
    lines = [Line(Entry("m", i), None, chain.written(time)) for i, time in times.items()]
    how = sp.Add(*((Entry("u", i) if len(chain.initial) > 1 else 1) * Entry("m", i) for i in starts))
    value = field.sum(chain.initial[i] * times[i] for i in starts)
    words = "Eliminating the states one by one gives" + (", for the start," if len(times) < len(states) else "")
    return Step("Its solution", [words, *lines, Line(str(primitive), how, chain.written(value))])


def _mean_time(chain: NumberedChain, states: list[int], start: int) -> Ratio:
    """State 0 stands before the start."""
    field = chain.field
    visits = {i: Visit(chain.moves[i], {TIME: field.sum(chain.stay[i].values())}) for i in states}
    visits[0] = Visit({start: field.one}, {})
    return exactly(elimination.discounted, visits, field).get(TIME, field.zero)
