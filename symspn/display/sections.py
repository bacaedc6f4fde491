"""What a report says, in blocks that HTML and LaTeX can both set."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symspn.analysis.formula import Formula, formula
from symspn.analysis.info import info
from symspn.analysis.kernels import kernels
from symspn.analysis.optimality import optimality
from symspn.analysis.results import Numeric
from symspn.analysis.sensitivity import sensitivity
from symspn.analysis.steady import steady_state
from symspn.analysis.sweep import sweep
from symspn.analysis.transient import transient
from symspn.calculus.budget import DEFAULT_BUDGET
from symspn.display import images
from symspn.display.drawing import draw
from symspn.display.plots import figure_of
from symspn.errors import LimitError, ModelError, SymspnError, SymspnWarning
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.measures import selected, steady_only, transient_only
from symspn.model.net import TRANSITION_KEYS, Net
from symspn.model.values import parsed_values
from symspn.printing import text
from symspn.printing.abbreviate import abbreviated
from symspn.printing.blocks import Heading, Math, Table

# Limits that keep a report short and quick.
_MOST_ROWS = 21
_MOST_TERMS = 6000
_QUICK_MARKINGS = 2000
_SMALL_GRAPH = 25
_BUDGET = DEFAULT_BUDGET / 10
_WIDEST_SPAN = 300


@dataclass(frozen=True)
class Equation:
    """The left side is LaTeX; without one, the right side is a condition. `names` are those of its whole section."""

    left: str
    right: sp.Basic
    names: Collection[str]

    def latex(self) -> str:
        return f"{self.left} {'=' * bool(self.left)} {text.latex(self.right, self.names)}".strip()


@dataclass(frozen=True)
class Picture:
    """Made only if it is shown."""

    svg: Callable[[], bytes]
    description: str


@dataclass(frozen=True)
class Remark:
    """A warning, or why something is missing."""

    text: str


Block = str | Heading | Math | Table | Equation | Picture | Remark


class Sections:
    """A section that cannot be computed gives the reason in its place."""

    def __init__(self, net: Net, values: Any, measures: Any, times: Any, over: Any, options: dict[str, Any]) -> None:
        self._net = net
        self._values = values
        self._times = times
        self._over = over
        self._options = options
        self._measures = selected(net, measures)
        self._is_quick = False
        self._formula: Formula | None = None
        self._is_chosen = measures is not None
        self._names = Names(net, self._measures, parsed_values(values))

    def __iter__(self) -> Iterator[tuple[str, list[Block]]]:
        parts = {"The net": self._model, "Structure": self._structure, "Kernels": self._kernels}
        parts |= {"Closed forms": self._formulas, "Derivation": self._steps, "Steady state": self._steady}
        parts |= {"Sensitivity": self._sensitivity, "Transient": self._transient}
        parts |= {"Sweep": self._sweep, "Optimality": self._optimality} if self._over else {}
        for title, part in parts.items():
            blocks: list[Block] = []
            with warnings.catch_warnings(record=True, action="always", category=SymspnWarning) as caught:
                try:
                    blocks.extend(part())
                except SymspnError as error:
                    if isinstance(error, ModelError) and self._is_asked_for(title):
                        raise
                    error.source = ""
                    blocks.append(Remark(f"Not shown: {error}."))
            notes = dict.fromkeys(str(x.message).removeprefix(self._net._file) for x in caught or ())
            yield title, [*blocks, *(Remark(f"Warning: {note.lstrip(':, ')}.") for note in notes)]

    def _is_asked_for(self, title: str) -> bool:
        """There a mistake is the caller's to mend."""
        return title in ("Structure", "Sweep") or (title == "Transient" and self._times is not None)

    def _keywords(self, applying: Callable[..., Mapping[str, Any]]) -> dict[str, Any]:
        return {"values": self._values, "measures": applying(self._measures, False) if self._is_chosen else None}

    def _model(self) -> Iterator[Block]:
        net = self._net
        try:
            yield Picture(draw(net, values=self._values).image, "The net")
        except LimitError as error:
            yield Remark(f"Not drawn: {error.cause}.")
        if parameters := self._names.parameters:
            yield Table([["parameter", "value"], *([name, str(x or "free")] for name, x in parameters.items())], 2)
        yield Table([["place", "tokens"], *([name, str(x)] for name, x in net.places.items())], 2)
        for name, fluid in net.fluids.items():
            yield f"The fluid place {name} has " + ", ".join(f"{k} {x}" for k, x in vars(fluid).items() if x) + "."
        rows = [[name, str(x.delay), _other_keys(x)] for name, x in net.transitions.items()]
        yield Table([["transition", "delay", "arcs and rules"], *rows], 3)
        yield Table([["measure", "definition"], *([name, str(x)] for name, x in self._measures.items())], 2)

    def _structure(self) -> Iterator[Block]:
        found = info(self._net, values=self._values)
        self._is_quick = found.markings <= _QUICK_MARKINGS and found.methods["embedded"] is True
        yield Table([["property", "value"], *found.rows()[1:]], 2)
        if found.markings + found.vanishing <= _SMALL_GRAPH and not found.unbounded:
            yield Picture(draw(self._net, graph=True, values=self._values).image, "The marking graph")

    def _kernels(self) -> Iterator[Block]:
        found = kernels(self._net, values=self._values, budget=_BUDGET / 10)
        heads = {"K": rf"K_{{#}}({text.latex(found.s)})", "E": rf"E_{{#}}({text.latex(found.s)})"}
        heads |= {"alpha": r"\alpha_{#}", "phi": r"\Phi_{#}"}
        entries = {heads[name].replace("#", f"{i},{j}"): x for (name, i, j), x in found.numbered().items()}
        equations = _equations(entries, found.conditions, str, "kernels")
        yield "The entries that are not 0, by the numbers of their markings. K and E are Laplace-Stieltjes transforms."
        rows = [[str(k), str(x), "yes" if x in found.regenerations else "no"] for k, x in enumerate(found.markings, 1)]
        yield Table([["number", "marking", "regeneration state"], *rows], 3)
        yield from [*equations, *_fixed(found.fixed)]

    def _formulas(self) -> Iterator[Block]:
        found = formula(self._net, budget=_BUDGET, **self._keywords(steady_only))
        yield from [*_equations(found, found.conditions, text.latex_text, "formula"), *_fixed(found.fixed)]
        self._formula = found

    def _closed_forms(self) -> Formula:
        if self._formula is None:
            raise LimitError("it needs the closed forms")
        return self._formula

    def _steps(self) -> Iterator[Block]:
        yield from self._closed_forms().steps.blocks()

    def _optimality(self) -> Iterator[Block]:
        """Of each measure in the parameters of the sweep."""
        for name in self._closed_forms():
            measure = name if name in self._net.measures else self._measures[name]
            found = optimality(self._net, measure, over=list(self._over), values=self._values, budget=_BUDGET)
            yield Heading(name, 0)
            is_short = len(str(found)) <= _MOST_TERMS
            yield from found.blocks() if is_short else [Remark("It is too long to read; `optimality` prints it.")]

    def _steady(self) -> Iterator[Block]:
        yield from _numbers(steady_state(self._net, **self._keywords(steady_only), **self._options), 1)

    def _sensitivity(self) -> Iterator[Block]:
        if not self._is_quick:
            raise LimitError("it would take many solutions of a large or irregular net; use `sensitivity`")
        found = sensitivity(self._net, **self._keywords(steady_only), **self._options)
        yield _plot(found, "Elasticities")
        yield Table(found._rows(), 2)
        yield f"Derivatives: {found.how}."

    def _transient(self) -> Iterator[Block]:
        times = self._times
        options = self._options
        if times is None:
            if not self._is_quick:
                raise LimitError("for a large or irregular net, choose the times with --times")
            times = np.linspace(0, _horizon(Problem(self._net, parsed_values(self._values), {})), 101)
            times = [float(f"{t:.6g}") for t in times]
            options = options | {"method": "auto", "tolerance": 1e-6}
        found = transient(self._net, times, **self._keywords(transient_only), **options)
        yield from [_plot(found, "The measures over time"), *_numbers(found, 0)]

    def _sweep(self) -> Iterator[Block]:
        keywords = self._keywords(steady_only)
        found = sweep(self._net, over=self._over, **keywords, **self._options)
        yield from [_plot(found, "The measures over the parameters")] * (len(found.axes) <= 2)
        yield from _numbers(found, 0)


