"""The options that have a syntax of their own."""

from __future__ import annotations

import itertools
import re
from fractions import Fraction

from symspn.errors import ModelError, shorten
from symspn.spelling import plain_signs, unquoted

_MOST_POINTS = 1_000_000
_NUMBER = r"[-+]?(?:[0-9]{1,50}\.?[0-9]{0,50}|\.[0-9]{1,50})(?:[eE][-+]?[0-9]{1,3})?"
# 0,05 and 1,000; 0,5:10:11; and commas inside the items of a list with other separators, or with ", ".
_DECIMAL_COMMA = re.compile(
    r"\d[, ]0\d|(?:^|[,:])\d+,\d+:|\d,\d+(?:\s*;|\s+[\d.])|(?:;\s*|\d\s+)\d+,\d|:\d+,\d+:|\d,\d+,\s+\d+,\d"
)


def quantity(text: str, option: str) -> float:
    text = re.sub(r"^(?:([\d.]+) ?\* ?)?10\^\(?(-?\d+)\)?$", lambda x: f"{x[1] or 1}e{x[2]}", plain_signs(text))
    if not re.fullmatch(_NUMBER, text):
        comma = "; write decimals with a point" if "," in text else ""
        raise ModelError(f"{option} takes a number, such as 0.001 or 1e6, not '{shorten(text)}'{comma}")
    return float(text)


def assignments(texts: list[str] | None, option: str = "--set", form: str = "NAME=VALUE") -> dict[str, str]:
    result: dict[str, str] = {}
    for text in (part for whole in texts or [] for part in _each_assignment(unquoted(whole))):
        name, _, value = (unquoted(part) for part in text.partition("="))
        if not (name and value):
            raise ModelError(f"cannot read {option} '{shorten(text)}'; write {option} {form}")
        if result.setdefault(name := name.strip("`"), value) != value:
            raise ModelError(f"{option} gives '{name}' twice, as {result[name]} and {value}; keep one")
    return result


def _each_assignment(text: str) -> list[str]:
    """Split before each NAME= that follows a comma or a semicolon, unless it names an argument inside brackets."""
    parts: list[str] = []
    for part in re.split(r"[,;](?=\s*[^\W\d]\w*\s*=(?!=))", text):
        is_inside = parts and parts[-1].count("(") > parts[-1].count(")")
        parts.append(f"{parts.pop()},{part}" if is_inside else part)
    return parts


def ranges(texts: list[str] | None) -> dict[str, list[str]]:
    result = {name: text.split(":") for name, text in assignments(texts, "--over", "NAME=LOW:HIGH").items()}
    for name, bounds in result.items():
        if len(bounds) != 2:
            raise ModelError(f"cannot read --over '{name}={shorten(':'.join(bounds))}'; write --over {name}=LOW:HIGH")
    return result


def names(texts: list[str] | None) -> list[str]:
    found = [unquoted(part).strip("`") for text in texts or [] for part in unquoted(text).split(",")]
    for name in (name for name in found if "=" in name):
        raise ModelError(f"--over takes only a name here, not '{shorten(name)}'; to search a range, use `optimize`")
    return found


def grid(texts: list[str] | None) -> dict[str, list[str | Fraction]]:
    given = assignments(texts, "--over", "NAME=FROM:TO:COUNT")
    return {name: series(text, f"--over {name}=") for name, text in given.items()}


def series(text: str | None, option: str) -> list[str | Fraction]:
    """From a list in which FROM:TO:COUNT stands for evenly spaced values, and FROM:TO:COUNT:log for even ratios."""
    form = f"write {option}0.5,1,2 or {option}0:10:101"
    if not (text := re.sub(r"^\[(.*)\]$", r"\1", plain_signs(text or "").strip())):
        raise ModelError(f"no values are given; {form}")
    if _DECIMAL_COMMA.search(text):
        raise ModelError(
            f"{option}'{shorten(text)}' may have a decimal comma or grouped digits; "
            "write decimals with a point, and ', ' between values"
        )
    result: list[str | Fraction] = []
    for item in _items(text):
        first, *rest = (part.strip() for part in item.split(":"))
        is_range = (
            len(rest) in (2, 3)
            and rest[0]
            and "".join(rest[2:]).lower() in ("", "log")
            and re.fullmatch("[0-9]+", rest[1])
        )
        if not first or (rest and not is_range):
            raise ModelError(f"cannot read {option}'{shorten(text)}'; {form}")
        if rest and not 2 <= float(rest[1]) <= _MOST_POINTS - len(result):
            raise ModelError(
                f"in {option}'{shorten(item)}' the last number counts the points, from 2 to {_MOST_POINTS:,}"
            )
        result += (_by_ratios if "".join(rest[2:]) else _spaced)(first, rest[0], int(rest[1])) if rest else [first]
    return result


def _items(text: str) -> list[str]:
    """Split at the commas and semicolons outside brackets, or at the spaces between numbers."""
    if all(re.fullmatch(_NUMBER, word) and word[0] != "+" for word in text.split()):
        return text.split()
    depths = itertools.accumulate((c == "(") - (c == ")") for c in text)
    return "".join("\0" if c in ",;" and not depth else c for c, depth in zip(text, depths, strict=True)).split("\0")


def _spaced(first: str, last: str, count: int) -> list[str | Fraction]:
    """Exactly, so that a point that should fall on a jump does."""
    if re.fullmatch(_NUMBER, first) and re.fullmatch(_NUMBER, last):
        start = Fraction(first)
        step = (Fraction(last) - Fraction(first)) / (count - 1)
        return [start + k * step for k in range(count)]
    return [first, *(f"(({first})*{count - 1 - k} + ({last})*{k})/{count - 1}" for k in range(1, count - 1)), last]


def _by_ratios(first: str, last: str, count: int) -> list[str | Fraction]:
    low, high = (quantity(end, "a logarithmic range") for end in (first, last))
    if not 1e-150 < min(low, high) <= max(low, high) < 1e150:
        raise ModelError(f"a logarithmic range needs positive ends, not {first} and {last}")
    return [f"{low * (high / low) ** (k / (count - 1)):.12g}" for k in range(count)]
