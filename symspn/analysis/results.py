"""What the analyses return: immutable mappings from a measure's name, which print themselves."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import symspn
from symspn.errors import unknown
from symspn.numeric.estimate import ErrorKind
from symspn.numeric.markov import Floats
from symspn.printing import tables, text
from symspn.statespace.marking import Marking

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from symspn import Optimum

Key = TypeVar("Key")
Value = TypeVar("Value")
KIND_IN_WORDS = {"bound": "bounds", "estimate": "estimates", "interval": "95% half-widths"}


class Frozen(Mapping[Key, Value]):
    """A mapping that cannot change, and that suggests the nearest name for an unknown one."""

    def __init__(self, entries: Mapping[Key, Value]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: Key) -> Value:
        # A parameter may be looked up by its SymPy symbol.
        name: Any = getattr(key, "name", key)
        if name not in self._entries and isinstance(name, str):
            raise KeyError(str(unknown("name", name, map(str, self._entries))))
        return self._entries[name]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)


class Deferred(Frozen[Key, Any]):
    """A mapping that is given a function for each value, and calls it when the value is first wanted."""

    def __init__(self, entries: Mapping[Key, Callable[[], Any]]) -> None:
        super().__init__({key: cache(compute) for key, compute in entries.items()})

    def __getitem__(self, key: Key) -> Any:
        return super().__getitem__(key)()

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[type, tuple[dict[Key, Any]]]:
        return Frozen, (dict(self),)


class Printable:
    """A result that shows as text in a terminal, and as LaTeX in a notebook."""

    def latex(self) -> str:
        """For math mode."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return f"$${text.for_mathjax(self.latex())}$$"


class Plotted:
    """A result that has a plot."""

    def plot(self, path: str | os.PathLike[str] | None = None, *, optimum: Optimum | None = None) -> Figure:
        """As `symspn.plot`."""
        return symspn.plot(self, path, optimum=optimum)


@dataclass(frozen=True, eq=False, repr=False)
class Named(Printable, Mapping[str, Value], Generic[Value]):
    """A result that maps the name of each measure to a value."""

    _measures: Frozen[str, Value]

    def __getitem__(self, name: str) -> Value:
        return self._measures[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._measures)

    def __len__(self) -> int:
        return len(self._measures)


@dataclass(frozen=True, eq=False, repr=False)
class ByMeasure(Named[Value]):
    """A result that also has the probability of each marking, computed when first used."""

    _probabilities: Callable[[], Mapping[Marking, Value]] = field(kw_only=True)

    @cached_property
    def probabilities(self) -> Mapping[Marking, Value]:
        """Of each tangible marking."""
        return Frozen(self._probabilities())


@dataclass(frozen=True, eq=False, repr=False)
class Numeric(ByMeasure[Value]):
    """A result in numbers. `SteadyState` describes the fields."""

    error: Mapping[str, Value]
    error_kind: ErrorKind = field(default="estimate", kw_only=True)
    reductions: tuple[str, ...] = field(default=(), kw_only=True)
    method: str
    reason: str
    markings: int | None
    states: int | None
    approximate: bool
    facts: Mapping[str, object]

    def _rows(self) -> list[list[str]]:
        raise NotImplementedError

    def __str__(self) -> str:
        kind = ", approximate" if self.approximate else ""
        how = f"method: {self.method}{kind} ({self.reason}); errors are {KIND_IN_WORDS[self.error_kind]}"
        return f"{tables.table(self._rows())}\n{how}"

    def latex(self) -> str:
        return tables.latex_table(self._rows(), words=int(isinstance(self, SteadyState)))


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Numeric[float], Plotted):
    """What `steady_state` returns: a mapping from each measure to its long-run value.

    Attributes
    ----------
    error : mapping
        The absolute error of each measure.
    error_kind : {"bound", "estimate", "interval"}
        What the errors are: proven, estimated, or the half-widths of 95% confidence intervals.
    method, reason : str
        The method that was used, and why.
    reductions : tuple of str
        What was done to the net before any method saw it: any of "subnets", "counters", "insensitivity",
        "phases" and "truncation".
    approximate : bool
        Whether the method approximates the process itself.
    markings, states : int or None
        The tangible markings, and the method's own states. A simulation counts them only if they are few.
    facts : mapping
        What else the method has to report.
    probabilities : mapping
        `Marking` → its probability. It is computed when first used.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> steady = spn.steady_state(net, values={"lam": 0.125, "d": 2})
    >>> steady.method, steady.error["availability"] < 1e-15
    ('symbolic', True)
    """

    def _rows(self) -> list[list[str]]:
        body = [
            [name, tables.number(value, self.error[name]), tables.bound(self.error[name])]
            for name, value in self.items()
        ]
        return [["measure", "value", "error"], *body]


def read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array
