"""Plots, drawings, reports and notebooks."""

import csv
import io
import os
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import symspn as spn
from tests.helpers import ROOT, command, from_text, mg122, model, model_text, needs_graphviz, net_of

HOSTILE = ["<script>alert(1)</script>", r"\input{x} 100% $a_b$ & é λ 队", '"]; x -> y [label="&lt;\\N', "=1+1"]


def hostile():
    net = spn.Net(HOSTILE[0] + HOSTILE[1])
    net.parameter(HOSTILE[1], 2)
    net.place(HOSTILE[0], 1)
    net.place(HOSTILE[2])
    net.transition(HOSTILE[1], f"Exp(`{HOSTILE[1]}`)", input=HOSTILE[0], output=HOSTILE[2])
    net.transition(HOSTILE[3], "Det(1)", input=HOSTILE[2], output=HOSTILE[0])
    for name in HOSTILE:
        net.measure(name, f"E(`{HOSTILE[0]}`)")
    return net


def words(svg):
    return " ".join(node.text or "" for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text"))


def test_a_jump_is_drawn_as_one(tmp_path):
    curve = spn.transient(mg122(), [0.3, 0.9, 1.4], measures="X(low_serve)")
    [line] = curve.plot(tmp_path / "curve.png").axes[0].lines
    x, y = line.get_data()
    [gap] = np.flatnonzero(np.isnan(y))
    assert (x[gap + 1], y[gap - 1], y[gap + 1]) == pytest.approx((1, 0, 0.5 * np.exp(-0.5)), abs=1e-9)


def test_a_transient_sweep_has_its_jumps_too(tmp_path):
    swept = spn.sweep(mg122(), over={"w": [0.5, 1]}, times=[0.3, 1.4], measures="X(low_serve)")
    lines = swept.plot(tmp_path / "curves.svg").axes[0].lines
    assert [line.get_xdata()[np.isnan(line.get_ydata())][0] for line in lines] == pytest.approx([0.5, 1])


def test_words_in_a_product_are_kept_apart():
    assert r"\lambda \cdot \left(\mathit{timeout}" in spn.formula(model("transmission"), measures="idle_share").latex()


def test_the_optimum_is_marked(tmp_path):
    net, keys = model("maintenance"), {"measures": "availability"}
    swept = spn.sweep(net, over={"d": np.arange(100, 3000, 50)}, **keys)
    best = spn.optimize(net, maximize="availability", over={"d": (100, 3000)}, **keys)
    for figure, d in [(swept.plot(tmp_path / "a.svg"), 750), (best.plot(tmp_path / "b.svg"), 752.3277348)]:
        assert figure.axes[0].lines[-1].get_xdata() == pytest.approx([d])


@pytest.mark.parametrize(
    ("arguments", "suffix", "start"),
    [
        (["sweep", "--over=d=100:3000:12", "--over=lam1=0.01:10:12:log", "--plot"], "png", b"\x89PNG"),
        (["sweep", "--over=d=100,200", "--times=0:90:4", "--plot"], "svg", b"<?xml"),
        (["sensitivity", "--plot"], "PDF", b"%PDF"),
        (["steady", "--plot"], "svg", b"<?xml"),
        pytest.param(["draw", "--output"], "pdf", b"%PDF", marks=needs_graphviz),
        pytest.param(["draw", "--graph", "--plot"], "png", b"\x89PNG", marks=needs_graphviz),
    ],
)
def test_pictures_from_the_command_line(arguments, suffix, start, tmp_path):
    result = command(arguments[0], model_text("maintenance"), *arguments[1:], str(path := tmp_path / f"it.{suffix}"))
    assert (result.exit_code, result.stderr) == (0, "") and path.read_bytes().startswith(start)


def test_the_notation():
    pygraphviz = pytest.importorskip("pygraphviz")
    graph = pygraphviz.AGraph(string=spn.draw(model("maintenance")).image("dot").decode())
    assert {node.attr["fillcolor"] for node in graph.nodes() if node.attr["shape"] == "box"} == {
        "white",
        "black",
        "gray",
    }
    drawn = spn.draw(mg122(policy="prs"))
    assert "Det(w), prs" in words(drawn.image()) and drawn.image("dot").count(b"arrowhead=odot") == 1
    marked = pygraphviz.AGraph(string=spn.draw(model("mdck"), graph=True).image("dot").decode())
    plain = [node.attr["label"] for node in marked.nodes() if node.attr["style"] == "filled,solid,rounded"]
    assert plain == ["queue=3"]


def test_too_large_a_graph_is_refused():
    result = command("draw", model_text("kanban"), "--graph")
    assert result.exit_code == 3 and "too many to draw" in result.stderr


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_report_stands_alone():
    text = spn.report(mg122(), over={"w": [0.5, 1, 2]})
    page = Page(text)
    assert {"svg", "mfrac", "table"} <= page.tags and not {"script", "link", "img"} & page.tags
    assert all(link.startswith("#") for link in page.links) and "://" not in text
    assert "semi-Markov" in page.text and "0.3574693618191" in page.text and "Not shown" not in page.text
    assert "4. The embedded chain" in page.text and "Optimality" in page.text
    assert "boldsymbol" not in text and "mathbf" not in text


def test_a_report_says_what_it_lacks():
    assert re.search("Closed forms\nNot shown: .*overlap", Page(spn.report(model("producers"), tolerance=0.01)).text)
    with pytest.warns(spn.SymspnWarning, match="unspecified"):
        assert "mfrac" in Page(spn.report(mg122("General(G)"))).tags


def test_names_stay_text_in_a_drawing():
    pygraphviz = pytest.importorskip("pygraphviz")
    drawing = spn.draw(hostile())
    assert "$a_b$" in words(drawing.image())
    graph = pygraphviz.AGraph(string=drawing.image("dot").decode())
    assert (len(graph.nodes()), len(graph.edges())) == (4, 4)


def test_names_stay_text(tmp_path):
    net = hostile()
    page = Page(spn.report(net))
    assert "script" not in page.tags and all(name in page.text for name in HOSTILE)
    spn.transient(net, [0, 1]).plot(tmp_path / "curve.svg")
    assert HOSTILE[1] in words((tmp_path / "curve.svg").read_text(encoding="utf-8"))
    spn.save(net, tmp_path / "net.toml")
    text, exported = (tmp_path / "net.toml").read_text(encoding="utf-8"), {}
    assert from_text(text).name == net.name
    assert [row[0] for row in csv.reader(io.StringIO(command("steady", text, "--format=csv").stdout))][-1] == "'=1+1"
    exec(command("formula", text, "--format=python").stdout, exported)
    assert exported["script_alert_1_script"]() == pytest.approx(1 / 3)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no LaTeX here")
def test_latex_compiles(tmp_path):
    spn.save(hostile(), tmp_path / "net.toml")
    text = (tmp_path / "net.toml").read_text(encoding="utf-8")
    commands = [["info"], ["kernels"], ["formula"], ["steady"], ["sensitivity"], ["transient", "--times=0,1"]]
    pieces = [command(name, text, *options, "--format=latex").stdout for name, *options in commands]
    pieces.append(
        command(
            "formula", model_text("maintenance", {"Weibull(shape=2, scale=1/sqrt(c))": "General(G)"}), "--format=latex"
        ).stdout
    )
    body = "".join(f"{piece}\n\\[{piece}\\]\n" for piece in pieces)
    body += command("formula", text, "--steps", "--format=latex").stdout
    body += command(
        "optimality", model_text("maintenance"), "--measure=availability", "--over=d", "--format=latex"
    ).stdout
    document = spn.report(hostile(), format="latex").replace(r"\end{document}", body + r"\end{document}")
    (tmp_path / "all.tex").write_text(document, encoding="ascii")
    line = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "all.tex"]
    finished = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert finished.returncode == 0 and all(pieces), finished.stdout[-800:]


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no Chromium here")
def test_a_browser_typesets_the_report(tmp_path):
    probe = """<script>const [top_, bottom] = [...document.querySelector('mfrac').children].map(x => x.getBoundingClientRect());
        document.title = `stacked=${top_.bottom <= bottom.top} fits=${document.documentElement.scrollWidth <= innerWidth}`</script>"""
    (tmp_path / "report.html").write_text(spn.report(mg122()) + probe, encoding="utf-8")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    line = [
        "chromium",
        "--headless",
        "--no-first-run",
        *(f"--disable-{x}" for x in quiet),
        f"--user-data-dir={tmp_path}",
    ]
    line += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([*line, "--dump-dom", (tmp_path / "report.html").as_uri()], capture_output=True, timeout=90)
    assert b"<title>stacked=true fits=true</title>" in shown.stdout


