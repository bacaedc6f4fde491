"""The equations of optima, against the ones in print and against optima that mpmath finds from the textbook's cost."""

import csv
import io
import pickle
import random

import mpmath
import pytest
import sympy as sp

import symspn as spn
from symspn.calculus.field import Field
from symspn.calculus.positivity import Signs
from tests.helpers import command, command_json, from_text, model_text, net_of

AGE = """
parameters = { T = 1, cp = 1, cf = 5, b = 2, eta = 1.5, lam = 1 }
places = { up = 1 }
measures = { m = "cp*X(replace) + cf*X(fail)" }
[transitions]
fail = { input = "up", output = "up", delay = "General(G)", resample_on = "replace" }
replace = { input = "up", output = "up", delay = "Det(T)", resample_on = "fail" }
"""
DALY = """
parameters = { T = 100, C = 5, R = 10, M = 1440 }
places = { work = 1, saving = 0, down = 0 }
measures = { m = "1/(T*X(save))" }
[transitions]
compute = { input = "work", output = "saving", delay = "Det(T)" }
save = { input = "saving", output = "work", delay = "Det(C)" }
crash = { delay = "Exp(1/M)", update = { work = 0, saving = 0, down = 1 } }
restart = { input = "down", output = "work", delay = "Det(R)", resample_on = "crash" }
"""


def at(expression, **values):
    """By SymPy alone, in floats: it would never finish an exact power such as 2^(1/2.4871)."""
    return float(expression.subs({x: sp.Float(values[x.name], 30) for x in expression.free_symbols}).evalf(30))


def age(law):
    return from_text(AGE.replace("General(G)", law))


def upkeep(law, repair="Det(df)", service="Det(dp)"):
    moves = {"fail": (law, "up", "down"), "due": ("Det(T)", "up", "off")}
    moves |= {"repair": (repair, "down", "up"), "service": (service, "off", "up")}
    values = {"T": 1, "df": 0.5, "dp": 0.1, "b": 2, "eta": 1.5, "lam": 1}
    return net_of({"up": 1, "down": 0, "off": 0}, moves, {"m": "P(up == 1)"}, values)


def periodic(measure, **values):
    """X(tick) is 1/T."""
    return net_of({"on": 1}, {"tick": ("Det(T)", "on", "on")}, {"m": measure}, {"T": 1} | values)


def machine(measure, **values):
    moves = {"fail": ("Exp(lam)", "up", "down"), "repair": ("Exp(T)", "down", "up")}
    return net_of({"up": 1, "down": 0}, moves, {"m": measure}, {"T": 2, "lam": 1} | values)


def inspected(measure):
    moves = {"fail": ("Exp(lam)", "up", "down"), "test": ("Det(T)", [], [], {"update": {"up": 1, "down": 0}})}
    return net_of({"up": 1, "down": 0}, moves, {"m": measure}, {"T": 10, "lam": 0.01, "ci": 1, "cd": 5})


def proof_tested():
    moves = {"fail": ("Exp(lam)", "up", []), "end": ("Det(d)", "off", "up")}
    moves["start"] = ("Det(T)", [], "off", {"inhibit": "off", "update": {"up": 0}})
    return net_of({"up": 1, "off": 0}, moves, {"m": "P(up == 1)"}, {"T": 10, "lam": 0.01, "d": 0.5})


def aloha():
    moves = {"send": ("Exp(T)", "idle", "clear"), "hit": ("Exp(T)", "clear", "jam"), "more": ("Exp(T)", "jam", "jam")}
    moves |= {"done": ("Det(d)", "clear", "idle"), "lost": ("Det(d)", "jam", "idle", {"resample_on": "more"})}
    return net_of({"idle": 1, "clear": 0, "jam": 0}, moves, {"m": "d*X(done)"}, {"T": 1, "d": 3})


def read(text):
    names = ["T", "C", "M", "R", "cp", "cf", "dp", "df", "a", "b", "c", "d", "w", "eta", "lam", "ci", "cd", "t"]
    return sp.sympify(text, {name: sp.Symbol(name, positive=True) for name in names})


def cost(survival):
    return f"(cf - (cf - cp)*({survival.replace('t)', 'T)').replace('t/', 'T/')}))/Integral({survival}, (t, 0, T))"


def share(survival):
    up = f"Integral({survival}, (t, 0, T))"
    return f"{up}/({up} + df - (df - dp)*({survival.replace('t)', 'T)').replace('t/', 'T/')}))"


