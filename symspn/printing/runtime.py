"""Closed forms derived by symspn. Each function takes the parameters by keyword and returns a float."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import mpmath as mp


def closed_form(formula: Callable[..., Any]) -> Callable[..., float]:
    """Raise the precision until the value settles; where the formula is 0/0, approach the point."""

    @functools.wraps(formula)
    def evaluate(**given: Any) -> float:
        arguments = inspect.signature(formula).bind(**given)
        arguments.apply_defaults()
        previous = mp.nan
        for digits in (20, 40, 80, 160, 320, 640, 1280, 2560, 5120):
            with mp.workdps(digits):
                exact = {name: x if callable(x) else mp.mpmathify(str(x)) for name, x in arguments.arguments.items()}
                value = _or_nan(formula, exact)
                if mp.isnan(value) or digits > 640:
                    nudge = mp.mpf(10) ** -(18 + digits.bit_length())
                    try:
                        value = _or_nan(formula, _nudged(exact, nudge))
                    except ValueError:  # the point is on the edge of a condition
                        value = _or_nan(formula, _nudged(exact, -nudge))
                if (value == previous or abs(value - previous) <= abs(value) / 1e17) and (value or digits > 320):
                    return float(value)
                previous = value
        raise ArithmeticError("the formula has no stable value at these parameters")

    return evaluate


def _nudged(arguments: dict[str, Any], nudge: Any) -> dict[str, Any]:
    return {k: x if callable(x) else x * (1 + nudge * mp.sqrt(n + 2)) for n, (k, x) in enumerate(arguments.items())}


def _or_nan(formula: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    try:
        return mp.re(formula(**arguments))
    except (ZeroDivisionError, mp.libmp.NoConvergence):
        return mp.nan


def require(holds: bool, condition: str) -> None:
    if not holds:
        raise ValueError(f"the formula holds only where {condition}")


def margin(left: Any, right: Any) -> Any:
    """left − right, or 0 if only rounding tells them apart, as it may 0.3 and 3·0.1."""
    roundings = 100  # more than the two sides of a condition take
    return 0 if abs(left - right) <= roundings * mp.eps * max(abs(left), abs(right)) else left - right


def avoid(left: Any, right: Any) -> None:
    """The formula divides by their difference."""
    if margin(left, right) == 0:
        raise ZeroDivisionError


def integral(integrand: Callable[[Any], Any], low: Any, high: Any, landmarks: list[Any]) -> Any:
    with mp.workdps(min(mp.mp.dps, 80)):
        points = [low, *sorted(mark for mark in landmarks if low < mark < high), high]
        size = abs(mp.quad(integrand, points, maxdegree=2)) or 1  # quad's goal is absolute
        value, error = mp.quad(lambda x: integrand(x) / size, points, error=True)
    return value * size if error <= abs(value) / 1e15 else mp.nan


def unit_root(function: Callable[[Any], Any]) -> Any:
    """Where it changes its sign between 0 and 1. Half of the digits tell it from a root at either end."""
    for bits in (2**k for k in range(mp.mp.prec.bit_length() - 1)):
        gap = mp.mpf(2) ** -bits / mp.pi
        if function(gap) * function(1 - gap) < 0:
            return _bracketed_root(function, gap, 1 - gap)
    return mp.nan


def _bracketed_root(function: Callable[[Any], Any], old: Any, new: Any) -> Any:
    """By the Illinois form of false position. Only a narrow bracket ends it: a small value may be far from the root."""
    at_old = function(old)
    at_new = function(new)
    for _ in range(4 * mp.mp.prec):  # a limit on work; each step at least halves a value that holds the bracket open
        x = (old * at_new - new * at_old) / (at_new - at_old)
        value = function(x)
        if mp.isnan(value):
            break
        if not value or abs(new - old) <= 256 * mp.eps * x:  # the last eight bits are left to rounding
            return x
        old, at_old = (new, at_new) if value * at_new < 0 else (old, at_old / 2)
        new, at_new = x, value
    return mp.nan


def root_sum(summand: Callable[[Any], Any], coefficients: list[Any]) -> Any:
    return mp.fsum(map(summand, _roots(tuple(coefficients), mp.mp.prec)))


@functools.lru_cache  # an integrand asks for the same ones at every node
def _roots(coefficients: tuple[Any, ...], precision: int) -> list[Any]:
    return list(mp.polyroots(coefficients, maxsteps=500, extraprec=precision))
