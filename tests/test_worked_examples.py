"""The worked examples run, and give the values of reference.json."""

import runpy

import numpy as np
import pytest

from tests.helpers import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(ROOT / "worked_examples" / f"{name}.py")


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in (ROOT / "worked_examples").glob("[a-z]*.py"))


def test_maintenance(run, tmp_path):
    found = run("maintenance")
    assert found["best"].optimum["d"] == pytest.approx(752.327734757831, rel=1e-10)
    assert found["best"]["availability"] == pytest.approx(0.9972989356630824, rel=1e-12)
    assert found["mean_life"] == pytest.approx(1981.66, abs=0.005)
    assert (tmp_path / "maintenance.png").stat().st_size > 5000


def test_mg122(run):
    found = run("mg122")
    corrected = {(0.01, "prs"): (0.990, 0.010), (0.01, "pri"): (0.990, 0.010), (0.99, "prs"): (0.303, 0.697)}
    for key, printed in (found["PUBLISHED"] | corrected).items():
        assert tuple(found["table"][key].values()) == pytest.approx(printed, abs=1e-3)


def test_job(run):
    expected = {"prd": 3.944684220575999, "prs": 3.3, "pri": 5.133869229209177}
    found = run("job")
    assert found["response"] == pytest.approx(expected, rel=1e-12)
    assert found["classical"] == pytest.approx(expected, rel=1e-12)


def test_client_server(run):
    found = run("client_server")
    assert (found["size"].markings, found["size"].vanishing) == (11, 7)
    assert found["steady"]["resource_busy"] == pytest.approx(0.12511925855254188, rel=1e-12)


def test_isdn(run):
    found = run("isdn")
    assert found["steady"]["buffered"] == pytest.approx(1.5651210389207373, rel=1e-12)
    assert found["steady"]["data_lost"] == pytest.approx(found["buffered"][-1], rel=1e-12)


def test_md122_transients(run):
    found = run("md122_transients")
    assert found["limits"] == pytest.approx(found["renewal"], abs=1e-12)
    assert [curve[40] for curve in found["curves"].values()] == pytest.approx(
        [0.4002420851488707, 0.4223869839575242, 0.4002420851488707], abs=1e-12
    )


def test_job_distribution(run):
    found = run("job_distribution")
    assert found["computed"] == pytest.approx(found["series"], abs=1e-12)


def test_transmission(run):
    found = run("transmission")
    assert found["best"].optimum["timeout"] == pytest.approx(found["renewal"].x, rel=1e-6)
    assert not found["best"].on_bound


@pytest.mark.slow
def test_rejuvenation(run):
    found = run("rejuvenation")
    assert found["weekly"]["available"] == pytest.approx(0.993267300652254, abs=1e-12)
    assert found["best"]["available"] > found["weekly"]["available"] and not found["best"].on_bound


@pytest.mark.slow
def test_dd1k(run):
    found = run("dd1k")
    assert (found["largest"].markings, found["largest"].states, found["smallest"].states) == (101, 125_153, 5930)
    assert all((np.diff(found["surface"]["waiting"], axis=axis) > 0).all() for axis in (0, 1))


def test_md2k(run):
    found = run("md2k")
    assert found["exact"] == pytest.approx(1.551643293515554, abs=1e-9)
    assert all(abs(x["length"] - found["exact"]) <= x.error["length"] for x in found["results"].values())


@pytest.mark.slow
def test_project(run):
    found = run("project")
    assert list(found["curve"]["finished"][[30, 45, 60, 80]]) == pytest.approx(found["by_hand"], abs=1e-9)
    assert found["mean"] == pytest.approx(4.9427431865521925, abs=1e-12)


@pytest.mark.slow
def test_csma(run):
    found = run("csma")
    assert found["capacities"] == pytest.approx(found["published"], rel=1e-9)


def test_fluid_sources(run):
    assert all(ours == pytest.approx(theirs, abs=1e-6) for theirs, ours in run("fluid_sources")["sizes"].values())


@pytest.mark.slow
def test_classics(run):
    """A few results are derived again. test_classics.py checks all that the page shows."""
    found = run("classics")
    page = (ROOT / "worked_examples" / "classics.md").read_text(encoding="utf-8")
    results = [result for section in found["CLASSICS"]["results"].values() for result in section]
    assert [result["title"] for result in results[::19] if found["entry"](result) not in page] == []


def test_regenerate(run, tmp_path):
    found = run("regenerate")
    assert {*found["EXAMPLES"], "classics", "regenerate"} == {
        path.stem for path in (ROOT / "worked_examples").glob("*.py")
    }
    found["regenerate"](tmp_path, ["job", "job_distribution"])
    written, kept = ((x / "README.md").read_text(encoding="utf-8") for x in (tmp_path, ROOT / "worked_examples"))
    assert all(section in kept for section in written.split("\n## "))
    assert (tmp_path / "figures" / "job_distribution.png").exists()
