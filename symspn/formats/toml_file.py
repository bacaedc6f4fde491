"""The model file."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomli_w

from symspn.errors import ModelError, located, shorten, unknown
from symspn.formats.toml_repair import repaired
from symspn.model.checks import Names
from symspn.model.expression import DEEPEST_NESTING, Expression
from symspn.model.net import ANY, FLUID_KEYS, INFINITE, TRANSITION_KEYS, Net, Transition, blaming

_TABLES = ("parameters", "places", "fluid", "transitions", "measures")
_KEY = r"""(?:"[^"\n]*"|'[^'\n]*'|[\w-]+)"""
_LINE_START = re.compile(rf"\s*(\[?)\s*({_KEY}(?:\s*\.\s*{_KEY}){{0,3}})\s*[=\]]")
_REMEDY = "expressions and names of places need double quotes"
_REMEDIES = [
    (r"overwrite|twice|[Dd]uplicate", "give each name once"),
    (r"=\s*-?\d+[, ]\d", "write decimals with a point, and no separator of thousands"),
    (r"\{[^}]*$", "a table in braces must end on its line; or give it a header, as in [transitions.NAME]"),
]


def read(text: str, path: Path) -> Net:
    net = Net(path.stem)
    net._file = str(path)
    with blaming(net):
        text, document = _document(text)
        net._lines = _lines(text)
        _fill(net, _in_lower_case(document))
        Names(net)
    return net


def written(net: Net) -> str:
    with blaming(net):
        parameters = Names(net).declared
    document = {
        "name": str(net.name),
        "parameters": {name: "free" if value is None else _default(value) for name, value in parameters.items()},
        "places": {name: _plain(tokens) for name, tokens in net.places.items()},
        "fluid": {
            name: {key: _plain(node) for key, node in vars(fluid).items() if node is not None}
            for name, fluid in net.fluids.items()
        },
        "transitions": {name: _entry(transition) for name, transition in net.transitions.items()},
        "measures": {name: str(node) for name, node in net.measures.items()},
    }
    labels = "".join(f"# {name}: {shorten(label)}\n" for name, label in net._labels.items())
    return labels + tomli_w.dumps({key: value for key, value in document.items() if value != {}})


def _document(text: str) -> tuple[str, dict[str, Any]]:
    """Valid TOML is taken as it is; anything else gets a second chance."""
    # The parser's time grows with the square of a dotted key's length.
    if re.search(rf"(?m)(?:^[ \t\[]*|[{{,] *)(?:{_KEY} *\. *){{{DEEPEST_NESTING}}}", text):
        raise ModelError("its tables are nested too deeply for a model")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return text, tomllib.loads(text, parse_float=Decimal)
        text = repaired(text)
        return text, tomllib.loads(text, parse_float=Decimal)
    except RecursionError:
        raise ModelError("its lists or tables are nested too deeply for a model") from None
    except (ValueError, ArithmeticError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1] if line else text.rstrip().rpartition("\n")[2]
        remedy = next(
            (remedy for pattern, remedy in _REMEDIES if re.search(pattern, f"{error}{shown[:2000]}")), _REMEDY
        )
        raise ModelError(f"this is not valid TOML: {shorten(error, 120)} in `{shorten(shown)}`; {remedy}") from None


def _in_lower_case(entry: dict[str, Any]) -> dict[str, Any]:
    """For keys that are keywords."""
    result: dict[str, Any] = {}
    for key, value in entry.items():
        if key.lower() in result:
            raise ModelError(f"'{shorten(key)}' is given twice, in different letter case; keep one")
        result[key.lower()] = value
    return result


def _fill(net: Net, document: dict[str, Any]) -> None:
    for key, value in document.items():
        with located(key):
            if key not in ("name", *_TABLES):
                raise unknown("key", key, ["name", *_TABLES])
            if not isinstance(value, str if key == "name" else dict):
                form = 'name = "..."' if key == "name" else f"a table, [{key}]"
                raise ModelError(f"'{key}' must be written as {form}")
    net.name = document.get("name", net.name)
    for name, default in document.get("parameters", {}).items():
        net.parameter(name, default)
    for name, tokens in document.get("places", {}).items():
        net.place(name, tokens)
    for name, entry in document.get("fluid", {}).items():
        net.fluid(name, **_checked(entry, ("fluid", name), FLUID_KEYS, "flow", '"peak*on - drain"'))
    for name, entry in document.get("transitions", {}).items():
        net.transition(name, **_checked(entry, ("transitions", name), TRANSITION_KEYS, "delay", '"Exp(1)"'))
    for name, definition in document.get("measures", {}).items():
        net.measure(name, definition)


def _checked(entry: Any, where: tuple[str, str], keys: tuple[str, ...], needed: str, example: str) -> dict[str, Any]:
    with located(*where):
        if not isinstance(entry, dict):
            raise ModelError(f"expected a table such as {{ {needed} = {example} }}")
        for key in (entry := _in_lower_case(entry)):
            if key not in keys:
                with located(*where, key):
                    raise unknown("key", key, keys)
        if needed not in entry:
            raise ModelError(f"it has no {needed}; add one, such as {needed} = {example}")
        return entry


def _lines(text: str) -> dict[tuple[str, ...], int]:
    """The line of each key, for messages: the TOML parser does not keep it."""
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    for number, line in enumerate(text.split("\n"), start=1):
        if match := _LINE_START.match(line[:500].strip()):
            keys = tuple(key.strip("\"'") for key in re.findall(_KEY, match[2]))
            table = keys if match[1] else table
            path = tuple(key if k == 1 else key.lower() for k, key in enumerate(keys if match[1] else table + keys))
            for length in range(1, len(path) + 1):
                lines.setdefault(path[:length], number)
    return lines


def _plain(node: Expression) -> int | float | str:
    """A TOML number where that holds the value exactly, else text."""
    if node.operator == "number" and (node.value == 0 or 1e-300 < abs(node.value) < 2**53):
        if node.value.denominator == 1:
            return int(node.value)
        if Decimal(repr(float(node.value))) == node.value:
            return float(node.value)
    return str(node)


def _default(node: Expression) -> int | float | str:
    return f"`{node}`" if str(node).lower() == "free" else _plain(node)


def _entry(transition: Transition) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for key in TRANSITION_KEYS:
        value = getattr(transition, key)
        if isinstance(value, Expression):
            entry[key] = "infinite" if (key, value) == ("servers", INFINITE) else _plain(value)
        elif isinstance(value, Mapping) and (key == "update" or any(str(n) != "1" for n in value.values())):
            entry[key] = {place: _plain(node) for place, node in value.items()}
        elif isinstance(value, Mapping | tuple):
            first = next(iter(value), "")
            entry[key] = first if len(value) == 1 and (first == ANY or first.lower() != ANY) else list(value)
        elif value is not None and (key, value) != ("policy", "prd"):
            entry[key] = str(value)
    return {key: value for key, value in entry.items() if value not in ([], {})}
