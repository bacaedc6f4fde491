"""A net, and the builder that makes one."""

from __future__ import annotations

import copy
import numbers
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy as sp

import symspn
from symspn.errors import ModelError, SymspnError, located, shorten
from symspn.model.delays import distribution
from symspn.model.distributions import Distribution, Exp, Immediate
from symspn.model.expression import Expression, number
from symspn.model.grammar import Quantity, expression
from symspn.model.policy import Policy, PolicyName
from symspn.spelling import one_of

POLICIES = tuple(Policy)
ANY = "any"
INFINITE = Expression("name", value="inf")

Arcs: TypeAlias = "str | Sequence[str] | Mapping[str, Quantity]"


@dataclass(frozen=True)
class Transition:
    """The fields are the keys of the model file."""

    name: str
    delay: Distribution
    input: Mapping[str, Expression]
    output: Mapping[str, Expression]
    inhibit: Mapping[str, Expression]
    policy: Policy
    resample_on: tuple[str, ...]
    speed: Expression | None
    servers: Expression | None
    guard: Expression | None
    update: Mapping[str, Expression]
    yields_to: tuple[str, ...]
    priority: Expression | None
    weight: Expression | None
    weight_class: str | None

    @property
    def is_immediate(self) -> bool:
        return isinstance(self.delay, Immediate)

    @property
    def is_general(self) -> bool:
        """Whether its clock has memory."""
        return not self.is_immediate and (not isinstance(self.delay, Exp) or self.policy.restarts)


@dataclass(frozen=True)
class Fluid:
    """A place that holds a real level."""

    initial: Expression
    flow: Expression
    bound: Expression | None


FLUID_KEYS = ("initial", "flow", "bound")


