"""A period whose dominant clock runs while nested ones come and go. The method is our own.

The nested process is inverted in the age x of the dominant clock. With dC(x) what it earns and where it ends the
period, Π(x) where it is, and F the dominant law,

    row(s) = ∫ e^(−s·lag·x) [(1 − F(x)) dC(x) + Π(x) · firing · dF(x)]

The bracket is a sum of impulses and a density. The density is smooth between *kinks*, which are the delays of the
nested process and the edges of F. It does not depend on s, so it is tabulated once and then integrated at every s.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache, partial

import numpy as np
import sympy as sp
from scipy import sparse

from symspn.allowance import afford
from symspn.calculus.graphs import Indices
from symspn.errors import LimitError, UnsolvableError
from symspn.model.columns import Column
from symspn.numeric.estimate import Estimate
from symspn.numeric.inversion.inverter import Inversion
from symspn.numeric.inversion.series import Delayed, Domain, NotSplitError
from symspn.numeric.inversion.terms import Pairs
from symspn.numeric.inversion.transform import Scales
from symspn.numeric.legendre import RoughFunctionError, Table, Tabulator
from symspn.numeric.markov import Floats, csr_from_triplets
from symspn.process.delay import Delay, Stretch, exact, next_power_of_two
from symspn.process.outputs import Outputs, floats
from symspn.process.transforms.age_chain import AgeChain
from symspn.process.transforms.kernel import LOST, Kernel, Setting
from symspn.process.transforms.peaks import peaks_of
from symspn.process.transforms.system import System
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated

_MOST_KINKS = 400  # a limit on work: each has its own table
_NESTED_TOLERANCE = 1e-12  # for the integral of the density; a hundredth of the default tolerance
_LARGE_ERROR = 1e-10  # the default tolerance: a nested error above it is made to show in the result
# A panel at a mark is at most 4 gaps wide. Its first node is at 0.005 of that, and no two are more than 0.1 apart.
_LAYER = 64  # in briefest nested times: the first node is then at 1.4 of them
_PEAK_GAP = 120  # times 1 / band, which is about σ/8 for a bell: some node is then within 3σ of its top
_MOST_MARKS = 120  # a limit on work: so many take minutes
_AGES = (1, 4, 16)  # the period is divided by these, for the ages at which nested cycles are listened to


class Concurrent:
    """The rows of such a period in a `kernel`. `kernel_of` builds the kernel of the nested process.

    For each start, the nested outputs are these blocks of columns:

        width    dC/dx, in the columns of the kernel
        1        the time that s transforms, in a unit of age; times s, it is what the discount takes
        width    Π(x) · firing
        rivals   the firings of nested clocks along each edge on which they may tie with the dominant one

    The nested process is inverted in two variants, so that outer results of different variants differ in its
    errors too. As two variants may be wrong alike, the first is also moved by every error that is large.
    """

    def __init__(self, kernel: Kernel, process: Subordinated, kernel_of: Callable[[Periods, Setting], Kernel]) -> None:
        period = process.period
        self._process = process
        self._width = kernel.width
        self._starts = len(period.starts)
        self._delay = Delay(process.race, process.graph.semantics.scope)
        speed = _speed(process)
        self._lag = _common_lag(kernel.setting, speed, period.markings)
        if self._lag:
            needed = float(kernel.setting.horizon / self._lag)
            self._end = min(self._delay.end(needed), Fraction(needed))
        else:
            self._end = self._delay.end(math.inf)
        self._rivals = _rivals(process) if self._delay.impulses else np.zeros(0, dtype=np.intp)
        horizon = 2 * (self._end or Fraction(1))
        self._large_error = _LARGE_ERROR * max(1, 1 / float(horizon))
        self._tolerance = _NESTED_TOLERANCE / max(1, float(horizon))
        nested = Setting(self._nested_outputs(kernel, floats(speed)), speed, kernel.setting.laws, horizon)
        system = System(kernel_of(kernel.periods.inside(period), nested), period.starts)
        self._count = len(system.integrations)
        self._marks = _nested_marks(system.scales, float(self._end))
        self._inversions = [Inversion(system, horizon, impulsive=True, variant=variant) for variant in (0, 1)]
        try:
            self._stage = self._inversions[0].finest_stage()
        except NotSplitError:
            raise UnsolvableError("the kinks of the process nested in its period cannot be resolved") from None
        self._kinks = sorted({tau for tau in [*self._stage.delays, *self._delay.edges] if tau <= self._end})
        if len(self._kinks) > _MOST_KINKS:
            raise LimitError(f"the process nested in its period has more than {_MOST_KINKS} kinks")
        self._tabulator = cache(self._new_tabulator)
        self._impulses = cache(self._new_impulses)
        # A table is up to 6 times as long as the widest split. It must stay within the radius of the nested terms,
        # and within the second half of the nested horizon.
        nested_radius = self._stage.radius if len(self._stage.delays) > 1 else math.inf
        widest = min([nested_radius / 6, float(horizon) / 12, *map(float, self._delay.widths)])
        lag = float(self._lag)
        self.scales = Scales(
            edges=tuple(lag * float(tau) for tau in self._kinks),
            typical=(lag * self._delay.median,),
            widest_split=lag * widest if lag else math.inf,
            states=math.isqrt(self._starts * kernel.width),
        )
        if lag and self._end:
            self.scales |= peaks_of(self._delay, [lag], float(kernel.setting.horizon))
            self.scales |= _sharpness(system, lag, self._end)

    def chains(self, domain: Domain) -> Iterator[tuple[Kernel, Delayed]]:
        return iter(())

    def rows(self, domain: Domain) -> Delayed:
        variant = domain.variant % 2
        shape = self._starts, self._width + 1
        total = domain.constant(np.zeros(shape))
        for age, size in self._impulses(variant).items():
            total += domain.delayed(domain.constant(size), self._lag * age)
        # A chain of one state that is never left has e^(βx) = e^(−s·lag·x).
        nothing = domain.constant(np.zeros((1, 1)))
        chain = AgeChain(nothing, nothing, [self._lag])
        tables = dict(self._tables(domain, variant))
        for age, integrals in zip(tables, chain.integrals(list(tables.values())), strict=True):
            total += domain.delayed(integrals.map(lambda term: term[..., 0, 0].T.reshape(-1, *shape)), self._lag * age)
        lost = domain.s[:, None, None] * np.eye(1, self._width, LOST)
        return total.columns(slice(-1)) + total.columns([-1]) * lost

    def _nested_outputs(self, kernel: Kernel, speed: Floats) -> Outputs:
        """The blocks of columns that the class lists."""
        graph = self._process.graph
        enabling = self._process.enabling
        nested = kernel.periods.inside(self._process.period)
        edges = nested.edges_from(self._process.period.markings)
        inner = edges[nested.ended(edges) == 0]
        exits = edges[nested.ended(edges) > 0]
        outputs = kernel.setting.outputs
        placing = sparse.eye_array(outputs.count, kernel.width, k=1)
        [firing] = kernel.firings(self._process)
        # A rate is per unit of real time, so it takes the speed to make it a probability at each age.
        due = csr_from_triplets(speed[enabling], enabling, np.arange(len(firing)), (len(graph), len(firing)))
        rate = [
            outputs.rate @ placing,
            sparse.csr_array(floats(kernel.setting.weight)[:, None]),
            due @ sparse.csr_array(firing),
            sparse.csr_array((len(graph), len(self._rivals))),
        ]
        count = len(graph.via)
        earned = selection(inner, inner, (count, count)) @ outputs.impulse @ placing
        impulse = [
            earned + selection(exits, np.arange(len(exits)), (count, len(exits))) @ kernel.gains(exits),
            sparse.csr_array((count, 1 + kernel.width)),
            selection(self._rivals, np.arange(len(self._rivals)), (count, len(self._rivals))),
        ]
        rates = sparse.hstack(rate, format="csr")
        return Outputs(rates, sparse.hstack(impulse, format="csr"), np.zeros(rates.shape[1], dtype=int))

    def _bracket(self, nested: Floats, law: Floats) -> Floats:
        """(ages, starts, width + 1), from the nested outputs and the pairs (density, survival) at those ages."""
        nested = nested.reshape(len(nested), self._starts, -1)
        width = self._width
        result = nested[..., : width + 1] * law[:, 1, None, None]
        result[..., :width] += nested[..., width + 1 : 2 * width + 1] * law[:, 0, None, None]
        return result

    def _estimated_bracket(self, nested: Estimate, law: Floats) -> Floats:
        """Its values and its errors, as a `Sampler` returns them: (2, ages, starts · (width + 1))."""
        both = [self._bracket(nested.value, law), self._bracket(nested.error, np.abs(law))]
        return np.reshape(both, (2, len(law), -1))

    def _new_impulses(self, variant: int) -> dict[Fraction, Floats]:
        """The impulses of the bracket, by age. In a tie the nested clock goes first with the probability `share`."""
        inversion = self._inversions[variant]
        nested = inversion.impulses()
        own = {age: float(probabilities[0]) for age, probabilities in self._delay.impulses}
        result = {}
        for age in sorted(age for age in {*nested, *own} if age <= self._end):
            size = nested.get(age, np.zeros(self._count))[None]
            due = own.get(age, 0.0)
            share = 1.0
            if due and age and len(self._rivals):
                tied = size.reshape(self._starts, -1)[:, -len(self._rivals) :].any(axis=0)
                share = float(self._process.share_of_nested(self._rivals[tied].tolist()))
            survival = _law(self._stretch(age), [age])[0, 1]
            result[age] = self._bracket(size, np.array([[0, survival + share * due]]))[0]
            for before, probability in [(False, share * due), (True, (1 - share) * due)]:
                if probability:
                    state = self._nested(inversion, [age], before).value
                    result[age] += self._bracket(state, np.array([[probability, 0]]))[0]
        return result

    def _stretch(self, age: Fraction, before: bool = False) -> Stretch | None:
        """The stretch of F that goes on from this age, or that leads up to it."""
        if before:
            return next((part for part in reversed(self._delay.stretches) if part.low < age), None)
        return next((part for part in self._delay.stretches if part.high is None or age < part.high), None)

    def _tables(self, domain: Domain, variant: int) -> Iterator[tuple[Fraction, Table]]:
        """A table from each kink on: of the density up to the next kink, or, for a split, of its change there."""
        if domain.radius is None or not self._lag:
            for age, end in itertools.pairwise([*self._kinks, self._end]):
                if end > age:
                    yield age, self._tabulator(variant, age, False)(end - age)
            return
        longest = next_power_of_two(3 * self.scales.widest_split / self._lag)
        length = min(longest, next_power_of_two(domain.reach / self._lag))
        try:
            for age in self._kinks:
                if age * self._lag <= domain.horizon:
                    yield age, self._tabulator(variant, age, True)(longest).first(length)
        except RoughFunctionError:
            raise NotSplitError from None

    def _new_tabulator(self, variant: int, age: Fraction, is_split: bool) -> Tabulator:
        stretch = self._stretch(age)
        marks = [mark - float(age) for mark in stretch.marks] if stretch else []
        marks += self._marks
        return Tabulator(partial(self._change if is_split else self._density, self._inversions[variant], age), marks)

    def _density(self, inversion: Inversion, age: Fraction, offsets: Sequence[Fraction]) -> Estimate:
        ages = [age + offset for offset in offsets]
        return Estimate(*self._estimated_bracket(self._nested(inversion, ages), _law(self._stretch(age), ages)))

    def _change(self, inversion: Inversion, age: Fraction, offsets: Sequence[Fraction]) -> Estimate:
        """What the density is after this kink, less what it would have been; later kinks are left out of both.

        With N the nested outputs and L the law, that is (N_after − N_before) L_before + N_after (L_after − L_before).
        """
        ages = [age + offset for offset in offsets]
        delays = self._stage.delays
        after = self._stretch(age)
        before = self._stretch(age, before=True)
        total = np.zeros((2, len(ages), self._starts * (self._width + 1)))
        if age in delays:
            if len(delays) > 1:
                term = self._terms(inversion, [(age, offset) for offset in offsets])
            else:
                term = self._checked(inversion, inversion.values(ages, self._tolerance))
            total += self._estimated_bracket(term, _law(before or after, ages))
        if before is not None and after is not before:
            nested = self._nested(inversion, ages)
            following = delays[bisect.bisect_right(delays, age) :]
            later = [(k, tau) for k, x in enumerate(ages) for tau in following if tau <= x]
            if later:
                terms = self._terms(inversion, [(tau, ages[k] - tau) for k, tau in later])
                np.subtract.at(nested.value, [k for k, _ in later], terms.value)
                np.add.at(nested.error, [k for k, _ in later], terms.error)
            total += self._estimated_bracket(nested, _law(after, ages) - _law(before, ages))
        return Estimate(*total)

    def _nested(self, inversion: Inversion, ages: Sequence[Fraction], before: bool = False) -> Estimate:
        """The nested outputs at some ages, with 0 for what is within its error of 0."""
        values, errors = inversion.values(ages, self._tolerance, before)
        return self._checked(inversion, Estimate(np.where(np.abs(values) <= errors, 0, values), errors))

    def _terms(self, inversion: Inversion, pairs: Pairs) -> Estimate:
        return self._checked(inversion, inversion.term_values(self._stage, pairs, self._tolerance))

    def _checked(self, inversion: Inversion, nested: Estimate) -> Estimate:
        """Nested values as they enter the tables: finite, and in the first variant moved by their large errors."""
        afford()
        values, errors = nested
        if not np.isfinite(errors).all():
            raise UnsolvableError("the process nested in its period is too long or too stiff to follow")
        is_moved = (errors > self._large_error * np.maximum(1, np.abs(values))) & (inversion is self._inversions[0])
        # Each column by its own multiple, since to scale a whole row changes nothing.
        multiples = np.random.default_rng(0).uniform(1, 2, self._count) * (-1) ** np.arange(self._count)
        return Estimate(np.where(is_moved, values + multiples * errors, values), errors)


def selection(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    """The matrix with a 1 at each (row, column)."""
    return csr_from_triplets(np.ones(len(rows)), rows, columns, shape)


def _sharpness(nested: System, lag: float, end: Fraction) -> Scales:
    """The narrow peaks and the cycles of a nested process, which the outer transform holds only in its tables."""
    ringing = max(nested.fastest_oscillation(float(end / part), 2 * end) for part in _AGES)
    band = max(ringing, nested.scales.band)
    # A cycle is as good as a peak after each wave.
    peaks = [*nested.scales.peaks, *([2 * math.pi / ringing] if ringing else [])]
    return Scales(peaks=tuple(lag * age for age in peaks), band=band / lag, span=lag * float(end) if band else 0)


def _nested_marks(scales: Scales, end: float) -> list[float]:
    """Ages after a kink, which keep what the nested process does quickly from hiding between the nodes of a table.

    A fast transition acts just after the kink. A narrow peak comes again after each step, wider by the root of their
    number, until the peaks are too close to be missed.
    """
    marks = [_LAYER * scales.shortest]
    age = 0.0
    while scales.band and age < end:
        gap = _PEAK_GAP / scales.band * math.sqrt(max(1, age / scales.span))
        if gap > scales.span:
            break
        age += gap
        marks.append(age)
        if len(marks) > _MOST_MARKS:
            raise LimitError("the process nested in its period has peaks that are too narrow to follow")
    return marks


def _law(stretch: Stretch | None, ages: Sequence[Fraction]) -> Floats:
    """(density, survival) at each age, by the formulas of a stretch."""
    return np.zeros((len(ages), 2)) if stretch is None else stretch.values(ages)


def _speed(process: Subordinated) -> Column:
    """The speed of the dominant clock in every marking; 0 where it does not run."""
    pace = process.graph.pace
    index = np.full(len(process.graph), len(pace.values), dtype=np.intp)
    index[process.enabling] = pace.index[process.speed_edges]
    return Column([*pace.values, sp.S.Zero], index)


def _rivals(process: Subordinated) -> Indices:
    """The edges along which other general transitions fire during the period."""
    graph = process.graph
    general = np.isin(graph.via, graph.semantics.general) & ~np.isin(graph.via, process.period.dominant)
    return np.intersect1d(np.flatnonzero(general), graph.edges_from(process.period.markings))


def _common_lag(setting: Setting, speed: Column, markings: Indices) -> Fraction:
    """The transformed time that a unit of age takes. It must be the same in all markings where either passes."""
    pairs = np.unique([setting.weight.index[markings], speed.index[markings]], axis=1)
    ratios = {setting.weight.values[a] / speed.values[b] for a, b in pairs.T} - {sp.nan}
    if len(ratios) > 1 or sp.zoo in ratios or setting.reward is not None:
        raise UnsolvableError(
            "other general clocks run inside its period, so for this analysis it must run at one speed, "
            "with no pause and no accumulated reward to follow"
        )
    return exact(ratios.pop())
