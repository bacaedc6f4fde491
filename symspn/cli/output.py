"""A result in each of the command line's formats."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import sympy as sp

from symspn.analysis.formula import Formula
from symspn.analysis.info import Info
from symspn.analysis.kernels import Kernels
from symspn.analysis.optimize import Optimum
from symspn.analysis.results import Numeric, SteadyState
from symspn.analysis.transform import TransientFormula
from symspn.analysis.transient import Transient
from symspn.errors import ModelError
from symspn.printing.text import latex, readable

FORMATS = ("table", "json", "csv", "latex", "python")


def rendered(result: Any, format: str) -> str:
    if format == "json":
        return json.dumps(_object(result), indent=2, allow_nan=False)
    if format == "csv":
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(map(_as_text, row) for row in _rows(result))
        return file.getvalue()
    if format == "python":
        if not isinstance(result, Formula):
            raise ModelError("only a steady-state `formula` has the format python; use json here")
        return result.python()
    return result.latex() if format == "latex" else str(result)


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts like one of its formulas."""
    return f" {cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _number(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return list(map(_number, value.tolist()))
    return value if math.isfinite(value) else str(value)


def _numeric(result: Numeric) -> dict[str, Any]:
    measures = {name: {"value": _number(x), "error": _number(result.error[name])} for name, x in result.items()}
    facts = {key: getattr(result, key) for key in ("method", "reason", "approximate", "markings", "states")}
    return facts | dict(result.facts) | {"measures": measures}


def _both(expression: sp.Basic) -> dict[str, str]:
    return {"formula": readable(expression), "latex": latex(expression)}


def _context(conditions: Iterable[sp.Basic], fixed: Mapping[str, sp.Expr]) -> dict[str, Any]:
    return {"conditions": list(map(readable, conditions)), "fixed": {name: readable(x) for name, x in fixed.items()}}


@singledispatch
def _object(result: object) -> dict[str, Any]:
    raise NotImplementedError


@_object.register
def _(result: SteadyState) -> dict[str, Any]:
    if not isinstance(result, Optimum):
        return _numeric(result)
    return _numeric(result) | {
        "optimum": dict(result.optimum),
        "optimum_error": {name: _number(error) for name, error in result.optimum_error.items()},
        "on_bound": dict(result.on_bound),
        "equations": {name: _both(equation) for name, equation in result.equations.items()},
    }


@_object.register
def _(result: Transient) -> dict[str, Any]:
    return _numeric(result) | {"times": _number(result.times)}


@_object.register
def _(result: Formula | TransientFormula) -> dict[str, Any]:
    return {"measures": {name: _both(x) for name, x in result.items()}} | _context(result.conditions, result.fixed)


@_object.register
def _(result: Kernels) -> dict[str, Any]:
    return {
        "s": readable(result.s),
        "regenerations": [dict(marking) for marking in result.regenerations],
        "markings": [dict(marking) for marking in result.markings],
        "initial": list(map(readable, result.initial)),
        **{name: [list(map(readable, row)) for row in matrix.tolist()] for name, matrix in result.matrices().items()},
        **_context(result.conditions, result.fixed),
    }


@_object.register
def _(result: Info) -> dict[str, Any]:
    periods = [
        {"dominant": dict(kind.dominant), "count": kind.count, "starts": [dict(m) for m in kind.starts]}
        for kind in result.periods
    ]
    return {
        "name": result.name,
        "class": result.net_class,
        **{key: getattr(result, key) for key in ("places", "transitions", "markings", "vanishing", "closed_classes")},
        "periods": periods,
        "methods": dict(result.methods),
    }


@singledispatch
def _rows(result: object) -> list[list[Any]]:
    raise NotImplementedError


@_rows.register
def _(result: SteadyState) -> list[list[Any]]:
    rows = [[name, value, result.error[name]] for name, value in result.items()]
    if isinstance(result, Optimum):
        rows[:0] = [[name, value, result.optimum_error[name]] for name, value in result.optimum.items()]
    return [["measure", "value", "error"], *rows]


@_rows.register
def _(result: Transient) -> list[list[Any]]:
    columns = [["t", *result.times.tolist()]]
    for name, curve in result.items():
        columns += [[name, *curve.tolist()], [f"{name} error", *result.error[name].tolist()]]
    return [list(row) for row in zip(*columns, strict=True)]


@_rows.register
def _(result: Formula | TransientFormula | Kernels) -> list[list[Any]]:
    formulas = result.entries() if isinstance(result, Kernels) else result
    conditions = " and ".join(f"({readable(condition)})" for condition in result.conditions)
    return [["name", "formula", "conditions"], *([name, readable(x), conditions] for name, x in formulas.items())]


@_rows.register
def _(result: Info) -> list[list[Any]]:
    return [["property", "value"], *result.rows()]
