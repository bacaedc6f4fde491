"""Problems of one net at many values of some parameters: the structure once, the numbers many times.

The graph is explored with those parameters as symbols. It then serves wherever the conditions that arose hold.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from symspn.analysis.reductions.choice import parts_of
from symspn.errors import LimitError, SymspnError
from symspn.methods.options import Options
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.net import Net
from symspn.model.scope import ShapeParametersError, holds

_MOST_STRUCTURES = 8  # a limit on memory


class Family:
    """Makes the problems of one net at different values of its `axes`, with their graphs shared.

    A warm family starts each iteration from the last solution, so its results depend on which came before.
    """

    def __init__(
        self,
        net: Net,
        measures: Mapping[str, Expression],
        axes: Sequence[str],
        options: Options,
        is_warm: bool = True,
        transient: bool = False,
    ) -> None:
        self._is_warm = is_warm
        self._transient = transient
        self._net = net
        self._measures = measures
        self._axes = axes
        self._options = options
        self._patterns: list[tuple[Problem, list[sp.Basic]]] = []
        self._is_shared = options.method != "simulation"

    def problem(self, values: Mapping[str, Expression]) -> Problem:
        """The values must differ only in the family's parameters."""
        problem = Problem(self._net, values, self._measures, options=self._options)
        for attempt in range(2):
            for pattern, conditions in self._patterns:
                point = {symbol: problem.scope.parameter(name) for name, symbol in pattern.scope.symbols.items()}
                if all(holds(condition, point) for condition in conditions):
                    problem.adopt(pattern, self._is_warm)
                    return problem
            if attempt == 0 and self._is_shared:
                self._explore(values)
        return problem

    def _explore(self, values: Mapping[str, Expression]) -> None:
        try:
            pattern = Problem(self._net, values, self._measures, self._axes, self._options)
            for part in parts_of(pattern, self._transient, limit=None):
                part.every_periods()
        except LimitError:
            raise
        except (SymspnError, ShapeParametersError, ZeroDivisionError):
            self._is_shared = False  # each problem will explore for itself, or give the reason why it cannot
            return
        self._patterns = [(pattern, [*pattern.scope.signs(), *pattern.scope.conditions]), *self._patterns][
            :_MOST_STRUCTURES
        ]
