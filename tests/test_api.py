"""The public names: their docstrings, their types, and the words of their messages."""

import ast
import doctest
import inspect
import pickle
import re
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import symspn as spn
from tests.helpers import FOREIGN, ROOT, command, mg122, model, model_text, net_of

REFERENCE = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
PUBLIC = dict(REFERENCE["public"]())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_every_parameter_and_a_true_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    is_made_by_users = inspect.isfunction(PUBLIC[name]) or issubclass(PUBLIC[name], spn.Distribution | spn.Net)
    described = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^([\w*][^:\n]*).*\n    \S", text))))
    assert not is_made_by_users or set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= described
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert outcome.attempted and not outcome.failed


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == REFERENCE["page"](), "run docs/make_api.py"


def test_every_class_says_what_it_is():
    trees = {path: ast.parse(path.read_text()) for path in (ROOT / "symspn").rglob("*.py")}
    classes = [(path.name, x) for path, tree in trees.items() for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]
    assert not [(file, node.name) for file, node in classes if not ast.get_docstring(node)]


def test_the_stub_has_the_public_names():
    body = ast.parse((ROOT / "symspn" / "__init__.pyi").read_text()).body
    imported = {x.name: node.module for node in body if isinstance(node, ast.ImportFrom) for x in node.names}
    assert imported == {name: getattr(spn, name).__module__ for name in spn.__all__}
    assert sorted(ast.literal_eval(body[-1].value)) == sorted(spn.__all__)


@pytest.mark.slow
def test_a_type_checker_sees_mistakes():
    pytest.importorskip("mypy")
    lines = [
        "import symspn as spn",
        "value: float = spn.steady_state(spn.Net(), method='embedded', seed=1)['a']",
        "spn.stedy_state(1)",
        "spn.steady_state(spn.Net(), tolerence=2)",
        "spn.sweep(spn.Net(), over={}, method='embeded')",
        "spn.Net().transition('t', spn.Exp(1), policy='pre')",
        "text: str = spn.transient(spn.Net(), [1]).approximate",
    ]
    words = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--config-file=", "--ignore-missing-imports"]
    output = subprocess.run([*words, "-c", "\n".join(lines)], cwd=ROOT, capture_output=True, text=True).stdout
    assert set(re.findall(r"<string>:(\d+): error", output)) == {"3", "4", "5", "6", "7"}


def test_an_unknown_keyword_is_both_errors():
    for kind in (spn.ModelError, TypeError):
        with pytest.raises(kind, match="did you mean 'tolerance'"):
            spn.steady_state(mg122(), tolerence=1e-3)


@pytest.mark.parametrize(
    ("analysis", "keywords", "ignored"),
    [
        (spn.steady_state, {"method": "embedded", "order": 4}, "`order`.*'embedded'.*'phase'"),
        (spn.steady_state, {"executor": ThreadPoolExecutor(1)}, "`executor`.*'symbolic'"),
        (spn.transient, {"times": [1], "method": "supplementary", "chain": "explicit"}, "`chain`"),
        (spn.sweep, {"over": {"w": [1, 2]}, "seed": 3}, "`seed`"),
        (spn.sensitivity, {"step": 0.1}, "`step`"),
        (spn.optimize, {"over": {"w": (1, 2)}, "maximize": "v1", "seed": 3}, "`seed`"),
    ],
)
def test_an_ignored_keyword_gets_one_warning(analysis, keywords, ignored):
    with pytest.warns(spn.SymspnWarning, match=ignored) as caught:
        result = analysis(mg122(), **keywords)
        assert getattr(result, "state", result).probabilities
    assert len(caught) == 1


def test_advice_is_in_the_callers_words():
    free = model_text("mg122", {"w = 1": 'w = "free"'})
    assert "use --set w=VALUE" in command("steady", free).stderr
    assert "--order has no effect" in command("steady", model_text("mg122"), "--order", "4").stderr
    unbounded = net_of({"p": 0}, {"t": ("Exp(1)", [], "p"), "u": ("Det(1)", "p", [], {"servers": 2})})
    for call, advice in [
        (lambda: spn.steady_state(net_of({"p": "n"}, {})), r'use values=\{"n": \.\.\.\}'),
        (lambda: spn.steady_state(unbounded), 'method="simulation"'),
        (lambda: spn.sweep(unbounded, over={}), r'over=\{"d": \[1,2,5\]\}'),
        (lambda: spn.formula(model("tandem"), budget=10), "`steady_state`.*`values`.*`budget`"),
        (lambda: spn.load(FOREIGN / "mined.pnml"), 'dialect="pm4py"'),
    ]:
        with pytest.raises(spn.SymspnError, match=advice) as caught:
            call()
        assert "--" not in str(pickle.loads(pickle.dumps(caught.value)))


def test_every_flag_in_a_message_has_a_keyword():
    from symspn.errors import worded

    for path in (ROOT / "symspn").rglob("*.py"):
        if "cli" not in path.parts and path.name not in ("errors.py", "__init__.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    assert not re.search(r"(?<![!<-])--[a-z]{3}", worded(node.value)), (path, node.value)
