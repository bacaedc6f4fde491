"""A derivation as data, and how it is shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from symspn.analysis.results import Printable
from symspn.printing import text
from symspn.printing.abbreviate import abbreviated
from symspn.printing.blocks import Block, Heading, Math, Table, as_math, as_paragraphs, as_text, listed

# What can still be read, chosen by eye. Sizes are in operations.
_MOST_ROWS = 24
_MOST_LINES = 64
_LONGEST = 200
_LONGEST_BESIDE = 16  # of a value that the line already gives in terms of earlier ones


@dataclass(frozen=True)
class Line:
    """name = how = value. `how` is in terms of earlier lines, and `value` in the parameters alone.

    An entry that is too long to write out has no value.
    """

    name: sp.Expr | str
    how: sp.Expr | str | None
    value: sp.Expr | None
    is_result: bool = False

    @property
    def label(self) -> str:
        return self.name if isinstance(self.name, str) else text.plain(self.name)


@dataclass(frozen=True)
class Step:
    """Sentences, rules, at most one table, and lines, in the order that they are read."""

    title: str
    blocks: Sequence[Block | Line]

    @property
    def values(self) -> dict[str, sp.Expr]:
        return {x.label: x.value for x in self.blocks if isinstance(x, Line) and x.value is not None}

    @property
    def table(self) -> list[dict[str, str]]:
        tables = (block.rows for block in self.blocks if isinstance(block, Table))
        return [dict(zip(rows[0], row, strict=True)) for rows in tables for row in rows[1:]]


@dataclass(frozen=True)
class Working:
    """One derivation, with its own numbering of the markings."""

    title: str
    steps: Sequence[Step]
    sources: Sequence[str] = ()
    conditions: Sequence[sp.Basic] = ()

    @property
    def values(self) -> dict[str, sp.Expr]:
        """Of all its steps. Each period has an A and a B of its own, so those are best taken from its step."""
        return {name: value for step in self.steps for name, value in step.values.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Printable):
    """What `Formula.steps` is: the derivation, from the markings to the measures.

    Attributes
    ----------
    derivations : tuple
        One for the long run, one for each mean time, and last the one that gives the measures. Each has a `title`,
        its `steps`, and `values`: a name such as "Phi[1,2]" → a SymPy expression. Entries that are 0 are left out.
    measures : mapping
        The closed forms that they derive.
    conditions : tuple
        Those of the formula, and any more that the steps need.
    fixed : mapping
        As in `Formula`.
    sources : tuple of str
        The works that the steps follow.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> spn.formula(net).steps.derivations[0].values["alpha[2,2]"]
    d
    """

    derivations: tuple[Working, ...]
    measures: Mapping[str, sp.Expr]
    conditions: tuple[sp.Basic, ...]
    fixed: Mapping[str, sp.Expr]

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(source for working in self.derivations for source in working.sources))

    def blocks(self) -> Iterator[Block]:
        """Long parts get names, which are defined after the step that first uses them."""
        shown = [[Step(step.title, list(_cut(step))) for step in working.steps] for working in self.derivations]
        lines = (block for steps in shown for step in steps for block in step.blocks if isinstance(block, Line))
        parts = list(dict.fromkeys(x for line in lines for x in (line.how, line.value) if isinstance(x, sp.Expr)))
        written, definitions = abbreviated({f"#{k}": part for k, part in enumerate(parts)})
        short = dict(zip(parts, written.values(), strict=True))
        names = text.names_in([*short.values(), *definitions, *definitions.values(), *self.conditions])
        for working, steps in zip(self.derivations, shown, strict=True):
            yield Heading(working.title, 0)
            for number, step in enumerate(steps, start=1):
                yield from [Heading(f"{number}. {step.title}", 1)] if len(steps) > 1 else []
                yield from _set(step, short, definitions, names)
        yield from listed("provided that", self.conditions, names)
        if self.fixed:
            yield text.fixed_text(self.fixed).strip()
        if self.sources:
            yield Heading("Sources", 0)
        yield from (f"{source}." for source in self.sources)

    def __str__(self) -> str:
        return as_text(self.blocks())

    def latex(self) -> str:
        return as_math(self.blocks())

    def paragraphs(self) -> str:
        """LaTeX for the body of a paper, where pages can break. It needs amsmath."""
        return as_paragraphs(self.blocks())


def _set(
    step: Step, short: Mapping[sp.Expr, sp.Expr], undefined: dict[sp.Symbol, sp.Expr], names: set[str]
) -> Iterator[Block]:
    """The step with its `short` forms. The names that it is the first to use are defined, and leave `undefined`."""
    used: set[sp.Basic] = set()
    for block in step.blocks:
        if isinstance(block, Line):
            sides = [short.get(x, x) for x in (block.name, block.how, block.value) if x is not None]
            used |= {x for side in sides if isinstance(side, sp.Expr) for x in side.free_symbols}
            yield Math.of(dict.fromkeys(sides), names)
        else:
            yield block
    if new := _first_used(used, undefined):
        yield "where"
        yield from (Math.of([symbol, undefined.pop(symbol)], names) for symbol in new)


def _cut(step: Step) -> Iterator[Block | Line]:
    """What is shown of a step."""
    count = 0
    unwritten = []
    for block in step.blocks:
        if isinstance(block, Table) and len(block.rows) > _MOST_ROWS + 1:
            yield Table(block.rows[: _MOST_ROWS + 1], block.words)
            yield f"There are {len(block.rows) - _MOST_ROWS - 1} more rows, which JSON has."
        elif not isinstance(block, Line) or block.is_result:
            yield block
        elif (count := count + 1) <= _MOST_LINES:
            line = _shortened(block)
            unwritten += [line.label] * (line.how is None and line.value is None)
            yield from [line] * (line.how is not None or line.value is not None)
    if unwritten:
        yield f"Too long to show: {', '.join(unwritten)}."
    if count > _MOST_LINES:
        yield f"There are {count - _MOST_LINES} more entries, which JSON has."


def _shortened(line: Line) -> Line:
    how = None if isinstance(line.how, sp.Expr) and sp.count_ops(line.how) > _LONGEST else line.how
    is_shown = line.value is not None and sp.count_ops(line.value) <= (_LONGEST if how is None else _LONGEST_BESIDE)
    return replace(line, how=how, value=line.value if is_shown else None)


def _first_used(used: set[sp.Basic], definitions: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Symbol]:
    """The symbols that are still to be defined, with those that their definitions use."""
    while more := {x for symbol in used & definitions.keys() for x in definitions[symbol].free_symbols} - used:
        used = used | more
    return [symbol for symbol in definitions if symbol in used]
