"""What a method is given: a net with its parameters bound, and the structure that follows."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import sympy as sp

from symspn.calculus.integrate import X
from symspn.calculus.shortening.quantities import without_subs
from symspn.calculus.special import Held, parts_of, released
from symspn.errors import located, unspecified, warn
from symspn.methods.options import Options
from symspn.model.checks import Names
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.model.levels import Levels
from symspn.model.measures import Measures, without_totals
from symspn.model.net import Net
from symspn.model.primitives import MeanTimeTo, Throughput, TotalCdf, kind_of
from symspn.model.scope import Scope
from symspn.statespace.bounded import explore_in_time
from symspn.statespace.graph import MarkingGraph, TooManyMarkingsError, explore
from symspn.statespace.marking import Marking
from symspn.statespace.periods import Periods, find_periods, without_constant_samples
from symspn.statespace.repeating import Repetition
from symspn.statespace.rewards import Reward, reward_of
from symspn.statespace.semantics import Semantics
from symspn.statespace.subnets import Subnets
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.tiers import repetition_of
from symspn.statespace.unbounded import PumpError

if TYPE_CHECKING:
    from symspn.process.outputs import Outputs
    from symspn.statespace.timed import Timing

Result = TypeVar("Result")


class Problem:
    """A net with its parameters bound and its measures chosen. Graphs and periods are built when first asked for.

    The parameters in `symbolic` stay symbols. The net is copied, since results may look at it later.
    """

    def __init__(
        self,
        net: Net,
        values: Mapping[str, Expression],
        measures: Mapping[str, Expression],
        symbolic: Collection[str] = (),
        options: Options | None = None,
        scope: Callable[..., Scope] = Scope,
    ) -> None:
        self.options = options or Options()
        self.values = dict(values)
        self.names = Names(net, measures, values)
        self.scope = scope(self.names.parameters, symbolic, self.names.signed)
        self.scope.moments = self.names.moments
        self._bind(copy.copy(net), measures)

    def _bind(self, net: Net, measures: Mapping[str, Expression]) -> None:
        self.net = net
        self.subnets = Subnets(net)
        self.levels = Levels(net, self.scope, measures.values()) if net.fluids else None
        self.semantics = Semantics(net if self.levels is None else self.levels.net, self.scope)
        self._choose(measures)
        for base, _ in map(without_totals, self.measures.unknowns):
            if Throughput.matches(base) and len(base.operands) > 1:
                self.semantics.worths.setdefault(self.semantics.numbers[base.operands[0].value], []).append(
                    self.lowered(base).operands[1]
                )
        self._graphs: dict[Expression | None, MarkingGraph] = {}
        self._pumps: dict[Expression | None, PumpError] = {}
        self._structure: dict[Hashable, Any] = {}
        self._timings: dict[Expression | None, Timing] = {}
        self._simplest: dict[Expression | None, Periods] = {}
        self._periods: dict[Expression | None, Periods] = {}
        self._parts: dict[frozenset[int], Problem] = {}
        self._adopted: tuple[Problem, bool] | None = None
        self._rewritten: list[Problem] = []
        self._original: Problem | None = None

    def _choose(self, measures: Mapping[str, Expression]) -> None:
        self.selection = measures
        self.measures = Measures.of(measures, self.scope)
        # What each reduction has made of the problem.
        self.reductions: dict[Hashable, Any] = {}

    def on(self, net: Net, measures: Mapping[str, Expression]) -> Problem:
        """Another net in the same scope, so that the conditions on both are kept together."""
        other = copy.copy(self)
        net._parameters = self.names.declared
        other._bind(net, measures)
        return other

    def rewritten(self, net: Net, measures: Mapping[str, Expression]) -> Problem:
        """A net that stands for this one, and whose first places are its own."""
        other = self.on(net, measures)
        other._original = self.original
        self._rewritten.append(other)
        for pattern in self._adopted[0]._rewritten if self._adopted else ():
            if self._adopted and pattern.net.transitions == net.transitions:
                other.adopt(pattern, self._adopted[1])
        return other

    @property
    def original(self) -> Problem:
        """The problem that this one has been `rewritten` from, or itself."""
        return self._original or self

    def asking(self, measures: Mapping[str, Expression]) -> Problem:
        """Other measures on the same graphs. They must need no other thresholds of a level, and no other worths."""
        other = copy.copy(self)
        other._choose(measures)
        return other

    def part(self, subnets: frozenset[int], measures: Mapping[str, Expression]) -> Problem:
        """Some of the independent subnets, side by side. Their graphs are built once for all measures."""
        if subnets not in self._parts:
            net = self.subnets.net_of(subnets)
            if net.fluids:
                return self.on(net, measures)
            bases = (without_totals(primitive)[0] for primitive in self.measures.unknowns)
            counted = (x for x in bases if Throughput.matches(x) and x.operands[0].value in net.transitions)
            own = {str(x): x for x in counted if self.subnets.named_in(Throughput.reward(x)) <= subnets}
            self._parts[subnets] = self.on(net, own)
            if self._adopted is not None and subnets in self._adopted[0]._parts:
                self._parts[subnets].adopt(self._adopted[0]._parts[subnets], self._adopted[1])
        return self._parts[subnets].asking(measures)

    def share_graph(self, other: Problem) -> None:
        """Take over the whole graph of a problem with the same net and values."""
        self._graphs[None] = replace(other.graph(), semantics=self.semantics)

    @property
    def has_met_pump(self) -> bool:
        """Whether tokens have been found to pile up in one of its graphs."""
        return bool(self._pumps)

    def has_graph(self, passage: Expression | None) -> bool:
        return passage in self._graphs

    @staticmethod
    def passage_of(primitive: Expression) -> Expression | None:
        """The MeanTimeTo or Reached at whose target the net may stop, as far as this primitive is concerned."""
        base, _ = without_totals(primitive)
        return base if kind_of(base).is_passage else None

    @property
    def passages(self) -> list[Expression]:
        return list(dict.fromkeys(filter(None, map(self.passage_of, self.measures.unknowns))))

    @property
    def averages(self) -> list[Expression]:
        """The primitives that need the whole net."""
        return [primitive for primitive in self.measures.unknowns if self.passage_of(primitive) is None]

    @property
    def stops(self) -> list[Expression | None]:
        """The passages whose graphs the measures need, with None for the whole net."""
        return [*([None] if self.averages or not self.passages else []), *self.passages]

    @property
    def distributions(self) -> list[Expression]:
        return [primitive for primitive in self.measures.unknowns if TotalCdf.matches(primitive)]

    def curves(self) -> dict[Expression | None, list[Expression]]:
        """The transient primitives other than TotalCdf, by their passage."""
        groups: dict[Expression | None, list[Expression]] = {}
        for primitive in self.measures.unknowns:
            if not TotalCdf.matches(primitive):
                groups.setdefault(self.passage_of(primitive), []).append(primitive)
        return groups

    def lowered(self, primitive: Expression) -> Expression:
        """In terms of the graph, whose markings hold the band of each level."""
        return primitive if self.levels is None else self.levels.lowered(primitive)

    def marking(self, tokens: Iterable[int]) -> Marking:
        return Marking(tokens, {place: k for k, place in enumerate(self.net.places)})

    def by_original_marking(self, values: Iterable[tuple[Marking, Result]]) -> dict[Marking, Result]:
        """Probabilities, summed over the places that the `original` lacks."""
        places = self.original.semantics.places
        sums: dict[Marking, Any] = {}
        for own, value in values:
            marking = own if self._original is None else Marking(own[: len(places)], places)
            sums[marking] = sums[marking] + value if marking in sums else value
        return sums

    def counts(self, graph: MarkingGraph) -> tuple[int, int]:
        """Of the tangible and the vanishing markings."""
        if self.levels is None:
            return graph.tangible_count, len(graph) - graph.tangible_count
        tokens = graph.tokens[: len(self.net.places)]
        tangible = np.unique(tokens[:, ~graph.vanishing], axis=1)
        vanishing = np.unique(tokens[:, graph.vanishing], axis=1)
        return tangible.shape[1], vanishing.shape[1]

    def graph(self, passage: Expression | None = None, limit: int | None = None) -> MarkingGraph:
        """Of the whole net; or up to the target of a passage, beyond which the net may do what it likes."""
        if passage not in self._graphs:
            if passage is None:
                self._graphs[passage] = self._explored(None, limit)
            else:
                with located("measures", self.measures.user_of(passage)):
                    self._graphs[passage] = self._explored(self.lowered(passage).operands[0], limit)
                self._warn_if_only_vanishing(passage)
        return self._graphs[passage]

    def _explored(self, stop: Expression | None, limit: int | None) -> MarkingGraph:
        most = limit or self.options.max_markings
        if self.levels is not None:  # bands are crossed at times that no zone holds
            return explore(self.semantics, stop, most)
        if stop not in self._pumps:
            try:
                return explore_in_time(self.semantics, stop, most, is_probe=most < self.options.max_markings)
            except PumpError as error:
                self._pumps[stop] = error  # to find it again may take seconds
        raise copy.copy(self._pumps[stop])

    def pump(self, limit: int | None = None) -> PumpError | None:
        """Why the graph of the whole net is endless, if it is. A graph past the limit is not known to be."""
        try:
            self.graph(None, limit)
        except PumpError as error:
            return error
        except TooManyMarkingsError:
            if limit is None:
                raise
        return None

    def repetition(self, pump: PumpError) -> Repetition:
        """The boundary and the phases of a net with one unbounded place."""
        if "repetition" not in self.reductions:
            rewards = [kind_of(primitive).reward(primitive) for primitive in self.averages]
            self.reductions["repetition"] = repetition_of(self.semantics, pump.places, rewards)
        return self.reductions["repetition"]

    def periods(self, passage: Expression | None = None, limit: int | None = None) -> Periods:
        if passage not in self._periods:
            self._periods[passage] = periods = find_periods(self.graph(passage, limit))
            keeps_samples = any(policy.keeps_sample for policy in periods.clocks.memory.policy.values())
            if keeps_samples and periods.is_nested and periods.overlap is None:
                self._periods[passage] = self._without_dead_memories(passage, periods)
        return self._periods[passage]

    def _without_dead_memories(self, passage: Expression | None, periods: Periods) -> Periods:
        """A period never ends if its paused clock waits for a firing that nested delays rule out."""
        graph = periods.graph
        if self.scope.symbols or self.names.unspecified:
            possible = np.ones(len(graph.via), dtype=bool)
            for period in periods.every_period():
                possible[period.firings] = False
            for period in periods.every_period():
                possible[Subordinated(graph, period).possible_edges()[1]] = True
        else:
            possible = self.timing(passage).possible
        fewer = periods if possible.all() else find_periods(graph, possible)
        return fewer if fewer.overlap is None else periods

    def timing(self, passage: Expression | None = None) -> Timing:
        """What the delays let happen on the graph. The parameters must have numbers."""
        from symspn.statespace.timed import timing_of  # closed forms decide that by themselves

        if passage not in self._timings:
            self._timings[passage] = timing_of(self.periods(passage).graph, has_fluid=self.levels is not None)
        return self._timings[passage]

    def simplest_periods(self, passage: Expression | None) -> Periods:
        """For numbers, where it does not matter which states count as regenerations."""
        if passage not in self._simplest:
            simpler = without_constant_samples(self.periods(passage))
            self._simplest[passage] = simpler if simpler.overlap is None else self.periods(passage)
        return self._simplest[passage]

    def every_periods(self, limit: int | None = None) -> list[Periods]:
        return [self.periods(passage, limit) for passage in self.stops]

    def adopt(self, other: Problem, with_solutions: bool) -> None:
        """Take over the structure of a problem that differs only in rates, weights and delays."""
        for passage, periods in other._periods.items():
            self._periods[passage] = periods.on(replace(periods.graph, semantics=self.semantics))
            self._graphs[passage] = self._periods[passage].graph
        self._structure = other._structure if with_solutions else {}
        self._adopted = other, with_solutions

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Something that depends on the structure alone."""
        if key not in self._structure:
            self._structure[key] = compute()
        return self._structure[key]

    def reward(self, primitive: Expression) -> Reward:
        graph = self.graph(self.passage_of(primitive))
        with located("measures", self.measures.user_of(primitive)):
            return reward_of(self.lowered(without_totals(primitive)[0]), graph)

    def rewards(self) -> dict[Any, Reward]:
        return {primitive: self.reward(primitive) for primitive in self.averages}

    def outputs(self, passage: Expression | None, primitives: Sequence[Expression]) -> Outputs:
        from symspn.process.outputs import Outputs  # it loads SciPy, which closed forms do without

        integrations = [without_totals(primitive)[1] for primitive in primitives]
        return Outputs.of(self.graph(passage), [self.reward(primitive) for primitive in primitives], integrations)

    def accumulated(self, distribution: Expression) -> tuple[Column, sp.Expr]:
        """The reward and the bound of a TotalCdf."""
        return self.reward(distribution).rate, self.scope.value(distribution.operands[1])

    def assume_density(self, law: str) -> None:
        """A closed form then states that this unspecified law must have one."""
        self.scope.taken_as_smooth[sp.Function(law)(X).diff(X)] = None

    def refuse_unspecified(self) -> None:
        if self.names.unspecified:
            raise unspecified(min(self.names.unspecified))

    def exported(self, formula: sp.Basic, own_symbols: bool = True) -> sp.Basic:
        """In the caller's own symbols, and with ordinary names for the variables of integrals."""
        if not (self.names.own_symbols or parts_of(formula, (sp.Subs, sp.Dummy, Held))):
            return formula
        formula = without_subs(formula)
        own = {
            symbol: self.names.own_symbols[name]
            for name, symbol in self.scope.symbols.items()
            if own_symbols and self.names.own_symbols.get(name, symbol) != symbol
        }
        for variable in parts_of(formula, sp.Dummy):
            taken = variable.name == "t" and any(
                not x.is_Dummy and x.name == self._unused("t") for x in formula.free_symbols
            )
            own[variable] = sp.Symbol(self._unused("x" if taken else variable.name), **variable.assumptions0)
        return released(formula.xreplace(own) if own else formula)

    def transform_variable(self) -> sp.Symbol:
        return sp.Symbol(self._unused("s"), positive=True)

    def time_variable(self) -> sp.Symbol:
        return sp.Symbol(self._unused("t"), nonnegative=True)

    def _unused(self, name: str) -> str:
        while name in self.names.parameters:
            name += "_"
        return name

    def conditions(self) -> tuple[sp.Basic, ...]:
        return tuple(condition for condition in map(self.exported, self.scope.conditions) if condition != sp.true)

    def fixed(self) -> dict[str, sp.Expr]:
        """The parameters that have been used as numbers, other than those defined by others."""
        definitions = self.names.parameters
        return {
            name: self.exported(value)
            for name, value in self.scope.used.items()
            if name in self.values
            or not (value.free_symbols or getattr(definitions[name], "names", set()) & definitions.keys())
        }

    def _warn_if_only_vanishing(self, passage: Expression) -> None:
        graph = self._graphs[passage]
        if (
            not graph.stopped.any()
            and self.semantics.columns.holds(self.lowered(passage).operands[0], graph.tokens).any()
        ):
            result = "infinite" if MeanTimeTo.matches(passage) else "0"
            warn(f"{passage} is {result}: the condition holds only in vanishing markings, where no time is spent")