def _other_keys(transition: Any) -> str:
    parts = []
    for key in TRANSITION_KEYS[1:]:
        value = getattr(transition, key)
        if isinstance(value, Mapping):
            form = "{} := {}" if key == "update" else "{} ({})"
            value = tuple(x if (str(n), form) == ("1", "{} ({})") else form.format(x, n) for x, n in value.items())
        if value and (key != "policy" or transition.is_general):
            parts.append(f"{key} {', '.join(value) if isinstance(value, tuple) else value}")
    return "; ".join(parts)


def _equations(
    formulas: Mapping[str, sp.Expr], conditions: Sequence[sp.Basic], head: Callable[[str], str], command: str
) -> list[Block]:
    if sum(1 for x in formulas.values() for _ in sp.preorder_traversal(x)) > 10 * _MOST_TERMS:
        raise LimitError(f"they are too long to read; `{command}` prints them")
    short, definitions = abbreviated(formulas)
    if sum(1 for x in [*short.values(), *definitions.values()] for _ in sp.preorder_traversal(x)) > _MOST_TERMS:
        raise LimitError(f"they are too long to read; `{command}` prints them")
    names = text.names_in([*short.values(), *definitions, *definitions.values(), *conditions])
    blocks: list[Block] = [Equation(head(name), x, names) for name, x in short.items()]
    if definitions:
        blocks += ["where", *(Equation(text.latex(name, names), x, names) for name, x in definitions.items())]
    return [*blocks, "provided that", *(Equation("", x, names) for x in conditions)] if conditions else blocks


