"""A limit on algebra, counted in operations so that a net is accepted or refused on every machine alike.

A refusal should come early, so each stage forecasts its work: from the size of its operands, from the steps that it
has taken so far, or from a probe.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from symspn.allowance import afford
from symspn.errors import LimitError

# All in products of two terms, and empirical.
DEFAULT_BUDGET = 5e8
_OVERHEAD = 300  # what Python adds to one operation
_KERNEL_OVERHEAD = 2000  # what it adds besides in the kernels, whose operations are on ratios and mostly small
TERM_COST = 10_000  # what SymPy takes to hold one term, and a printer to write it
# Shares of the budget. The kernels' is about two seconds. Longer ones led to a formula within the budget only where
# they had very few indeterminates, and there the extended share is as much as leaves a refusal prompt.
_KERNEL_SHARE = 0.4
_EXTENDED_KERNEL_SHARE = 0.7
_SHARE_BEFORE_TREND = 0.02
# The work of an elimination grows as about this power of the steps taken, or faster; measured on queues and crews.
_GROWTH = 4
_DOUBT = 3  # on those, the trend overshot by up to so much


class OverBudgetError(LimitError):
    """The algebra would outgrow its budget."""


@dataclass
class Budget:
    """Counts the products of two terms that a derivation may still compute.

    `is_for_formula` says that the kernels are only the first stage, and must leave room for the others.
    """

    limit: float = DEFAULT_BUDGET
    spent: float = 0
    is_for_formula: bool = False
    operations: float = 0  # on small ratios; other work that products do not measure is put in these terms
    _end_of_trial: float = math.inf
    _start_of_kernels: float = math.inf
    _kernel_share: float = _KERNEL_SHARE
    _may_extend: Callable[[], bool] | None = None

    @property
    def left(self) -> float:
        return min(self.limit, self._end_of_trial) - self.spent

    @property
    def effort(self) -> float:
        """What has been spent, as the kernels count it."""
        return self.spent + _KERNEL_OVERHEAD * self.operations

    def spend(self, products: float) -> None:
        self.spent += products + _OVERHEAD
        self.operations += 1
        self.foresee(0)

    def foresee(self, products: float, operations: float = 0) -> None:
        """Refuse now if the work that is known to lie ahead does not fit."""
        afford()
        on_kernels = self.effort + products + _KERNEL_OVERHEAD * operations - self._start_of_kernels
        if products > self.left or on_kernels > self._kernel_share * max(self.limit, DEFAULT_BUDGET):
            raise self._refusal()

    def foresee_terms(self, count: float) -> None:
        """Refuse now if a result of so many terms could not be written. That is no part of a trial."""
        if self.spent + TERM_COST * count > self.limit:
            raise self._refusal()

    @contextmanager
    def repeated(self, times: float) -> Iterator[None]:
        """Work inside is a sample: at least so many times as much lies ahead."""
        spent = self.spent
        operations = self.operations
        yield
        if self._may_extend and self._may_extend():
            self._kernel_share = _EXTENDED_KERNEL_SHARE
        self.foresee(times * (self.spent - spent), times * (self.operations - operations))

    @contextmanager
    def trial(self, products: float) -> Iterator[None]:
        """Work inside is abandoned, at no charge, if it would take more than this."""
        spent = self.spent
        try:
            with self.at_most(products):
                yield
        except OverBudgetError:
            self.spent = spent

    @contextmanager
    def at_most(self, products: float) -> Iterator[None]:
        """Work inside is refused if it would take more than this."""
        end = self._end_of_trial
        self._end_of_trial = min(end, self.spent + products)
        try:
            yield
        finally:
            self._end_of_trial = end

    @contextmanager
    def on_kernels(self, may_extend: Callable[[], bool] | None = None) -> Iterator[None]:
        """Work inside may take only the kernels' share, or the extended one after a sample if `may_extend` says so.

        A budget below the default is short enough without that.
        """
        if self.is_for_formula:
            self._start_of_kernels = self.effort
        self._may_extend = may_extend
        try:
            yield
        finally:
            self._start_of_kernels = math.inf
            self._kernel_share = _KERNEL_SHARE
            self._may_extend = None

    def _refusal(self) -> OverBudgetError:
        return OverBudgetError(f"the closed form would outgrow the budget of {self.limit:.0e} term products")


class Trend:
    """Forecasts a loop whose steps grow dearer, from how few of them took the latter half of its work.

    If the work after t steps is c · tᵖ, that half took t · (1 − 2^(−1/p)) of them. A steeper rise than `_GROWTH` is
    taken for a later start.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._least = _SHARE_BEFORE_TREND * budget.left
        self._history: list[float] = []
        self._remaining = 0

    def foresee(self, remaining: int) -> None:
        """Call it before each step, with the number of those after it. More than last time begin another loop."""
        if remaining >= self._remaining:
            self._history = []
        self._remaining = remaining
        self._history.append(self._budget.spent)
        work = self._history[-1] - self._history[0]
        done = len(self._history) - 1
        former = bisect_right(self._history, self._history[0] + work / 2) - 1
        if work > self._least and former > 0:
            power = min(_GROWTH, 1 / math.log2(done / former))
            steps = (done - former) / (1 - 2 ** (-1 / power))
            self._budget.foresee(work * ((1 + remaining / steps) ** power - 1) / _DOUBT)
