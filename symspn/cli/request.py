"""What a command is asked: its options as Python's keywords, and where its results go."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
import unicodedata
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import symspn
from symspn.cli.arguments import assignments, quantity
from symspn.errors import ModelError, shorten
from symspn.spelling import one_of, unquoted

_SUFFIXES = {".json": "json", ".csv": "csv", ".tex": "latex", ".py": "python"}
_OTHER_DOCUMENTS = (".xls", ".xlsx", ".ods", ".tsv", ".doc", ".docx", ".odt", ".htm", ".html", ".xml", ".yaml")
_FORMATS = ("table", "json", "csv", "latex", "python")
_AS_THEY_ARE = ("method", "chain", "order", "seed")
_NUMBERS = ("tolerance", "budget", "max_markings", "step")
_MOST_WINDOWS_WORKERS = 61


class Request:
    """Mistakes in the options show before the work starts, so that none is lost."""

    def __init__(self, given: dict[str, Any], cleanup: ExitStack) -> None:
        self._given = {name: x for name, x in given.items() if x is not None}
        self._cleanup = cleanup
        self.model: Path = given["model"]
        for key in ("output", "plot", "target"):
            if (path := self[key]) is None:
                continue
            if path.exists() and self.model.exists() and os.path.samefile(path, self.model):
                raise ModelError(f"writing {path} would overwrite the model; name another file")
            if path.is_dir() or not path.parent.is_dir():
                raise ModelError(f"cannot write {path}: {'it is a folder' if path.is_dir() else 'no such folder'}")

    def __getitem__(self, name: str) -> Any:
        value = self._given.get(name)
        return unquoted(value) if isinstance(value, str) else value

    @cached_property
    def net(self) -> Any:
        return symspn.load(self.model, page=self["page"], dialect=self["dialect"])

    @cached_property
    def format(self) -> str:
        return one_of("format", self["format"] or _SUFFIXES.get(self._telling_suffix, "table"), _FORMATS)

    @property
    def _telling_suffix(self) -> str:
        """That of the output, unless --format says what to write."""
        return self["output"].suffix.lower() if self["output"] and not self["format"] else ""

    def keywords(self) -> dict[str, Any]:
        """Of the options that were given, those that every analysis takes in the same way."""
        found = {name: self[name] for name in _AS_THEY_ARE if name in self._given}
        found |= {name: quantity(self[name], f"--{name.replace('_', '-')}") for name in _NUMBERS if name in self._given}
        found |= {"measures": list(map(unquoted, self["measures"]))} if self["measures"] else {}
        found |= {} if self["jobs"] is None and self["scheduler"] is None else {"executor": self._executor}
        return found | {"values": self.by_own_names(assignments(self["values"]))}

    def by_own_names(self, given: dict[str, Any]) -> dict[str, Any]:
        """The micro sign and the Greek mu, say, look the same."""
        own = {unicodedata.normalize("NFKC", name): name for name in self.net.parameters}
        return {
            name if name in self.net.parameters else own.get(unicodedata.normalize("NFKC", name), name): value
            for name, value in given.items()
        }

    def check_formats(self, has_python: bool = False) -> None:
        if self.format == "python" and not has_python:
            raise ModelError("only a steady-state `formula` has the format python; use json here")
        if self._telling_suffix in (".png", ".svg", ".pdf"):
            raise ModelError(f"--output is for the numbers; for a picture, write --plot {self['output']}")
        if (suffix := self._telling_suffix) in _OTHER_DOCUMENTS:
            raise ModelError(f"results cannot be written as {suffix}; use .csv, .json, .tex or .txt, or `report`")
        if self["plot"]:
            from symspn.display.images import format_of

            format_of(self["plot"])

    def show(self, result: Any) -> None:
        self.write(self.text_of(result))
        self.plot(result)

    def text_of(self, result: Any) -> bytes:
        return (_rendered(result, self.format).rstrip("\n") + "\n").encode("utf-8", "backslashreplace")

    def plot(self, result: Any) -> None:
        if self["plot"]:
            symspn.plot(result, self["plot"])

    def write(self, data: bytes, path: Path | None = None) -> None:
        from symspn.formats.files import write_bytes

        if path := path or self["output"]:
            write_bytes(path, data)
        elif sys.stdout.isatty():
            sys.stdout.write(data.decode(errors="replace"))
        else:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()

    @cached_property
    def _executor(self) -> Executor | None:
        jobs = self["jobs"]
        address = self["scheduler"]
        if address is not None and jobs is not None:
            raise ModelError("give --jobs or --scheduler, not both")
        if address is not None:
            return self._cleanup.enter_context(_client(address)).get_executor()
        if not 1 <= jobs <= 1024:
            raise ModelError(f"--jobs must be from 1 to 1024, not {jobs}")
        if jobs == 1:
            return None
        if sys.platform == "win32":  # it refuses a larger pool, and the results do not depend on the size
            jobs = min(jobs, _MOST_WINDOWS_WORKERS)
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _serve, (os.getpid(),))
        self._cleanup.callback(_dismiss, pool)
        return pool


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to the command, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _dismiss(pool: ProcessPoolExecutor) -> None:
    """Without waiting for the tasks under way."""
    for child in multiprocessing.active_children():
        child.terminate()
    pool.shutdown(cancel_futures=True)


def _client(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise ModelError('--scheduler needs Dask; in a clone of symspn, run pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot reach a Dask scheduler at '{shorten(address)}': {shorten(error, 120)}") from None
    if not client.nthreads():
        print("warning: the Dask cluster has no workers; waiting for one", file=sys.stderr)
    return client


def _rendered(result: Any, format: str) -> str:
    if format in ("json", "csv"):
        from symspn.cli.output import as_csv, as_json

        return as_json(result) if format == "json" else as_csv(result)
    if format == "latex" and hasattr(result, "paragraphs"):
        return result.paragraphs()
    if format == "latex":
        return f"\\ensuremath{{\\displaystyle\n{result.latex()}}}"  # so it compiles in text and in math mode
    return result.python() if format == "python" else str(result)
