"""Sparse linear algebra over rational functions. A vector is a dictionary without zeros; a matrix has one a row."""

from __future__ import annotations

from collections.abc import Mapping

from symspn.calculus.budget import Trend
from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import blocks
from symspn.errors import UnsolvableError

Vector = dict[int, Ratio]
Matrix = dict[int, Vector]


def add_to(total: dict, vector: Mapping, factor: Ratio) -> None:
    """total += factor · vector."""
    for key, value in vector.items():
        term = factor * value
        total[key] = total[key] + term if key in total else term
        if not total[key]:
            del total[key]


def product(vector: Vector, matrix: Matrix) -> Vector:
    """vector · matrix."""
    result: Vector = {}
    for state, value in vector.items():
        add_to(result, matrix[state], value)
    return result


def restricted(matrix: Matrix, rows: Mapping[int, object], columns: Mapping[int, object]) -> Matrix:
    """The block of the matrix whose rows and columns are the keys of these mappings."""
    return {row: {column: value for column, value in matrix[row].items() if column in columns} for row in rows}


class Sojourns:
    """Solves x (diag(outflow) − rates) = u: the mean time in each state of a chain entered by u.

    The states are the keys of `outflow`. Each communicating class is inverted once.
    """

    def __init__(self, field: Field, rates: Matrix, outflow: Vector) -> None:
        self._rates = restricted(rates, outflow, outflow)
        self._inverses = [self._inverse(field, block, outflow) for block in blocks(self._rates)]

    def __call__(self, entry: Vector) -> Vector:
        inflow = dict(entry)
        result = {}
        for inverse in self._inverses:
            inside = product({state: inflow[state] for state in inverse if state in inflow}, inverse)
            result.update(inside)
            for state, time in inside.items():
                onward = {after: rate for after, rate in self._rates[state].items() if after not in inverse}
                add_to(inflow, onward, time)
        return result

    def _inverse(self, field: Field, block: list[int], outflow: Vector) -> Matrix:
        # Gauss-Jordan without pivoting: the leading minors of an M-matrix are positive.
        inverse: Matrix = {state: {state: field.one} for state in block}
        rows: Matrix = {state: {state: outflow[state]} for state in block}
        for state, row in restricted(self._rates, rows, rows).items():
            add_to(rows[state], row, -field.one)
        trend = Trend(field.budget)
        for done, pivot in enumerate(block):
            trend.foresee(len(block) - done - 1)
            if pivot not in rows[pivot]:
                raise UnsolvableError(
                    "some markings are never left, but only because of their timing, which this method cannot use"
                )
            scale = rows[pivot][pivot] ** -1
            for side in (rows, inverse):
                side[pivot] = {column: value * scale for column, value in side[pivot].items()}
            for state in block:
                if state != pivot and pivot in rows[state]:
                    factor = -rows[state][pivot]
                    add_to(rows[state], rows[pivot], factor)
                    add_to(inverse[state], inverse[pivot], factor)
        return inverse
