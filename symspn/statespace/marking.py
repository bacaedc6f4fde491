"""One marking, as users see it."""

from __future__ import annotations

from collections.abc import Iterable, KeysView, Mapping
from typing import Any


class Marking(tuple[int, ...]):
    """The tokens in the order of the places. `marking["up"]` and `dict(marking)` work too."""

    _places: Mapping[str, int]

    def __new__(cls, tokens: Iterable[int], places: Mapping[str, int]) -> Marking:
        marking = super().__new__(cls, tokens)
        marking._places = places
        return marking

    def __getnewargs__(self) -> Any:
        return tuple(self), self._places

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._places[key] if isinstance(key, str) else key)

    def keys(self) -> KeysView[str]:
        return self._places.keys()

    def __repr__(self) -> str:
        held = [f"{place}={count}" for place, count in zip(self._places, self, strict=True) if count]
        return f"({', '.join(held) or 'empty'})"