WEIBULL = "exp(-(t/eta)**b)"
ERLANG = "exp(-lam*t)*(1 + lam*t)"
# The net; the textbook's measure, and a value near its optimum; and its solution, or else its equation.
CLASSICS = {
    "age, Weibull": (
        lambda: age("Weibull(b, eta)"),
        (cost(WEIBULL), 0.8, "minimum"),
        "Eq(b/eta*(T/eta)**(b - 1)*Integral(exp(-(t/eta)**b), (t, 0, T)) + exp(-(T/eta)**b), cf/(cf - cp))",
    ),
    "age, Erlang": (
        lambda: age("Erlang(2, lam)"),
        (cost(ERLANG), 1.3, "minimum"),
        "(cf/(cf - 2*cp) + LambertW(-(cf - cp)/(cf - 2*cp)*exp(-cf/(cf - 2*cp))))/lam",
    ),
    "age, uniform": (
        lambda: age("Uniform(0, b)"),
        (cost("1 - t/b"), 0.9, "minimum"),
        "b*(sqrt(cp*(2*cf - cp)) - cp)/(cf - cp)",
    ),
    "upkeep, Rayleigh": (
        lambda: upkeep("Weibull(2, 1/sqrt(lam))"),
        (share("exp(-lam*(t)**2)"), 0.5, "maximum"),
        "Eq(2*lam*T*Integral(exp(-lam*t**2), (t, 0, T)) + exp(-lam*T**2), df/(df - dp))",
    ),
    "upkeep, uniform": (
        lambda: upkeep("Uniform(0, b)"),
        (share("1 - t/b"), 0.9, "maximum"),
        "b*(sqrt(dp*(2*df - dp)) - dp)/(df - dp)",
    ),
    "Daly": (
        lambda: from_text(DALY),
        ("M*exp(R/M)*(exp((T + C)/M) - 1)/T", 110, "minimum"),
        "M*(1 + LambertW(-exp(-C/M - 1)))",
    ),
    "Young": (lambda: periodic("C*X(tick) + T/(2*M)", C=5, M=1440), ("C/T + T/(2*M)", 110, "minimum"), "sqrt(2*C*M)"),
    "minimal repair": (
        lambda: periodic("X(tick)*(cp + cf*(T/eta)^b)", cp=1, cf=5, b=2.5, eta=3),
        ("(cp + cf*(T/eta)**b)/T", 1.3, "minimum"),
        "eta*(cp/(cf*(b - 1)))**(1/b)",
    ),
    "inspection": (
        lambda: inspected("ci*X(test) + cd*P(down == 1)"),
        ("ci/T + cd*(1 - (1 - exp(-lam*T))/(lam*T))", 6, "minimum"),
        "-(1 + LambertW((lam*ci/cd - 1)*exp(-1), -1))/lam",
    ),
    "proof test": (
        proof_tested,
        ("(1 - exp(-lam*T))/(lam*(T + d))", 10, "maximum"),
        "-d - (1 + LambertW(-exp(-1 - lam*d), -1))/lam",
    ),
    "repair rate": (
        lambda: machine("c*T + w*P(down == 1)", c=1, w=50),
        ("c*T + w*lam/(lam + T)", 6, "minimum"),
        "sqrt(w*lam/c) - lam",
    ),
    "M/M/1": (
        lambda: periodic("c/X(tick) + w*lam/(T - lam)", T=9, c=1, w=2, lam=5),
        ("c*T + w*lam/(T - lam)", 8, "minimum"),
        "lam + sqrt(w*lam/c)",
    ),
    "two links": (
        lambda: periodic("a*X(tick) + b/(C - T)", a=1, b=3, C=5),
        ("a/T + b/(C - T)", 2, "minimum"),
        "C*sqrt(a)/(sqrt(a) + sqrt(b))",
    ),
    "ALOHA": (aloha, ("d*T*exp(-2*d*T)", 0.15, "maximum"), "1/(2*d)"),
    "two stages": (
        lambda: periodic("exp(-a/X(tick)) - exp(-b*T)", a=2, b=3),
        ("exp(-a*T) - exp(-b*T)", 0.4, "maximum"),
        "log(a/b)/(a - b)",
    ),
    "bits for a joule": (
        lambda: periodic("log(1 + a/X(tick))/(T + c)", a=2, c=3),
        ("log(1 + a*T)/(T + c)", 2, "maximum"),
        "(exp(1 + LambertW((a*c - 1)*exp(-1))) - 1)/a",
    ),
}


def defaults(net):
    return {name: float(node.value) for name, node in net.parameters.items()}


