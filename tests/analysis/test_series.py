"""`series=` on small nets, against classic results and against the closed form at shrinking values."""

import csv
import io
import json
import math

import pytest
import sympy as sp
from typer.testing import CliRunner

import symspn as spn
from symspn.calculus.balls import ball_of
from symspn.cli import app
from tests.helpers import from_text

lam, mu, T, d, rho, G_mean, G_m2, G_m3 = sp.symbols("lam mu T d rho G_mean G_m2 G_m3", positive=True)
PAIR = """
parameters = { lam = 1e-5, T = 8760 }
places = { ok = 2 }
measures = { pfd = "P(ok < 1)" }
[transitions]
fail = { input = "ok", delay = "Exp(lam*ok)" }
test = { delay = "Det(T)", update = { ok = 2 } }
"""


def queue(service, capacity=2):
    net = spn.Net()
    for name, value in {"lam": 0.5, "mu": 3, "d": 2, "K": capacity}.items():
        net.parameter(name, value)
    net.place("n", 0)
    net.transition("arrive", "Exp(lam)", output="n", guard="n < K")
    net.transition("serve", service, input="n")
    net.measure("full", "P(n == K)")
    net.measure("time", "MeanTimeTo(n == K)")
    return net


def job(delay, policy):
    return from_text(f"""
parameters = {{ lam = 0.5, d = 2, mu = 3, c = 0.25 }}
places = {{ up = 1, hit = 0, down = 0 }}
measures = {{ x = "X(done)" }}
[transitions]
fail = {{ input = "up", output = "hit", delay = "Exp(lam)" }}
soft = {{ input = "hit", output = "up", delay = "Immediate", weight = "1 - c" }}
hard = {{ input = "hit", output = "down", delay = "Immediate", weight = "c" }}
mend = {{ input = "down", output = "up", delay = "Exp(mu)" }}
done = {{ guard = "up == 1", delay = "{delay}", policy = "{policy}" }}
""")


def rest(result, name):
    return result.order[name].args[0]


def test_a_proof_tested_pair():
    """The series of 1 − 2(1 − e^(−λT))/(λT) + (1 − e^(−2λT))/(2λT)."""
    net = from_text(PAIR)
    assert str(spn.formula(net, series="lam", terms=2)) == "pfd = (T*lam)^2/3 - (T*lam)^3/4 + O(lam^4)"
    far = spn.formula(net, series="T=inf", terms=2)
    assert far["pfd"] == 1 - 3 / (2 * lam * T)
    assert rest(far, "pfd") == sp.exp(-lam * T) / T
    assert spn.formula(net, series="T=inf", terms=9).order["pfd"] == 0


def test_a_standby_with_any_repair():
    """The mean time is (2 − G*(λ))/(λ(1 − G*(λ)))."""
    result = spn.formula(queue("General(G)"), series="lam", terms=2, measures="time")
    assert sp.expand(result["time"] - 1 / (lam**2 * G_mean) - (1 + G_m2 / (2 * G_mean**2)) / lam) == 0
    assert result.conditions == (sp.Lt(G_m3, sp.oo, evaluate=False),)
    assert result.evaluate({"G": spn.Det(2)}) == {"time": 5}


def test_terms_that_cancel_and_terms_that_are_missing():
    """M/M/1/K loses ρᴷ(1 − ρ)/(1 − ρᴷ⁺¹)."""
    measures = {"loss": "1 - P(n < K)", "none": "X(arrive) - X(serve)", "ends": "1/P(n == 0)"}
    result = spn.formula(queue("Exp(mu)", 5), series="rho", terms=6, values={"lam": "rho*mu"}, measures=measures)
    assert result["loss"] == sum(rho**k - rho ** (k + 1) for k in (5, 11, 17))
    assert rest(result, "loss") == rho**23
    assert (result["none"], result.order["none"]) == (0, 0)
    assert (result["ends"], result.order["ends"]) == (sum(rho**k for k in range(6)), 0)


@pytest.mark.parametrize(
    ("net", "series"),
    [
        (lambda: queue("Det(d)", 3), "d"),
        (lambda: queue("Uniform(0, d)"), "d=inf"),
        (lambda: queue("Gamma(1.5, mu)"), "mu=inf"),
        (lambda: queue("Weibull(2, d)"), "lam"),
        (lambda: queue("Pareto(2.5, d)"), "lam"),
        (lambda: queue("Pareto(3, 1)", 3), "lam"),
        (lambda: queue("Exp(mu)"), "lam,mu=inf"),
        (lambda: job("Det(d)", "prd"), "lam"),
        (lambda: job("Erlang(2, d)", "prs"), "c"),
        (lambda: job("Erlang(2, d)", "pri"), "lam"),
        (lambda: job("Det(d)", "pri"), "mu=inf"),
    ],
)
@pytest.mark.slow
def test_the_rest_has_the_order_that_is_stated(net, series):
    result = spn.formula(net(), series=series, terms=2)
    exact = spn.formula(net())
    defaults = {symbol: sp.Rational(str(net().parameters[name])) for name, symbol in result.symbols.items()}
    for name in result:
        ratios = []
        for small in (sp.Rational(1, 10**6), sp.Rational(1, 10**8)):
            near = {result.symbols[x.removesuffix("=inf")]: 1 / small if "=" in x else small for x in series.split(",")}
            left = ball_of(exact[name] - result[name], defaults | near)
            ratios.append(float(left / ball_of(rest(result, name), defaults | near)) if result.order[name] else left)
        assert (
            ratios[0] == pytest.approx(ratios[1], rel=0.2) if result.order[name] else all(x.contains(0) for x in ratios)
        )


