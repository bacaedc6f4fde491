"""How an analysis is called: its keywords are checked, and it starts again when it meets what it can do without."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from symspn.errors import ModelError, SymspnError, UnsolvableError, quoted, unknown, warn
from symspn.methods.problem import Problem
from symspn.model.checks import Names
from symspn.model.expression import INFINITIES, Expression
from symspn.model.net import Net, blaming
from symspn.model.scope import ShapeParametersError
from symspn.model.substitution import with_given_symbols, with_laws, with_new_symbols
from symspn.model.values import Values, parsed_values

Analysis = TypeVar("Analysis", bound=Callable[..., Any])
Result = TypeVar("Result")


class _UnknownKeywordError(ModelError, TypeError):
    """Python's TypeError, and our own error too."""


def checking_keywords(analysis: Analysis) -> Analysis:
    """An unknown keyword is refused with the nearest known one."""
    known = inspect.signature(analysis).parameters

    @wraps(analysis)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if strangers := sorted(keywords.keys() - known.keys()):
            raise _UnknownKeywordError(unknown("keyword", strangers[0], known).cause)
        return analysis(*arguments, **keywords)

    return cast(Analysis, checked)


def taking_laws(analysis: Analysis) -> Analysis:
    """A distribution among the values takes the place of the `General` law of that name.

    A value may also be written in a new parameter, as in lam = rho*mu, if that has a value or a range.
    """

    @wraps(analysis)
    def specified(net: Net, *arguments: Any, **keywords: Any) -> Any:
        with blaming(net):
            net, keywords["values"] = with_laws(net, keywords.get("values"))
            ranges = keywords.get("over")
            net = with_given_symbols(net, keywords["values"], ranges if isinstance(ranges, Mapping) else ())
        return analysis(net, *arguments, **keywords)

    return cast(Analysis, specified)


def forgiving(analysis: Analysis) -> Analysis:
    """Where another tool's file has a measure with no value, and nobody asked for it, the others are still given."""

    @wraps(analysis)
    def attempt(net: Net, *arguments: Any, **keywords: Any) -> Any:
        while True:
            try:
                return analysis(net, *arguments, **keywords)
            except SymspnError as error:
                table, name = (*error.where, "", "")[:2]
                is_spare = table == "measures" and keywords.get("measures") is None and net._is_imported
                if not (is_spare and name in net.measures and len(net.measures) > 1):
                    raise
                warn(f"{error}. It is left out")
                del (net := copy.copy(net))._measures[name]

    return cast(Analysis, attempt)


def symbolic_parameters(
    names: Names, given: Collection[str], kept: Collection[str] = (), only_free: bool = False
) -> list[str]:
    """Those that are free or `kept`; and unless `only_free`, those whose default is a plain number and not `given`."""
    parameters = names.parameters
    return [
        name
        for name, default in parameters.items()
        if default is None
        or name in kept
        or not (only_free or name in given or name in names.moments or default.names & {*parameters, *INFINITIES})
    ]


def symbolically(
    net: Net,
    values: Values,
    measures: Mapping[str, Expression],
    job: Callable[[Problem], Result],
    only_free: bool = False,
    kept: Collection[str] = (),
) -> Result:
    """Do the job with each parameter a symbol, but for those given a value and those that fix the net's shape.

    For those in `kept`, a value or a definition is only the default.
    """
    given = parsed_values(values)
    net = with_new_symbols(net, measures, given)
    names = Names(net, measures, given)
    parameters = names.parameters
    symbolic = symbolic_parameters(names, given, kept, only_free)
    while True:
        try:
            return job(Problem(net, given, measures, symbolic))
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
