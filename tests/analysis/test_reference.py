"""The reference values, through the command line. Each line of reference.json names its source."""

import json
import tomllib

import numpy as np
import pytest
import sympy as sp

from tests.helpers import ROOT, at, command_json, model_text

EVERY = json.loads((ROOT / "tests" / "reference.json").read_text())
LINES = [
    line
    for line in EVERY
    if line["topic"] in ("closed-form", "concurrent") or (line["topic"], line["command"]) == ("fluid", "formula")
]


def label(line):
    return "-".join([line["command"], line["model"], *line.get("edits", {}).values()]).replace('"', "")


def settings(values):
    return [f"--set={name}={value}" for name, value in values.items()]


@pytest.mark.parametrize("line", [line for line in LINES if line["command"] == "formula"], ids=label)
@pytest.mark.slow
def test_formula(line):
    text, values = model_text(line["model"], line.get("edits")), line.get("set", {})
    shape = {name: value for name, value in values.items() if name == "K"}
    printed = command_json("formula", text, *settings(shape))
    values = tomllib.loads(text)["parameters"] | values
    for name, expected in line["expect"].items():
        formula = sp.sympify(printed["measures"][name]["formula"])
        assert formula.free_symbols or expected == 1
        assert not formula.has(sp.Heaviside, sp.Limit, sp.Piecewise, sp.Integral)
        assert at(formula, **values) == pytest.approx(expected, rel=line["tolerance"])
    for condition in map(sp.sympify, printed["conditions"]):
        assert condition.subs({symbol: values[symbol.name] for symbol in condition.free_symbols})


@pytest.mark.parametrize("method", ["symbolic", "embedded"])
@pytest.mark.parametrize("line", [line for line in LINES if line["command"] in ("formula", "steady")], ids=label)
def test_steady(line, method):
    text = model_text(line["model"], line.get("edits"))
    method = "fluid" if line["topic"] == "fluid" else method
    if method == "embedded" and line.get("set") == {"lam": 0.99} and '"pri"' in text:
        method = "auto"  # the samples that matter succeed with a chance below 1e-308
    printed = command_json("steady", text, *settings(line.get("set", {})), *line.get("options", []), "--method", method)
    for name, expected in line["expect"].items():
        found = printed["measures"][name]
        assert found["value"] == pytest.approx(expected, rel=line["tolerance"])
        assert found["error"] <= 1e-10 * max(1, expected)


@pytest.mark.parametrize("line", [line for line in LINES if line["command"] == "optimize"], ids=label)
def test_optimize(line):
    printed = command_json("optimize", model_text(line["model"]), *settings(line["set"]), *line["options"])
    found = printed["optimum"] | {name: entry["value"] for name, entry in printed["measures"].items()}
    for name, expected in line["expect"].items():
        assert found[name] == pytest.approx(expected, rel=line["tolerance"])


@pytest.mark.slow
@pytest.mark.parametrize("line", [line for line in EVERY if line["topic"] == "large"], ids=label)
def test_large(line):
    printed = command_json("steady", model_text(line["model"]), *settings(line["set"]))
    for name, expected in line["expect"].items():
        assert printed["measures"][name]["value"] == pytest.approx(expected, rel=line["tolerance"])
        assert printed["measures"][name]["error"] <= 1e-10 * max(1, expected)


@pytest.mark.parametrize("method", ["laplace", "supplementary"])
@pytest.mark.parametrize("line", [line for line in EVERY if line["topic"] == "transient"], ids=label)
def test_transient(line, method):
    options = [*settings(line["set"]), f"--times={','.join(map(str, line['times']))}", f"--method={method}"]
    options += [f"--measure={name}" for name in line["expect"]]
    printed = command_json("transient", model_text(line["model"], line.get("edits")), *options)
    for name, expected in line["expect"].items():
        found = printed["measures"][name]
        assert max(found["error"]) <= 1e-10
        # The shortest reference values have twelve digits.
        assert all(
            abs(x - y) <= error + 5e-13 for x, y, error in zip(found["value"], expected, found["error"], strict=True)
        )


@pytest.mark.slow
def test_the_transient_of_rejuvenation():
    [line] = [line for line in EVERY if (line["topic"], line["command"]) == ("concurrent", "transient")]
    printed = command_json("transient", model_text(line["model"]), f"--times={','.join(map(str, line['times']))}")
    assert printed["measures"]["available"]["value"] == pytest.approx(
        line["expect"]["available"], abs=line["tolerance"]
    )


@pytest.mark.parametrize(
    "line",
    [line for line in EVERY if line["topic"] in ("unrestricted", "fluid") and line["command"] != "formula"],
    ids=label,
)
def test_unrestricted(line):
    options = [*settings(line.get("set", {})), *line.get("options", [])]
    options += [f"--times={','.join(map(str, line['times']))}"] if "times" in line else []
    printed = command_json(line["command"], model_text(line["model"]), *options)
    expect = dict(line["expect"])
    assert printed["states"] == expect.pop("states", printed["states"])
    for name, expected in expect.items():
        value, error = (np.array(printed["measures"][name][key]) for key in ("value", "error"))
        assert (np.abs(value - expected) <= error + 1e-12).all()
        assert (error <= line["tolerance"] * np.maximum(1, value)).all()