@pytest.mark.slow
@needs_graphviz
def test_the_notebook_runs():
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "worked_examples" / "tour.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": ROOT / "worked_examples"}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"image/svg+xml", "text/latex", "image/png"} <= {kind for data in shown for kind in data}
    assert any("752.3277" in data.get("text/latex", "") for data in shown)


def machine(fail, repair):
    transitions = {"fail": (f"Exp(`{fail}`)", "up", "down"), "mend": (f"Exp(`{repair}`)", "down", "up")}
    return net_of({"up": 1, "down": 0}, transitions, {"A": "E(up)"}, {fail: 1, repair: 2})


@pytest.mark.parametrize("names", [("lam", "lambda"), ("mu1", "mu_1"), ("μ", "mu")])
def test_two_parameters_never_look_alike(names):
    [terms] = re.findall(r"\\frac\{.*\}\{(.*) \+ (.*)\}", spn.formula(machine(*names)).latex())
    assert terms[0] != terms[1]


def test_a_parameter_e_is_not_the_base_of_the_exponential():
    net = net_of({"a": 1, "b": 0}, {"x": ("Exp(e)", "a", ()), "y": ("Det(1)", "a", "b")}, {"B": "E(b)"}, {"e": 2})
    assert r"\exp\left(- e\right)" in spn.formula(net).latex()


def test_a_name_with_a_sign_in_it_is_not_read_as_arithmetic():
    assert str(spn.formula(machine("fail-rate", "mu"))) == "A = mu/(`fail-rate` + mu)"


def test_a_formula_pickles():
    again = pickle.loads(pickle.dumps(spn.formula(machine("lam", "mu"))))
    assert again.evaluate()["A"] == pytest.approx(2 / 3) and len(again.probabilities) == 2


@pytest.mark.parametrize(("name", "file"), [("report", "a.pdf"), ("steady", "a.xlsx"), ("steady", "a.html")])
def test_a_file_never_holds_other_than_its_suffix_says(name, file, tmp_path):
    result = command(name, model_text("mg122"), "--output", str(tmp_path / file))
    assert result.exit_code == 2 and "cannot be written as" in result.stderr and not (tmp_path / file).exists()
