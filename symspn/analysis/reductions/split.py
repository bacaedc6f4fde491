"""Independent subnets, solved apart.

A primitive that reads one subnet needs only that one. The mean of a sum or a product over several is the sum or the
product of their means, and any other expression is a decision diagram, whose branches have the subnets' probabilities.
A net is first reached in one subnet or another by t unless it is in none. What is left needs the subnets that it reads
side by side: a mean time, an integral over time of a joint condition, and the long run of cycles that never mix.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import sympy as sp

from symspn.analysis.reductions.base import Measures, Reduction
from symspn.analysis.reductions.circuit import Circuit, Term
from symspn.errors import LimitError, ModelError, UnsolvableError
from symspn.methods.problem import Problem
from symspn.model.columns import Tokens
from symspn.model.distributions import unspecified_in
from symspn.model.expression import Expression, joined, number
from symspn.model.measures import CERTAINTY, primitives, without_totals
from symspn.model.primitives import Argument, Mean, Probability, Reached, Total, kind_of
from symspn.statespace.diagram import Decision, Diagram, Last, Node
from symspn.statespace.marking import Marking
from symspn.statespace.mixing import mixes, rigid_clocks
from symspn.statespace.subnets import Group, Subnets
from symspn.statespace.unbounded import PumpError

_MOST_CHECKED = 20_000  # a limit on work: the markings of a subnet that no measure reads
_MOST_THRESHOLDS = 8  # a limit on work: every combination of so many conditions on a fluid net is a class
_ARGUMENT = (
    "The subnets neither change nor read one another's places, so their markings are independent. Of those whose "
    "shares are multiplied, all but one forget the phase of their cycles, so their long-run shares multiply too."
)


def split_of(problem: Problem, transient: bool) -> Reduction | None:
    """None if all measures need the whole net."""
    if ("split", transient) not in problem.reductions:
        is_one = problem.subnets.count < 2 or not problem.selection
        problem.reductions["split", transient] = None if is_one else Splitter(problem, transient).split()
    return problem.reductions["split", transient]


def factors_of(problem: Problem, transient: bool) -> list[Problem]:
    """Parts whose probabilities multiply to those of the whole net's markings."""
    if problem.subnets.count < 2:
        return [problem]
    groups = Splitter(problem, transient).groups(frozenset(range(problem.subnets.count)))
    return [problem.part(group, CERTAINTY) for group in groups] if len(groups) > 1 else [problem]


def product_of(problem: Problem, tables: Sequence[Mapping[Marking, Any]]) -> dict[Marking, Any]:
    """The probabilities of the net's markings, from those of its factors."""
    if len(tables) == 1:
        return dict(tables[0])
    if (count := math.prod(map(len, tables))) > problem.options.max_markings:
        raise LimitError(f"the net has {count:,} markings, too many to list; ask for P(...) of those that you need")
    joint = {}
    for rows in itertools.product(*(table.items() for table in tables)):
        tokens = {place: count for marking, _ in rows for place, count in dict(marking).items()}
        places = {place: k for k, place in enumerate(x for x in problem.net.places if x in tokens)}  # but counters
        joint[Marking(map(tokens.__getitem__, places), places)] = math.prod(share for _, share in rows)
    return joint


def tangible_count(problem: Problem, limit: int) -> int | None:
    """Of the whole net, or of its graph up to the first target. None if a subnet has more markings than the limit."""
    stop = problem.stops[0]
    stopped = problem.subnets.named_in(stop) if stop else frozenset[int]()
    try:
        if problem.subnets.count < 2 or len(stopped) == problem.subnets.count or problem.has_graph(stop):
            return problem.counts(problem.graph(stop, limit))[0]
        parts: list[tuple[Problem, Expression | None]]
        parts = [(problem.part(frozenset([k]), {}), None) for k in range(problem.subnets.count) if k not in stopped]
        parts += [(problem.part(stopped, {}), stop)] if stopped else []
        return math.prod(part.counts(part.graph(passage, limit))[0] for part, passage in parts)
    except UnsolvableError:
        return None


