"""The options that several commands share."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer


def option(kind: Any, flag: str, metavar: str | None, help: str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=help, show_default=False)]


# By the name of the keyword in Python, where there is one.
OPTIONS = {
    "page": option(str, "--page", "NAME", "The net to take, if the file holds several."),
    "dialect": option(str, "--dialect", "TOOL", "Which wrote a PNML file: pipe, storm, pm4py or prom."),
    "values": option(list[str], "--set", "NAME=VALUE", "Give a parameter a value, or a General law. Repeatable."),
    "measures": option(list[str], "--measure", "M", "A measure's name, or an expression. Repeatable."),
    "times": option(str, "--times", "T,T,...|FROM:TO:COUNT", "The times."),
    "over": option(
        list[str], "--over", "NAME=FROM:TO:COUNT", "A parameter to vary, over a range or a list. Repeatable."
    ),
    "maximize": option(str, "--maximize", "M", "The measure to make largest."),
    "minimize": option(str, "--minimize", "M", "The measure to make smallest."),
    "method": option(str, "--method", "NAME", "auto (the default), or a method that `symspn info` lists."),
    "tolerance": option(str, "--tolerance", "X", "The error to stay within.  [default: the method's]"),
    "budget": option(str, "--budget", "N", "The most products of terms to compute.  [default: 5e8]"),
    "max_markings": option(str, "--max-markings", "N", "The most markings to explore.  [default: 5e6]"),
    "chain": option(str, "--chain", "FORM", "The embedded chain: auto, explicit or matrix-free."),
    "order": option(int, "--order", "N", "For `phase`: the stages to a typical delay."),
    "step": option(str, "--step", "X", "For `hybrid` and `discrete`: the step of time."),
    "seed": option(int, "--seed", "N", "Of a simulation.  [default: 0]"),
    "jobs": option(int, "--jobs", "N", "Share the points or the replications among N processes."),
    "scheduler": option(str, "--scheduler", "ADDRESS", "Share them on the Dask cluster with this scheduler."),
    "format": option(str, "--format", "NAME", "table, json, csv, latex or python.  [default: as --output's suffix]"),
    "output": option(Path, "--output", "FILE", "Write here instead of printing."),
    "plot": option(Path, "--plot", "FILE", "Also draw the result, as SVG, PNG or PDF."),
}
FILE = ("page", "dialect", "values")
NUMERIC = ("measures", "method", "tolerance", "max_markings", "chain", "order", "step", "seed", "jobs", "scheduler")
_MODEL = Annotated[Path, typer.Argument(metavar="MODEL", help="The model file.", show_default=False)]


def signature(shared: tuple[str, ...], own: dict[str, Any]) -> inspect.Signature:
    """Typer reads a command's options from its signature."""
    kinds = {name: OPTIONS[name] for name in shared} | own
    optional = [
        inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=y) for x, y in kinds.items()
    ]
    return inspect.Signature([inspect.Parameter("model", inspect.Parameter.KEYWORD_ONLY, annotation=_MODEL), *optional])
