"""The command line: argument parsing and printing. The analyses are imported only when a command runs."""

from __future__ import annotations

import gc
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import symspn
from symspn.cli.arguments import grid, names, ranges, series
from symspn.cli.options import FILE, NUMERIC, option, signature
from symspn.cli.request import Request
from symspn.errors import LimitError, ModelError, SymspnError, SymspnWarning, on_command_line
from symspn.interrupts import interruptible
from symspn.spelling import one_of, unquoted

app = typer.Typer(
    help="Closed forms and exact numbers for Markov regenerative stochastic Petri nets.",
    epilog="Exit status: 0 done; 2 the input is wrong; 3 the model cannot be solved as asked.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Action = Callable[[Request], None]
_PRINTED = ("format", "output")
_PLOTTED = ("format", "output", "plot")


def command(*shared: str, **own: Any) -> Callable[[Action], None]:
    """Makes a command with these options, besides the model and those of its file."""

    def register(action: Action) -> None:
        def run(**given: Any) -> None:
            _run(action, given)

        run.__signature__ = signature((*shared, *FILE), own)  # type: ignore[attr-defined]
        run.__annotations__ = {name: x.annotation for name, x in run.__signature__.parameters.items()}  # type: ignore[attr-defined]
        app.command(action.__name__, help=action.__doc__)(run)

    return register


def _print_version(asked: bool) -> None:
    if asked:
        print(f"symspn {symspn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    pass


@command(*_PRINTED)
def info(request: Request) -> None:
    """The net's class, counts, periods and methods."""
    request.check_formats()
    request.show(symspn.info(request.net, **request.keywords()))


@command("budget", *_PRINTED)
def kernels(request: Request) -> None:
    """K(s), E(s), alpha and phi."""
    request.check_formats()
    request.show(symspn.kernels(request.net, **request.keywords()))


@command(
    "measures",
    "budget",
    *_PRINTED,
    method=option(str, "--method", "NAME", "auto or symbolic."),
    domain=option(
        str, "--domain", "NAME", "steady (the default); s for the Laplace transform; t for a function of time."
    ),
    until=option(str, "--until", "T", "The last time that a formula in t holds for."),
    steps=option(bool, "--steps", None, "Show the derivation, from the markings to the measures."),
    series=option(
        list[str], "--series", "NAME[=inf],...", "Only the leading terms, as these parameters go to 0 or to inf."
    ),
    terms=option(int, "--terms", "N", "How many terms of the series. The default is 1."),
    keep=option(list[str], "--keep", "NAME,...", "Keep these sizes, such as a capacity, as symbols."),
)
def formula(request: Request) -> None:
    """The closed form of each measure."""
    functions = {"steady": "formula", "s": "transform", "t": "transient_formula"}
    keywords = request.keywords()
    one_of("method for a formula", keywords.pop("method", "auto"), ["auto", "symbolic"])
    domain = one_of("domain", request["domain"] or "steady", functions)
    if request["until"] is not None and domain != "t":
        raise ModelError("--until goes with --domain t")
    if request["steps"] and domain != "steady":
        raise ModelError(f"--steps derives the steady state, not --domain {domain}; `kernels` gives K(s) and E(s)")
    if request["steps"] and request.format == "python":
        raise ModelError("--steps has no format python; use table, latex, json or csv")
    expansion = {name: request[name] for name in ("series", "terms") if request[name] not in (None, [])}
    if expansion and domain != "steady":
        raise ModelError(f"--series and --terms are for the steady state; they do not go with --domain {domain}")
    if expansion and request["steps"]:
        raise ModelError("--steps derives the closed form, and does not go with --series; leave one of them out")
    if request["keep"]:
        if domain != "steady" or request["steps"]:
            raise ModelError("--keep gives the steady state of every size; it does not go with --domain or --steps")
        keywords["keep"] = request["keep"]
    keywords |= expansion
    request.check_formats(has_python=domain == "steady")
    keywords |= {"until": request["until"]} if domain == "t" else {}
    result = getattr(symspn, functions[domain])(request.net, **keywords)
    request.show(result.steps if request["steps"] else result)


@command(*NUMERIC, *_PLOTTED)
def steady(request: Request) -> None:
    """The steady-state value of each measure, with its error."""
    request.check_formats()
    request.show(symspn.steady_state(request.net, **request.keywords()))


@command("times", *NUMERIC, *_PLOTTED)
def transient(request: Request) -> None:
    """Each measure at some times, with its error."""
    request.check_formats()
    request.show(symspn.transient(request.net, series(request["times"], "--times "), **request.keywords()))


@command(
    "over",
    "maximize",
    "minimize",
    *NUMERIC,
    *_PLOTTED,
    over=option(list[str], "--over", "NAME=LOW:HIGH", "A parameter to vary. Repeatable."),
)
def optimize(request: Request) -> None:
    """The parameters that make a measure largest or smallest."""
    request.check_formats()
    goal = {
        "maximize": request["maximize"],
        "minimize": request["minimize"],
        "over": request.by_own_names(ranges(request["over"])),
    }
    request.show(symspn.optimize(request.net, **goal, **request.keywords()))


@command(
    "budget",
    *_PRINTED,
    measures=option(list[str], "--measure", "M", "The measure's name, or an expression."),
    over=option(list[str], "--over", "NAME", "A parameter to optimise. Repeatable."),
)
def optimality(request: Request) -> None:
    """The equation of a measure's optimum in symbols, and its solution."""
    request.check_formats()
    keywords = request.keywords()
    measure, *others = keywords.pop("measures", [None])
    if others:
        raise ModelError("give one --measure to optimise")
    over = list(request.by_own_names(dict.fromkeys(names(request["over"]))))
    request.show(symspn.optimality(request.net, measure, over=over, **keywords))


@command("over", "times", *NUMERIC, *_PLOTTED)
def sweep(request: Request) -> None:
    """The measures over a grid of parameter values.

    With --output, an interrupted sweep goes on from where it was when the same command is run again.
    """
    from symspn.analysis.sweep import SweepInterrupted

    request.check_formats()
    output = request["output"]
    times = None if request["times"] is None else series(request["times"], "--times ")
    is_a_file = output is not None and (output.is_file() or not output.exists()) and not output.is_symlink()
    checkpoint = output.with_name(f"{output.name}.partial") if is_a_file else None
    was_there = checkpoint is not None and output.exists()
    try:
        over = request.by_own_names(grid(request["over"]))
        result = symspn.sweep(request.net, over=over, times=times, checkpoint=checkpoint, **request.keywords())
    except SweepInterrupted as interrupted:
        if checkpoint is not None:
            print(f"the finished points are in {checkpoint}; run the same command to go on", file=sys.stderr)
            if not was_there:
                request.write(request.text_of(interrupted.result))
        raise
    request.write(request.text_of(result))
    if checkpoint is not None:
        checkpoint.unlink(missing_ok=True)
    request.plot(result)


@command(
    *NUMERIC,
    *_PLOTTED,
    parameters=option(list[str], "--parameter", "NAME", "One to differentiate by. Repeatable.  [default: all]"),
)
def sensitivity(request: Request) -> None:
    """Derivatives and elasticities of the measures, ranked."""
    request.check_formats()
    parameters = list(map(unquoted, request["parameters"])) if request["parameters"] else None
    request.show(symspn.sensitivity(request.net, parameters=parameters, **request.keywords()))


@command(
    "output",
    format=option(str, "--format", "NAME", "svg, png, pdf or dot.  [default: as the file's suffix, or svg]"),
    plot=option(Path, "--plot", "FILE", "The same as --output."),
    graph=option(bool, "--graph", None, "Draw the marking graph, with its regeneration states."),
)
def draw(request: Request) -> None:
    """A picture of the net, or of its marking graph."""
    from symspn.display.drawing import DRAWING_FORMATS
    from symspn.display.images import format_of

    drawing = symspn.draw(request.net, graph=bool(request["graph"]), **request.keywords())
    for path in list(filter(None, [request["output"], request["plot"]])) or [None]:
        format = request["format"] or ("svg" if path is None else format_of(path, DRAWING_FORMATS))
        if path is None and format.lower() in ("png", "pdf") and sys.stdout.isatty():
            raise ModelError(f"a terminal cannot show {format}; name a file with --output")
        request.write(drawing.image(format), path)


@command(
    "times",
    "over",
    *NUMERIC,
    "output",
    format=option(str, "--format", "NAME", "html or latex.  [default: as --output's suffix, or html]"),
)
def report(request: Request) -> None:
    """One document with the drawing, formulas, numbers and plots."""
    times = None if request["times"] is None else series(request["times"], "--times ")
    keywords = {
        "format": request["format"],
        "times": times,
        "over": request.by_own_names(grid(request["over"])),
        **request.keywords(),
    }
    text = symspn.report(request.net, request["output"], **keywords)
    if request["output"] is None:
        request.write(text.encode())


@command(
    "output",
    format=option(str, "--format", "NAME", "toml, pnml or pnpro.  [default: as the file's suffix, or toml]"),
    tool=option(str, "--for", "TOOL", "The tool that will read it: greatspn, pipe, storm, pm4py or prom."),
    target=Annotated[Path | None, typer.Argument(metavar="[FILE]", help="The same as --output.", show_default=False)],
)
def convert(request: Request) -> None:
    """Write the net as TOML, PNML or PNPRO."""
    from symspn.formats.foreign import TOOLS
    from symspn.formats.models import target, with_values, written

    path = request["output"] or request["target"]
    net = with_values(request.net, request.keywords()["values"])
    format, tool = target(net, path, request["format"], request["tool"])
    request.write(written(net, format, tool).encode(), path)
    if tool and not request["tool"]:
        print(f"written in the dialect of {TOOLS[tool].title}; for another tool, give --for", file=sys.stderr)


def _run(action: Action, given: dict[str, Any]) -> None:
    with warnings.catch_warnings(), on_command_line(), ExitStack() as cleanup:
        warnings.simplefilter("always", SymspnWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            with interruptible():
                action(Request(given, cleanup))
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
    # The libraries' objects live to the end, and searching them for garbage would take a fifth of a small job.
    gc.set_threshold(30_000)
    try:
        app(prog_name="symspn")
    finally:
        gc.freeze()
