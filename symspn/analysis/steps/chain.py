"""The embedded chain as the steps write it: on the tangible markings, which are numbered from 1."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp

from symspn.analysis.derivation import Derivation
from symspn.analysis.smoothness import smoothness
from symspn.analysis.steps.result import Line, Step, Working
from symspn.calculus.field import Ratio
from symspn.calculus.linear import Matrix, Vector
from symspn.calculus.sides import plainly
from symspn.errors import LimitError
from symspn.model.expression import Expression
from symspn.printing import text
from symspn.printing.blocks import Block, Entry, Math, Table
from symspn.symbolic.kernels import tangible_kernels

KERNELS = 'Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques"'
CLASSES = (
    'Horváth, Paolieri, Ridi and Vicario, "Transient analysis of non-Markovian models using stochastic state classes"'
)
ELIMINATION = 'Grassmann, Taksar and Heyman, "Regenerative Analysis and Steady State Distributions for Markov Chains"'
# Limits on work: the terms of one entry that is written out, and of all of them.
_MOST_TERMS = 300
_MOST_TERMS_IN_ALL = 8000


class NumberedChain:
    """`moves` is Φ and `stay` is α. In a Markovian net `moves` is the generator off its diagonal, and `stay` is I.

    A marking that is never left has no moves, and a stay of 1. `number` gives the number of each marking of the graph.
    """

    def __init__(self, derivation: Derivation, stop: Expression | None) -> None:
        self.derivation = derivation
        derivation.tidy.ration()
        self.field = derivation.field
        self.periods = derivation.periods(stop)
        self.graph = self.periods.graph
        self.is_markovian = not self.periods.has_clocks
        order = np.argsort(self.graph.vanishing, kind="stable").tolist()
        self.number = {marking: k for k, marking in enumerate(order, start=1)}
        self.kernels = tangible_kernels(self.periods, self.field, sp.S.Zero)
        self.initial = self.numbered(self.kernels.initial)
        self.moves: Matrix = {self.number[i]: self.numbered(row) for i, row in self.kernels.moves.items()}
        self.stay: Matrix = {self.number[i]: self.numbered(row) for i, row in self.kernels.stay.items()}
        if self.is_markovian:
            for i, row in self.moves.items():
                self.moves[i] = {j: chance / self.stay[i][i] for j, chance in row.items() if j != i}
                self.stay[i] = {i: self.field.one}
        self.ends = sorted({*self.initial, *(j for row in self.moves.values() for j in row)} - self.moves.keys())
        self.moves |= {i: {} for i in self.ends}
        self.stay |= {i: {i: self.field.one} for i in self.ends}
        self._terms_left = _MOST_TERMS_IN_ALL

    def numbered(self, vector: Mapping[int, Ratio]) -> Vector:
        return dict(sorted((self.number[marking], value) for marking, value in vector.items() if value))

    def written(self, ratio: Ratio) -> sp.Expr | None:
        """None if it is too long."""
        size = sum(map(len, ratio.parts))
        if size > min(_MOST_TERMS, max(self._terms_left, _MOST_TERMS / 30)):
            return None
        self._terms_left -= size
        try:
            return self.derivation.problem.exported(plainly(self.derivation.tidy, ratio))
        except LimitError:
            return None

    def lines(self, letter: str, matrix: Matrix) -> list[Line]:
        rows = sorted(matrix.items())
        return [
            Line(Entry(letter, i, j), None, self.written(x)) for i, row in rows for j, x in sorted(row.items()) if x
        ]

    def working(self, title: str, steps: list[Step]) -> Working:
        """An entry may ask more of an unspecified law than the measures do, in which it cancels."""
        values = (value for step in steps for value in step.values.values())
        sources = [ELIMINATION] if self.is_markovian else [KERNELS, ELIMINATION]
        sources += [CLASSES] * (self.periods.overlap is not None)
        problem = self.derivation.problem
        return Working(title, steps, sources, [*problem.conditions(), *smoothness(problem, values)])

    def start(self) -> list[str | Line]:
        if len(self.initial) == 1:
            return [f"The net starts in {min(self.initial)}."]
        lines = [Line(Entry("u", i), None, self.written(chance)) for i, chance in self.initial.items()]
        return ["The net starts in i with the probability u[i].", *lines]

    def markings(self) -> Step:
        graph = self.graph
        rows = [[str(k), str(graph.marking(m)), self._kind(m), self._firings(m)] for m, k in self.number.items()]
        blocks: list = [
            "A marking lists the places that hold tokens. Each firing has its rate, or for an immediate transition "
            "its weight, and the marking that it leads to.",
            Table([["i", "marking", "kind", "firings"], *rows], 4),
        ]
        if graph.vanishing.any():
            blocks.append(
                "A vanishing marking takes no time, and is left in proportion to the weights. A move into one counts "
                "below as a move to the tangible markings that it leads to."
            )
        return Step("Markings", [*blocks, *self.start()])

    def _kind(self, marking: int) -> str:
        if self.graph.stopped[marking] or self.graph.vanishing[marking]:
            return "target" if self.graph.stopped[marking] else "vanishing"
        return "tangible" if len(self.graph.edges_of(marking)) else "never left"

    def _firings(self, marking: int) -> str:
        graph = self.graph
        found = []
        for edge in graph.edges_of(marking):
            t = int(graph.via[edge])
            pace = text.plain(self.derivation.problem.exported(graph.pace[edge]))
            detail = f" ({pace})" if t not in graph.semantics.general else f" (speed {pace})" * (pace != "1")
            end = (
                "runs, but is never first" if edge in graph.ruled_out else f"to {self.number[int(graph.target[edge])]}"
            )
            found.append(f"{graph.semantics.transitions[t].name}{detail} {end}")
        return "; ".join(found)

    def matrices(self) -> Iterator[Step]:
        """The generator; or Φ and α."""
        left = [i for i in self.moves if i not in self.ends]
        if self.is_markovian:
            generator = {i: self.moves[i] | {i: -self.field.sum(self.moves[i].values())} for i in left}
            words = "The tangible markings form a Markov chain, with the generator Q. Entries not shown are 0."
            yield Step("The generator", [words, *self.lines("Q", generator)])
            return
        rule = Math(
            "Phi[i,j] = q[i,j]/q[i],  alpha[i,i] = 1/q[i]",
            r"\boldsymbol{\Phi}_{i,j} = q_{i,j}/q_{i},\quad \boldsymbol{\alpha}_{i,i} = 1/q_{i}",
        )
        memoryless: list[Block] = [
            "Where no clock starts, with q[i,j] the rate from i to j and q[i] the sum of these,",
            rule,
        ]
        has_memoryless = self.periods.overlap is None and any(
            self.number[m] in left for m in self.periods.memoryless.tolist()
        )
        words = "Phi[i,j] is the probability that the regeneration after i is in j. Entries not shown are 0."
        yield Step("The embedded chain", [words, *memoryless * has_memoryless, *self.lines("Phi", self.moves)])
        words = "alpha[i,j] is the mean time in the marking j, from a regeneration in i to the next."
        yield Step("Mean times", [words, *self.lines("alpha", {i: self.stay[i] for i in left})])


def spelled(numbers: Iterable[int]) -> str:
    """1, 3 to 6, 8."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
