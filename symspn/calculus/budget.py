"""A limit on algebra, counted in operations so that a net is accepted or refused on every machine alike."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from symspn.allowance import afford
from symspn.errors import LimitError

# All in products of two terms, and empirical.
DEFAULT_BUDGET = 5e8
_OVERHEAD = 300  # what Python adds to one operation
TERM_COST = 10_000  # what SymPy takes to hold one term


class OverBudgetError(LimitError):
    """The algebra would outgrow its budget."""


@dataclass
class Budget:
    """Counts the products of two terms that a derivation may still compute."""

    limit: float = DEFAULT_BUDGET
    spent: float = 0

    @property
    def left(self) -> float:
        return self.limit - self.spent

    @contextmanager
    def trial(self, products: float) -> Iterator[None]:
        """Work inside is abandoned, at no charge, if it would take more than this."""
        before = self.spent
        limit = self.limit
        self.limit = min(limit, before + products)
        try:
            yield
        except OverBudgetError:
            self.spent = before
        finally:
            self.limit = limit

    def spend(self, products: float) -> None:
        self.spent += products + _OVERHEAD
        self.foresee(0)

    def foresee(self, products: float) -> None:
        """Refuse now if the work that is known to lie ahead does not fit."""
        afford()
        if self.spent + products > self.limit:
            raise OverBudgetError(
                f"the closed form would outgrow the budget of {self.limit:.0e} term products. "
                "Use `steady` for numbers, give more parameters a value with --set, or raise --budget"
            )
