"""What symspn raises, and how a message learns its place in the model."""

from __future__ import annotations

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_COMMAND_LINE = ContextVar("is_command_line", default=False)
_FLAG = r"(?<![\w'/-])--"
_IN_PYTHON = [
    (rf"{_FLAG}method (\w+) or (hybrid|phase|simulation)\b", r'method="\1" or "\2"'),
    (rf"{_FLAG}(method|chain|dialect) (?!has\b)([\w-]+)", r'\1="\2"'),
    (rf"{_FLAG}set (.+?)=VALUE", r'values={"\1": ...}'),
    (rf"{_FLAG}set '(\w+)=(.+?)'", r'values={"\1": "\2"}'),
    (rf"{_FLAG}set\b", "`values`"),
    (rf"{_FLAG}times ([\d,]+)", r"times=[\1]"),
    (rf"{_FLAG}over (\w+)=(\d+):(\d+)", r'over={"\1": (\2, \3)}'),
    (rf"{_FLAG}over (\w+)=([\d,]+)", r'over={"\1": [\2]}'),
    (rf"{_FLAG}over T\b", 'over="T"'),
    (rf"{_FLAG}format json has it", "`equations` has it"),
    (rf"{_FLAG}measure\b", "`measures`"),
    (rf"{_FLAG}max-markings\b", "`max_markings`"),
    (rf"{_FLAG}for\b", "`tool`"),
    (
        rf"{_FLAG}(budget|keep|series|terms|tolerance|times|until|page|format|order|step|seed|chain|method|dialect)\b",
        r"`\1`",
    ),
    (rf"{_FLAG}jobs\b", "`executor`"),
    ("`steady`", "`steady_state`"),
    ("`symspn info`", "`info`"),
]


class SymspnError(Exception):
    """The base of every error that symspn raises on purpose. Its text has the file, the line and the entry, if known.

    Parameters
    ----------
    cause : str
        What is wrong, and the remedy.

    Examples
    --------
    >>> import symspn as spn
    >>> try:
    ...     spn.Net().place("")
    ... except spn.SymspnError as error:
    ...     print(error)
    place '': a name must be text on one line, not empty and without backticks
    """

    exit_status = 2

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause
        self.where: tuple[str, ...] = ()
        self.source = ""

    def __str__(self) -> str:
        entry = ""
        if len(self.where) > 1:
            table, name, *key = self.where
            entry = ", ".join([f"{table.removesuffix('s')} '{shorten(name)}'", *key])
        return worded(": ".join(part for part in (self.source, entry, self.cause) if part))


class ModelError(SymspnError):
    """The input is wrong. The command line exits with status 2.

    Parameters
    ----------
    cause : str
        What is wrong, and the remedy.

    Examples
    --------
    >>> import symspn as spn
    >>> try:
    ...     spn.info(spn.Net())
    ... except spn.ModelError as error:
    ...     print(error)
    the net has no place; declare some under [places]
    """


class UnsolvableError(SymspnError):
    """The model is valid, but cannot be solved as asked. The command line exits with status 3.

    Parameters
    ----------
    cause : str
        What is wrong, and the remedy.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> try:
    ...     spn.steady_state(net, values={"lam": 0.125, "d": 2}, method="fluid")
    ... except spn.UnsolvableError as error:
    ...     print(error)
    the net has no fluid place
    """

    exit_status = 3


class LimitError(UnsolvableError):
    """The work would pass a stated limit. It is an `UnsolvableError`.

    Parameters
    ----------
    cause : str
        What is wrong, and the remedy.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> try:
    ...     spn.sweep(net, over={"lam": range(2000), "d": range(2000)})
    ... except spn.LimitError as error:
    ...     print(error)
    the grid has 4,000,000 points, past the limit of 2,000,000; take fewer
    """


class NoAnswerError(UnsolvableError):
    """What is asked for does not exist, so no other method is worth trying."""


class NoGraphvizError(SymspnError):
    """A drawing cannot be laid out, since pygraphviz is not installed everywhere."""


class SymspnWarning(UserWarning):
    """A result stands, with a reservation that the user should read.

    Examples
    --------
    >>> import symspn as spn
    >>> import warnings
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> with warnings.catch_warnings(record=True, action="always", category=spn.SymspnWarning) as caught:
    ...     steady = spn.steady_state(net, values={"lam": 0.125, "d": 2}, seed=1)
    >>> print(caught[0].message)
    `seed` has no effect on the method 'symbolic'; it is for 'simulation'
    """


@contextmanager
def on_command_line() -> Iterator[None]:
    """Messages inside advise flags. Elsewhere they advise keywords."""
    token = _IS_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _IS_COMMAND_LINE.reset(token)


def worded(message: str) -> str:
    """A message is written for the command line. This puts it in the words of whoever will read it."""
    if not _IS_COMMAND_LINE.get():
        for pattern, keyword in _IN_PYTHON:
            message = re.sub(pattern, keyword, message)
    return message


def warn(message: str) -> None:
    """As from the caller's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("symspn", "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(worded(message), SymspnWarning, stacklevel=level)


@contextmanager
def located(*where: str) -> Iterator[None]:
    """Blame a (table, name, key) of the model for the errors raised inside."""
    try:
        yield
    except SymspnError as error:
        error.where = error.where or where
        raise


def unknown(kind: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        hint = f"did you mean '{by_folded[close[0]]}'?"
    elif known:
        hint = f"choose from {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}"
    else:
        hint = "none is declared"
    return ModelError(f"unknown {kind} '{shorten(name)}'; {hint}")


def unspecified(law: str) -> ModelError:
    """The error for a number that needs a `General` law."""
    return ModelError(
        f"General({law}) is an unspecified law, so there are no numbers; "
        f"give it a distribution, as in --set '{law}=Weibull(2, 1)'"
    )


def quoted(names: Iterable[object]) -> str:
    """'a', 'b' and 'c'."""
    *rest, last = [f"'{name}'" for name in names]
    return f"{', '.join(rest)} and {last}" if rest else last


def shorten(thing: object, width: int = 70) -> str:
    text = " ".join(str(thing).split())
    return text if len(text) <= width else text[: width - 3] + "..."