class Splitter:
    """Writes each primitive of a problem as a step of one circuit."""

    def __init__(self, problem: Problem, transient: bool) -> None:
        self._problem = problem
        self._subnets: Subnets = problem.subnets
        self._transient = transient
        self._circuit = Circuit()
        self._mixing: dict[int, list[str] | None] = {}

    def split(self) -> Reduction | None:
        problem = self._problem
        whole: dict[str, Group] = {}
        others: dict[str, Expression] = {}
        for name, measure in problem.selection.items():
            read = frozenset().union(*map(self._support, primitives(measure)))
            if len(read) > 1:
                others[name] = measure.rewritten(_without_complement)
            else:
                whole[name] = read or frozenset([0])
        reduction = Reduction.among(self._part, problem, whole, others, self._circuit, self._step)
        groups = cast(list[Group], list(reduction.parts))
        if groups == [frozenset(range(self._subnets.count))]:
            return None
        for subnet in sorted(set(range(self._subnets.count)).difference(*groups)):
            self._check_unread(subnet)
        return replace(reduction, name="subnets", description=self._description(groups), argument=_ARGUMENT)

    def _part(self, group: Group, measures: Measures) -> Problem:
        """Subnets that stay side by side are not split again."""
        is_whole = len(group) == self._subnets.count
        part = self._problem.asking(measures) if is_whole else self._problem.part(group, measures)
        part.reductions["split", self._transient] = None
        return part

    def _check_unread(self, subnet: int) -> None:
        """It may be as large as it likes, but time must not stop in it."""
        probe = self._probe(subnet)
        try:
            probe.graph(limit=_MOST_CHECKED)
        except UnsolvableError:
            return
        probe.periods()

    def groups(self, read: Group) -> list[Group]:
        """These subnets, with those side by side whose long-run shares need not multiply."""
        singles = [frozenset([k]) for k in sorted(read)]
        rigid = [] if self._transient else [k for k in sorted(read) if _may_cycle(self._probe(k))]
        if len(rigid) < 2:
            return singles
        needs = {k: self._needs_for_mixing(k) for k in rigid}
        locked = frozenset(k for k, laws in needs.items() if laws is None)
        # One subnet may stay as it is, so it need not ask for a density.
        asking = [laws for laws in needs.values() if laws]
        for law in itertools.chain.from_iterable(asking if locked else asking[1:]):
            self._problem.assume_density(law)
        return [*(group for group in singles if group.isdisjoint(locked)), *([locked] if locked else [])]

    def _needs_for_mixing(self, subnet: int) -> list[str] | None:
        """The unspecified laws that must have densities for the subnet to mix. None if it may not mix even then."""
        if subnet not in self._mixing:
            probe = self._probe(subnet)
            laws = sorted(unspecified_in(t.delay for t in probe.net.transitions.values()))
            choices = [] if probe.levels else [[], *([law] for law in laws), laws]
            self._mixing[subnet] = next((smooth for smooth in choices if _mixes(probe, smooth)), None)
        return self._mixing[subnet]

    def _probe(self, subnet: int) -> Problem:
        return self._problem.part(frozenset([subnet]), {})

    def _support(self, primitive: Expression) -> Group:
        """The subnets that a primitive reads."""
        read: set[int] = set()
        for argument, operand in zip(kind_of(primitive).arguments, primitive.operands, strict=False):
            if argument is Argument.TRANSITION:
                read.add(self._subnets.of_transition[operand.value])
            elif argument is Argument.MEASURE:
                read = read.union(*map(self._support, primitives(operand)))
            else:
                read |= self._subnets.named_in(operand)
        return frozenset(read)

    def _step(self, primitive: Expression) -> int:
        base, integrations = without_totals(primitive)
        read = self._support(base)
        step = None
        if len(read) > 1 and Mean.matches(base):
            step = self._of_sum(base.operands[0], integrations) or self._of_product(base.operands[0], integrations)
        if len(read) > 1 and not step and not integrations:
            step = self._of_first(base.operands[0]) if Reached.matches(base) else self._of_diagram(base, read)
        return self._circuit.sum(step) if step else self._circuit.leaf(read or frozenset([0]), primitive)

    def _mean(self, reward: Expression, integrations: int) -> int:
        primitive = Mean.of(reward)
        for _ in range(integrations):
            primitive = Total.of(primitive)
        return self._step(primitive)

    def _of_sum(self, reward: Expression, integrations: int) -> list[Term] | None:
        if reward.operator == "-":
            return [(sp.S.NegativeOne, (self._mean(reward.operands[0], integrations),))]
        if reward.operator != "+":
            return None
        terms: dict[Hashable, list[Expression]] = {}
        for term in reward.operands:
            read = self._subnets.named_in(term)
            terms.setdefault(term if len(read) > 1 else read, []).append(term)
        return [(sp.S.One, (self._mean(joined("+", some), integrations),)) for some in terms.values()]

    def _of_product(self, reward: Expression, integrations: int) -> list[Term] | None:
        if reward.operator != "*":
            return None
        constants = [factor for factor in reward.operands if not self._subnets.named_in(factor)]
        varying = [factor for factor in reward.operands if self._subnets.named_in(factor)]
        factors = [varying] if len(varying) == 1 or integrations else self._apart(varying)
        if len(factors) == 1 and not constants:
            return None
        coefficient = self._problem.scope.value(self._with_constants(joined("*", constants)))
        return [(coefficient, tuple(self._mean(joined("*", some), integrations) for some in factors))]

    def _of_first(self, condition: Expression) -> list[Term] | None:
        """R + (1 − R)·R′, which keeps the digits of small probabilities."""
        ways = self._apart(condition.operands) if condition.operator == "or" else []
        if len(ways) < 2:
            return None
        first, *others = (self._step(Reached.of(joined("or", some))) for some in ways)
        for step in others:
            missed = self._circuit.sum([(sp.S.One, ()), (sp.S.NegativeOne, (first,))])
            first = self._circuit.sum([(sp.S.One, (first,)), (sp.S.One, (missed, step))])
        return [(sp.S.One, (first,))]

    def _apart(self, nodes: Iterable[Expression]) -> list[list[Expression]]:
        """In as many lists as are independent of one another."""
        reads = [(self._subnets.named_in(node), node) for node in nodes]
        groups = self.groups(frozenset().union(*(read for read, _ in reads)))
        found: dict[Group, list[Expression]] = {}
        for read, node in reads:
            read = read.union(*(group for group in groups if group & read))
            meeting = [other for other in found if other & read or other == read]
            found[read.union(*meeting)] = [*(x for other in meeting for x in found.pop(other)), node]
        return list(found.values())

    def _of_diagram(self, primitive: Expression, read: Group) -> list[Term] | None:
        is_mean = Mean.matches(primitive) or Probability.matches(primitive)
        root = self._diagram(primitive.operands[0], read) if is_mean else None
        return None if root is None else [self._term(root, {})]

    def _diagram(self, node: Expression, read: Group) -> Node | None:
        if len(groups := self.groups(read)) < 2:
            return None
        owner = {place: group for group in groups for place in self._subnets.places_of(group)}
        try:
            return Diagram(owner, self._classes, self._problem.scope).root(self._with_constants(node))
        except (LimitError, ModelError, PumpError):  # side by side it has a value, or the error is met where it belongs
            return None

    def _term(self, node: Node, known: dict[Node, Term]) -> Term:
        circuit = self._circuit
        if node not in known and isinstance(node, Last):
            kind = Probability if node.expression.is_condition else Mean
            known[node] = sp.S.One, (circuit.leaf(node.net, kind.of(node.expression)),)
        elif node not in known and isinstance(node, Decision):
            terms = []
            for condition, child in node.branches:
                coefficient, steps = self._term(child, known)
                if coefficient != 0:
                    terms.append((coefficient, (circuit.leaf(node.net, Probability.of(condition)), *steps)))
            known[node] = sp.S.One, (circuit.sum(terms),)
        return known.get(node, (node, ()))

    def _classes(self, group: Group, terms: Sequence[Expression]) -> Tokens | None:
        probe = self._problem.part(group, {})
        are_conditions = all(term.is_condition for term in terms)
        if are_conditions and len(terms) <= (_MOST_THRESHOLDS if probe.levels else 1):
            return np.array(list(itertools.product([0, 1], repeat=len(terms)))).T
        if probe.levels:
            return None
        graph = probe.graph()
        try:
            columns = [probe.semantics.columns.column(term, graph.tokens[:, ~graph.vanishing]) for term in terms]
        except ModelError:  # as of 1/0, which another subnet may guard
            return None
        if not all(value.is_Integer and abs(value) < 2**62 for column in columns for value in column.values):
            return None
        return np.unique([column.map(int, np.int64) for column in columns], axis=1)

    def _with_constants(self, node: Expression) -> Expression:
        constant = self._subnets.constant
        return node.rewritten(lambda x: constant.get(x.value, x) if x.operator in ("name", "tokens") else x)

    def _description(self, groups: list[Group]) -> str:
        count = self._subnets.count
        needed = len(frozenset().union(*groups))
        if len(groups) == 1:
            return f"the measures read {needed} of {count} independent subnets"
        return f"{needed if needed == count else f'{needed} of {count}'} independent subnets, solved apart"


def _may_cycle(probe: Problem) -> bool:
    """One level moves only one way between timed firings. With immediate ones, or a second level, it may go round."""
    net = probe.net
    switches = len(net.fluids) > 1 or (bool(net.fluids) and any(t.is_immediate for t in net.transitions.values()))
    return switches or bool(rigid_clocks(probe.semantics))


def _mixes(probe: Problem, smooth: list[str]) -> bool:
    rigid = rigid_clocks(probe.semantics, smooth)
    try:
        return not rigid or mixes(probe.periods(), rigid)
    except UnsolvableError:  # it has no graph, or no race that can be worked out
        return False


def _without_complement(node: Expression) -> Expression:
    """1 − P(c) as P(not c), whose digits no subtraction has lost."""
    if node.operator == "+" and len(node.operands) == 2 and node.operands[0] == number(1):
        negated = node.operands[1]
        if negated.operator == "-" and Probability.matches(negated.operands[0]):
            return Probability.of(Expression("not", negated.operands[0].operands))
    return node
