"""Wrong input ends with status 2, and a model that cannot be solved with 3. The message says where and why."""

import random
import re

import pytest

import symspn as spn
from tests.helpers import command, from_text, model_text

MACHINE = """
[parameters]
lam = 0.1
[places]
up = 1
down = 0
[transitions]
fail = { input = "up", output = "down", delay = "Exp(lam)" }
repair = { input = "down", output = "up", delay = "Det(2)" }
[measures]
available = "P(up == 1)"
"""
CHAIN = "\n".join(f'a{k} = "a{k + 1}*a{k + 1}"' for k in range(30)) + "\na30 = 9"

WRONG = [
    ('input = "up"', 'input = "upp"', r"line 8: transition 'fail', input: unknown place 'upp'; did you mean 'up'"),
    ('input = "up"', 'inptu = "up"', r"'fail'.*unknown key 'inptu'; did you mean 'input'"),
    ("[measures]", "[measure]", r"line 10: unknown key 'measure'; did you mean 'measures'"),
    ("Exp(lam)", "Exp(lamb)", r"'fail'.*unknown name 'lamb'; did you mean 'lam'"),
    ("Exp(lam)", "Expo(lam)", r"'fail'.*did you mean 'Exp'"),
    ("Exp(lam)", "Exp(mean=2)", r"'fail'.*unknown argument.*rate"),
    ("Exp(lam)", "Exp()", r"'fail'.*write Exp\(rate\)"),
    ("Exp(lam)", "Exp(0,5)", r"'fail'.*write Exp\(rate\)"),
    ('"Exp(lam)"', "0.5", r"'fail'.*must be a distribution"),
    (', delay = "Exp(lam)"', "", r"'fail'.*no delay"),
    ("Exp(lam)", "Exp(-1)", r"'fail'.*not negative, but it is -1"),
    ("lam = 0.1", "lam = -0.1", r"'fail'.*rate lam.*-0.1"),
    ("Exp(lam)", "Exp(up - 2)", r"'fail'.*not negative"),
    ("Exp(lam)", "Exp(1/down)", r"'fail'.*divides by zero"),
    ("Exp(lam)", "Exp(sqrt(-1))", r"'fail'.*undefined"),
    ("Exp(lam)", "Exp(inf)", r"'fail'.*finite"),
    ("Det(2)", "Det(-2)", r"'repair'.*not negative"),
    ("Det(2)", "Det(down)", r"'repair'.*use `speed`"),
    ("Det(2)", "Uniform(3, 1)", r"'repair'.*high - low"),
    ("Det(2)", "Erlang(2.5, 1)", r"'repair'.*whole number"),
    ("Det(2)", "Pdf((0, 1, 1.0033))", r"'repair'.*mass of the density is 1.0033, not 1.*normalize=true"),
    ("Det(2)", "Pdf((0, 1, 4*x - 1))", r"'repair'.*negative at x"),
    ("Det(2)", "Pdf((0, inf, 1), normalize=true)", r"'repair'.*infinite mass"),
    ("Det(2)", "Pdf((0, inf, 1/(1 + sqrt(x))), normalize=true)", r"'repair'.*mass"),
    ("Det(2)", "Mixture((0.5, Det(1)), (0.6, Det(2)))", r"'repair'.*1.1, not 1"),
    ("Det(2)", "PhaseType([1, 0], [[-1, 1], [1, -1]])", r"'repair'.*absorption"),
    ("Det(2)", "PhaseType([1], [[-1, 1]])", r"'repair'.*square matrix"),
    ("Det(2)", "Truncated(Uniform(0, 1), 2, 3)", r"'repair'.*keeps none"),
    ('"Det(2)"', '"Det(2)", policy = "resume"', r"'repair'.*unknown policy.*prd, prs, pri"),
    ('"Det(2)"', '"Det(2)", yields_to = "repair"', r"'repair'.*circle"),
    ('"Det(2)"', '"Det(2)", resample_on = "fial"', r"'repair'.*did you mean 'fail'"),
    ('"Det(2)"', '"Det(2)", update = { up = "-1" }', r"'repair'.*whole number"),
    ("Exp(lam)", "Exp(__import__('os').getpid())", r"'fail'.*Python code is not run"),
    ("Exp(lam)", "Exp((lambda: 1)())", r"'fail'.*Python code is not run"),
    ("Exp(lam)", "Exp(eval(1))", r"'fail'.*unknown (function|distribution) 'eval'"),
    ("Exp(lam)", "Exp(9^9^9^9)", r"'fail'.*too large"),
    ("Exp(lam)", "Exp(lam^9^9^9)", r"'fail'.*too large"),
    ("Exp(lam)", "Exp((1 + up)^9^9)", r"'fail'.*too large"),
    ("Exp(lam)", "Exp(exp(exp(exp(9))))", r"'fail'.*too large"),
    ("Exp(lam)", "Exp(1e999999999)", r"'fail'.*digits"),
    ("lam = 0.1", "lam = 1e999999999", r"'lam'.*digits"),
    ("lam = 0.1", 'lam = 0.1\nunused = "9^9^9^9"', r"'unused'.*too large"),
    ("lam = 0.1", f'lam = "a0"\n{CHAIN}', r"too large"),
    ("lam = 0.1", 'lam = "2*lam"', r"'lam'.*defined by itself"),
    ("lam = 0.1", "lam = nan", r"'lam'.*not a number"),
    ("lam = 0.1", "lam = 0,1", r"not valid TOML.*line 3"),
    ("lam = 0.1", "lam = " + "[" * 5000 + "]" * 5000, r"nested too deeply"),
    ("Exp(lam)", f"Exp({'(' * 5000}1{')' * 5000})", r"'fail'.*nested"),
    ("Exp(lam)", f"Exp({'-' * 5000}lam)", r"'fail'.*nested"),
    ("Exp(lam)", f"Exp({'1^' * 5000}1)", r"'fail'.*nested"),
    ("up = 1\n", "up = 1.5\n", r"place 'up'.*whole number"),
    ("up = 1\n", "up = 1\nlam = 0\n", r"share a name"),
    ("P(up == 1)", "P(upp == 1)", r"line 11: measure 'available': unknown name 'upp'; did you mean 'up'"),
    ("P(up == 1)", "P(up = 1 | down = 0)", r"'available'.*'or' or 'given'"),
    ("P(up == 1)", "E{#up / #down > 0}", r"'available'.*divide or start a condition"),
    ("Exp(lam)", "Exp(lam up)", r"'fail'.*write \* for a product"),
    ("Det(2)", "Det(Exp(2))", r"'repair'.*expected a number"),
    ("P(up == 1)", "P(up)", r"'available'.*not a condition"),
    ("P(up == 1)", "up", r"'available'.*E\(up\)"),
    ("P(up == 1)", "X(up)", r"'available'.*unknown transition"),
    ("P(up == 1)", "E(P(up == 1))", r"'available'.*cannot stand here"),
    ("P(up == 1)", "1 - available", r"'available'.*defined by itself"),
]


