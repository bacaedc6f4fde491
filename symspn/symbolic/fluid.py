"""The steady state of a small fluid net in closed form.

In each band the density is a sum of modes φ e^(zx), where φ(zR − Q) = 0 for the flows R and the generator Q.
Their coefficients, and the masses at the resting spots, follow from the balance of flux at each spot.

Source of the modes: Anick, Mitra and Sondhi, "Stochastic theory of a data-handling system with multiple sources", 1982.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from flint import acb, ctx

from symspn.calculus.balls import Evaluator
from symspn.calculus.field import Field, Ratio, coefficients, factorised
from symspn.calculus.integrate import X, integrate
from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product, restricted
from symspn.calculus.shifts import no_closed_form
from symspn.errors import NoAnswerError
from symspn.model.columns import Column
from symspn.model.scope import sides
from symspn.statespace.bands import Band, Spots

_Z = sp.Dummy("z")
_ZERO_TEST_PRECISION = 1024  # bits; empirical


class _Unknown(NamedTuple):
    """The mass at a resting `spot`, or the coefficient of the mode with the exponent `root`.

    `flux` is what one unit of it adds to the balance of each spot, and `weights` its share in each marking.
    """

    flux: Vector
    weights: Vector
    spot: int | None = None
    root: sp.Expr | None = None


def unstable(name: str, drift: str) -> NoAnswerError:
    return NoAnswerError(
        f"the level '{name}' has no steady state: its mean drift is {drift}, and must be negative. "
        "Give it a `bound`, drain it faster, or use `transient`"
    )


class FluidForm:
    """The balance equations of a fluid net. The spots are at its own thresholds; measures may cut bands further."""

    def __init__(self, spots: Spots, field: Field) -> None:
        self._spots = spots
        self._field = field
        self._scope = spots.graph.semantics.scope
        graph = spots.graph
        self._rates: Matrix = {marking: {} for marking in range(len(graph))}
        for edge in spots.edges.tolist():
            add_to(self._rates[graph.source[edge]], {int(graph.target[edge]): field(graph.pace[edge])}, field.one)
        # Beside the defaults, where nothing coincides by accident.
        self._point = {
            symbol: self._scope.defaults.get(symbol, 1) * (1 + sp.Rational(1, 1009 + 97 * k))
            for k, symbol in enumerate(self._scope.symbols.values())
        }
        self._unknowns = [self._resting(spot) for spot in spots.resting.tolist()]
        for band in reversed(spots.bands):
            self._unknowns += [self._in_band(band, root, mode) for root, mode in self._modes(band)]

    def means(self, finer: Spots, rewards: Mapping[Hashable, Sequence[Column]]) -> dict[Hashable, Ratio]:
        """The long-run mean of each reward, given by its coefficients of 1, x, x², … in the finer spots' markings."""
        field = self._field
        equations = dict[int, Vector]()
        for k, unknown in enumerate(self._unknowns):
            for spot, amount in unknown.flux.items():
                equations.setdefault(spot, {})[k] = amount
        amounts = self._null_vector(list(equations.values()), range(len(self._unknowns)))

        def earned(reward: Sequence[Column]) -> Ratio:
            worths = (amount * self._worth(self._unknowns[k], finer, reward) for k, amount in amounts.items())
            return _reduced(field.sum(worths), field)

        total = earned([Column([sp.S.One, sp.S.Zero], finer.graph.vanishing.astype(int))])
        return {key: _reduced(earned(reward) / total, field) for key, reward in rewards.items()}

    def _worth(self, unknown: _Unknown, finer: Spots, reward: Sequence[Column]) -> Ratio:
        """The reward of one unit of the unknown: its value at the spot, or ∫ reward · φ e^(z(x − low)) dx."""
        field = self._field
        spots = self._spots
        terms = []
        for marking, weight in unknown.weights.items():
            low = spots.level_at(marking)
            parts = finer.within(spots, marking)
            if unknown.spot is not None:
                part = parts[0 if unknown.spot == marking else -1]
                height = spots.level_at(unknown.spot)
                terms += [weight * field(column[part] * height**power) for power, column in enumerate(reward)]
                continue
            for part, (power, column) in itertools.product(parts, enumerate(reward)):
                if finer.band[part] % 2 and column[part] != 0:
                    edges = finer.level_at(part), finer.level_at(part + len(finer.graph))
                    moment = integrate(X**power * sp.exp(unknown.root * (X - low)), *edges, lambda _: None)
                    terms.append(weight * field(column[part]) * field(moment))
        return field.sum(terms)

    def _resting(self, spot: int) -> _Unknown:
        spots = self._spots
        field = self._field
        flux = Vector()
        _, edges, after = spots.steps(spots.resting[spots.resting == spot])
        for edge, target in zip(edges.tolist(), after.tolist(), strict=True):
            add_to(flux, {target: field.one}, field(spots.graph.pace[edge]))
            add_to(flux, {spot: -field.one}, field(spots.graph.pace[edge]))
        return _Unknown(flux, {spot % len(spots.graph): field.one}, spot=spot)

    def _in_band(self, band: Band, root: sp.Expr, mode: Vector) -> _Unknown:
        """A mode takes the flux φR from the band's lower edge, and gives φR e^(z · width) to the upper."""
        spots = self._spots
        field = self._field
        flux = Vector()
        edges = {0: -field.one}
        if band.high is not sp.oo:
            edges[len(spots.graph)] = field(sp.exp(root * (band.high - band.low)))
        for marking in (marking for marking in mode if spots.direction[marking]):
            for side, factor in edges.items():
                add_to(flux, {int(spots.settled[marking + side]): mode[marking] * field(spots.flow[marking])}, factor)
        return _Unknown(flux, mode, root=root)

    def _modes(self, band: Band) -> Iterator[tuple[sp.Expr, Vector]]:
        """The pairs (z, φ), with the still markings eliminated from Q. In an endless band, only those that decay."""
        field = self._field
        flow = self._spots.flow
        rates = self._rates
        moving = dict.fromkeys([*band.rising.tolist(), *band.falling.tolist()])
        still = dict.fromkeys(band.still.tolist())
        if not moving:
            return
        try:
            pause = Sojourns(field, rates, {marking: field.sum(rates[marking].values()) for marking in still})
        except (ZeroDivisionError, KeyError):
            raise no_closed_form("the level can come to rest for good between two thresholds") from None
        away = {marking: pause(rates[marking]) for marking in moving}
        # Column j of Q − zR.
        columns: Matrix = {j: {j: -field.sum(rates[j].values()) - field(_Z * flow[j])} for j in moving}
        for i in moving:
            row = restricted(rates, {i: None}, moving)[i]
            add_to(row, product(away[i], restricted(rates, still, moving)), field.one)
            for j, rate in row.items():
                add_to(columns[j], {i: rate}, field.one)

        def mode(root: sp.Expr) -> Vector:
            at_root = [
                {i: value.at(field.position(_Z), field(root)) for i, value in column.items()}
                for column in columns.values()
            ]
            vector = self._null_vector(at_root, moving)
            return vector | product(vector, away)

        self._note_drift(band, mode(sp.S.Zero))
        for root in self._roots(self._eliminated([dict(column) for column in columns.values()], moving, exact=True)[1]):
            if band.high is not sp.oo or (root != 0 and self._value(field(root)).real < 0):
                yield root, mode(root)

    def _note_drift(self, band: Band, shares: Vector) -> None:
        """Refuse a mean drift that leaves no steady state, or note the condition on it. `shares` solves φQ = 0."""
        field = self._field
        spots = self._spots
        scope = self._scope
        timed = {marking: share for marking, share in shares.items() if not spots.graph.vanishing[marking]}
        drift = field.sum(share * field(spots.flow[m]) for m, share in timed.items()) / field.sum(timed.values())
        top, bottom = (field.expanded(part) for part in drift.parts)
        falls = -top if bottom.is_positive else -top / bottom
        if band.high is sp.oo:
            if scope.default_sign(falls) in (0, -1):
                raise unstable(spots.level.name, f"{scope.typical(top / bottom):.10g}")
            scope.assume_positive(falls)
        elif top.free_symbols and not (scope.is_known_positive(falls) or scope.is_known_positive(-falls)):
            scope.assume(sp.Ne(*sides(top)))

    def _roots(self, determinant: Ratio) -> Iterator[sp.Expr]:
        """The roots in z, which must be simple and need no more than a square root."""
        field = self._field
        z = self._field.position(_Z)
        for factor, multiplicity in factorised(determinant.parts[0])[1]:
            terms = [term.expanded() for term in coefficients(field, factor, z)]
            if len(terms) > 3 or (multiplicity > 1 and len(terms) > 1):
                raise no_closed_form("its decay rates are repeated, or roots of a polynomial of degree 3 or more")
            if len(terms) == 2:
                yield sp.factor(-terms[0] / terms[1])
            elif len(terms) == 3:
                spread = sp.sqrt(sp.expand(terms[1] ** 2 - 4 * terms[0] * terms[2]))
                yield from ((-terms[1] + sign * spread) / (2 * terms[2]) for sign in (1, -1))

    def _value(self, ratio: Ratio) -> acb:
        with ctx.workprec(_ZERO_TEST_PRECISION):
            return Evaluator(self._point).complex_ratio(ratio)

    def _eliminated(
        self, equations: list[Vector], unknowns: Sequence[int] | Mapping, exact: bool = False
    ) -> tuple[Matrix, Ratio]:
        """Each unknown that has a pivot, in terms of those that have none; and the product of the pivots.

        Square roots hide zeros from the algebra, so a pivot must also be seen not to vanish.
        """
        solved: Matrix = {}
        determinant = self._field.one
        for unknown in unknowns:
            usable = (
                row for row in equations if row.get(unknown) and (exact or not self._value(row[unknown]).contains(0))
            )
            pivot = min(usable, key=len, default=None)
            if pivot is not None:
                equations = [row for row in equations if row is not pivot]
                determinant *= pivot[unknown]
                value = {
                    k: _reduced(-entry / pivot[unknown], self._field) for k, entry in pivot.items() if k != unknown
                }
                for row in (row for row in [*equations, *solved.values()] if unknown in row):
                    add_to(row, value, row.pop(unknown))
                solved[unknown] = value
        return solved, determinant

    def _null_vector(self, equations: list[Vector], unknowns: Sequence[int] | Mapping) -> Vector:
        solved, _ = self._eliminated([{k: value for k, value in row.items() if value} for row in equations], unknowns)
        free = [unknown for unknown in unknowns if unknown not in solved]
        if len(free) != 1:
            raise no_closed_form("the net has several closed classes, or its mean drift is 0")
        return {free[0]: self._field.one} | {k: row[free[0]] for k, row in solved.items() if free[0] in row}


def _reduced(value: Ratio, field: Field) -> Ratio:
    """With the squares of square roots written out."""
    used = (field.generators[k] for k in value.positions())
    return field(value.expanded()) if any(quantity.is_Pow for quantity in used) else value