class Net:
    """A stochastic Petri net. Its parts may be added in any order; names are checked when it is analysed.

    Any quantity may be a number, text or a SymPy expression. A SymPy symbol is a parameter without being declared,
    and formulas come back in it.

    Parameters
    ----------
    name : str, optional
        For reports and drawings.

    Attributes
    ----------
    parameters, places, fluids, transitions, measures : mapping
        Read-only views of its parts, by name.

    Examples
    --------
    >>> import symspn as spn
    >>> net = spn.Net("machine")
    >>> net.place("up", 1)
    >>> net.transition("fail", "Exp(lam)", input="up")
    >>> net.transition("repair", "Det(d)", output="up", inhibit="up")
    >>> net.measure("availability", "P(up == 1)")
    >>> net
    <Net 'machine': 1 places, 2 transitions>
    """

    def __init__(self, name: str = "") -> None:
        self.name = name
        self._parameters: dict[str, Expression | None] = {}
        self._places: dict[str, Expression] = {}
        self._fluids: dict[str, Fluid] = {}
        self._transitions: dict[str, Transition] = {}
        self._measures: dict[str, Expression] = {}
        # The distributions that have been put in the place of `General` laws, whose moments keep their names.
        self._laws: dict[str, Distribution] = {}
        # For a net from a file: the file's name, and the line of each (table, name) or (table, name, key).
        self._file = ""
        self._lines: dict[tuple[str, ...], int] = {}
        # What another tool's file calls a place or transition besides its name. No label is a name too.
        self._labels: dict[str, str] = {}
        self._is_imported = False

    @property
    def parameters(self) -> Mapping[str, Expression | None]:
        """The declared parameters, with None for those that have no default."""
        return MappingProxyType(self._parameters)

    @property
    def places(self) -> Mapping[str, Expression]:
        return MappingProxyType(self._places)

    @property
    def fluids(self) -> Mapping[str, Fluid]:
        return MappingProxyType(self._fluids)

    @property
    def transitions(self) -> Mapping[str, Transition]:
        return MappingProxyType(self._transitions)

    @property
    def measures(self) -> Mapping[str, Expression]:
        return MappingProxyType(self._measures)

    def parameter(self, name: str | sp.Symbol, default: Quantity | None = None) -> None:
        """Declare a parameter. SymPy symbols need this only to have a default.

        Parameters
        ----------
        name : str or sympy.Symbol
            Its name.
        default : number, str or SymPy expression, optional
            Its value, which may use other parameters. Without one it is free.

        Examples
        --------
        >>> import symspn as spn
        >>> net = spn.Net()
        >>> net.parameter("mttf", "1/lam")
        """
        name = name.name if isinstance(name, sp.Symbol) else name
        with self._adding("parameters", name, self._parameters, ChainMap[str, Any](self._places, self._fluids)):
            free = default is None or (isinstance(default, str) and default.strip().lower() == "free")
            self._parameters[name] = None if free else expression(default)

    def place(self, name: str, tokens: Quantity = 0) -> None:
        """Add a place.

        Parameters
        ----------
        name : str
            Its name.
        tokens : number, str or SymPy expression, default 0
            The tokens at the start, which may use parameters.

        Examples
        --------
        >>> import symspn as spn
        >>> net = spn.Net()
        >>> net.place("idle", "N")
        """
        with self._adding("places", name, self._places, ChainMap[str, Any](self._parameters, self._fluids)):
            self._places[name] = expression(tokens)

    def fluid(self, name: str, initial: Quantity = 0, *, flow: Quantity, bound: Quantity | None = None) -> None:
        """Add a place that holds a real level, between 0 and its bound.

        Parameters
        ----------
        name : str
            Its name.
        initial : number, str or SymPy expression, default 0
            The level at the start.
        flow : number, str or SymPy expression
            Its net rate of change, an expression in the marking.
        bound : number, str or SymPy expression, optional
            Its capacity.

        Examples
        --------
        >>> import symspn as spn
        >>> net = spn.Net()
        >>> net.fluid("buffer", flow="2*on - 1", bound=10)
        """
        with self._adding("fluid", name, self._fluids, ChainMap[str, Any](self._places, self._parameters)):
            self._fluids[name] = Fluid(expression(initial), expression(flow), _optional(bound))

    def transition(
        self,
        name: str,
        delay: Distribution | type[Immediate] | str,
        *,
        input: Arcs = (),
        output: Arcs = (),
        inhibit: Arcs = (),
        policy: PolicyName | Policy = "prd",
        resample_on: str | Sequence[str] = (),
        speed: Quantity | None = None,
        servers: Quantity | None = None,
        guard: Quantity | None = None,
        update: Mapping[str, Quantity] | None = None,
        yields_to: str | Sequence[str] = (),
        priority: Quantity | None = None,
        weight: Quantity | None = None,
        weight_class: str | None = None,
    ) -> None:
        """Add a transition.

        Parameters
        ----------
        name : str
            Its name.
        delay : Distribution or str
            Only the rate of `Exp` may depend on the marking.
        input, output, inhibit : str, list or mapping
            A place, a list of places, or place → multiplicity. That may depend on the marking, and 0 is no arc.
        policy : {"prd", "prs", "pri"}, default "prd"
            After preemption the clock draws a new delay, resumes, or starts the same delay again.
        resample_on : str or list
            Transitions whose firing clears this clock under any policy, or "any".
        speed : expression, optional
            How fast the clock runs. At 0 it pauses and keeps its age.
        servers : int, expression or "infinite", optional
            One clock runs for each busy server. The default is 1.
        guard : condition, optional
            Needed for it to be enabled.
        update : mapping, optional
            Place → its new tokens, evaluated after the arcs have moved theirs.
        yields_to : str or list
            Transitions that disable this one while they are enabled.
        priority, weight, weight_class : optional
            Of transitions due at one instant the highest priority wins, and then weights decide within a class.

        Examples
        --------
        >>> import symspn as spn
        >>> net = spn.Net()
        >>> net.transition("serve", spn.Det(2), input="queue", policy="prs", guard="up == 1")
        """
        given = locals()
        with self._adding("transitions", name, self._transitions):
            fields = {}
            for key, read in _READERS.items():
                with located("transitions", name, key):
                    fields[key] = read(given[key])
            self._transitions[name] = Transition(name, **fields)

    def measure(self, name: str, definition: Quantity) -> None:
        """Name a measure.

        Parameters
        ----------
        name : str
            Its name.
        definition : str
            Arithmetic on P, E, X and the other primitives, on parameters and on other measures.

        Examples
        --------
        >>> import symspn as spn
        >>> net = spn.Net()
        >>> net.measure("wait", "E(queue)/X(serve)")
        """
        with self._adding("measures", name, self._measures):
            self._measures[name] = expression(definition)

    def __copy__(self) -> Net:
        """A net that can be added to without changing this one."""
        twin = Net()
        vars(twin).update({key: copy.copy(value) for key, value in vars(self).items()})
        return twin

    def _repr_svg_(self) -> str | None:
        try:
            return str(symspn.draw(self).image().decode())
        except SymspnError:  # it is unfinished or too large, or pygraphviz is missing
            return None

    def __repr__(self) -> str:
        return f"<Net {self.name!r}: {len(self._places)} places, {len(self._transitions)} transitions>"

    @contextmanager
    def _adding(
        self, table: str, name: str, own: Mapping[str, Any], shared: Mapping[str, Any] | None = None
    ) -> Iterator[None]:
        with blaming(self), located(table, str(name)):
            if (
                not isinstance(name, str)
                or not name.strip()
                or (table != "measures" and "`" in name)
                or not name.isprintable()
            ):
                raise ModelError("a name must be text on one line, not empty and without backticks")
            if name in own:
                raise ModelError("it is declared twice; rename one")
            if shared is not None and name in shared:
                raise ModelError("places, fluid places and parameters cannot share a name; rename one")
            yield


