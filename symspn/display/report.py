"""Everything about a net in one document."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal

import symspn
from symspn.analysis.attempts import checking_keywords, taking_laws
from symspn.analysis.choice import check_method
from symspn.display import html, latex
from symspn.display.sections import Remark, Sections
from symspn.errors import ModelError, warn
from symspn.formats.files import write_text
from symspn.methods.options import ChainForm, DaskClient, MethodName, Options
from symspn.model.grammar import Quantity
from symspn.model.measures import Selection
from symspn.model.net import Net, blaming
from symspn.model.values import Values
from symspn.spelling import one_of

_FORMATS = {"": "html", ".html": "html", ".htm": "html", ".tex": "latex"}


@checking_keywords
@taking_laws
def report(
    net: Net,
    path: str | os.PathLike[str] | None = None,
    *,
    format: Literal["html", "latex"] | None = None,
    times: Iterable[Quantity] | None = None,
    over: Mapping[Any, Iterable[Quantity]] | None = None,
    values: Values = None,
    measures: Selection = None,
    method: MethodName = "auto",
    tolerance: float | None = None,
    max_markings: int | None = None,
    chain: ChainForm | None = None,
    order: int | None = None,
    step: float | None = None,
    seed: int | None = None,
    executor: Executor | DaskClient | None = None,
) -> str:
    """One document with the drawing, kernels, formulas, numbers and plots of a net.

    Parameters
    ----------
    net : Net
        The net.
    path : path-like, optional
        Where to save it.
    format : {"html", "latex"}, optional
        By default as the suffix says, or else HTML.
    times : sequence, optional
        Those of the transient section.
    over : mapping, optional
        Adds a sweep.
    values : mapping, optional
        Parameter (a name or a SymPy symbol) → a number, or an expression in other parameters.
    measures : str, list or mapping, optional
        A name or an expression, a list of them, or a mapping from new names to them. By default, those of the net
        that apply.
    method, tolerance, max_markings, chain, order, step, seed, executor
        As in `steady_state`.

    Returns
    -------
    str
        The text of the document.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> "Steady state" in spn.report(net, values={"lam": 0.125, "d": 2}, times=[1], format="latex")
    True
    """
    with blaming(net):
        suffix = "" if path is None else Path(path).suffix.lower()
        if format is None and suffix not in _FORMATS:
            raise ModelError(f"a report cannot be written as {suffix}; name an .html file, or a .tex file to compile")
        kind = one_of("format for a report", format or _FORMATS[suffix], ["html", "latex"])
        settings = Options.of(locals())
        check_method(settings, transient=False)
        sections = list(Sections(net, values, measures, times, over, vars(settings)))
        footer = f"Computed by symspn {symspn.__version__}. Each error bounds or estimates the absolute error."
        text = (html.page if kind == "html" else latex.document)(net.name or "A net", sections, footer)
    for title, blocks in sections:
        for remark in (block for block in blocks if isinstance(block, Remark)):
            if title == "Steady state" or remark.text.startswith("Warning"):
                warn(f"in the section '{title}': {remark.text}")
    if path is not None:
        write_text(Path(path), text)
    return text
