"""The steps from Φ and α to the long-run value of each primitive.

In each closed class c, π = πΦ is scaled to 1 in the first state. Then L = Σ πᵢαᵢⱼ is the mean time between two
regenerations there, and the marking j has the probability a Σᵢ πᵢαᵢⱼ / L, where a is that of ending in the class.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import sympy as sp

from symspn.analysis.derivation import Derivation
from symspn.analysis.steps.chain import NumberedChain, spelled
from symspn.analysis.steps.periods import structure
from symspn.analysis.steps.result import Line, Step, Working
from symspn.calculus.field import Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.linear import Vector, add_to, product
from symspn.model.expression import Expression
from symspn.printing.blocks import Block, Entry, Math
from symspn.statespace.rewards import Reward
from symspn.symbolic import elimination, solve
from symspn.symbolic.elimination import TIME, Visit
from symspn.symbolic.exact import exactly

_PI = r"\boldsymbol{\pi}"
_TIMES = rf"{_PI}_{{i}}\boldsymbol{{\alpha}}_{{i,j}}"


@dataclass(frozen=True)
class _ClosedClass:
    """`visits` is π and `times` is πα, both for one visit to the first member. `length` is L, and `share` is a."""

    number: int
    visits: Vector
    times: Vector
    length: Ratio
    share: Ratio

    def weighted(self, amount: sp.Expr, is_alone: bool) -> sp.Expr:
        """a · amount / L."""
        return (1 if is_alone else Entry("a", self.number)) * amount / Entry("L", self.number)


def long_run(derivation: Derivation) -> Working:
    chain = NumberedChain(derivation, None)
    steps = list(structure(chain))
    classes = _classes(chain)
    if len(classes) > 1:
        steps.append(_endings(chain, classes))
    probabilities: Vector = {}
    for each in classes:
        add_to(probabilities, each.times, each.share / each.length)
    steps += [_stationary(chain, classes), _probabilities(chain, classes, probabilities)]
    steps.append(Step("Primitives", list(_primitives(chain, classes, probabilities))))
    return chain.working("The long run", steps)


def _classes(chain: NumberedChain) -> list[_ClosedClass]:
    field = chain.field
    blocks = sorted(map(sorted, closed_blocks(chain.moves)))
    shares = _shares(chain, blocks) if len(blocks) > 1 else {1: field.one}
    found = []
    for number, members in enumerate(blocks, start=1):
        counted = {i: Visit(chain.moves[i], {i: field.one}) for i in members}
        counted[members[0]].gains[TIME] = field.one
        solved = exactly(elimination.long_run, counted, field)
        visits = {i: solved[i] for i in members}
        times = dict(sorted(product(visits, chain.stay).items()))
        found.append(_ClosedClass(number, visits, times, field.sum(times.values()), shares[number]))
    return found


def _shares(chain: NumberedChain, blocks: list[list[int]]) -> dict[Hashable, Ratio]:
    """The probability of ending in each class, as the reward of entering it. State 0 stands before the start."""
    home = {i: number for number, members in enumerate(blocks, start=1) for i in members}
    visits = {}
    for i, row in ({0: chain.initial} | chain.moves).items():
        if i not in home:
            visits[i] = Visit(row, {})
            for j in row.keys() & home.keys():
                add_to(visits[i].gains, {home[j]: row[j]}, chain.field.one)
    return exactly(elimination.discounted, visits, chain.field)


def _endings(chain: NumberedChain, classes: list[_ClosedClass]) -> Step:
    members = "; ".join(f"class {each.number} is {{{spelled(each.visits)}}}" for each in classes)
    if chain.is_markovian:
        rule = Math("Q*h = 0", r"\mathbf{Q}\mathbf{h} = 0")
    else:
        rule = Math("h = Phi*h", r"\mathbf{h} = \boldsymbol{\Phi}\mathbf{h}")
    return Step(
        "Closed classes",
        [
            f"The chain ends in one of {len(classes)} closed classes: {members}. The probability h[i] of ending in "
            "class c from i is 1 in that class and 0 in the others. Outside them it solves",
            rule,
            "From the start it is",
            *(Line(Entry("a", each.number), None, chain.written(each.share)) for each in classes),
        ],
    )


def _stationary(chain: NumberedChain, classes: list[_ClosedClass]) -> Step:
    if chain.is_markovian:
        rule = Math("pi*Q = 0", rf"{_PI}\mathbf{{Q}} = 0")
    else:
        rule = Math("pi = pi*Phi", rf"{_PI} = {_PI}\boldsymbol{{\Phi}}")
    visits = dict(sorted(pair for each in classes for pair in each.visits.items()))
    scaled = "in the first state of each closed class" if len(classes) > 1 else f"in state {min(visits)}"
    blocks: list[Block | Line] = [
        f"The balance equations fix pi up to a factor, so it is taken to be 1 {scaled}.",
        rule,
    ]
    blocks += [Line(Entry("pi", i), None, chain.written(count)) for i, count in visits.items()]
    if passing := chain.moves.keys() - visits.keys():
        blocks.append(f"It is 0 in {spelled(passing)}, which the chain leaves for good.")
    if chain.ends and not chain.is_markovian:
        blocks.append(f"A marking that is never left ({spelled(chain.ends)}) counts as one period of length 1.")
    return Step("The stationary vector", blocks)


def _probabilities(chain: NumberedChain, classes: list[_ClosedClass], probabilities: Vector) -> Step:
    is_alone = len(classes) == 1
    share, share_latex = ("", "") if is_alone else ("a[c]*", r"\mathbf{a}_{c}")
    c = "1" if is_alone else "c"
    if chain.is_markovian:
        words = "L is the sum of pi in a closed class, and p[j] the probability of the marking j."
        rule = Math(
            f"L[{c}] = sum of pi[i],  p[j] = {share}pi[j]/L[{c}]",
            rf"\mathbf{{L}}_{{{c}}} = \sum_i {_PI}_{{i}},\quad "
            rf"\mathbf{{p}}_{{j}} = {share_latex}{_PI}_{{j}} / \mathbf{{L}}_{{{c}}}",
        )
    else:
        words = "L is the mean length of a cycle in a closed class, and p[j] the probability of the marking j."
        rule = Math(
            f"L[{c}] = sum of pi[i]*alpha[i,j],  p[j] = {share}(sum over i of pi[i]*alpha[i,j])/L[{c}]",
            rf"\mathbf{{L}}_{{{c}}} = \sum_{{i,j}} {_TIMES},\quad "
            rf"\mathbf{{p}}_{{j}} = {share_latex}\sum_i {_TIMES} / \mathbf{{L}}_{{{c}}}",
        )
    lines = [Line(Entry("L", each.number), None, chain.written(each.length)) for each in classes]
    for j, probability in sorted(probabilities.items()):
        terms = (each.weighted(_time_in(chain, each, j), is_alone) for each in classes if j in each.times)
        lines.append(Line(Entry("p", j), sp.Add(*terms), chain.written(probability)))
    return Step("The probabilities of the markings", [words, rule, *lines])


def _time_in(chain: NumberedChain, closed: _ClosedClass, j: int) -> sp.Expr:
    """Σᵢ πᵢαᵢⱼ in the names of the entries."""
    if chain.is_markovian or j in chain.ends:
        return Entry("pi", j)
    return sp.Add(*(Entry("pi", i) * Entry("alpha", i, j) for i in closed.visits if j in chain.stay[i]))


def _primitives(chain: NumberedChain, classes: list[_ClosedClass], probabilities: Vector) -> Iterator[Block | Line]:
    problem = chain.derivation.problem
    field = chain.field
    rewards: dict[Hashable, Reward] = problem.rewards()
    counted = {key: reward for key, reward in rewards.items() if _counts_firings(chain, reward)}
    if len(counted) < len(rewards):
        yield "A reward in the marking is weighted by p, and so is the rate of an exponential transition."
    for primitive, reward in rewards.items():
        if primitive not in counted:
            rates = {j: reward.rate[m] for m, j in chain.number.items() if j in probabilities}
            how = sp.Add(*(problem.exported(rate) * Entry("p", j) for j, rate in rates.items()))
            value = field.sum(field(rate) * probabilities[j] for j, rate in rates.items())
            yield Line(str(primitive), how, chain.written(value))
    if counted:
        span = "in a unit of time in i" if chain.is_markovian else "from a regeneration in i to the next"
        yield f"A transition that is not exponential has its firings counted: n[k,i] is their mean worth {span}."
        visits = solve.visits(chain.periods, field, counted)
        for k, key in enumerate(counted, start=1):
            yield from _throughput(chain, classes, key, k, {m: visit.gains.get(key) for m, visit in visits.items()})


def _counts_firings(chain: NumberedChain, reward: Reward) -> bool:
    vanishing = chain.graph.vanishing.nonzero()[0].tolist()
    return bool(len(reward.edges)) or any(reward.rate[marking] != 0 for marking in vanishing)


def _throughput(
    chain: NumberedChain, classes: list[_ClosedClass], primitive: Expression | Hashable, k: int, gains: dict
) -> Iterator[Line]:
    field = chain.field
    worths: Vector = {}
    for marking in chain.kernels.moves:
        i = chain.number[marking]
        if any(i in each.visits for each in classes):
            worth = field.sum(count * gains[m] for m, count in chain.kernels.rows(marking).items() if gains[m])
            worths[i] = worth / chain.kernels.stay[marking][marking] if chain.is_markovian else worth
    yield from chain.lines("n", {k: worths})
    how = sp.S.Zero
    value = field.zero
    for each in classes:
        earning = [i for i in each.visits if worths.get(i)]
        how += each.weighted(sp.Add(*(Entry("pi", i) * Entry("n", k, i) for i in earning)), len(classes) == 1)
        value += each.share * field.sum(each.visits[i] * worths[i] for i in earning) / each.length
    yield Line(str(primitive), how, chain.written(value))
