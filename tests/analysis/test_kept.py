"""Formulas for every size, against the textbooks' and against the same net solved at a larger size."""

import json
import math
from fractions import Fraction

import pytest
import sympy as sp

import symspn as spn
from symspn.cli.output import as_json

ARRIVE = {"delay": "Exp(lam)", "output": "q", "guard": "q < K"}
SERVE = {"delay": "Exp(mu)", "input": "q"}


def net_of(places, parameters=(), **transitions):
    net = spn.Net()
    for name, default in ({"lam": 0.7, "mu": 1, "K": 10} | dict(parameters)).items():
        net.parameter(name, default)
    for name, tokens in places.items():
        net.place(name, tokens)
    for name, keys in transitions.items():
        net.transition(name, **keys)
    return net


def queue(arrive=(), serve=(), start=0, **parameters):
    return net_of({"q": start}, parameters, arrive=ARRIVE | dict(arrive), serve=SERVE | dict(serve))


def machines(**repair):
    fail = {"delay": "Exp(lam)", "input": "ok", "output": "q", "servers": "infinite"}
    return net_of({"ok": "K", "q": 0}, {"c": 2}, fail=fail, repair=SERVE | {"output": "ok"} | repair)


def with_idle_servers():
    return net_of(
        {"free": "K", "q": 0, "idle": "c", "busy": 0},
        {"c": 3},
        arrive={"delay": "Exp(lam)", "input": "free", "output": "q"},
        start={"delay": "Immediate", "input": ["q", "idle"], "output": "busy"},
        serve={"delay": "Exp(mu*busy)", "input": "busy", "output": ["idle", "free"]},
    )


def with_two_stages():
    first = {"delay": "Exp(mu)", "output": "half", "inhibit": "half", "guard": "q > 0"}
    return net_of({"q": 0, "half": 0}, arrive=ARRIVE, first=first, serve=SERVE | {"input": ["q", "half"]})


def exported(result):
    module = {}
    exec(result.python(), module)
    return module


def test_mm1k_has_the_textbook_form_and_its_limit():
    result = spn.formula(queue(), measures={"loss": "P(q == K)"}, keep="K")
    lam, mu, size = (result.symbols[name] for name in ("lam", "mu", "K"))
    rho = lam / mu
    assert result["loss"] == (1 - rho) * rho**size / (1 - rho ** (size + 1))
    assert set(result.conditions) == {sp.Ge(size, 1, evaluate=False), sp.Ne(lam, mu)}
    for loss, error in ((result.function("loss"), spn.ModelError), (exported(result)["loss"], ValueError)):
        assert loss(K=4999, lam=1) == pytest.approx(1 / 5000, rel=1e-14)
        with pytest.raises(error, match="whole number"):
            loss(K=2.5)


def test_erlang_b_follows_its_recursion_to_a_thousand_servers():
    result = spn.formula(queue(serve={"servers": "K"}), measures={"loss": "P(q == K)"}, keep="K")
    expected = 1.0
    for servers in range(1, 1001):
        expected = 950 * expected / (servers + 950 * expected)
    for loss in (result.function("loss"), exported(result)["loss"]):
        assert loss(K=1000, lam=950) == pytest.approx(expected, rel=1e-12)
    assert r"\sum_{k=0}^{K}" in result.latex()
    written = sp.sympify(json.loads(as_json(result))["measures"]["loss"]["formula"])
    assert written.subs({"K": 2, "lam": 1, "mu": 1}).doit() == Fraction(1, 5)


@pytest.mark.slow
@pytest.mark.parametrize("values", [{}, {"lam": 30, "mu": 1}])
def test_erlang_c_follows_from_erlang_b_though_the_defaults_are_unstable(values):
    net = queue({"guard": None}, {"servers": "c"}, c=2, lam=30)
    result = spn.formula(net, values=values, measures={"wait": "P(q >= c)", "queue": "E(max(q - c, 0))"}, keep="c")
    loss = 1.0
    for servers in range(1, 41):
        loss = 30 * loss / (servers + 30 * loss)
    wait = 40 * loss / (40 - 30 * (1 - loss))
    assert result.evaluate({"c": 40}) == pytest.approx({"wait": wait, "queue": wait * 30 / (40 - 30)}, rel=1e-12)
    assert exported(result)["wait"](c=40) == pytest.approx(wait, rel=1e-12)
    for servers in (29, 30):
        with pytest.raises(spn.SymspnError, match=r"holds only where|unstable"):
            result.evaluate({"c": servers})
        with pytest.raises(ValueError, match="holds only where"):
            exported(result)["wait"](c=servers)


