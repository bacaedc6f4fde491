"""The command line: argument parsing and printing. The analyses are imported only when a command runs."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import symspn
from symspn.cli.arguments import assignments, ranges, series
from symspn.errors import LimitError, ModelError, SymspnError, SymspnWarning, unknown

app = typer.Typer(
    help="Closed forms and exact numbers for Markov regenerative stochastic Petri nets.",
    epilog="Exit status: 0 done; 2 the input is wrong; 3 the model cannot be solved as asked.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Model = Annotated[Path, typer.Argument(metavar="MODEL", help="The model file.", show_default=False)]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Give a parameter a value. Repeatable.")
]
Measures = Annotated[
    list[str] | None, typer.Option("--measure", metavar="M", help="A measure's name, or an expression. Repeatable.")
]
Method = Annotated[str, typer.Option("--method", metavar="NAME", help="auto, or a method that `symspn info` lists.")]
Tolerance = Annotated[
    float | None, typer.Option(metavar="X", help="The error to stay within.  [default: the method's]")
]
Budget = Annotated[
    float | None, typer.Option(metavar="N", help="The most products of terms to compute.  [default: 5e8]")
]
MostMarkings = Annotated[
    float | None, typer.Option("--max-markings", metavar="N", help="The most markings to explore.  [default: 5e6]")
]
Chain = Annotated[str | None, typer.Option(metavar="FORM", help="The embedded chain: auto, explicit or matrix-free.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Of a simulation.  [default: 0]")]
Order = Annotated[int | None, typer.Option(metavar="N", help="For `phase`: the stages to a typical delay.")]
Step = Annotated[float | None, typer.Option(metavar="X", help="For `hybrid` and `discrete`: the step of time.")]
Format = Annotated[str, typer.Option("--format", metavar="NAME", help="table, json, csv, latex or python.")]
Output = Annotated[Path | None, typer.Option(metavar="FILE", help="Write here instead of printing.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"symspn {symspn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def info(model: Model, settings: Settings = None, format: Format = "table", output: Output = None) -> None:
    """The net's class, counts, closed classes and regeneration periods."""
    _run(model, format, output, lambda net: symspn.info(net, values=assignments(settings)))


@app.command()
def kernels(
    model: Model, settings: Settings = None, budget: Budget = None, format: Format = "table", output: Output = None
) -> None:
    """K(s), E(s), alpha and phi."""
    _run(model, format, output, lambda net: symspn.kernels(net, values=assignments(settings), budget=budget))


@app.command()
def formula(
    model: Model,
    settings: Settings = None,
    measures: Measures = None,
    method: Annotated[str, typer.Option("--method", metavar="NAME", help="auto or symbolic.")] = "auto",
    domain: Annotated[
        str, typer.Option(metavar="NAME", help="steady; s for the Laplace transform; t for a function of time.")
    ] = "steady",
    until: Annotated[str | None, typer.Option(metavar="T", help="The last time that a formula in t holds for.")] = None,
    budget: Budget = None,
    format: Format = "table",
    output: Output = None,
) -> None:
    """The closed form of each measure."""

    def analysis(net: Any) -> Any:
        if method not in ("auto", "symbolic"):
            raise unknown("method for a formula", method, ["auto", "symbolic"])
        functions = {"steady": "formula", "s": "transform", "t": "transient_formula"}
        if domain not in functions:
            raise unknown("domain", domain, functions)
        if until is not None and domain != "t":
            raise ModelError("--until goes with --domain t")
        keywords = {"values": assignments(settings), "measures": measures or None, "budget": budget}
        return getattr(symspn, functions[domain])(net, **keywords, **({"until": until} if domain == "t" else {}))

    _run(model, format, output, analysis)


@app.command()
def steady(
    model: Model,
    settings: Settings = None,
    measures: Measures = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    max_markings: MostMarkings = None,
    order: Order = None,
    step: Step = None,
    seed: Seed = None,
    chain: Chain = None,
    format: Format = "table",
    output: Output = None,
) -> None:
    """The steady-state value of each measure, with its error."""
    options = _shared(locals())
    _run(model, format, output, lambda net: symspn.steady_state(net, values=assignments(settings), **options))


@app.command()
def transient(
    model: Model,
    times: Annotated[str | None, typer.Option(metavar="T,T,...|FROM:TO:COUNT", help="The times.")] = None,
    settings: Settings = None,
    measures: Measures = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    max_markings: MostMarkings = None,
    order: Order = None,
    step: Step = None,
    seed: Seed = None,
    format: Format = "table",
    output: Output = None,
) -> None:
    """Each measure at some times, with its error."""
    options = _shared(locals())
    _run(
        model,
        format,
        output,
        lambda net: symspn.transient(net, series(times, "--times "), values=assignments(settings), **options),
    )


@app.command()
def optimize(
    model: Model,
    over: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="A parameter to vary. Repeatable.")
    ] = None,
    maximize: Annotated[str | None, typer.Option(metavar="M", help="The measure to make largest.")] = None,
    minimize: Annotated[str | None, typer.Option(metavar="M", help="The measure to make smallest.")] = None,
    settings: Settings = None,
    measures: Measures = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    max_markings: MostMarkings = None,
    chain: Chain = None,
    order: Order = None,
    step: Step = None,
    seed: Seed = None,
    format: Format = "table",
    output: Output = None,
) -> None:
    """The parameters that make a steady-state measure largest or smallest."""
    options = _shared(locals())

    def analysis(net: Any) -> Any:
        goal = {"maximize": maximize, "minimize": minimize, "over": ranges(over)}
        return symspn.optimize(net, values=assignments(settings), **goal, **options)

    _run(model, format, output, analysis)


def _shared(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that the numeric commands hand on as they are."""
    names = ("method", "tolerance", "max_markings", "chain", "order", "step", "seed")
    return {name: arguments[name] for name in names if name in arguments} | {"measures": arguments["measures"] or None}


def _run(model: Path, format: str, output: Path | None, analysis: Callable[[Any], Any]) -> None:
    from symspn.cli.output import FORMATS, rendered
    from symspn.formats.files import write_text

    with warnings.catch_warnings():
        warnings.simplefilter("always", SymspnWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            if format not in FORMATS:
                raise unknown("format", format, FORMATS)
            if output is not None and output.exists() and model.exists() and os.path.samefile(output, model):
                raise ModelError("--output would overwrite the model; name another file")
            text = rendered(analysis(symspn.load(model)), format).rstrip("\n") + "\n"
            if output is None:
                sys.stdout.write(text)
            else:
                write_text(output, text)
        except SymspnError as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(error.exit_status) from None
        except MemoryError:
            print(
                "error: the machine ran out of memory; make the net smaller, or lower --max-markings", file=sys.stderr
            )
            raise typer.Exit(LimitError.exit_status) from None
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            raise typer.Exit(130) from None


def main() -> None:
    # The coefficients of a closed form can be longer than Python prints by default.
    sys.set_int_max_str_digits(200_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="symspn")
