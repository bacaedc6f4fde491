"""The measures of a net whose levels repeat up to a finite top, by the powers of its characteristic roots.

Between the ends the probabilities of the phases satisfy π(n − 1)·A₊ + π(n)·A₀ + π(n + 1)·A₋ = 0. So they are
π(n) = Σ cᵢ·vᵢ·xᵢⁿ, where vᵢ·(A₊ + xᵢ·A₀ + xᵢ²·A₋) = 0, and the balance at the two ends gives the cᵢ. This is the
spectral expansion of Mitrani and Chakka. A root at 0 or at infinity acts only on a few levels, which join the ends.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import mpmath as mp
import sympy as sp

from symspn.calculus.budget import Budget
from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.hypergeometric import summed
from symspn.calculus.linear import Vector, add_to
from symspn.calculus.tidy import Tidy
from symspn.errors import SymspnError
from symspn.symbolic.sizes.case import STEP, no_formula
from symspn.symbolic.sizes.conjugates import Conjugates
from symspn.symbolic.sizes.reading import Reading, Tokens
from symspn.symbolic.sizes.repeating import Middle, Row, Rows, candidates, ends, is_repeating, unrepeating
from symspn.symbolic.sizes.walk import plus

X = sp.Dummy("x")
# Which equations are independent is decided at a random point, with so many digits, of which half may be lost.
_DIGITS = 80
_NEGLIGIBLE = mp.mpf(10) ** -(_DIGITS // 2)
_WORK = 300_000  # a quarter of what `tidy` has for a net
_LONGEST = 3000  # terms of a result; a limit on work


@dataclass(frozen=True)
class Mode:
    """A solution v·xⁿ. `x` is the `root` if that is rational, and else a symbol for it; `power` stands for x^size."""

    root: sp.Expr
    x: sp.Expr
    power: sp.Expr
    vector: list[sp.Expr]
    pair: Conjugates | None


def mean_reward(reading: Reading, start: Tokens, rows: Rows, budget: Budget) -> Callable[[], sp.Expr]:
    """Reads the net, and gives a function that does the algebra."""
    middle = _middle(reading, start, rows)
    rows = cache(rows)
    modes, distinct = _modes(middle)
    count = len(middle.phases)
    for below, above in sorted(itertools.product(range(count + 1), repeat=2), key=sum):
        low = sp.Integer(below)
        high = middle.length - 1 - above
        explicit = ends(middle, low, high, start, rows)
        _require_one_closed_class(middle, low, high, explicit)
        balance = _Balance(middle, modes, low, high, explicit, budget)
        if balance.pivots is not None:
            break
    else:
        raise no_formula("the powers of the characteristic roots do not solve the balance of the ends")
    if (high - low).xreplace(reading.case.witness) < 1:
        raise unrepeating()
    reading.case.require(high - low - 1)

    def solved() -> sp.Expr:
        mean = balance.mean()
        if any(not power.exp.is_number for power in mean.atoms(sp.Pow)):
            for difference in distinct:
                reading.scope.assume(_differs(difference))
        return mean

    return solved


def _middle(reading: Reading, start: Tokens, rows: Rows) -> Middle:
    case = reading.case
    with case.trial():
        found = candidates(start, rows)
    for phases, direction in found:
        with suppress(SymspnError), case.attempt():
            case.length = None
            generic = [rows(plus(base, direction, STEP)) for base in phases]
            length = case.length
            if length is None or length.is_Integer or not is_repeating(Middle(phases, direction, generic, length)):
                raise unrepeating()
            break
    else:
        raise unrepeating()
    assert length is not None
    return Middle(phases, direction, generic, length)


def _modes(middle: Middle) -> tuple[list[Mode], list[sp.Expr]]:
    """One for each root but 0; and what must not vanish for the roots to differ from one another and from 1."""
    matrix = middle.block(1) + X * middle.block(0) + X**2 * middle.block(-1)
    characteristic = sp.numer(sp.together(matrix.det(method="berkowitz")))
    factors = [(x, times) for x, times in sp.factor_list(characteristic)[1] if x.has(X) and x != X]
    if sp.expand(characteristic) == 0 or any(times > 1 for _, times in factors):
        raise no_formula("the characteristic equation of its levels has a repeated root; leave the rates as symbols")
    polynomials = [sp.Poly(x, X) for x, _ in factors]
    if (degree := max((x.degree() for x in polynomials), default=0)) > 2:
        raise no_formula(f"the characteristic equation of its levels has a factor of degree {degree}, above 2")
    adjugate = matrix.adjugate(method="berkowitz")
    modes = []
    for polynomial in polynomials:
        vectors = (_reduced(list(adjugate.row(k)), polynomial) for k in range(matrix.rows))
        vector = min((vector for vector in vectors if any(vector)), key=sp.count_ops)
        for root, x, power, pair in _roots(polynomial):
            if root.is_number and root != 1 and abs(root).equals(1):
                raise no_formula("its phases repeat only every few levels")
            modes.append(Mode(root, x, power, [sp.factor(entry.xreplace({X: x})) for entry in vector], pair))
    with_one = dict.fromkeys([*polynomials, sp.Poly(X - 1, X)])
    tests = [*(a.resultant(b) for a, b in itertools.combinations(with_one, 2)), *(x.discriminant() for x in with_one)]
    parts = (part for test in tests if test != 0 for part, _ in sp.factor_list(test)[1])
    return modes, [part for part in dict.fromkeys(parts) if _may_vanish(part)]


def _reduced(vector: list[sp.Expr], polynomial: sp.Poly) -> list[sp.Expr]:
    """The vector at a root of the polynomial, without a common factor."""
    rests = [sp.factor(sp.rem(sp.expand(entry), polynomial.as_expr(), X)) for entry in vector]
    if not any(rests):
        return rests
    options = [rests, [sp.factor(entry) if rest else rest for entry, rest in zip(vector, rests, strict=True)]]
    scaled = ([sp.factor(entry / unit) for entry in option] for option in options for unit in option if unit)
    return min(scaled, key=sp.count_ops)


def _roots(polynomial: sp.Poly) -> list[tuple[sp.Expr, sp.Expr, sp.Expr, Conjugates | None]]:
    """Each root, what stands for it and for its power, and the pair that it is of."""
    if polynomial.degree() == 1:
        root = sp.factor(-polynomial.TC() / polynomial.LC())
        return [(root, root, sp.S.One if root == 1 else sp.Dummy("z"), None)]
    pair = Conjugates(*map(sp.factor, polynomial.all_coeffs()))
    return list(zip(pair.roots(sp.sqrt(pair.discriminant)), pair.x, pair.z, [pair] * 2, strict=True))


def _may_vanish(value: sp.Expr) -> bool:
    """Not if its terms have one sign, or if it is a quadratic with no real root in one of its symbols."""
    quadratics = (x for symbol in value.free_symbols if (x := value.as_poly(symbol)) and x.degree() == 2)
    return value.is_nonzero is None and not any(sp.factor(x.discriminant()).is_negative for x in quadratics)


def _differs(difference: sp.Expr) -> sp.Basic:
    left = sp.Add(*(term for term in sp.Add.make_args(difference) if not term.could_extract_minus_sign()))
    return sp.Ne(sp.factor(left), sp.factor(left - difference))


def _require_one_closed_class(middle: Middle, low: sp.Expr, high: sp.Expr, explicit: dict[Tokens, Row]) -> None:
    """On the graph, at each length up to twice the number of pairs of phases."""
    count = len(middle.phases)
    for length in range(1, 2 * count**2 + 2):
        # The middle is cut short: the step `high` follows on the step low + length − 1.
        steps = [*(low + k for k in range(length)), high]
        links: dict[object, list[object]] = {tokens: list(row.rates) for tokens, row in explicit.items()}
        for (k, step), phase in itertools.product(enumerate(steps), range(count)):
            targets: list[object] = []
            for target in middle.row(phase, step).rates:
                position = middle.position(target)
                rise = position[1] - step if position else None
                if position and rise in (-1, 1) and 0 <= k + rise < len(steps):
                    target = plus(middle.phases[position[0]], middle.direction, steps[k + rise])
                targets.append(target)
            links[plus(middle.phases[phase], middle.direction, step)] = targets
        if len(closed_blocks(links)) != 1:
            raise no_formula("the net can end in several closed classes of markings")


class _Balance:
    """The balance of each explicit marking. The unknowns are the modes' weights, then the other markings' own."""

    def __init__(
        self,
        middle: Middle,
        modes: list[Mode],
        low: sp.Expr,
        high: sp.Expr,
        explicit: dict[Tokens, Row],
        budget: Budget,
    ) -> None:
        self._middle = middle
        self._modes = modes
        self._low = low
        self._high = high
        self._size = (high - low).as_coeff_Add()[1]
        self._explicit = explicit
        self._field = Field(budget)
        self._outside = [tokens for tokens in explicit if not self._is_inside(tokens)]
        self._equations = [self._equation(tokens) for tokens in explicit]
        self.pivots = self._pivots()

    def _is_inside(self, tokens: Tokens) -> bool:
        position = self._middle.position(tokens)
        return position is not None and position[1] in (self._low, self._high)

    def _power(self, mode: Mode, step: sp.Expr) -> sp.Expr:
        constant, moving = sp.expand(step - self._low).as_coeff_Add()
        return mode.x**constant * (mode.power if moving else 1)

    def _weight(self, phase: int, step: sp.Expr) -> Vector:
        terms = (self._field(mode.vector[phase] * self._power(mode, step)) for mode in self._modes)
        return {k: term for k, term in enumerate(terms) if term}

    def _own(self, tokens: Tokens) -> Vector:
        if tokens in self._outside:
            return {len(self._modes) + self._outside.index(tokens): self._field.one}
        position = self._middle.position(tokens)
        assert position is not None
        return self._weight(*position)

    def _summed(self, values: list[sp.Expr], first: sp.Expr, end: sp.Expr) -> Vector:
        """The weight of the steps from `first` to before `end`, each phase times a polynomial in the step."""
        ratio = sp.Dummy("r", positive=True)
        total = {}
        for k, mode in enumerate(self._modes):
            polynomial = sp.expand(sp.Add(*(v * x for v, x in zip(values, mode.vector, strict=True))))
            terms = []
            for (degree,), coefficient in sp.Poly(polynomial, STEP).terms():
                base = ratio if mode.root != 1 else sp.S.One
                closed = summed(STEP**degree * base**STEP, STEP, first, end, lambda _: True)
                closed = closed.replace(
                    lambda x: x.is_Pow and x.base == ratio and not x.exp.is_number,
                    lambda x, mode=mode: ratio ** x.exp.as_coeff_Add()[0] * mode.power,
                )
                terms.append(self._field(coefficient) * self._field(closed.xreplace({ratio: mode.x})))
            total[k] = self._field.sum(terms) * self._field(mode.x**-self._low)
        return {k: value for k, value in total.items() if value}

    def _equation(self, tokens: Tokens) -> Vector:
        middle = self._middle
        field = self._field
        flow: Vector = {}
        add_to(flow, self._own(tokens), -field(sp.Add(*self._explicit[tokens].rates.values())))
        position = middle.position(tokens) if self._is_inside(tokens) else None
        for source, row in self._explicit.items():
            if tokens in row.rates:
                add_to(flow, self._own(source), field(row.rates[tokens]))
        if position:
            rise = -1 if position[1] == self._low else 1
            for phase, rate in enumerate(middle.block(rise).col(position[0])):
                if rate != 0:
                    add_to(flow, self._weight(phase, position[1] - rise), field(rate))
        jumps = [middle.jumps(phase).get(tokens, sp.S.Zero) for phase in range(len(middle.phases))]
        if any(jumps):
            add_to(flow, self._summed(jumps, self._low + 1, self._high), field.one)
        return flow

    def _pivots(self) -> list[tuple[int, int]] | None:
        """An equation for each unknown but one, if the equations then leave exactly one solution."""
        count = len(self._modes) + len(self._outside)
        with mp.workdps(_DIGITS):
            rows = self._in_numbers(count)
            sizes = [[_terms(equation.get(k)) for k in range(count)] for equation in self._equations]
            pivots: list[tuple[int, int]] = []
            while entries := [(i, k) for i, row in rows.items() for k in range(count) if abs(row[k]) > _NEGLIGIBLE]:
                # The markings' own unknowns go first, and of those the simplest.
                i, k = min(
                    entries, key=lambda x: (x[1] < len(self._modes), len(self._equations[x[0]]), sizes[x[0]][x[1]])
                )
                pivot = rows.pop(i)
                for row in rows.values():
                    factor = row[k] / pivot[k]
                    row[:] = [a - factor * b for a, b in zip(row, pivot, strict=True)]
                pivots.append((i, k))
        return pivots if len(pivots) == count - 1 else None

    def _in_numbers(self, count: int) -> dict[int, list[mp.mpc]]:
        """At a random point, where the symbols for the roots are roots."""
        entries = [{k: value.expanded() for k, value in equation.items()} for equation in self._equations]
        roots = {mode.x: mode.root for mode in self._modes if mode.x != mode.root}
        everything = sp.Tuple(*(x for row in entries for x in row.values()), *roots.values())
        generator = random.Random(0)
        symbols = sorted(everything.free_symbols - roots.keys(), key=sp.default_sort_key)
        point = {symbol: sp.Float(generator.uniform(0.1, 0.9), _DIGITS) for symbol in symbols}
        point |= {x: sp.N(root.xreplace(point), _DIGITS) for x, root in roots.items()}

        def number(value: sp.Expr) -> mp.mpc:
            return mp.mpc(*sp.N(value.xreplace(point), _DIGITS).as_real_imag())

        rows = [[number(row.get(k, sp.S.Zero)) for k in range(count)] for row in entries]
        return dict(enumerate(rows))

    def _solution(self) -> Vector:
        assert self.pivots is not None
        rows = [dict(self._equations[i]) for i, _ in self.pivots]
        for done, (_, k) in enumerate(self.pivots):
            for row in rows[done + 1 :]:
                if k in row:
                    add_to(row, rows[done], -row[k] / rows[done][k])
        [free] = set(range(len(self._modes) + len(self._outside))) - {k for _, k in self.pivots}
        values = {free: self._field.one}
        for row, (_, k) in zip(reversed(rows), reversed(self.pivots), strict=True):
            values[k] = -self._field.sum(x * values[j] for j, x in row.items() if j != k) / row[k]
        return values

    def _total(self, values: Vector, reward: Callable[[Row], sp.Expr]) -> Ratio:
        weights = self._summed([reward(row) for row in self._middle.rows], self._low, self._high + 1)
        for tokens in self._outside:
            if (earned := reward(self._explicit[tokens])) != 0:
                add_to(weights, self._own(tokens), self._field(earned))
        return self._field.sum(weight * values[k] for k, weight in weights.items())

    def mean(self) -> sp.Expr:
        values = self._solution()
        mean = self._total(values, lambda row: row.reward) / self._total(values, lambda _: sp.S.One)
        pairs = list(dict.fromkeys(mode.pair for mode in self._modes if mode.pair))
        meanings = {mode.power: mode.root**self._size for mode in self._modes if mode.root != 1}
        for pair in pairs:
            mean = pair.symmetric(mean, self._field)
            meanings |= pair.meanings(self._size)
        if _terms(mean) > _LONGEST:
            raise no_formula(f"it would have more than {_LONGEST:,} terms; give some rates a value with --set")
        ratios = [mean, *(pair.in_powers(mean, self._field) for pair in pairs[:1])]
        tidy = Tidy(self._field, work=_WORK)
        return min((tidy(ratio).xreplace(meanings) for ratio in ratios), key=sp.count_ops)


def _terms(ratio: Ratio | None) -> int:
    return sum(map(len, ratio.parts)) if ratio else 0