def test_the_tail_of_mm1_is_a_power_of_the_load():
    result = spn.formula(queue({"guard": None}), measures={"tail": "P(q > K)", "served": "X(serve)"}, keep="K")
    lam, mu, level = (result.symbols[name] for name in ("lam", "mu", "K"))
    assert result["tail"] == (lam / mu) ** (level + 1)
    assert result["served"] == lam
    assert set(result.conditions) == {sp.Ge(level, 1, evaluate=False), mu > lam}


@pytest.mark.parametrize(("law", "mean"), [("General(G)", {"G_mean": 2}), ("Uniform(mu, 3)", {})])
def test_erlang_b_holds_for_any_law_of_service(law, mean):
    net = queue(serve={"delay": law, "servers": "K"})
    result = spn.formula(net, measures={"loss": "P(q == K)"}, keep="K")
    assert result.evaluate({"K": 3, "lam": 1} | mean)["loss"] == pytest.approx((8 / 6) / (1 + 2 + 2 + 8 / 6))
    with pytest.raises(spn.SymspnError, match="whole law"):
        spn.formula(net, measures="MeanTimeTo(q == K)", keep="K")


def test_the_limit_is_taken_where_only_a_size_makes_the_load_one():
    net = queue(serve={"servers": "c"}, c=2)
    result = spn.formula(net, values={"lam": 3, "mu": 1}, measures={"idle": "P(q == 0)"}, keep="c,K")
    expected = 1 / (1 + 3 + 9 / 2 + 5 * 27 / math.factorial(3))
    assert result.evaluate({"c": 3, "K": 7})["idle"] == pytest.approx(expected, rel=1e-14)
    assert exported(result)["idle"](c=3, K=7) == pytest.approx(expected, rel=1e-14)
    with pytest.raises(spn.ModelError, match="K >= c"):
        result.evaluate({"c": 8, "K": 7})


@pytest.mark.parametrize(
    ("net", "keep", "measure"),
    [
        (queue(start="K", serve={"delay": "Exp(mu*max(q, c))"}, c=3), "K", "P(q == 0)"),
        (machines(), "K", "MeanTimeTo(ok == 0)"),
        (machines(servers="infinite"), "K,c", "P(ok >= c)"),
        (queue({"delay": "Exp(lam*(1 - q/K))"}, {"delay": "Exp(mu + (q - 1)*g)"}, g=0.3), "K", "X(serve)"),
        pytest.param(with_idle_servers(), "K", "P(busy == 0)", marks=pytest.mark.slow),
        pytest.param(with_two_stages(), "K", "P(q == 0)", marks=pytest.mark.slow),
    ],
)
def test_a_formula_holds_far_from_where_it_was_checked(net, keep, measure):
    values = {"K": 23, "lam": 0.9} | ({"c": 12} if "c" in keep else {})
    expected = spn.steady_state(net, values=values, measures=measure)[measure]
    result = spn.formula(net, measures={"m": measure}, keep=keep)
    assert result.evaluate(values)["m"] == pytest.approx(expected, rel=1e-9)
    assert exported(result)["m"](**values) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("net", "keywords", "reason"),
    [
        (queue(serve={"delay": "General(G)"}), {}, "M/G/1/K"),
        (queue({"guard": "2*q < K"}), {}, "whole number"),
        (queue(serve={"delay": "Exp(mu + mod(q, 2))"}), {}, "mod"),
        (queue({"guard": None}, {"servers": "infinite"}), {}, "go on changing"),
        (queue({"guard": None}), {"values": {"lam": 1, "mu": 1}}, "unstable"),
        (queue(serve={"delay": "Det(1)", "servers": "K", "speed": "1/q"}), {}, "has memory"),
        (queue({"guard": "q <= K"}, {"delay": "Det(1)", "servers": "K"}), {}, "may wait"),
        (queue(), {"series": "lam"}, "`series`"),
        (queue(), {"keep": "k"}, "unknown parameter"),
    ],
)
def test_what_has_no_such_formula_is_refused_with_the_reason(net, keywords, reason):
    with pytest.raises(spn.SymspnError, match=reason):
        spn.formula(net, measures="E(q)", **{"keep": "K"} | keywords)


def test_the_moment_of_a_given_law_is_no_symbol():
    """Little's law in M/D/c/c: the carried load over the mean is the throughput, 0.6 for λ = 1, d = 2 and c = 2."""
    net = spn.Net()
    net.parameter("lam", 1)
    net.parameter("c", 2)
    net.place("q")
    net.transition("come", "Exp(lam)", output="q", guard="q < c")
    net.transition("go", "General(G)", input="q", servers="c")
    net.measure("rate", "E(q)/G_mean")
    result = spn.formula(net, values={"G": "Det(2)"}, keep="c")
    assert {symbol.name for symbol in result["rate"].free_symbols} == {"lam", "c"}
    assert result.evaluate()["rate"] == pytest.approx(0.6)
