"""The timing in the PNML of pm4py and ProM, which use the same tags with different meanings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from symspn.errors import ModelError, located, shorten
from symspn.formats.draft import Draft
from symspn.formats.pnml_labels import count_in, label
from symspn.formats.xml_tree import Element
from symspn.model.composite import Pdf, Shifted
from symspn.model.distributions import Det, Distribution, Exp, Gamma, Immediate, LogNormal, Uniform
from symspn.model.expression import Expression, call, joined, named, number, over
from symspn.model.grammar import parse
from symspn.model.net import ANY, blaming
from symspn.typed import one_of

TOOL = "StochasticPetriNet"
POLICIES: dict[str, dict[str, str]] = {
    "race (enabling memory)": {},
    "race (age memory)": {"policy": "prs"},
    "race (resampling)": {"resample_on": ANY},
}
_ONE = number(1)


def _shifted(offset: Expression, law: Distribution) -> Distribution:
    return Shifted(offset, law) if offset.value else law


def _normal(mean: Expression, deviation: Expression) -> Distribution:
    if not deviation.value:
        return Det(mean)
    return Pdf((0, "inf", f"exp(-(x - ({mean}))^2/(2*({deviation})^2))"), normalize=True)


_SHARED: dict[tuple[str, int], Callable[..., Distribution]] = {("DETERMINISTIC", 1): Det, ("NORMAL", 2): _normal}
_LAWS: dict[str, dict[tuple[str, int], Callable[..., Distribution]]] = {
    "pm4py": {
        ("EXPONENTIAL", 1): Exp,
        ("UNIFORM", 2): lambda start, width: Uniform(start, number(start.value + width.value)),
        ("GAMMA", 3): lambda shape, offset, scale: _shifted(offset, Gamma(shape, over(_ONE, scale))),
        ("LOGNORMAL", 3): lambda sigma, offset, scale: _shifted(offset, LogNormal(call("log", scale), sigma)),
        **_SHARED,
    },
    "prom": {
        ("EXPONENTIAL", 1): lambda mean: Exp(over(_ONE, mean)),
        ("UNIFORM", 2): Uniform,
        ("GAMMA", 2): lambda shape, scale: Gamma(shape, over(_ONE, scale)),
        ("LOGNORMAL", 2): LogNormal,
        **_SHARED,
    },
}


def properties(node: Element) -> dict[str, str]:
    tools = [tool for tool in node.all("toolspecific") if tool.get("tool").lower() == TOOL.lower()]
    return {entry.get("key").lower(): entry.text for tool in tools for entry in tool.all("property")}


class Timing:
    def __init__(self, draft: Draft, parts: list[Element], dialect: str | None) -> None:
        self._draft, self._priorities = draft, dict[str, Expression]()
        whole = Element("net", {}, "", 0, parts)
        self._policy = properties(whole).get("executionpolicy") or next(iter(POLICIES))
        self._dialect = dialect if dialect in _LAWS else "prom" if properties(whole) else _evident_dialect(parts)
        if self._policy.lower() not in POLICIES:
            raise whole.all("toolspecific")[0].error(
                f"the execution policy '{shorten(self._policy)}' is not supported; only the race policies are"
            )

    def tokens(self, place: Element) -> Expression:
        return count_in(label(place, "initialmarking") or "0")

    def keys(self, name: str, transition: Element) -> dict[str, Any]:
        stated = properties(transition)
        kind, weight = stated.get("distributiontype", "").upper(), parse(stated.get("weight") or "1")
        priority = parse(stated.get("priority") or "0")
        if kind in ("", "UNDEFINED"):
            raise ModelError("its timing is missing; give it a distributionType")
        if kind == "IMMEDIATE":
            return {"delay": Immediate, "weight": weight, "priority": priority}
        self._priorities[name], values = priority, _values(stated)
        if kind == "NORMAL" and len(values) == 2 and 0 < values[1].value > values[0].value / 8:
            cut = math.erfc(max(-10, min(values[0].value / values[1].value, 10)) / math.sqrt(2)) / 2
            self._draft.warn("transitions", name, f"its normal delay is cut off at 0, below which lies {cut:.2g} of it")
        return {"delay": self._delay(kind, values), "weight": weight, **POLICIES[self._policy.lower()]}

    def _delay(self, kind: str, values: list[Expression]) -> Distribution:
        one_of("distribution", kind, dict.fromkeys(name for name, _ in _LAWS["prom"]))
        readings = {
            dialect: laws[kind, len(values)](*values)
            for dialect, laws in _LAWS.items()
            if self._dialect in (None, dialect) and (kind, len(values)) in laws
        }
        if not readings:
            raise ModelError(f"{kind} does not take {len(values)} parameter(s) in {self._dialect or 'pm4py or ProM'}")
        if len({str(law).replace("1/1)", "1)") for law in readings.values()}) > 1:
            raise ModelError(
                f"its delay is {readings['pm4py']} if pm4py wrote the file and {readings['prom']} if ProM did; "
                "say which with --dialect pm4py or --dialect prom"
            )
        return next(iter(readings.values()))

    def finish(self, parts: list[Element]) -> None:
        draft, first = self._draft, next(iter(self._priorities.values()), None)
        takers = Counter(place for name in self._priorities for place in draft.transitions[name]["input"])
        for name, priority in self._priorities.items():
            if priority != first:
                with blaming(draft.net), located("transitions", name):
                    raise ModelError("timed transitions of different priority are not read; make the priorities equal")
        rivals = [name for name in self._priorities if any(takers[x] > 1 for x in draft.transitions[name]["input"])]
        if rivals and self._dialect == "pm4py":
            draft.warn("transitions", rivals[0], "it races its rivals here; the weights of timed ones only break ties")
        markings = [marking for part in parts if part.tag == "finalmarkings" for marking in part.all("marking")]
        if ends := [end for marking in markings if (end := self._final(marking)) is not None]:
            for name, function in [("time_to_end", "MeanTimeTo"), ("ended", "Reached")]:
                draft.measure(name, markings[0].line, partial(call, function, joined("or", ends)))

    def _final(self, marking: Element) -> Expression | None:
        """ProM writes an empty marking where there is none."""
        with marking.blamed():
            tokens = {
                self._draft.name_of(place.need("idref")): parse(next((x.text for x in place.all("text")), "1"))
                for place in marking.all("place")
            }
        if all(count == number(0) for count in tokens.values()):
            return None
        tests = (Expression("==", (named(place), tokens.get(place, number(0)))) for place in self._draft.net.places)
        return joined("and", tests)


def _values(stated: dict[str, str]) -> list[Expression]:
    values = [parse(text) for text in stated.get("distributionparameters", "").split(";") if text.strip()]
    if any(value.operator != "number" for value in values):
        raise ModelError(f"expected numbers with ; between them, not '{shorten(stated['distributionparameters'])}'")
    return values


def _evident_dialect(parts: list[Element]) -> str | None:
    """The one in which every delay makes sense, if there is only one."""
    possible = set(_LAWS)
    for part in parts:
        kind = properties(part).get("distributiontype", "").upper()
        if kind in ("UNIFORM", "GAMMA", "LOGNORMAL"):
            with part.blamed("transitions", part.get("id")):
                values = _values(properties(part))
            possible &= {dialect for dialect, laws in _LAWS.items() if (kind, len(values)) in laws}
            if kind == "UNIFORM" and len(values) == 2 and values[1].value < values[0].value:
                possible.discard("prom")
    return possible.pop() if len(possible) == 1 else None
