"""What an exported formula with sizes needs beyond `runtime`. It is copied from its first function on."""

import functools
from collections.abc import Callable
from typing import Any

import mpmath as mp


def whole(size: Any) -> Any:
    """A size, without the nudge by which a limit is taken."""
    if abs(size - mp.nint(size)) > abs(size) / 1e18:
        raise ValueError(f"a size must be a whole number, not {mp.nstr(size)}")
    return mp.nint(size)


def finite_sum(term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    return _accumulated(term, low, high, mp.fadd, 0)


def finite_product(term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    return _accumulated(term, low, high, mp.fmul, 1)


def _accumulated(term: Callable[[Any], Any], low: Any, high: Any, combine: Callable[..., Any], empty: int) -> Any:
    first = mp.nint(low)
    count = max(int(mp.nint(high) - first) + 1, 0)
    partial = _partial(empty, term.__code__, first, mp.mp.prec, *(x.cell_contents for x in term.__closure__ or ()))
    while len(partial) <= count:
        partial.append(combine(partial[-1], term(first + len(partial) - 1)))
    return partial[count]


@functools.lru_cache(maxsize=32)  # an outer sum asks for the partial results of an inner one in turn
def _partial(empty: int, *key: Any) -> list[Any]:
    return [mp.mpf(empty)]
