"""The options that have a syntax of their own."""

from __future__ import annotations

from symspn.errors import ModelError, shorten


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
