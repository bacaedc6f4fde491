"""The worked examples run, and give the values of reference.json."""

import runpy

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