def test_a_race_is_ordered_as_in_the_limit():
    net = queue("Det(d)", 1)
    net.parameter("T", 5)
    net.transition("drop", "Det(T)", input="n")
    result = spn.formula(net, series="T", measures="full")
    assert result["full"] == lam * T
    with pytest.warns(spn.SymspnWarning, match="not in it"):
        assert result.evaluate() == {"full": 2.5}


def test_closed_classes_and_functions_of_measures():
    net = from_text("""
parameters = { lam = 0.01, d = 1 }
places = { s = 0 }
[transitions]
pass = { guard = "s == 0", update = { s = 1 }, delay = "Det(d)" }
fail = { guard = "s == 0", update = { s = 2 }, delay = "Exp(lam)" }
""")
    result = spn.formula(net, series="lam", measures=["P(s == 2)", "log(P(s == 1))", "MeanTimeTo(s == 2)", "P(s == 0)"])
    assert list(result.values()) == [lam * d, -lam * d, sp.oo, 0]
    with pytest.raises(spn.UnsolvableError, match="undefined"):
        spn.formula(net, series="lam", measures="P(s == 0)/P(s == 3)")


def test_a_period_whose_eigenvalues_are_roots_of_a_cubic():
    net = queue("Exp(mu*n + 1)", 3)
    net.transition("clear", "Det(d)", update={"n": 0})
    series = spn.formula(net, series="lam", terms=2, values={"mu": 2, "d": 1}, measures="full")
    steady = spn.steady_state(net, values={"mu": 2, "d": 1, "lam": 1e-4}, measures="full")
    assert series.evaluate({"lam": 1e-4})["full"] == pytest.approx(steady["full"], rel=1e-8, abs=0)


def test_numbers_and_code_are_those_of_the_truncated_series():
    result = spn.formula(from_text(PAIR), series="lam")
    module = {}
    exec(result.python(), module)
    for function in (result.function("pfd"), module["pfd"]):
        assert function(lam=1, T=3) == 3
        assert "truncated" in function.__doc__
    assert "truncated" in repr(result.evaluate())
    assert r"O\left(\lambda^{3}\right)" in result.latex()
    with pytest.raises(spn.ModelError, match="probabilities"):
        result.probabilities  # noqa: B018


def test_a_term_that_is_0_over_0_is_derived_again():
    """Two stages of the rate 1 end within 1 with the probability 1 − 2/e."""
    net = from_text("""
parameters = { a = 1, b = 2, lam = 0.001 }
places = { s = 0 }
measures = { x = "X(second)" }
[transitions]
start = { guard = "s == 0", update = { s = 1 }, delay = "Exp(lam)" }
first = { guard = "s == 1", update = { s = 2 }, delay = "Exp(a)" }
second = { guard = "s == 2", update = { s = 0 }, delay = "Exp(b)" }
limit = { guard = "s > 0", update = { s = 0 }, delay = "Det(1)" }
""")
    assert spn.formula(net, series="lam").evaluate({"b": 1, "lam": 1})["x"] == pytest.approx(1 - 2 / math.e, rel=1e-14)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"series": "lamb"}, "unknown parameter"),
        ({"series": "lam=1"}, "at 0 or at inf"),
        ({"series": 3}, "cannot read"),
        ({"series": "lam", "terms": 0}, "whole number"),
        ({"terms": 2}, "goes with"),
        ({"series": "lam", "values": {"lam": 1}}, "given a value"),
        ({"series": "lam=inf"}, "more of the law than its moments"),
        ({"series": "lam", "values": {"G": spn.Pareto(1, 1)}}, "infinite"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(spn.SymspnError, match=message):
        spn.formula(queue("General(G)"), **keywords)


def test_the_command_line(tmp_path):
    (path := tmp_path / "pair.toml").write_text(PAIR)

    def run(*options):
        return CliRunner().invoke(app, ["formula", str(path), "--series", "T=inf", "--terms", "2", *options])

    found = json.loads(run("--format", "json").stdout)["measures"]["pfd"]
    assert (found["formula"], found["order"]) == ("1 - 3/(2*T*lam)", "O(exp(-T*lam)/T, (T, oo))")
    assert next(csv.DictReader(io.StringIO(run("--format", "csv").stdout)))["order"] == found["order"]
    assert run("--domain", "s").exit_code == 2
