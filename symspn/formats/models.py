"""Loads a net from a file in any format, told by its content, and saves one."""

from __future__ import annotations

import copy
import json
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

from symspn.analysis.run import parsed_values
from symspn.errors import ModelError, SymspnError, SymspnWarning, shorten, warn
from symspn.formats import netdef, oris, pnml, pnml_writer, pnpro, pnpro_writer, timenet, toml_file
from symspn.formats.export import ORIGINAL, document
from symspn.formats.files import read_text, write_text
from symspn.formats.xml_tree import Element, parse_xml
from symspn.model.checks import Names
from symspn.model.grammar import Quantity
from symspn.model.net import Net, blaming
from symspn.typed import one_of

WRITTEN = ("toml", "pnml", "pnpro")
_WRITERS = {"pnml": pnml_writer.pnml, "pnpro": pnpro_writer.project}


def load(path: str | os.PathLike[str], *, page: str | None = None, dialect: str | None = None) -> Net:
    """Read a net from our TOML, or from a file of GreatSPN, TimeNET, ORIS, PIPE, Storm, pm4py or ProM.

    `page` picks one of several nets in the file. `dialect` says which tool wrote a PNML file.
    """
    path = _path(path)
    text, dialect = read_text(path), dialect and one_of("dialect", dialect, pnml.DIALECTS)
    if not text.strip():
        raise ModelError(f"{path} is empty")
    if re.match(r"\s*<", text):
        root = parse_xml(text, str(path))
        if root.tag in ("project", "pnml"):
            return _restored(root, _paged(root, path, page, dialect), path)
        net = _of_one_net(root, path)
    else:
        net = _of_text(text, path)
    if page is not None and page != net.name:
        raise ModelError(f"{path} holds one net, and has no page '{shorten(page)}'; leave out --page")
    return net


def save(net: Net, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a net as TOML, or as PNML or PNPRO if `format` or the suffix says so.

    What the format cannot hold is refused. After any failure an existing file is left whole.
    """
    write_text(_path(path), written(net, format or format_of(_path(path))))


def format_of(path: Path) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if suffix in ("xml", "net", "def", "xpn", "tn", "json", "csv"):
        raise ModelError(f"symspn writes .toml, .pnml and .pnpro, not .{suffix}; change the suffix, or give --format")
    return suffix if suffix in WRITTEN else "toml"


def written(net: Net, format: str) -> str:
    format = one_of("format", format, WRITTEN)
    with blaming(net):
        return toml_file.written(net) if format == "toml" else document(_WRITERS[format](net), net)


def with_values(net: Net, values: Mapping[str, Quantity]) -> Net:
    """A copy in which these are the defaults."""
    with blaming(net):
        Names(net, values=(given := parsed_values(values)))
    (twin := copy.copy(net))._parameters.update(given)
    return twin


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"expected the path of a file, not {shorten(repr(path))}")
    return Path(path)


def _paged(root: Element, path: Path, page: str | None, dialect: str | None) -> Net:
    return pnpro.read(root, path, page) if root.tag == "project" else pnml.read(root, path, page, dialect)


def _of_one_net(root: Element, path: Path) -> Net:
    if root.tag not in ("net", "tpn-editor"):
        raise root.error(
            f"<{shorten(root.tag)}> starts no net; symspn reads the XML of GreatSPN, TimeNET, ORIS and PNML"
        )
    return timenet.read(root, path) if root.tag == "net" else oris.read(root, path)


def _of_text(text: str, path: Path) -> Net:
    if re.match(r"\s*\|", text):
        if not netdef.HEADER.search(text) and (other := netdef.sibling(path, ".net")) is not None:
            text, path = read_text(other), other
        if not netdef.HEADER.search(text):
            raise ModelError(f"{path} has no line of counts, as a GreatSPN .net file does; give the .net file")
        return netdef.read(text, path)
    if re.search(r"(?m)^NET_TYPE:", text):
        raise ModelError(f"{path} is the .TN file that TimeNET writes for its solvers; give the model's .xml file")
    return toml_file.read(text, path)


def _restored(root: Element, net: Net, path: Path) -> Net:
    """The model that we wrote the file from, but only while the net in the file is still the one that it gives."""
    for note in root.all(f"?{ORIGINAL}"):
        try:
            original = toml_file.read(str(json.loads(note.text)), path)
            with warnings.catch_warnings(action="ignore", category=SymspnWarning):
                again = document(_WRITERS["pnpro" if root.tag == "project" else "pnml"](original), None)
                expected = _paged(parse_xml(again, str(path)), path, None, None)
            if toml_file.written(expected) == toml_file.written(net):
                original._lines = net._lines
                return original
        except (ValueError, RecursionError, SymspnError):
            pass
        warn(f"{path} was edited since symspn wrote it, so the parameters and measures noted in it are not used")
    return net
