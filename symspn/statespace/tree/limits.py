"""When to cut a tree of classes, and when to give it up.

A path that comes back to a marking may go on for ever. The tree is then cut where the probability that is left has
fallen to a goal, if its fall so far shows that this fits the budget. The forecasts are our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

from symspn.allowance import afford, processor_time, seconds_left
from symspn.calculus.budget import Budget
from symspn.calculus.shifts import NoClosedFormError

# Empirical.
_SECONDS = 1e-8  # one product of a budget
_WARM_UP = 2e7  # the products that the first steps of a tree take besides
_CUT_SHARE = 0.35  # of an allowance or a budget, so that a grid can still follow
_OVERTIME = 3  # past the goal, the work may grow by this factor until the tree can be cut
_FIRST_LOOK = 4  # the level at which the probability that is left is first computed
_LATE = 1e3  # the last levels begin at so many times the goal
_MOST_BEYOND = 0.1  # of what the last levels gain
_MOST_DOUBT = 10  # goals: the probability of the last levels, times the share that lies beyond them
_HUGE = 100  # an exponent beyond any budget


class EndlessPeriodError(NoClosedFormError):
    """General clocks overlap for more firings than the tree can hold."""

    def __init__(self, has_cut: bool, cause: str | None = None) -> None:
        how = (
            "and too rarely come to a regeneration for a tree of state classes; use the method `hybrid`"
            if has_cut
            else "and no bound was found on the firings between regenerations. Use `steady` for numbers"
        )
        super().__init__(f"general clocks overlap{f' ({cause})' if cause else ''}, {how}")


@dataclass(frozen=True)
class Limits:
    """`patience` is the part of the `budget` that loops may take before they show an end.

    `depth` limits the nesting of integrals, and `states` the embedded chain. `goal` is the probability that a period
    may lose, or 0 for no cut.
    """

    budget: float
    patience: float
    depth: int
    states: int = 2000
    goal: float = 0


class Watch:
    """Follows one tree from level to level. `is_late` says that its last levels have begun, and `lost` is what is left.

    Let each node of the cut level have at most ρ times the probability that it had on one of the last levels. What is
    gained `beyond` the cut is then about ρ/(1 − ρ) times what those gain. The total probability would not do for ρ:
    a cut just after a rare step leaves all of it in a node that the last levels hardly saw.
    """

    def __init__(self, budget: Budget, limits: Limits) -> None:
        self._budget = budget
        self._limits = limits
        self._start = budget.spent
        self._began = processor_time()
        self._level = 0
        self._next_look = _FIRST_LOOK
        self._looks: list[tuple[int, float, float]] = []  # level, probability, work
        self._is_promising = False
        self._end_of_patience = math.inf
        self._work_to_goal = math.inf
        self._late_masses: dict[Hashable, float] = {}  # the most that each node has had on one of the last levels
        self.lost = 0.0
        self.beyond = 0.0

    @property
    def is_late(self) -> bool:
        return bool(self._late_masses)

    @property
    def has_loops(self) -> bool:
        return self._end_of_patience < math.inf

    def note_loop(self) -> None:
        self._end_of_patience = min(self._end_of_patience, self._budget.spent + self._limits.patience)

    def foresee(self, work: float) -> None:
        self._budget.foresee(work)
        afford(self._seconds(work))

    def bear_loops(self, work: float = 0) -> None:
        """Give up if loops have taken their share, with so much more work, and show no end."""
        if not self._is_promising and self._budget.spent + work > self._end_of_patience:
            raise EndlessPeriodError(self._limits.goal > 0)

    def may_cut(self, by_node: Callable[[], Mapping[Hashable, float]]) -> bool:
        """After each level of a tree with loops, given the probability of each node on the next."""
        goal = self._limits.goal
        self._level += 1
        if not goal or self._level < self._next_look:
            return False
        self._next_look = self._level + 1 + self._level // 6
        masses = by_node()
        left = sum(masses.values())
        if self.is_late or left <= _LATE * goal:
            late = self._late_masses
            share = max(mass / late[node] if node in late else math.inf for node, mass in masses.items())
            if left <= goal and share <= min(_MOST_BEYOND, _MOST_DOUBT * goal / max(late.values(), default=1)):
                self.lost = left
                self.beyond = share / (1 - share)
                return True
            if share == math.inf:  # the levels have not come round yet
                self._next_look = self._level + 1
            late |= {node: max(mass, late.get(node, 0)) for node, mass in masses.items()}
        self._looks.append((self._level, left, self._budget.spent - self._start))
        levels, work = self._ahead()
        self._next_look = min(self._next_look, self._level + math.ceil(min(levels, self._level)))
        if left <= goal:
            self._work_to_goal = min(self._work_to_goal, self._looks[-1][2])
        fits = work <= _CUT_SHARE * self._budget.left and self._seconds(work) <= _CUT_SHARE * seconds_left()
        self._is_promising = fits and self._looks[-1][2] <= _OVERTIME * self._work_to_goal
        return False

    def _seconds(self, work: float) -> float:
        """At the pace so far: the long fractions of a deep tree are dearer than the budget counts them."""
        done = self._budget.spent - self._start
        return work * max(_SECONDS, (processor_time() - self._began) / (done + _WARM_UP))

    def _ahead(self) -> tuple[float, float]:
        """The levels and the work, if the probability falls as of late, and the work grows as a power of the level."""
        level, left, work = self._looks[-1]
        before, earlier, less = next((x for x in reversed(self._looks) if 3 * x[0] <= 2 * level), self._looks[0])
        if not 0 < left < earlier:
            return math.inf, math.inf
        levels = (level - before) * max(math.log(left / self._limits.goal), 1) / math.log(earlier / left)
        growth = math.log(work / less) / math.log(level / before)
        return levels, work * math.expm1(min(growth * math.log1p(levels / level), _HUGE))
