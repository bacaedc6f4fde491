"""The steps of a derivation are true: each line follows from the earlier ones, and they give the numbers."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

import symspn as spn
from symspn.analysis.steps.result import Line
from symspn.printing.blocks import Entry
from tests.helpers import at, command, command_json, mg122, model, model_text, net_of
from tests.random_nets import build, random_transitions

VALUES = {"a": 0.7, "b": 1.3, "c": 0.4, "d": 0.9, "w": 2}


def forks(delay):
    """A vanishing start, a loop of immediate transitions, and three closed classes of which one is a dead end."""
    moves = {
        "left": ("Immediate", "start", "l1", {"weight": "w"}),
        "on": ("Immediate", "start", "again"),
        "back": ("Immediate", "again", "start"),
        "right": ("Immediate", "again", "wait"),
        "die": ("Exp(c)", "wait", []),
        "go": (delay, "wait", "r1"),
        "l12": ("Exp(a)", "l1", "l2"),
        "l21": ("Immediate", "l2", "l3"),
        "l31": ("Exp(b)", "l3", "l1"),
        "r12": (delay, "r1", "r2"),
        "r21": ("Exp(b)", "r2", "r1"),
    }
    places = dict.fromkeys(["again", "wait", "l1", "l2", "l3", "r1", "r2"], 0) | {"start": 1}
    measures = ["P(l1 + r1 == 1)", "X(l21)", "X(r12)", "X(r21)", "X(left)", "MeanTimeTo(l3 + r2 == 1 or wait == 1)"]
    return net_of(places, moves, {f"m{k}": x for k, x in enumerate([*measures, "MeanTimeTo(r2 == 1)"])}, VALUES)


def slowed():
    moves = {
        "work": ("Det(d)", "job", "done", {"speed": "1 + fast", "policy": "prs"}),
        "new": ("Exp(c)", "done", "job"),
    }
    moves |= {"up": ("Exp(a)", [], "fast", {"inhibit": "fast", "guard": "job == 1"}), "down": ("Exp(b)", "fast", [])}
    return net_of({"job": 1, "done": 0, "fast": 0}, moves, {"rate": "X(work, 1 + fast)", "m": "E(w*fast)"}, VALUES)


NETS = {
    "prs": lambda: mg122(policy="prs"),
    "pri": lambda: mg122("Mixture((0.5, Det(w)), (0.5, Det(2*w)))", "pri"),
    "race": lambda: model("maintenance"),
    "nested": lambda: model("transmission"),
    "queue": lambda: net_of(
        {"q": 0}, {"come": ("Exp(a)", [], "q", {"guard": "q < 3"}), "out": ("Det(d)", "q", [])}, None, VALUES
    ),
    "classes": lambda: forks("Det(d)"),
    "Markovian classes": lambda: forks("Exp(d)"),
    "speed": slowed,
    "random": lambda: build(*random_transitions(3, tokens=1), "Det(1)"),
}


def numbers(working, net):
    """Each entry by its name, and each line, at the defaults."""
    values = {name: str(node) for name, node in net.parameters.items()}
    lines = [block for step in working.steps for block in step.blocks if isinstance(block, Line)]
    known = {x.name: np.inf if x.value is sp.oo else at(x.value, **values) for x in lines if x.value is not None}
    return known, lines, values


def matrix(known, letter, size):
    return np.array([[known.get(Entry(letter, i, j), 0) for j in range(1, size + 1)] for i in range(1, size + 1)])


@pytest.mark.slow
@pytest.mark.parametrize("name", NETS)
def test_each_line_follows_from_the_earlier_ones(name):
    net = NETS[name]()
    found = spn.formula(net)
    *workings, closing = found.steps.derivations
    assert closing.values == dict(found)
    for working in workings:
        known, lines, values = numbers(working, net)
        entries = {key: value for key, value in known.items() if isinstance(key, Entry)}
        for line in (line for line in lines if line.how is not None):
            left = known[line.name] if isinstance(line.name, str) else float(line.name.xreplace(entries))
            assert at(sp.S(line.how.xreplace(entries)), **values) == pytest.approx(left, rel=1e-9), line
        primitives = {key: value for key, value in known.items() if isinstance(key, str)}
        expected = spn.steady_state(net, measures=list(primitives), method="embedded")
        assert primitives == pytest.approx(dict(expected), rel=1e-8, abs=1e-14)
        size = len(working.steps[0].table)
        phi, alpha, generator = (matrix(known, letter, size) for letter in ("Phi", "alpha", "Q"))
        assert set(phi.sum(axis=1).round(10)) <= {0, 1} and np.allclose(generator.sum(axis=1), 0)
        pi, p = (np.array([known.get(Entry(x, i), 0) for i in range(1, size + 1)]) for x in ("pi", "p"))
        left = phi.any(axis=1)
        assert np.allclose((pi @ phi)[left], pi[left]) and np.allclose(pi @ generator, 0)
        assert p.sum() == pytest.approx(1 if working.title == "The long run" else 0)
        if phi.any() and Entry("L", 1) in known and Entry("L", 2) not in known:
            assert p == pytest.approx(pi @ alpha / known[Entry("L", 1)])


@pytest.mark.parametrize("policy", ["prd", "prs", "pri"])
@pytest.mark.slow
def test_the_rule_of_each_policy_gives_the_rows(policy):
    """From the printed A, B and firings, with SciPy. The sample is 1 or 2."""
    net = mg122("Mixture((0.5, Det(w)), (0.5, Det(2*w)))", policy)
    working = spn.formula(net, measures="v1").steps.derivations[0]
    known, _, _ = numbers(working, net)
    words = " ".join(block for block in working.steps[2].blocks if isinstance(block, str))
    E, D = ([int(x) - 1 for x in re.findall(rf"{letter} = {{(\d+)}}", words)] for letter in "ED")
    A, B, phi, alpha = (matrix(known, letter, 4) for letter in ("A", "B", "Phi", "alpha"))
    delta = np.zeros((4, 4))
    for row in working.steps[0].table:
        for target in re.findall(r"low_serve to (\d)", row["firings"]):
            delta[int(row["i"]) - 1, int(target) - 1] = 1
    away = A[np.ix_(E, D)] @ np.linalg.inv(-A[np.ix_(D, D)])
    loop = away @ A[np.ix_(D, E)]
    beta = A[np.ix_(E, E)] + loop * (policy == "prs")
    due, stay = np.zeros((2, 1, 4))
    for w in (1, 2):
        both = expm(w * np.block([[beta, np.eye(1)], [np.zeros((1, 2))]]))
        attempts = 1 / (1 - both[0, 1] * loop[0, 0] * (policy == "pri"))
        due[0, E] += attempts * both[0, 0] / 2
        stay[0, E] += attempts * both[0, 1] / 2
    stay[:, D] = stay[:, E] @ away
    assert phi[E] == pytest.approx(due @ delta + stay @ B) and alpha[E] == pytest.approx(stay)
    assert {"prd": "exp(W*A)", "prs": "beta =", "pri": "N ="}[policy] in str(spn.formula(net, measures="v1").steps)


def test_the_kernels_of_the_tutorial():
    """Bobbio and Telek's M/G/1/2/2 queue under prd, with any law."""
    text = str(spn.formula(mg122("General(G)"), measures="v1").steps)
    assert "low_serve  General(G)  prd" in text and "Phi[2,1] = G_star(lam)" in text and "Bobbio and Telek" in text


