"""Writing other tools' formats."""

import re

import pytest
from typer.testing import CliRunner

import symspn as spn
from symspn.cli import app
from tests.helpers import FOREIGN, command, from_text, mg122, model, model_text, net_of, parts


def cycle(delay="Exp(1)", **keys):
    transitions = {"go": (delay, "p", "q", keys), "back": ("Exp(q/3)", {"q": 1}, "p")}
    return net_of({"p": "n", "q": 0}, transitions, parameters={"a": 0.3, "b": "1/a", "n": 2})


def renamed():
    transitions = {"in": ("Exp(`taux λ`)", "file d'attente", "x"), "x": ("Exp(1e-5)", "x", "file d'attente")}
    return net_of({"file d'attente": 1, "x": 0}, transitions, parameters={"taux λ": 2e-5})


HELD = {
    "pnpro": [
        *[model(name) for name in ("mg122", "client_server", "isdn", "tandem")],
        *map(cycle, ["Uniform(a, b)", "Erlang(n, b)", "Pareto(3, a)", "Triangular(0, a, 1)", "Pdf((0, 1, 2*x))"]),
        cycle("Mixture((a, Det(1/2)), (1 - a, Uniform(0, n^2)))"),
        cycle("Exp(a/2)", servers="infinite"),
        cycle("Exp(n)", servers=2),
        cycle("Exp(a)", servers="n", speed="1 + (q > 0)", guard="not q >= n/2 or if(p > 1, q == 7, true)"),
        renamed(),
    ],
    "pnml": [
        *[model(name) for name in ("mg122", "client_server", "tandem")],
        mg122("Erlang(2, 3)", "prs"),
        mg122("Uniform(1, 2)"),
        cycle("Exp(a/(1 + q) - 0.01)", servers="infinite"),
        renamed(),
    ],
}


def means(net):
    return sorted(spn.steady_state(net, measures=[f"E(`{place}`)" for place in net.places]).values())


@pytest.mark.parametrize(("suffix", "net"), [(suffix, net) for suffix, nets in HELD.items() for net in nets])
def test_round_trip(suffix, net, tmp_path):
    spn.save(net, path := tmp_path / f"net.{suffix.upper()}")
    spn.save(net, tmp_path / "net.toml")
    assert parts(spn.load(path)) == parts(spn.load(tmp_path / "net.toml"))
    path.write_text(re.sub(r"<\?symspn.*\?>", "", path.read_text(encoding="utf-8")), encoding="utf-8")
    assert means(spn.load(path)) == pytest.approx(means(net), abs=1e-13)


def test_greatspn_gets_the_measures_that_it_has_words_for(tmp_path):
    net = mg122()
    net.measure("cost", "2*E(low) - w*X(low_serve)")
    net.measure("ratio", "v1/v2")
    with pytest.warns(spn.SymspnWarning, match="will not see the measures 'ratio'"):
        spn.save(net, path := tmp_path / "net.pnpro")
    assert "ratio" in spn.load(path).measures  # and with no warning, which would be an error here
    path.write_text(re.sub(r"<\?symspn.*\?>", "", path.read_text()))
    expected = {name: x for name, x in spn.steady_state(net).items() if name != "ratio"}
    assert dict(spn.steady_state(spn.load(path))) == expected


def test_an_edit_outranks_our_note(tmp_path):
    spn.save(mg122(), path := tmp_path / "net.pnpro")
    path.write_text(path.read_text().replace('delay="I[w]"', 'delay="I[2*w]"'))
    with pytest.warns(spn.SymspnWarning, match="edited"):
        assert spn.load(path).transitions["low_serve"].delay == spn.Det("2*w")


@pytest.mark.parametrize("name", ["repair.PNPRO", "repair.net", "timenet.xml", "repair.xpn", "pipe.xml", "mined.pnml"])
def test_toml_holds_every_import(name, tmp_path):
    result = CliRunner().invoke(app, ["convert", str(FOREIGN / name), str(tmp_path / "net.toml"), "--dialect=prom"])
    assert result.exit_code == 0
    assert parts(spn.load(tmp_path / "net.toml")) == parts(spn.load(FOREIGN / name, dialect="prom"))


def test_set_changes_the_defaults():
    assert str(from_text(command("convert", model_text("mg122"), "--set", "w=3").stdout).parameters["w"]) == "3"


@pytest.mark.parametrize(
    ("suffix", "net", "message"),
    [
        ("pnpro", mg122(policy="prs"), "'low_serve'.*policy prs"),
        ("pnpro", model("maintenance"), "'fail'.*Weibull"),
        ("pnpro", cycle("Det(1)", servers=2), "servers"),
        ("pnpro", cycle(update={"q": 1}), "update"),
        ("pnml", mg122("Uniform(0, 1)", "pri"), "policy"),
        ("pnml", cycle(guard="q < 1"), "guard"),
        ("pnml", cycle(servers=2), "servers"),
        ("pnml", cycle("Det(1)"), "'back'.*depends on the marking"),
        ("pnml", model("fluid_buffer"), "fluid"),
        ("xpn", mg122(), r"not \.xpn"),
    ],
)
def test_a_refusal_leaves_the_file_whole(suffix, net, message, tmp_path):
    (path := tmp_path / f"net.{suffix}").write_text("precious")
    with pytest.raises(spn.ModelError, match=message):
        spn.save(net, path)
    assert [found.read_text() for found in tmp_path.iterdir()] == ["precious"]
