"""The settings that the numeric analyses share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol, TypeAlias, get_args

from symspn.errors import ModelError, quoted, shorten, unknown, warn
from symspn.statespace.graph import MOST_MARKINGS

MethodName: TypeAlias = Literal[
    "auto",
    "symbolic",
    "laplace",
    "embedded",
    "supplementary",
    "classes",
    "phase",
    "discrete",
    "hybrid",
    "fluid",
    "matrix-analytic",
    "simulation",
]
ChainForm: TypeAlias = Literal["auto", "explicit", "matrix-free"]
CHAIN_FORMS = get_args(ChainForm)
# Keyword -> its flag, and the methods that take it. The others apply to all.
_OF_SOME_METHODS = {
    "chain": ("--chain", ("embedded",)),
    "order": ("--order", ("phase",)),
    "step": ("--step", ("hybrid", "discrete")),
    "seed": ("--seed", ("simulation",)),
    "executor": ("--jobs", ("simulation",)),
}


class DaskClient(Protocol):
    """What symspn needs of a `distributed.Client`."""

    def get_executor(self) -> Any: ...


@dataclass(frozen=True)
class Options:
    """The settings of a numeric analysis, as `steady_state` describes them. A tolerance of None is the method's own.

    The fingerprints of stored sweeps contain the repr, so a new field must stay out of it.
    """

    method: str = "auto"
    tolerance: float | None = None
    max_markings: int = MOST_MARKINGS
    chain: str = "auto"
    order: int | None = None
    step: float | None = None
    seed: int = 0
    executor: Executor | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Options:
        """From among the keywords of a call, in which None stands for the default."""
        given = {field.name: value for field in fields(cls) if (value := keywords.get(field.name)) is not None}
        if hasattr(given.get("executor"), "get_executor"):
            given["executor"] = given["executor"].get_executor()
        given["method"] = str(keywords["method"]).strip().lower()
        return cls(**given)

    def warn_of_ignored(self, methods: Collection[str], transient: bool = False) -> None:
        """Of each keyword that was given, and that none of these methods takes."""
        acting = {"embedded" if name == "supplementary" and not transient else name for name in methods}
        for name, (flag, takers) in _OF_SOME_METHODS.items():
            if getattr(self, name) != getattr(Options, name) and acting.isdisjoint(takers):
                warn(f"{flag} has no effect on the method {quoted(sorted(methods))}; it is for {quoted(takers)}")

    def __post_init__(self) -> None:
        if self.tolerance is not None and not (isinstance(self.tolerance, numbers.Real) and 0 < self.tolerance < 1):
            raise ModelError(
                f"the tolerance must be a number between 0 and 1, such as 1e-8, not {shorten(self.tolerance)}"
            )
        for name, least in [("max_markings", 1), ("order", 1), ("seed", 0)]:
            self._whole(name, least)
        if self.step is not None and not (isinstance(self.step, numbers.Real) and 0 < self.step < math.inf):
            raise ModelError(f"the step must be a positive number, not {shorten(self.step)}")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ModelError(f"the executor must be a concurrent.futures.Executor, not {shorten(repr(self.executor))}")
        if self.chain not in CHAIN_FORMS:
            raise unknown("form of the chain", self.chain, CHAIN_FORMS)

    def _whole(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if value is not None:
            if not (isinstance(value, numbers.Real) and least <= value < 2**63 and value == int(value)):  # type: ignore[call-overload,operator]
                raise ModelError(f"{name} must be a whole number, {least} or more, not {shorten(value)}")
            object.__setattr__(self, name, int(value))  # type: ignore[call-overload]
