"""The options that have a syntax of their own."""

from __future__ import annotations

import itertools

from symspn.errors import ModelError, shorten

_MOST_POINTS = 1_000_000


def assignments(texts: list[str] | None, option: str = "--set", form: str = "NAME=VALUE") -> dict[str, str]:
    result: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise ModelError(f"cannot read {option} '{shorten(text)}'; write {option} {form}")
        if result.setdefault(name, value) != value:
            raise ModelError(f"{option} gives '{name}' twice, as {result[name]} and {value}; keep one")
    return result


def ranges(texts: list[str] | None) -> dict[str, list[str]]:
    result = {name: text.split(":") for name, text in assignments(texts, "--over", "NAME=LOW:HIGH").items()}
    for name, bounds in result.items():
        if len(bounds) != 2:
            raise ModelError(f"cannot read --over '{name}={shorten(':'.join(bounds))}'; write --over {name}=LOW:HIGH")
    return result


def series(text: str | None, option: str) -> list[str]:
    """Expressions, from a list with commas in which FROM:TO:COUNT stands for evenly spaced ones."""
    form = f"write {option}0.5,1,2 or {option}0:10:101"
    if not (text or "").strip():
        raise ModelError(f"no values are given; {form}")
    result = []
    for item in _items(text or ""):
        *ends, count = (part.strip() for part in item.split(":"))
        if not item.strip() or (
            ends and (len(ends) != 2 or not all(ends) or not (count.isascii() and count.isdigit()))
        ):
            raise ModelError(f"cannot read {option}'{shorten(text)}'; {form}")
        if ends and not 2 <= float(count) <= _MOST_POINTS:
            raise ModelError(
                f"in {option}'{shorten(item)}' the last number counts the points, from 2 to {_MOST_POINTS:,}"
            )
        result += _spaced(ends[0], ends[1], int(count)) if ends else [item.strip()]
    return result


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    depths = itertools.accumulate((c == "(") - (c == ")") for c in text)
    return "".join("\0" if c == "," and not depth else c for c, depth in zip(text, depths, strict=True)).split("\0")


def _spaced(first: str, last: str, count: int) -> list[str]:
    """Exactly, so that a point that should fall on a jump does."""
    return [first, *(f"(({first})*{count - 1 - k} + ({last})*{k})/{count - 1}" for k in range(1, count - 1)), last]