def _fixed(fixed: Mapping[str, sp.Expr]) -> list[str]:
    return [f"for {', '.join(f'{name} = {text.plain(x)}' for name, x in fixed.items())}."] if fixed else []


def _numbers(result: Numeric[Any], words: int) -> list[Block]:
    header, *body = result._rows()
    step = -(-len(body) // _MOST_ROWS) if not words else 1
    how = f"Method: {result.method}{', approximate' * result.approximate} ({result.reason})."
    return [Table([header, *body[::step]], words), how + f" The table has one point in {step}." * (step > 1)]


def _plot(result: object, description: str) -> Picture:
    figure = figure_of(result)
    return Picture(lambda: images.image(figure, "svg"), description)


def _horizon(problem: Problem) -> float:
    """A few times the longest general delay, or else the longest mean stay in a marking."""
    graph = problem.graph()
    scope = problem.scope
    lengths = [
        max(map(scope.typical, [*(at for at, _ in law.impulses), *(piece.low for piece in law.pieces), *middle]))
        for law in problem.semantics.laws.values()
        for middle in [law.landmarks[len(law.landmarks) // 2 :][:1] or [x.high for x in law.pieces if x.high.is_finite]]
    ]
    if problem.periods().is_nested and max(lengths) > _WIDEST_SPAN * min(filter(None, lengths), default=np.inf):
        raise LimitError("nested delays of such different lengths take long to follow; choose the times with --times")
    if not any(lengths):
        outflow = np.bincount(graph.source, graph.pace.map(scope.typical, float), len(graph))[~graph.vanishing]
        lengths = [1 / rate for rate in outflow if rate] or [1]
    return float(f"{4 * max(lengths):.1g}")
