"""A result as JSON or CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Collection, Iterable, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import sympy as sp

from symspn.analysis.formula import Formula
from symspn.analysis.info import Info
from symspn.analysis.kernels import Kernels
from symspn.analysis.optimality import Optimality
from symspn.analysis.optimize import Optimum
from symspn.analysis.results import Numeric, SteadyState
from symspn.analysis.sensitivity import Sensitivity
from symspn.analysis.steps.result import Step, Steps
from symspn.analysis.sweep import Sweep
from symspn.analysis.transform import TransientFormula
from symspn.analysis.transient import Transient
from symspn.calculus.sides import joined_powers
from symspn.printing import series
from symspn.printing.blocks import Math, Radical
from symspn.printing.text import latex, names_in, readable


def as_json(result: Any) -> str:
    return json.dumps(_object(result), indent=2, allow_nan=False)


def as_csv(result: Any) -> str:
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(_as_text, row) for row in _rows(result))
    return file.getvalue()


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts like one of its formulas."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _joined(conditions: Iterable[sp.Basic]) -> str:
    return " and ".join(f"({readable(condition)})" for condition in conditions)


def _bracketed(formula: str) -> str:
    return f"({formula})" if formula.startswith("-") else formula


def _number(value: Any) -> Any:
    if isinstance(value, np.ndarray | list):
        return list(map(_number, value if isinstance(value, list) else value.tolist()))
    return value if math.isfinite(value) else None if math.isnan(value) else str(value)


def _numeric(result: Numeric) -> dict[str, Any]:
    measures = {name: {"value": _number(x), "error": _number(result.error[name])} for name, x in result.items()}
    facts = {
        key: getattr(result, key) for key in ("method", "reason", "approximate", "error_kind", "markings", "states")
    }
    return facts | dict(result.facts) | {"reductions": result.reductions, "measures": measures}


def _both(expression: sp.Basic, names: Collection[str] = ()) -> dict[str, str]:
    return {"formula": readable(expression), "latex": latex(expression, names)}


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
        "optimality": result.optimality and _object(result.optimality),
    }


@_object.register
def _(result: Optimality) -> dict[str, Any]:
    return {
        "measure": result.measure,
        "equations": {name: _both(equation) for name, equation in result.equations.items()},
        "solutions": {name: _both(joined_powers(root, Radical)) for name, root in result.solutions.items()},
        **_context(result.conditions, result.fixed),
        "existence": list(map(readable, result.existence)),
        "points": [{"at": dict(x.at), "value": _number(x.value), "kind": x.kind} for x in result.points],
        "remarks": list(result.remarks),
    }


@_object.register
def _(result: Steps) -> dict[str, Any]:
    parts = [{"title": part.title, "steps": list(map(_step, part.steps))} for part in result.derivations]
    names = names_in(result.measures.values())
    return {
        "measures": {key: _both(x, names) for key, x in result.measures.items()},
        **_context(result.conditions, result.fixed),
        "derivations": parts,
        "sources": list(result.sources),
    }


def _step(step: Step) -> dict[str, Any]:
    return {
        "title": step.title,
        "text": [x.text if isinstance(x, Math) else x for x in step.blocks if isinstance(x, str | Math)],
        "table": step.table,
        "values": {name: _both(value) for name, value in step.values.items()},
    }


@_object.register
def _(result: Transient) -> dict[str, Any]:
    return _numeric(result) | {"times": _number(result.times)}


@_object.register
def _(result: Sweep) -> dict[str, Any]:
    """Flat lists, one entry a point. In a transient sweep each entry is a list over the times."""
    shape = (-1,) if result.times is None else (-1, len(result.times))
    measures = {
        name: {"value": _number(x.reshape(shape)), "error": _number(result.error[name].reshape(shape))}
        for name, x in result.items()
    }
    return _numeric(result) | {
        "measures": measures,
        "points": {name: _number(grid.ravel()) for name, grid in result.points.items()},
        **({} if result.times is None else {"times": _number(result.times)}),
        "failures": _failures(result),
    }


def _failures(result: Sweep) -> list[str | None]:
    return [result.failures.get(index) for index in np.ndindex(*map(len, result.axes.values()))]


@_object.register
def _(result: Sensitivity) -> dict[str, Any]:
    whole = _numeric(result.state)
    for name, entry in whole["measures"].items():
        parts = {"derivative": result, "derivative_error": result.error, "elasticity": result.elasticity}
        entry |= {key: {x: _number(y) for x, y in part[name].items()} for key, part in parts.items()}
        entry["formula"] = {parameter: readable(x) for parameter, x in result.formulas[name].items()}
    return whole | {"parameters": dict(result.parameters), "whole": result.whole, "error_kind": result.error_kind}


@_object.register
def _(result: Formula | TransientFormula) -> dict[str, Any]:
    names = names_in(result.values())
    measures = _series(result) or {key: _both(x, names) for key, x in result.items()}
    return {"measures": measures} | _context(result.conditions, result.fixed) | {"reductions": result.reductions}


def _series(result: object) -> dict[str, dict[str, str]]:
    """The terms of each measure in rising order, and its rest; nothing unless the result is a series."""
    if not (isinstance(result, Formula) and result._series):
        return {}
    names = names_in(result.values())
    return {
        name: {
            "formula": series.summed(terms, readable),
            "latex": series.in_latex(terms, result.order[name], names),
            "order": series.readable_rest(result.order[name]),
        }
        for name, terms in result._series.exported().items()
    }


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
        "subnets": result.subnets,
        "reductions": dict(result.reductions),
        "overlap": result.overlap,
        "bounded_by_timing": result.bounded_by_timing,
        "unbounded": result.unbounded,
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
def _(result: Transient | Sweep) -> list[list[Any]]:
    axes = result.coordinates() if isinstance(result, Sweep) else {"t": result.times}
    columns = [[name, *axis.tolist()] for name, axis in axes.items()]
    for name, curve in result.items():
        columns += [[name, *curve.ravel().tolist()], [f"{name} error", *result.error[name].ravel().tolist()]]
    if isinstance(result, Sweep) and result.failures:
        times = 1 if result.times is None else len(result.times)
        columns.append(["failure", *(why or "" for why in _failures(result) for _ in range(times))])
    return [list(row) for row in zip(*columns, strict=True)]


@_rows.register
def _(result: Sensitivity) -> list[list[Any]]:
    parts = result, result.error, result.elasticity
    rows = [[name, x, *(part[name][x] for part in parts)] for name, slopes in result.items() for x in slopes]
    return [["measure", "parameter", "derivative", "error", "elasticity"], *rows]


@_rows.register
def _(result: Formula | TransientFormula | Kernels) -> list[list[Any]]:
    formulas = result.entries() if isinstance(result, Kernels) else result
    conditions = _joined(result.conditions)
    if expanded := _series(result):
        rows = ([name, _bracketed(x["formula"]), conditions, x["order"]] for name, x in expanded.items())
        return [["name", "formula", "conditions", "order"], *rows]
    return [
        ["name", "formula", "conditions"],
        *([name, _bracketed(readable(x)), conditions] for name, x in formulas.items()),
    ]


@_rows.register
def _(result: Optimality) -> list[list[Any]]:
    conditions = _joined(result.conditions)
    parts = {"equation": result.equations, "solution": result.solutions}
    rows = [[name, kind, _bracketed(readable(x)), conditions] for kind in parts for name, x in parts[kind].items()]
    return [["parameter", "kind", "formula", "conditions"], *rows, *(["", "remark", x, ""] for x in result.remarks)]


@_rows.register
def _(result: Steps) -> list[list[Any]]:
    conditions = _joined(result.conditions)
    steps = [(part.title, step) for part in result.derivations for step in part.steps]
    rows = [
        [title, step.title, name, _bracketed(readable(x)), conditions]
        for title, step in steps
        for name, x in step.values.items()
    ]
    return [["derivation", "step", "name", "formula", "conditions"], *rows]


@_rows.register
def _(result: Info) -> list[list[Any]]:
    return [["property", "value"], *result.rows()]
