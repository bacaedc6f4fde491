"""Functions on [0, length] as Legendre series on panels, halved where a function is rough.

The panel with the index k at the depth d is [k, k + 1]·length/2ᵈ. On it, at the share x of its width, a function is
Σ cⱼ Pⱼ(x), where the Pⱼ are the Legendre polynomials of (0, 1). A leaf holds the cⱼ: one row for each j, and one
column a function. The scheme is our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np
import sympy as sp
from flint import acb, arb, ctx, fmpq
from numpy.polynomial import legendre

from symspn.allowance import afford
from symspn.calculus.balls import FIRST_PRECISION, Evaluator
from symspn.calculus.integrate import X
from symspn.calculus.program import Program
from symspn.errors import UnsolvableError
from symspn.numeric.markov import Floats

ORDER = 16  # empirical: coefficients on a panel
_DEEPEST = 950  # halvings that keep a width within the range of floats
_UNDERFLOW = 1e-305  # a smaller value or mass has lost digits to the range of floats
_MOST_PANELS = 6000  # a limit on work


def gauss(order: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss-Legendre quadrature on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def values_at(points: Floats, order: int = ORDER) -> Floats:
    """The Legendre polynomials of (0, 1), one column each."""
    return legendre.legvander(2 * points - 1, order - 1)


NODES, WEIGHTS = gauss(ORDER)
_NORMS = 2 * np.arange(ORDER) + 1.0
# From values at the nodes to coefficients.
ANALYSIS = np.linalg.inv(values_at(NODES))
# Row j is polynomial j of a panel, in the polynomials of one half of it.
LEFT, RIGHT = (np.tril((ANALYSIS @ values_at((NODES + half) / 2)).T) for half in (0, 1))
LEFT[0, 0] = RIGHT[0, 0] = 1
# ∫ Pj(x) xᵐ dx
MONOMIALS = np.array(
    [[math.perm(m, j) / math.perm(m + j + 1, j + 1) for m in range(ORDER)] for j in range(ORDER)], dtype=float
)

# At some points: the values, one column a function; and a bound on their noise.
Sampler = Callable[[Sequence[Fraction]], tuple[Floats, Floats | float]]
# depth -> index -> coefficients, one column a function
Leaves = dict[int, dict[int, Floats]]


class RoughFunctionError(UnsolvableError):
    """A function needs more panels than the limits allow, or is not finite."""

    def __init__(self) -> None:
        super().__init__("its density is too singular or too rough to tabulate; use a smoother distribution")


@dataclass(frozen=True)
class Table:
    """Some functions on [0, length], as the leaves of a binary tree of panels."""

    length: Fraction
    leaves: Leaves

    @property
    def count(self) -> int:
        """Of the functions."""
        return next(leaf for found in self.leaves.values() for leaf in found.values()).shape[1]

    def without_last(self) -> Table:
        """The table of all functions but the last."""
        leaves = {depth: {k: leaf[:, :-1] for k, leaf in found.items()} for depth, found in self.leaves.items()}
        return Table(self.length, leaves)

    def no_finer_than(self, depth: int) -> Leaves:
        """The leaves, with panels below that depth merged into polynomials of the same moments."""
        leaves = {finer: dict(found) for finer, found in self.leaves.items()}
        for finer in range(max(leaves), depth, -1):
            parents = leaves.setdefault(finer - 1, {})
            for index, leaf in leaves.pop(finer, {}).items():
                half = (RIGHT if index % 2 else LEFT)[:, : len(leaf)]
                moments = half @ (leaf / _NORMS[: len(leaf), None]) / 2
                parents[index // 2] = parents.get(index // 2, 0) + moments * _NORMS[:, None]
        return leaves

    def panels(self) -> list[tuple[float, float, Floats]]:
        """The start, width and coefficients of each panel, from left to right."""
        widths = {depth: float(self.length) * 2.0**-depth for depth in self.leaves}
        found = [
            (k * widths[depth], widths[depth], leaf)
            for depth, leaves in self.leaves.items()
            for k, leaf in leaves.items()
        ]
        return sorted(found, key=lambda panel: panel[0])

    def integrals(self, points: Floats) -> Floats:
        """The integrals from 0 to each point, one row a point. The functions are 0 outside the table."""
        shares = ((np.clip((points - start) / width, 0, 1), width, leaf) for start, width, leaf in self.panels())
        parts = [
            legendre.legval(2 * x - 1, legendre.legint(leaf, lbnd=-1, scl=width / 2)).T for x, width, leaf in shares
        ]
        return reduce(np.add, parts)

    def first(self, length: Fraction) -> Table:
        """The start of the table, for a length that is less by a power of two."""
        depth = (self.length / length).numerator.bit_length() - 1
        leaves: Leaves = {}
        for own_depth, found in self.leaves.items():
            if own_depth < depth and 0 in found:
                leaf = found[0]
                start = ANALYSIS @ values_at(NODES * 2.0 ** (own_depth - depth), len(leaf)) @ leaf
                return Table(length, {0: {0: start[: len(leaf)]}})
            inside = {k: leaf for k, leaf in found.items() if k < 2 ** (own_depth - depth)}
            if inside:
                leaves[own_depth - depth] = inside
        return Table(length, leaves)

    def rule(self, finest: float, widest: Callable[[float], float]) -> tuple[Floats, Floats]:
        """A quadrature rule with the functions as weights: ∫ f(x) g(x) dx ≈ Σ weights[i] g(nodes[i]).

        The factor g must be smooth on the scale `widest` of each position, and on the scale `finest` everywhere.
        The weights have one column a function.
        """
        length = float(self.length)
        depth = max(0, math.ceil(math.log2(length / finest)))
        nodes = []
        weights = []
        for own_depth, found in self.no_finer_than(depth).items():
            for index, leaf in found.items():
                width = length * 2.0**-own_depth
                for start, share in _halved(lambda x, i=index, w=width: widest((i + x) * w) / w):  # type: ignore[misc]
                    inside = start + share * NODES
                    nodes.append((index + inside) * width)
                    weights.append(values_at(inside, len(leaf)) @ leaf * (WEIGHTS * share * width)[:, None])
                    if len(nodes) > _MOST_PANELS:
                        raise RoughFunctionError
        return np.concatenate(nodes), np.concatenate(weights)


def _halved(widest: Callable[[float], float], start: float = 0, width: float = 1) -> Iterator[tuple[float, float]]:
    """The starts and widths of the parts of an interval, halved until each is no wider than allowed."""
    if width <= widest(start):
        yield start, width
    else:
        yield from _halved(widest, start, width / 2)
        yield from _halved(widest, start + width / 2, width / 2)


class Tabulator:
    """A maker of tables of any length for the same functions, which samples each panel once.

    A panel is halved until its last coefficients are below the noise, or negligible beside the whole mass. A narrow
    peak could hide between the nodes, so panels are also kept small around the `marks`, near which all mass lies.
    `check` sees each new table, and may refuse it.
    """

    def __init__(
        self, sampler: Sampler, marks: Iterable[float] = (), check: Callable[[Table], None] | None = None
    ) -> None:
        self.sampler = sampler
        self._check = check
        points = np.unique([0, *(mark for mark in marks if 0 < mark < math.inf)])
        gaps = np.diff(points)
        self._marks = points[1:]
        self._gaps = np.minimum(gaps, np.append(gaps[1:], math.inf))
        self._panels: dict[tuple[Fraction, int], tuple[Floats, Floats]] = {}
        self._tables: dict[Fraction, Table] = {}

    def __call__(self, length: Fraction) -> Table:
        if length not in self._tables:
            table = Table(length, self._leaves(length))
            if self._check is not None:
                self._check(table)
            self._tables[length] = table
        return self._tables[length]

    def _leaves(self, length: Fraction) -> Leaves:
        leaves: Leaves = {}
        indices = [0]
        settled = 0.0
        count = 0
        for depth in range(_DEEPEST):
            width = length / 2**depth
            count = count + len(indices)
            if count > _MOST_PANELS:
                break
            self._sample(width, [index for index in indices if (width, index) not in self._panels])
            panels = {index: self._panels[width, index] for index in indices}
            mass = settled + float(width) * sum(np.abs(series[0]) for series, _ in panels.values())
            indices = []
            for index, (series, noise) in panels.items():
                enough = np.maximum(noise + _UNDERFLOW, (1e-16 * mass + _UNDERFLOW) / float(width))
                if (np.abs(series[-3:]) <= enough).all() and not self._hides_mark(index, float(width)):
                    used = np.flatnonzero((np.abs(series) > noise / 4).any(axis=1)).max(initial=0)
                    leaves.setdefault(depth, {})[index] = series[: used + 1]
                    settled = settled + float(width) * np.abs(series[0])
                else:
                    indices += [2 * index, 2 * index + 1]
            if not indices:
                return leaves
        raise RoughFunctionError

    def _sample(self, width: Fraction, indices: list[int]) -> None:
        if indices:
            values, noise = self.sampler([width * (index + Fraction(x)) for index in indices for x in NODES])
            if not np.isfinite(values).all():
                raise RoughFunctionError
            noise = (4 * noise + 6e-15 * np.abs(values)).reshape(len(indices), ORDER, -1).max(axis=1)
            for k, index in enumerate(indices):
                self._panels[width, index] = ANALYSIS @ values[k * ORDER : (k + 1) * ORDER], noise[k]

    def _hides_mark(self, index: int, width: float) -> bool:
        inside = (self._marks >= index * width) & (self._marks <= (index + 1) * width)
        return bool((width > 4 * self._gaps[inside]).any())


def sampler_of(functions: Sequence[sp.Expr], origin: sp.Expr, landmarks: Iterable[sp.Expr] = ()) -> Sampler:
    """The sampler of expressions in X, from the origin on. A value that is not real comes out as nan."""
    moved = [function.xreplace({X: X + origin}) if origin != 0 else function for function in functions]
    landmarks = tuple(landmarks)
    compiled: dict[int, list[Callable]] = {}

    def value(column: int, x: Fraction) -> float:
        for precision in (128, 512, 2048):
            with ctx.workprec(precision):
                if precision not in compiled:
                    compiled[precision] = [Evaluator({}, landmarks).function(function, X) for function in moved]
                ball = compiled[precision][column](arb(fmpq(x.numerator, x.denominator)))
            if ball.is_finite() and (ball.real.rel_accuracy_bits() > 52 or ball.rad() < 1e-300 or precision > 128):
                return float(ball.real) if ball.imag.contains(0) else math.nan
        return math.nan

    def values(x: Fraction) -> list[float]:
        afford()
        if program is None:
            return [value(k, x) for k in range(len(moved))]
        with ctx.workprec(FIRST_PRECISION):
            balls = program.balls([acb(fmpq(x.numerator, x.denominator))])
        is_sharp = [ball.is_finite() and ball.imag.is_zero() and ball.real.rel_accuracy_bits() > 52 for ball in balls]
        return [float(ball.real) if is_sharp[k] else value(k, x) for k, ball in enumerate(balls)]

    # Integrals gain more from what an Evaluator remembers between points.
    program = None if any(function.has(sp.Integral) for function in moved) else Program(moved, [X], landmarks)

    def sampled(points: Sequence[Fraction]) -> tuple[Floats, float]:
        # From the last point down, since an integral over a tail is then the one before and a short step.
        found = {x: values(x) for x in sorted(points, reverse=True)} if program is None else {}
        return np.array([found[x] if found else values(x) for x in points]), 0.0

    return sampled
