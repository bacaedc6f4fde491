"""Loads a net from a file in any format, told by its content, and saves one.

The readers and writers of other tools' files are imported only when needed, which keeps small jobs quick.
"""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import sympy as sp

from symspn.calculus.special import released
from symspn.errors import ModelError, located, shorten
from symspn.formats import other_tools, toml_file
from symspn.formats.files import read_text, write_text
from symspn.model.checks import Names
from symspn.model.distributions import Distribution
from symspn.model.expression import CONSTANTS
from symspn.model.grammar import Quantity, expression
from symspn.model.moments import Moment, named_moment
from symspn.model.net import Net, blaming
from symspn.model.scope import Scope
from symspn.model.substitution import with_given_symbols, with_laws
from symspn.model.values import parsed_values
from symspn.spelling import one_of

FormatName: TypeAlias = Literal["toml", "pnml", "pnpro"]
DialectName: TypeAlias = Literal["pipe", "storm", "pm4py", "prom"]
ToolName: TypeAlias = Literal["greatspn", DialectName]
WRITTEN = get_args(FormatName)


def load(path: str | os.PathLike[str], *, page: str | None = None, dialect: DialectName | None = None) -> Net:
    """Read a net from our TOML, or from a file of GreatSPN, TimeNET, ORIS, PIPE, Storm, pm4py or ProM.

    Parameters
    ----------
    path : path-like
        The file. Its content shows its format.
    page : str, optional
        Picks one of several nets in the file.
    dialect : {"pipe", "storm", "pm4py", "prom"}, optional
        The tool that wrote a PNML file, where the file does not show it.

    Returns
    -------
    Net
        The net, with the measures of the file.

    Raises
    ------
    ModelError
        If the file is unsound, or has something that would change the numbers and is not read.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(0.125)", input="up")
    >>> spn.save(net, "machine.toml")
    >>> list(spn.load("machine.toml").transitions)
    ['fail']
    """
    path = _path(path)
    text = read_text(path)
    writer = dialect and one_of("dialect", dialect, get_args(DialectName))
    if not text.strip():
        raise ModelError(f"{path} is empty")
    try:
        if re.match(r"\s*[<|]", text):
            from symspn.formats import foreign

            net, has_pages = foreign.read(text, path, page, writer)
        else:
            net, has_pages = toml_file.read(text, path), False
    except ModelError:
        other_tools.refuse_if_known(text, path)
        raise
    if page is not None and not has_pages and page != net.name:
        raise ModelError(f"{path} holds one net, and has no page '{shorten(page)}'; leave out --page")
    return net


def save(
    net: Net, path: str | os.PathLike[str], *, format: FormatName | None = None, tool: ToolName | None = None
) -> None:
    """Write a net as TOML, PNML or PNPRO. After any failure an existing file is left whole.

    Parameters
    ----------
    net : Net
        The net.
    path : path-like
        The file.
    format : {"toml", "pnml", "pnpro"}, optional
        By default, as the suffix or `tool` says.
    tool : {"greatspn", "pipe", "storm", "pm4py", "prom"}, optional
        The one that will read the file. What it would misread is rewritten or refused.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(0.125)", input="up")
    >>> spn.save(net, "machine.pnml", tool="storm")
    >>> list(spn.load("machine.pnml").places)
    ['up']
    """
    path = _path(path)
    write_text(path, written(net, *target(net, path, format, tool)))


def target(net: Net, path: Path | None, format: str | None, tool: str | None) -> tuple[str, str | None]:
    """The format to write, and the tool to write it for, which is None for TOML."""
    from symspn.formats.foreign import TOOLS

    tool = tool and one_of("tool", tool, TOOLS)
    suffix = "" if path is None else path.suffix.lower().removeprefix(".")
    if format:
        format = one_of("format", format, WRITTEN)
    elif suffix in WRITTEN:
        format = suffix
    elif suffix in ("xml", "net", "def", "xpn", "tn", "json", "csv") and (suffix, tool) != ("xml", "pipe"):
        raise ModelError(f"symspn writes .toml, .pnml and .pnpro, not .{suffix}; change the suffix, or give --format")
    else:
        format = next(iter(TOOLS[tool].writers)) if tool else "toml"
    if tool and format not in TOOLS[tool].writers:
        formats = " or ".join(f".{name}" for name in TOOLS[tool].writers)
        raise ModelError(f"symspn writes {formats} for {TOOLS[tool].title}, not .{format}; change the suffix")
    if tool or format == "toml":
        return format, tool or None
    with blaming(net):
        has_memory = any(transition.is_general for transition in net.transitions.values())
    return format, "greatspn" if format == "pnpro" else "prom" if has_memory else "pipe"


def written(net: Net, format: str, tool: str | None) -> str:
    from symspn.formats import foreign

    with blaming(net):
        return toml_file.written(net) if tool is None else foreign.written(net, format, tool)


def with_values(net: Net, values: Mapping[str, Quantity]) -> Net:
    """A copy in which these are the defaults, and the laws. A moment of such a law becomes a parameter."""
    with blaming(net):
        specified, numbers = with_laws(net, values)
        specified = with_given_symbols(specified, numbers)
        given = parsed_values(numbers)
        names = Names(specified, values=given)
        twin = copy.copy(specified)
        twin._parameters.update(given)
        for name in sorted(names.moments):
            law, order = named_moment(name)
            if law in twin._laws:
                with located("values", law):
                    twin._parameters[name] = expression(_exact_moment(twin._laws[law], order))
            elif name in given:
                raise ModelError(f"a file cannot hold a value for '{name}'; give {law} a distribution")
    twin._laws.clear()
    return twin


def _exact_moment(law: Distribution, order: int) -> sp.Expr:
    names = sorted({node.value for node in law.parameters()} - set(CONSTANTS))
    return released(Moment(law, order).at(Scope(dict.fromkeys(names), names)))


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"expected the path of a file, not {shorten(repr(path))}")
    return Path(path)
