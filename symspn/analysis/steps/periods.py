"""The steps that name the regeneration states, and say how each kind of period is solved.

The rules are those of `symbolic.prd`, `symbolic.prs`, `symbolic.pri`, `symbolic.concurrent` and `statespace.tree`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from symspn.analysis.steps.chain import NumberedChain, spelled
from symspn.analysis.steps.result import Line, Step
from symspn.calculus.linear import Matrix, add_to
from symspn.printing.blocks import Block, Math, Table
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated

_MEAN = r"\mathrm{E}"
_PRD = [
    Math("F = E[exp(W*A)]", rf"\mathbf{{F}} = {_MEAN}\left[e^{{W\mathbf{{A}}}}\right]"),
    Math(
        "S = E[Integral(exp(x*A), (x, 0, W))]",
        rf"\mathbf{{S}} = {_MEAN}\left[\int_0^W e^{{x\mathbf{{A}}}}\,dx\right]",
    ),
]
_AWAY = r"\mathbf{A}_{ED}\,(-\mathbf{A}_{DD})^{-1}"
_PRS = [
    Math(
        "beta = A_EE + A_ED*(-A_DD)^-1*A_DE",
        rf"\boldsymbol{{\beta}} = \mathbf{{A}}_{{EE}} + {_AWAY}\mathbf{{A}}_{{DE}}",
    ),
    Math("F = E[exp(W*beta)]", rf"\mathbf{{F}} = {_MEAN}\left[e^{{W\boldsymbol{{\beta}}}}\right]"),
    Math(
        "S_E = E[Integral(exp(x*beta), (x, 0, W))]",
        rf"\mathbf{{S}}_E = {_MEAN}\left[\int_0^W e^{{x\boldsymbol{{\beta}}}}\,dx\right]",
    ),
]
_PRI = [
    Math("H = Integral(exp(x*A_EE), (x, 0, W))", r"\mathbf{H} = \int_0^W e^{x\mathbf{A}_{EE}}\,dx"),
    Math(
        "N = (I - H*A_ED*(-A_DD)^-1*A_DE)^-1",
        rf"\mathbf{{N}} = \left(\mathbf{{I}} - \mathbf{{H}}{_AWAY}\mathbf{{A}}_{{DE}}\right)^{{-1}}",
    ),
    Math("F = E[N*exp(W*A_EE)]", rf"\mathbf{{F}} = {_MEAN}\left[\mathbf{{N}} e^{{W\mathbf{{A}}_{{EE}}}}\right]"),
    Math("S_E = E[N*H]", rf"\mathbf{{S}}_E = {_MEAN}\left[\mathbf{{N}}\mathbf{{H}}\right]"),
]
_WHILE_AWAY = Math("S_D = S_E*A_ED*(-A_DD)^-1", rf"\mathbf{{S}}_D = \mathbf{{S}}_E{_AWAY}")
_NESTED = [
    Math("F = E[V(W)]", rf"\mathbf{{F}} = {_MEAN}\left[\mathbf{{V}}(W)\right]"),
    Math("S = E[Integral(V(x), (x, 0, W))]", rf"\mathbf{{S}} = {_MEAN}\left[\int_0^W \mathbf{{V}}(x)\,dx\right]"),
]
_PATHS = Math(
    "Phi[i,j] = sum of Integral(w(x), x),  alpha[i,j] = sum of Integral(w(x, t), x, t)",
    r"\boldsymbol{\Phi}_{i,j} = \sum \int w(x)\,dx,\quad \boldsymbol{\alpha}_{i,j} = \sum \iint w(x, t)\,dx\,dt",
)
_ROWS = Math(
    "Phi = F*Delta + S*B,  alpha = S",
    r"\boldsymbol{\Phi} = \mathbf{F}\boldsymbol{\Delta} + \mathbf{S}\mathbf{B},\quad \boldsymbol{\alpha} = \mathbf{S}",
)


def structure(chain: NumberedChain) -> Iterator[Step]:
    """All the steps from the markings to the matrices."""
    yield chain.markings()
    if chain.periods.overlap is not None:
        yield _classes(chain)
    elif not chain.is_markovian:
        yield _regenerations(chain)
        yield from _periods(chain, chain.periods, "")
    yield from chain.matrices()


def _classes(chain: NumberedChain) -> Step:
    semantics = chain.graph.semantics
    clocks = [[x.name, str(x.delay)] for x in map(semantics.transitions.__getitem__, semantics.general)]
    return Step(
        "Regeneration states and state classes",
        [
            "The process regenerates in a marking that is entered while no general clock has a memory. That is so in "
            f"{spelled(chain.moves)}. In between, the clocks of these transitions overlap.",
            Table([["transition", "delay"], *clocks], 2),
            "A period is a tree of the orders in which they can fire. The weight w of a path is the product of the "
            "density of each clock that has fired, at its age then; of the survival of each that was cleared or still "
            "runs; and of the rates and waits of the exponential firings. It is integrated over the times x of the "
            "firings, in the order of the path. Phi adds up the paths that end in a regeneration, and alpha integrates "
            "those that are in a marking at the time t.",
            _PATHS,
        ],
    )


def _regenerations(chain: NumberedChain) -> Step:
    groups = [(chain.periods.memoryless, []), *((x.starts, _clocks(chain, x)) for x in chain.periods.dominated)]
    rows = []
    for markings, clocks in groups:
        if states := [k for m in markings.tolist() if (k := chain.number[m]) in chain.moves]:
            described = [[x.name, str(x.delay), str(x.policy)] for x in clocks] or [["none", "", ""]]
            rows += [[spelled(states) * (k == 0), *clock] for k, clock in enumerate(described)]
    return Step(
        "Regeneration states",
        [
            "The process regenerates in a marking that is entered while no general clock has a memory. The clocks "
            "that then start are dominant, and their period lasts as long as their memory.",
            Table([["states", "dominant", "delay", "policy"], *rows], 4),
            "In each period, F[i,j] is the probability that from i the dominant clock runs out in j, and S[i,j] is "
            "the mean time in j. Delta says where its firing leads, as under Markings, and B has the rates of the "
            "firings that end the period early. The rows of its regeneration states are then",
            _ROWS,
        ],
    )


def _clocks(chain: NumberedChain, period: Period) -> list:
    return [chain.graph.semantics.transitions[t] for t in period.dominant]


def _periods(chain: NumberedChain, periods: Periods, outer: str) -> Iterator[Step]:
    for period in periods.dominated:
        if outer or any(chain.number[m] in chain.moves for m in period.starts.tolist()):
            clocks = " and ".join(clock.name for clock in _clocks(chain, period))
            process = Subordinated(chain.graph, period)
            solved = _nested(chain, process) if period.nested else _flat(chain, process, bool(outer))
            yield Step(f"The period of {clocks}{outer}", [_length(chain, process), *solved])
            if period.nested is not None:
                yield from _periods(chain, period.nested, f", within that of {clocks}")


def _length(chain: NumberedChain, process: Subordinated) -> str:
    delays = [str(clock.delay) for clock in _clocks(chain, process.period)]
    runs = f"in E = {{{_spelled(chain, process.enabling)}}}"
    if len(delays) == 1:
        return f"The clock runs {runs}, for a time W with the law {delays[0]}."
    return f"The clocks run together {runs}. W is the least of {' and '.join(delays)}, and F is split by the winner."


def _flat(chain: NumberedChain, process: Subordinated, is_nested: bool) -> list[Block | Line]:
    """A period whose subordinated process is a Markov chain."""
    graph = chain.graph
    period = process.period
    blocks: list[Block | Line] = []
    if len(process.restarting):
        blocks += [f"In D = {{{_spelled(chain, process.restarting)}}} it loses its age and keeps W (pri)."]
        if len(process.paused):
            blocks += [f"It only pauses in {{{_spelled(chain, process.paused)}}}, which are first eliminated from A."]
    elif len(process.paused):
        blocks += [f"In D = {{{_spelled(chain, process.paused)}}} it keeps its age, as under prs."]
    if graph.vanishing[period.markings].any():
        blocks += ["In a vanishing marking the weights stand for rates, and its S is left out of alpha."]
    if any(graph.pace[edge] != 1 for edges in process.edges.values() for edge in edges):
        blocks += ["Each row of A, and then each column of S, is divided by the clock's speed in that marking."]
    if is_nested:
        blocks += ["It is seen without the firings of the outer clocks."]
    rules = [*_PRI, _WHILE_AWAY] if len(process.restarting) else [*_PRS, _WHILE_AWAY] if len(process.paused) else _PRD
    inner = _rates(chain, period.inner)
    concluding = _rates(chain, period.concluding)
    generator = {i: dict(row) for i, row in inner.items()}
    for i, row in [*inner.items(), *concluding.items()]:
        add_to(generator.setdefault(i, {}), {i: chain.field.sum(row.values())}, -chain.field.one)
    lines = [*chain.lines("A", generator), *chain.lines("B", concluding)]
    given = ["The entries of A and B that are not 0 are", *lines] if lines else ["Here A and B are 0."]
    return [*blocks, "With A the generator of the subordinated chain,", *rules, *given]


def _nested(chain: NumberedChain, process: Subordinated) -> list[Block | Line]:
    assert process.period.nested is not None
    inner = dict.fromkeys(clock.name for x in process.period.nested.dominated for clock in _clocks(chain, x))
    opening = f"The subordinated process is itself regenerative, with the periods of {', '.join(inner)} nested in it."
    if not process.is_concurrent:
        rule = "pri" if len(process.restarting) else "prs"
        return [
            f"{opening} They lie where this clock stands still, so each counts as one stay in D, with its own rows "
            f"of Phi and alpha, and the rule of {rule} applies."
        ]
    return [
        f"{opening} Its kernels are transformed by the age x of this clock, and inverted to give V(x): the "
        "probability of each marking at that age. Then",
        *_NESTED,
        "The time during which this clock pauses is added to S, and a nested firing that ends the period to Phi.",
    ]


def _rates(chain: NumberedChain, edges: np.ndarray) -> Matrix:
    graph = chain.graph
    rates: Matrix = {}
    for edge in edges.tolist():
        row = rates.setdefault(chain.number[int(graph.source[edge])], {})
        add_to(row, {chain.number[int(graph.target[edge])]: chain.field(graph.pace[edge])}, chain.field.one)
    return rates


def _spelled(chain: NumberedChain, markings: np.ndarray) -> str:
    return spelled(chain.number[marking] for marking in markings.tolist())
