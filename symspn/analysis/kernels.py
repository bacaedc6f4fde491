"""The kernels of the Markov regenerative process, as SymPy matrices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from symspn.analysis.advice import advising
from symspn.analysis.attempts import symbolically, taking_laws
from symspn.analysis.derivation import Derivation
from symspn.analysis.reductions.choice import for_markings
from symspn.analysis.results import Frozen, Printable
from symspn.analysis.smoothness import smoothness
from symspn.calculus.field import Ratio
from symspn.calculus.linear import Matrix
from symspn.errors import LimitError
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.measures import Selection, selected
from symspn.model.net import Net, blaming
from symspn.model.values import Values, parsed_values
from symspn.printing import text
from symspn.statespace.marking import Marking
from symspn.symbolic.kernels import tangible_kernels

_MOST_ENTRIES = 250_000


@dataclass(frozen=True, eq=False, repr=False)
class Kernels(Printable):
    """What `kernels` returns. A marking that is never left has a zero row in K and phi, and infinity in alpha.

    Attributes
    ----------
    K, E : sympy.ImmutableMatrix
        The global and the local kernel, as Laplace-Stieltjes transforms in `s`.
    phi, alpha : sympy.ImmutableMatrix
        K(0), and the limit of E/s: the embedded chain, and the mean time in each marking during a period.
    initial : sympy.ImmutableMatrix
        The probability of starting in each regeneration state.
    regenerations : tuple of Marking
        The rows, and the columns of K and phi.
    markings : tuple of Marking
        The columns of E and alpha. Where phases are expanded, a place such as `serve@2` counts the clocks in one.
    conditions, fixed
        As in `Formula`.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.kernels(net).regenerations
    ((up=1), (empty))
    """

    s: sp.Symbol
    K: sp.ImmutableMatrix
    E: sp.ImmutableMatrix
    alpha: sp.ImmutableMatrix
    phi: sp.ImmutableMatrix
    initial: sp.ImmutableMatrix
    regenerations: tuple[Marking, ...]
    markings: tuple[Marking, ...]
    conditions: tuple[sp.Basic, ...]
    fixed: Mapping[str, sp.Expr]

    def matrices(self) -> dict[str, sp.ImmutableMatrix]:
        return {"K": self.K, "E": self.E, "alpha": self.alpha, "phi": self.phi}

    def numbered(self) -> dict[tuple[str, int, int], sp.Expr]:
        """The entries that are not 0, by their matrix and the numbers of their markings, from 1."""
        number = {marking: k for k, marking in enumerate(self.markings, start=1)}
        return {
            (name, number[self.regenerations[i]], number[columns[j]]): value
            for name, matrix in self.matrices().items()
            for columns in [self.regenerations if name in ("K", "phi") else self.markings]
            for (i, j), value in sorted(matrix.todok().items())
        }

    def entries(self) -> dict[str, sp.Expr]:
        return {f"{name}[m{i}, m{j}]": value for (name, i, j), value in self.numbered().items()}

    def __str__(self) -> str:
        legend = [
            f"m{k} = {marking}{'' if marking in self.regenerations else ', not a regeneration state'}"
            for k, marking in enumerate(self.markings, start=1)
        ]
        return "\n".join([*legend, "", text.equations_text(self.entries(), self.conditions)]) + text.fixed_text(
            self.fixed
        )

    def latex(self) -> str:
        s = text.latex(self.s)
        heads = [rf"\mathbf{{K}}({s})", rf"\mathbf{{E}}({s})", r"\alpha", r"\Phi"]
        matrices = list(self.matrices().values())
        names = text.names_in([*matrices, *self.conditions])
        rows = [f"{head} &= {text.latex(matrix, names)}" for head, matrix in zip(heads, matrices, strict=True)]
        return text.aligned(rows, self.conditions, names)


@taking_laws
def kernels(net: Net, *, values: Values = None, measures: Selection = None, budget: float | None = None) -> Kernels:
    """The kernels K(s), E(s), α and Φ of the Markov regenerative process. Parameters stay symbols as in `formula`.

    Parameters
    ----------
    net : Net
        The net.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        Only checked: the kernels are the same for any.
    budget : float, optional
        The most products of terms to compute before refusing. The default, 5e8, is some seconds of work.

    Returns
    -------
    Kernels
        SymPy matrices, with the markings of their rows and columns.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.kernels(net).alpha
    Matrix([
    [1/lam, 0],
    [    0, d]])
    """
    with blaming(net):
        if measures is not None:
            Names(net, selected(net, measures), parsed_values(values))
        return symbolically(net, values, {}, partial(_derived, budget=budget))


@advising("steady")
def _derived(problem: Problem, budget: float | None) -> Kernels:
    # The kernels are transient, so of the reductions only phases can serve.
    problem = for_markings(problem, transient=True)
    derivation = Derivation(problem, budget)
    derivation.tidy.ration()
    periods = derivation.periods()
    field = derivation.field
    s = problem.transform_variable()
    graph = periods.graph
    markings = np.flatnonzero(~graph.vanishing).tolist()
    if len(markings) ** 2 > _MOST_ENTRIES:
        raise LimitError(f"the kernels would have more than {_MOST_ENTRIES:,} entries each. Use `formula` or `steady`")
    values: list[Ratio] = []
    kernels = []
    for variable in (sp.S.Zero, s):
        with field.budget.on_kernels():
            kernels.append(found := tangible_kernels(periods, field, variable))
        values += [value for rows in (found.moves, found.stay) for row in rows.values() for value in row.values()]
        derivation.foresee_writing(values)
    limit, transform = kernels
    if periods.has_clocks:
        derivation.note_poles(
            value for rows in (limit.moves, limit.stay) for row in rows.values() for value in row.values()
        )
    states = list(transform.stay)

    def matrix(rows: Matrix, columns: list[int], factor: sp.Expr = sp.S.One) -> sp.Matrix:
        result = sp.zeros(len(states), len(columns))
        for i, state in enumerate(states):
            for column, value in rows.get(state, {}).items():
                result[i, columns.index(column)] = problem.exported(derivation.shortest(value * field(factor)))
        return result

    alpha = matrix(limit.stay, markings)
    for state in transform.stay.keys() - limit.stay.keys():
        alpha[states.index(state), markings.index(state)] = sp.oo
    initial = [problem.exported(derivation.shortest(limit.initial.get(state, field.zero))) for state in states]
    matrices = {
        "K": matrix(transform.moves, states).as_immutable(),
        "E": matrix(transform.stay, markings, s).as_immutable(),
        "alpha": alpha.as_immutable(),
        "phi": matrix(limit.moves, states).as_immutable(),
    }
    entries = (entry for each in matrices.values() for entry in each.values())
    return Kernels(
        s,
        **matrices,
        initial=sp.ImmutableMatrix([initial]),
        regenerations=tuple(map(graph.marking, states)),
        markings=tuple(map(graph.marking, markings)),
        conditions=(*problem.conditions(), *smoothness(problem, entries)),
        fixed=Frozen(problem.fixed()),
    )
