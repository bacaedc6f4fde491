"""One run of an analysis: a net with its parameters bound, and the structure that follows."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias, TypeVar

import sympy as sp

from symspn.calculus.special import released
from symspn.errors import ModelError, SymspnWarning, UnsolvableError, located, quoted, shorten
from symspn.model.checks import Names
from symspn.model.expression import Expression
from symspn.model.grammar import Quantity, expression
from symspn.model.measures import Measures
from symspn.model.net import Net
from symspn.model.scope import Scope, ShapeParametersError
from symspn.statespace.graph import MOST_MARKINGS, explore
from symspn.statespace.periods import Periods, find_periods
from symspn.statespace.rewards import Reward, reward_of
from symspn.statespace.semantics import Semantics

Values: TypeAlias = "Mapping[Any, Quantity] | None"
Result = TypeVar("Result")


def parsed_values(values: Values) -> dict[str, Expression]:
    """The keys may be names or SymPy symbols."""
    if not isinstance(values, Mapping | None):
        raise ModelError(f"values must be a dictionary such as {{'lam': 0.1}}, not {shorten(repr(values))}")
    parsed = {}
    for key, value in (values or {}).items():
        with located("values", str(key)):
            parsed[str(getattr(key, "name", key))] = expression(value)
    return parsed


class Run:
    """The parameters in `symbolic` stay symbols. The net is copied, since results may look at it later."""

    def __init__(
        self,
        net: Net,
        values: Mapping[str, Expression],
        measures: Mapping[str, Expression],
        symbolic: Collection[str] = (),
    ) -> None:
        self.net, self.values = copy.copy(net), dict(values)
        self.names = Names(net, measures, values)
        self.scope = Scope(self.names.parameters, symbolic, self.names.signed)
        self.semantics = Semantics(self.net, self.scope)
        self.selection = measures
        self.measures = Measures.of(measures, self.scope)
        self._periods: dict[Expression | None, Periods] = {}

    @property
    def passages(self) -> list[Expression]:
        return [primitive for primitive in self.measures.unknowns if primitive.value == "MeanTimeTo"]

    @property
    def averages(self) -> list[Expression]:
        return [primitive for primitive in self.measures.unknowns if primitive.value != "MeanTimeTo"]

    def periods(self, passage: Expression | None = None, limit: int = MOST_MARKINGS) -> Periods:
        """Of the whole net; or up to the target of a MeanTimeTo, beyond which the net may do what it likes."""
        if passage not in self._periods:
            if passage is None:
                self._periods[passage] = find_periods(explore(self.semantics, limit=limit))
            else:
                with located("measures", self.measures.user_of(passage)):
                    self._periods[passage] = find_periods(explore(self.semantics, passage.operands[0], limit))
                self._warn_if_only_vanishing(passage)
        return self._periods[passage]

    def every_periods(self, limit: int = MOST_MARKINGS) -> list[Periods]:
        """Those that the measures need."""
        whole: list[Expression | None] = [None] if self.averages or not self.passages else []
        return [self.periods(passage, limit) for passage in [*whole, *self.passages]]

    def rewards(self) -> dict[Any, Reward]:
        result = {}
        for primitive in self.averages:
            graph = self.periods().graph
            with located("measures", self.measures.user_of(primitive)):
                result[primitive] = reward_of(primitive, graph)
        return result

    def refuse_unspecified(self) -> None:
        if self.names.unspecified:
            raise ModelError(
                f"General({min(self.names.unspecified)}) is an unspecified law, so there are no numbers; "
                "give the transition a distribution, or use `formula`"
            )

    def exported(self, formula: sp.Basic, own_symbols: bool = True) -> sp.Basic:
        """In the caller's own symbols, and with ordinary names for the variables of integrals."""
        own = {
            symbol: self.names.own_symbols[name]
            for name, symbol in self.scope.symbols.items()
            if own_symbols and self.names.own_symbols.get(name, symbol) != symbol
        }
        for variable in formula.atoms(sp.Dummy):
            own[variable] = sp.Symbol(self._unused(variable.name), **variable.assumptions0)
        return released(formula.xreplace(own) if own else formula)

    def transform_variable(self) -> sp.Symbol:
        return sp.Symbol(self._unused("s"), positive=True)

    def _unused(self, name: str) -> str:
        while name in self.names.parameters:
            name += "_"
        return name

    def conditions(self) -> tuple[sp.Basic, ...]:
        return tuple(condition for condition in map(self.exported, self.scope.conditions) if condition != sp.true)

    def fixed(self) -> dict[str, sp.Expr]:
        """The parameters that the run has used as numbers, other than those defined by others."""
        definitions = self.names.parameters
        return {
            name: self.exported(value)
            for name, value in self.scope.used.items()
            if name in self.values
            or not (value.free_symbols or getattr(definitions[name], "names", set()) & definitions.keys())
        }

    def _warn_if_only_vanishing(self, passage: Expression) -> None:
        graph = self._periods[passage].graph
        if not graph.stopped.any() and self.semantics.columns.holds(passage.operands[0], graph.tokens).any():
            warn(f"{passage} is infinite: the condition holds only in vanishing markings, where no time is spent")


def warn(message: str) -> None:
    warnings.warn(message, SymspnWarning, stacklevel=4)


def symbolically(
    net: Net, values: Values, measures: Mapping[str, Expression], job: Callable[[Run], Result], only_free: bool = False
) -> Result:
    """Do the job with each parameter a symbol, but for those given a value and those that fix the net's shape."""
    given = parsed_values(values)
    parameters = Names(net, measures, given).parameters
    symbolic = [
        name
        for name, default in parameters.items()
        if default is None or not (only_free or name in given or default.names & {*parameters, "inf"})
    ]
    while True:
        try:
            return job(Run(net, given, measures, symbolic))
        except ZeroDivisionError:
            raise UnsolvableError(
                "two rates are equal in a way that the algebra cannot see; write them in the same form"
            ) from None
        except ShapeParametersError as shape:
            if free := sorted(name for name in shape.names if parameters[name] is None):
                raise ModelError(
                    f"{quoted(free)} fixes the shape of the net, so it needs a value; use --set {free[0]}=VALUE"
                ) from None
            symbolic = [name for name in symbolic if name not in shape.names]