def test_an_entry_may_ask_more_of_a_law_than_the_measure():
    moves = {"end": ("General(G)", "run", "a"), "out": ("Det(T)", "run", "b")}
    moves |= {"ra": ("Exp(1)", "a", "run"), "rb": ("Exp(1)", "b", "run")}
    steps = spn.formula(net_of({"run": 1, "a": 0, "b": 0}, moves, {"m": "P(run == 1)"}, {"T": 1})).steps
    assert "G is continuous at T" in str(steps)


@pytest.mark.slow
def test_a_large_net_is_cut_down():
    moves = {"come": ("Exp(lam)", [], "q", {"guard": "q < 40"}), "go": ("Exp(mu)", "q", [])}
    steps = spn.formula(net_of({"q": 0}, moves, {"empty": "P(q == 0)"})).steps
    assert len(str(steps).splitlines()) < 260 and "17 more rows" in str(steps)
    assert at(steps.derivations[0].values["pi[41]"], lam=2, mu=1) == 2**40


def is_balanced(latex):
    bare = re.sub(r"\\[\\{}$&%#_]", "", latex)
    pairs = [("{", "}"), (r"\left", r"\right"), (r"\begin", r"\end"), (r"\[", r"\]")]
    return latex.isascii() and bare.count("$") % 2 == 0 and all(bare.count(a) == bare.count(b) for a, b in pairs)


@pytest.mark.slow
def test_the_formats():
    text = model_text("mg122")
    found = command_json("formula", text, "--steps", "--measure", "v1")
    assert found["measures"] == command_json("formula", text, "--measure", "v1")["measures"] and found["sources"]
    steps = {step["title"]: step for step in found["derivations"][0]["steps"]}
    assert sp.sympify(steps["The embedded chain"]["values"]["Phi[2,1]"]["formula"]) == sp.sympify("exp(-lam*w)")
    assert len(steps["Markings"]["table"]) == 4
    assert (
        "The long run,The stationary vector,pi[1],1"
        in command("formula", text, "--steps", "--measure=v1", "--format=csv").stdout
    )
    latex = command("formula", text, "--steps", "--measure=v1", "--format=latex").stdout
    assert r"\boldsymbol{\Phi}_{2,1} = e^{- \lambda w}" in latex and is_balanced(latex)
    steps = pickle.loads(pickle.dumps(spn.formula(mg122(), measures="v1").steps))
    assert is_balanced(steps.latex()) and r"\boldsymbol{\pi}" in steps._repr_latex_()


@pytest.mark.parametrize(
    ("name", "option", "status", "words"),
    [
        ("mg122", "--domain=s", 2, "not --domain s"),
        ("mg122", "--domain=t", 2, "not --domain t"),
        ("mg122", "--format=python", 2, "--steps has no format python"),
        ("fluid_buffer", "--format=table", 3, "a fluid net has no steps"),
    ],
)
def test_refusals(name, option, status, words):
    result = command("formula", model_text(name), "--steps", option)
    assert result.exit_code == status and words in result.stderr