def optimum_of(measure, values, near):
    """With mpmath alone, from the derivative that SymPy takes of the textbook's measure."""
    measure = read(measure)
    T = read("T")
    slope = measure.diff(T).subs({x: values[x.name] for x in measure.free_symbols - {T}})
    return float(mpmath.findroot(sp.lambdify(T, slope, "mpmath"), near))


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICS)
def test_a_classic(name):
    build, (measure, near, kind), printed = CLASSICS[name]
    net = build()
    found = spn.optimality(net, "m", over="T")
    values = defaults(net)
    best = optimum_of(measure, values, near)
    assert [(x.at["T"], x.kind) for x in found.points] == [(pytest.approx(best, rel=1e-9), kind)]
    gap = found.equations["T"].lhs - found.equations["T"].rhs
    assert abs(at(gap, **values | {"T": best})) < 1e-7 * abs(at(gap, **values | {"T": 1.1 * best}))
    printed = read(printed)
    if isinstance(printed, sp.Eq):
        assert not found.solutions and sp.count_ops(gap) <= 1.5 * sp.count_ops(printed.lhs - printed.rhs)
        return
    root = found.solutions["T"]
    assert at(root, **values) == pytest.approx(best, rel=1e-9) and sp.count_ops(root) <= 1.5 * sp.count_ops(printed)
    generator = random.Random(1)
    nearby = {key: value * generator.uniform(0.9, 1.1) for key, value in values.items()}
    assert at(root, **nearby) == pytest.approx(at(printed, **nearby), rel=1e-12)


def test_barlow_and_proschan():
    found = spn.optimality(age("General(G)"), over="T")
    assert "h(T)*Integral(1 - G(t), (t, 0, T)) - G(T) = cp/(cf - cp)" in str(found)
    assert all(line in str(found) for line in ["G has a density", "G(T) < 1", "cf != cp"])
    assert not found.points and not found.solutions and "'G'" in found.remarks[0]
    x = sp.Symbol("x")
    law = sp.Lambda(x, 1 - sp.exp(-x) * (1 + x))
    equation = found.equations["T"]
    gap = (equation.lhs - equation.rhs).replace(sp.Function("G"), law).doit()
    values = defaults(age("General(G)"))
    assert at(gap, **values | {"T": optimum_of(cost(ERLANG), values, 1.3)}) == pytest.approx(0, abs=1e-12)


def test_dohi_with_three_general_laws():
    found = spn.optimality(upkeep("General(F)", "General(A)", "General(C)"), over="T")
    assert "h_F(T)*Integral(1 - F(t), (t, 0, T)) - F(T) = C_mean/(A_mean - C_mean)" in str(found)


@pytest.mark.parametrize(
    ("net", "condition"),
    [
        (age("Erlang(2, lam)"), "cf > 2*cp"),
        (inspected("ci*X(test) + cd*P(down == 1)"), "cd > ci*lam"),
        (machine("c*T + w*P(down == 1)", c=100, w=1), "w > c*lam"),
    ],
)
def test_the_condition_for_a_root(net, condition):
    assert list(map(str, spn.optimality(net, over="T").existence)) == [condition]


def test_no_root_at_the_defaults():
    found = spn.optimality(machine("c*T + w*P(down == 1)", c=100, w=1), over="T")
    assert found.solutions and not found.points and "no stationary point" in found.remarks[0]


@pytest.mark.parametrize(
    ("net", "over", "words"),
    [
        (age("Exp(lam)"), "T", "no stationary point: m falls with T"),
        (inspected("P(down == 1)"), "T", "no stationary point: m rises with T"),
        (inspected("P(down == 1)"), "ci", "m does not depend on ci"),
        (machine("(a - b)*P(down == 1)", a=1, b=2), "T", "monotone in T. At the defaults it rises"),
    ],
)
def test_no_equation(net, over, words):
    found = spn.optimality(net, over=over)
    assert not found.equations and not found.points and words in str(found)


def test_a_factor_that_can_vanish_stays():
    found = spn.optimality(periodic("T^3/3 - (a + b)*T^2/2 + a*b/X(tick)", T=3, a=1, b=4), over="T")
    assert [(x.at["T"], x.kind) for x in found.points] == [(4, "minimum"), (1, "maximum")]
    assert set(map(str, sp.solve(found.equations["T"], found.symbols["T"]))) == {"a", "b"}
    assert spn.optimality(periodic("(1/X(tick) - 2)^3"), over="T").points[0].kind == "stationary point"


