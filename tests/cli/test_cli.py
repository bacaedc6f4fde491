"""The formats of the command line."""

import csv
import io
import subprocess
import sys

import pytest
import sympy as sp

from tests.helpers import command, command_json, model_text

MAINTENANCE = model_text("maintenance")
OPTIONS = {
    "optimize": ["--maximize", "availability", "--over", "d=1:5000"],
    "sweep": ["--over=d=1:9:3"],
    "transient": ["--times=1,2,3"],
}


@pytest.mark.parametrize("name", ["info", "kernels", "formula", "steady", "sensitivity", *OPTIONS])
def test_every_format(name, tmp_path):
    def printed(*options):
        result = command(name, MAINTENANCE, *OPTIONS.get(name, []), *options)
        assert (result.exit_code, result.stderr) == (0, "")
        return result.stdout

    rows = list(csv.reader(io.StringIO(printed("--format", "csv"))))
    assert len(rows) > 3 and len({len(row) for row in rows}) == 1
    latex = printed("--format", "latex")
    assert latex.startswith(r"\ensuremath{") and latex.count("{") == latex.count("}")
    assert printed("--output", str(tmp_path / "out.txt")) == ""
    assert (tmp_path / "out.txt").read_text() == printed()


def test_info_object():
    found = command_json("info", MAINTENANCE)
    assert (found["class"], found["markings"], found["vanishing"]) == ("semi-Markov", 3, 0)
    assert found["methods"]["symbolic"] is True
    assert {"fail": "prd", "inspect": "prd"} in [period["dominant"] for period in found["periods"]]
    assert "overlap" in command_json("info", model_text("producers"))["methods"]["embedded"]


def test_steady_object():
    found = command_json("steady", MAINTENANCE, "--measure", "MeanTimeTo(up == 2)", "--measure", "mttf")
    assert (found["method"], found["markings"], found["states"]) == ("symbolic", 3, 3)
    assert found["measures"]["MeanTimeTo(up == 2)"] == {"value": "inf", "error": 0}


def test_kernels_read_back():
    found = command_json("kernels", model_text("mg122"), "--set", "lam=1/2")
    assert sp.simplify(sp.sympify(found["K"][0][1]) - 1 / (2 * sp.Symbol("s") + 2)) == 0


@pytest.mark.slow
def test_long_formulas_get_named_parts():
    printed = command("formula", model_text("mdck"), "--set", "K=5").stdout
    assert "rho = d*lam\n  z = exp(-rho)" in printed and printed.count("exp(") == 1 and "/D" in printed


def test_help_does_not_load_the_mathematics():
    check = "import sys, symspn.cli; assert not {'sympy', 'numpy', 'scipy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
    assert (
        "formula" in subprocess.run([sys.executable, "-m", "symspn", "--help"], capture_output=True, text=True).stdout
    )
