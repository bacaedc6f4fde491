"""Each formula on the page of classic results equals the textbook's, and is about as short."""

import re
import runpy

import pytest
import sympy as sp

from tests.forms import are_equal
from tests.helpers import ROOT

SCRIPT = runpy.run_path(ROOT / "worked_examples" / "classics.py")
RESULTS = [result for section in SCRIPT["CLASSICS"]["results"].values() for result in section]
PAGE = (ROOT / "worked_examples" / "classics.md").read_text(encoding="utf-8")
ENTRIES = dict(re.findall(r"(?ms)^### (.*?)\n(.*?)\n```\n", PAGE))


def shown(result):
    """Our formula as the page prints it, with its abbreviations written out."""
    ours = ENTRIES[result["title"]].split("\n\nours")[1].split("\nprovided that")[0]
    ours = re.sub(r" \+ O\(.*", "", ours)
    (_, form), *definitions = [line.split(" = ") for line in ours.replace("^", "**").splitlines() if " = " in line]
    for name, meaning in reversed(definitions):
        form = re.sub(rf"\b{name.strip()}\b", f"({meaning})", form)
    return SCRIPT["parsed"](form)


@pytest.mark.parametrize("result", RESULTS, ids=lambda result: result["title"])
def test_ours_is_the_classic_and_as_short(result):
    ours = shown(result)
    classic = SCRIPT["classic"](result)
    kept = result.get("options", {}).get("keep", [])
    sizes = {SCRIPT["parsed"](name): 5 + 4 * k for k, name in enumerate(kept)}
    assert are_equal(*(form.subs(sizes).doit() if kept else form for form in (ours, classic)))
    assert sp.count_ops(ours) <= 1.5 * sp.count_ops(classic)
    assert not ours.has(sp.Subs)
    assert "ours = -" not in ENTRIES[result["title"]] or result["classic"].startswith("-")