@pytest.mark.parametrize("name", ["steady", "formula"])
@pytest.mark.parametrize(("old", "new", "message"), WRONG, ids=[new[:40] for _, new, _ in WRONG])
def test_wrong_model(name, old, new, message):
    result = command(name, MACHINE.replace(old, new))
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(message, result.stderr), result.stderr
    assert len(result.stderr) < 600


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "lamb=1"], "did you mean 'lam'"),
        (["--set", "lam"], "NAME=VALUE"),
        (["--set", "lam=fast"], "unknown name 'fast'"),
        (["--set", "lam=0,5"], "decimals with a point"),
        (["--set", "lam=1", "--set", "lam=2"], "twice"),
        (["--measure", "availabel"], "did you mean 'available'"),
        (["--measure", "Reached(up == 0)"], "no steady state"),
        (["--method", "symbolik"], "did you mean 'symbolic'"),
        (["--tolerance", "-1"], "between 0 and 1"),
        (["--format", "jsno"], "did you mean 'json'"),
    ],
)
def test_wrong_options(options, message):
    result = command("steady", MACHINE, *options)
    assert result.exit_code == 2 and message in result.stderr


def test_numbers_need_values():
    for text, message in [
        (MACHINE.replace("0.1", '"free"'), "--set lam="),
        (MACHINE.replace("Det(2)", "General(G)"), "unspecified"),
    ]:
        result = command("steady", text)
        assert result.exit_code == 2 and message in result.stderr
        assert command("formula", text).exit_code == command("info", text).exit_code == 0


