"""The values that a caller gives to parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from symspn.errors import ModelError, located, shorten
from symspn.model.expression import Expression
from symspn.model.grammar import expression

# A parameter takes a Quantity, and a `General` law a distribution.
Values: TypeAlias = "Mapping[Any, Any] | None"


def parsed_values(values: Values) -> dict[str, Expression]:
    """The keys may be names or SymPy symbols."""
    if not isinstance(values, Mapping | None):
        raise ModelError(f"values must be a dictionary such as {{'lam': 0.1}}, not {shorten(repr(values))}")
    parsed = {}
    for key, value in (values or {}).items():
        with located("values", str(key)):
            parsed[name_of(key)] = expression(value)
    return parsed


def name_of(key: Any) -> str:
    return str(getattr(key, "name", key))