@pytest.mark.slow
def test_several_parameters():
    """Kleinrock's square-root assignment of capacities."""
    net = machine("a/T + b/lam + c/(C - T - lam) + 0*P(up == 1)", a=1, b=4, c=9, C=12)
    found = spn.optimality(net, over=["T", "lam"])
    assert at(found.solutions["lam"], a=2, b=3, c=5, C=7) == pytest.approx(7 * 3**0.5 / (2**0.5 + 3**0.5 + 5**0.5))
    assert [(x.at, x.kind) for x in found.points] == [({"T": 2, "lam": 4}, "minimum")]
    assert spn.optimality(machine("(T - 1)^2 - (lam - 3)^2"), over=["T", "lam"]).points[0].kind == "saddle point"
    net = machine("T + 2/lam + 100*P(down == 1)")
    [point] = spn.optimality(net, over=["T", "lam"]).points
    T, lam = point.at.values()
    assert [100 * lam, 50 * T * lam**2] == pytest.approx([(lam + T) ** 2] * 2) and point.kind == "minimum"


@pytest.mark.parametrize("default", [2, 3])
def test_a_default_on_a_tie_or_in_a_flat_case(default):
    net = from_text(AGE.replace("General(G)", "Uniform(0, b)").replace("T = 1", f"T = {default}"))
    assert spn.optimality(net, over="T").points[0].at == {"T": 1}
    assert "does not depend" in str(spn.optimality(net, over="T", values={"T": 3}))


def test_signs_are_only_claimed_where_they_hold():
    generator = random.Random(0)
    x, y = sp.symbols("x y", positive=True)
    parts = [x, y, sp.exp(-x), sp.exp(x * y), sp.erf(x), sp.S.One, sp.S.One]
    field = Field()
    signs = Signs(field, lambda _: False, [x])
    assert signs(field(1 - (1 + x) * sp.exp(-x))) == 1 and signs(field(1 - (1 + 2 * x) * sp.exp(-x))) == 0
    for _ in range(40):
        value = sp.Add(*(generator.choice([-1, 1, 2]) * sp.Mul(*generator.sample(parts, 2)) for _ in range(3)))
        if sign := signs(field(value)):
            assert all(sign * at(value, x=u, y=v) > 0 for u in (0.01, 1, 9) for v in (0.01, 9)), value


@pytest.mark.slow
def test_the_formats():
    options = ["--over", "T", "--measure", "m"]
    found = command_json("optimality", DALY, *options)
    assert at(read(found["solutions"]["T"]["formula"]), C=5, M=1440) == pytest.approx(116.69007332665893)
    assert found["points"][0]["kind"] == "minimum" and found["equations"]["T"]["formula"].startswith("Eq(")
    rows = list(csv.reader(io.StringIO(command("optimality", DALY, *options, "--format", "csv").stdout)))
    assert [row[1] for row in rows] == ["kind", "equation", "solution", "remark"]
    assert "W" in command("optimality", DALY, *options, "--format", "latex").stdout
    young = spn.optimality(CLASSICS["Young"][0](), over="T")
    assert "T = sqrt(2*C*M)" in str(pickle.loads(pickle.dumps(young))) and r"\sqrt{2 C M}" in young._repr_latex_()


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--measure full --over K", 3, "'K' fixes the shape of the net"),
        ("--measure full --over lamm", 2, "did you mean 'lam'"),
        ("--measure full --over lam=1:2", 2, "use `optimize`"),
        ("--measure full", 2, "give the parameter"),
        ("--over lam", 2, "name one measure"),
        ("--measure full --measure E(1) --over lam", 2, "give one --measure"),
        ("--measure Reached(1==0) --over lam", 2, "no steady state"),
        ("--measure full --over lam --format python", 2, "format python"),
    ],
)
def test_refusals(options, status, words):
    result = command("optimality", model_text("mdck"), *options.split())
    assert result.exit_code == status and words in result.stderr


def test_optimize_shows_the_equation_in_symbols():
    best = spn.optimize(machine("c*T + w*P(down == 1)", c=1, w=100), minimize="m", over={"T": (1, 100)})
    best = pickle.loads(pickle.dumps(best))
    assert "T = sqrt(lam*w/c) - lam" in str(best) and r"\lambda" in best.latex()
    assert sp.solve(best.equations["T"]) == [9]


def test_optimize_keeps_its_numbers_where_the_symbols_fail():
    """The two stages have equal rates, at which the formula in symbols is 0/0."""
    moves = {"age": ("Exp(a)", "up", "old"), "fail": ("Exp(b)", "old", [])}
    moves["renew"] = ("Det(T)", [], [], {"update": {"up": 1, "old": 0}})
    net = net_of({"up": 1, "old": 0}, moves, {"m": "P(up + old == 1) - X(renew)/10"}, {"a": 1, "b": 1, "T": 1})
    best = spn.optimize(net, maximize="m", over={"T": (0.1, 10)})
    assert best.optimality is None and "optimality in T" in str(best)