@contextmanager
def blaming(net: Net) -> Iterator[None]:
    """Add the file and the line to the errors raised inside."""
    if not isinstance(net, Net):
        raise ModelError(f"expected a Net, not {shorten(repr(net))}; read a file with symspn.load")
    try:
        yield
    except SymspnError as error:
        line = net._lines.get(error.where) or net._lines.get(error.where[:2])
        error.source = error.source or (f"{net._file}, line {line}" if line else net._file)
        raise


def _names(given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"expected a name or a list of names, not {shorten(given)}")
    return tuple(sorted(names) if isinstance(names, set) else names)


def _resamplers(given: Any) -> tuple[str, ...]:
    return (ANY,) if isinstance(given, str) and given.lower() == ANY else _names(given)


def _table(given: Any) -> dict[str, Expression]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"expected a table such as {{ place = 0 }}, not {shorten(given)}")
    return {place: expression(value) for place, value in (given or {}).items()}


def _arcs(given: Any) -> dict[str, Expression]:
    if isinstance(given, Mapping):
        return _table(given)
    places = _names(given)
    return {place: number(places.count(place)) for place in places}


def _policy(given: Any) -> Policy:
    return Policy(one_of("policy", given, Policy))


def _optional(given: Any) -> Expression | None:
    return None if given is None else expression(given)


def _servers(given: Any) -> Expression | None:
    return INFINITE if isinstance(given, str) and given.strip().lower() == "infinite" else _optional(given)


def _label(given: Any) -> str | None:
    if not isinstance(given, str | numbers.Integral | None):
        raise ModelError(f"expected the name of a class, not {shorten(given)}")
    return None if given is None else str(given)


_READERS: dict[str, Any] = {
    "delay": distribution,
    **dict.fromkeys(["input", "output", "inhibit"], _arcs),
    "policy": _policy,
    "resample_on": _resamplers,
    "speed": _optional,
    "servers": _servers,
    "guard": _optional,
    "update": _table,
    "yields_to": _names,
    "priority": _optional,
    "weight": _optional,
    "weight_class": _label,
}
TRANSITION_KEYS = tuple(_READERS)
