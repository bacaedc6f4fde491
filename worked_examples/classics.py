"""Classic results of reliability and queueing theory, beside the formulas that symspn derives from their nets.

Prints classics.md. The nets and the results are in classics.toml.
"""

import re
import tomllib
from pathlib import Path

import sympy as sp

import symspn as spn

CLASSICS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
HEADING = """# Classic results

Each result is given as textbooks write it, and then as symspn derives it from a net in [classics.toml](classics.toml).
The classic forms were recalled or derived by a model, not copied from the sources. A test checks that the two agree at
a point, and that symspn's has at most 1.5 times the operations, with sums and abbreviations written out.
This page is made by `python worked_examples/regenerate.py`.
"""
# The analysis for each `domain` of a result.
ANALYSES = {"steady": spn.formula, "s": spn.transform, "t": spn.transient_formula}
SYMPY_NAMES = {"Sum", "Product", "Integral", "Derivative", "pi", "exp", "log", "sqrt", "erf", "erfc"}
SYMPY_NAMES |= {"gamma", "lowergamma", "uppergamma", "factorial", "binomial", "LambertW"}


def net_of(result):
    tables = CLASSICS["nets"][result["net"]]
    net = spn.Net(result["net"])
    for name, default in (tables.get("parameters", {}) | result.get("parameters", {})).items():
        net.parameter(name, default)
    for name, tokens in tables["places"].items():
        net.place(name, tokens)
    for name, keywords in tables["transitions"].items():
        net.transition(name, **keywords)
    return net


def derived(result):
    if "over" in result:
        return spn.optimality(net_of(result), result["measure"], over=result["over"], values=result.get("values"))
    analysis = ANALYSES[result.get("domain", "steady")]
    measures = {"ours": result["measure"]}
    return analysis(net_of(result), values=result.get("values"), measures=measures, **result.get("options", {}))


def parsed(text):
    """Each name is a positive symbol or an unspecified function, unless it is one of SymPy's that the page uses."""
    names = {
        name: sp.Function(name) if call else sp.Symbol(name, positive=True)
        for name, call in re.findall(r"([A-Za-z]\w*)(\(?)", text)
        if name not in SYMPY_NAMES
    }
    return sp.sympify(text, locals=names)


def classic(result):
    """The classic form with its abbreviations and sums written out."""
    form = parsed(result["classic"])
    for name, meaning in reversed(result.get("where", {}).items()):
        form = form.subs(parsed(name), parsed(meaning))
    form = form.subs({parsed(name): x for name, x in result.get("values", {}).items() if isinstance(x, int)})
    return form.doit() if form.has(sp.Sum) and "keep" not in result.get("options", {}) else form


def entry(result):
    found = derived(result)
    form = found.solutions[result["over"]] if "over" in result else found["ours"]
    counts = [sp.count_ops(classic(result)), sp.count_ops(form)]
    given = "".join(f", `{name} = {value}`" for name, value in result.get("values", {}).items())
    lines = [f"classic = {result['classic']}", *(f"  {name} = {x}" for name, x in result.get("where", {}).items())]
    if "where" in result:
        lines.insert(1, "where")
    theirs = "\n".join(lines).replace("**", "^")
    ours = str(found).split("\nfor ")[0]
    if "over" in result:
        given += f", stationary in `{result['over']}`"
        ours = "ours = " + ours.split(f"that is, at\n  {result['over']} = ")[1].split("\nAt the defaults")[0]
    return (
        f"\n### {result['title']}\n\n`{result['measure']}` of `{result['net']}`{given}. "
        f"Operations: classic {counts[0]}, ours {counts[1]}.\n\n```text\n{theirs}\n\n{ours}\n```\n"
    )


def page():
    sections = (f"\n## {name}\n" + "".join(map(entry, results)) for name, results in CLASSICS["results"].items())
    return HEADING + "".join(sections)


if __name__ == "__main__":
    print(page(), end="")