UNSOLVABLE = [
    (
        MACHINE.replace('output = "down"', 'output = ["up", "down"]')
        .replace('output = "up", ', "")
        .replace("Exp(lam)", "Exp(1)"),
        r"unbounded.*place 'down'",
    ),
    (MACHINE.replace('output = "up",', 'output = "up", update = { up = "2*up" },'), r"unbounded.*'(up|down)'"),
    (MACHINE.replace('"Exp(lam)"', '"Immediate"').replace('"Det(2)"', '"Immediate"'), r"trap.*'fail' and 'repair'"),
    (MACHINE.replace("Exp(lam)", "Det(0)").replace("Det(2)", "Det(0)"), r"time stops"),
    (MACHINE.replace("Det(2)", "Pareto(1, 1)"), r"'repair'.*mean of its delay is infinite"),
    (MACHINE.replace("P(up == 1)", "1/P(up == 2)"), r"'available'.*undefined"),
    (
        model_text("mg122", {"Det(w)": "Exp(0.5)", "prd": "pri", "Exp(lam)": "Exp(0.5)"}),
        r"'low_serve'.*mean period is infinite",
    ),
]
OVERLAPPING = [
    (model_text("producers"), r"overlap.*'produce1' and 'produce2'.*\(p1=1, p2=1\)"),
    (model_text("mdck", {"c = 1 ": "c = 2 "}), r"overlap.*'serve'.*servers"),
]


@pytest.mark.parametrize("arguments", [["formula"], ["steady", "--method=embedded"]], ids=str)
@pytest.mark.parametrize(("text", "message"), OVERLAPPING, ids=["clocks", "servers"])
def test_overlapping_clocks_have_no_exact_solution(arguments, text, message):
    result = command(arguments[0], text, *arguments[1:])
    assert (result.exit_code, result.stdout) == (3, "")
    assert re.search(message, result.stderr), result.stderr


@pytest.mark.parametrize("name", ["steady", "formula"])
@pytest.mark.parametrize(("text", "message"), UNSOLVABLE, ids=[message for _, message in UNSOLVABLE])
def test_unsolvable_model(name, text, message):
    result = command(name, text)
    assert (result.exit_code, result.stdout) == (3, "")
    assert re.search(message, result.stderr), result.stderr


def test_mutated_files_give_a_result_or_a_clear_error():
    rng = random.Random(1)
    pieces = [*'()[]{},="#^*-/ 0x\n', "inf", "1e9", "true", " and ", "up", "Exp", "if(", "P(", "free", "0.5", "`"]
    solved = 0
    for _ in range(400):
        text = rng.choice([MACHINE, model_text("maintenance"), model_text("isdn"), model_text("job")])
        start = rng.randrange(len(text))
        try:
            net = from_text(text[:start] + rng.choice(pieces) + text[start + rng.randrange(3) :])
            solved += all(value == value for value in spn.steady_state(net).values())
        except spn.SymspnError as error:
            assert str(error)
    assert solved > 20


def test_infinite_servers_are_not_a_parameter_named_inf():
    net = spn.Net()
    net.parameter("inf", 1)
    net.place("busy", 3)
    net.transition("serve", "Exp(1)", input="busy", servers="infinite")
    with pytest.raises(spn.ModelError, match="infinity or the parameter 'inf'"):
        spn.info(net)
