"""Each distribution under each policy and in a race, against renewal formulas integrated with SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import symspn as spn
from tests.helpers import at, job, maintenance, model

INF = math.inf


def truncated(law, low, high):
    mass = law.cdf(high) - law.cdf(low)
    return lambda x: law.pdf(x) / mass, [low, high], []


def phases(initial, generator):
    generator = np.array(generator, dtype=float)
    return lambda x: initial @ linalg.expm(generator * x) @ -generator.sum(axis=1), [0, 5, INF], []


WEIBULL = stats.weibull_min(1.5, scale=2)
# text -> (density, its breakpoints, impulses)
LAWS = {
    "Det(1.5)": (None, [], [(1.5, 1)]),
    "Uniform(1, 3)": (stats.uniform(1, 2).pdf, [1, 3], []),
    "Triangular(0.5, 1, 4)": (stats.triang(1 / 7, 0.5, 3.5).pdf, [0.5, 1, 4], []),
    "Triangular(0, 0, 3)": (stats.triang(0, 0, 3).pdf, [0, 3], []),
    "Erlang(3, 2)": (stats.gamma(3, scale=0.5).pdf, [0, 5, INF], []),
    "Gamma(2.5, 1.2)": (stats.gamma(2.5, scale=1 / 1.2).pdf, [0, 5, INF], []),
    "Gamma(0.6234567, 0.8)": (stats.gamma(0.6234567, scale=1.25).pdf, [0, 1, 5, INF], []),
    "Weibull(2, 3)": (stats.weibull_min(2, scale=3).pdf, [0, 5, INF], []),
    "Weibull(1.5, 2)": (WEIBULL.pdf, [0, 5, INF], []),
    "Weibull(1, 2)": (stats.expon(scale=2).pdf, [0, 5, INF], []),
    "Weibull(0.7, 2)": (stats.weibull_min(0.7, scale=2).pdf, [0, 1, 50, INF], []),
    "Weibull(3.1234567, 1.2)": (stats.weibull_min(3.1234567, scale=1.2).pdf, [0, 2, 20], []),
    "LogNormal(0.3, 0.8)": (stats.lognorm(0.8, scale=math.exp(0.3)).pdf, [0, 5, INF], []),
    "LogNormal(-0.1, 0.001)": (stats.lognorm(0.001, scale=math.exp(-0.1)).pdf, [0.89, 0.905, 0.92], []),
    "Pareto(2.5, 1)": (stats.pareto(2.5).pdf, [1, 5, INF], []),
    "Pareto(3, 0.5)": (stats.pareto(3, scale=0.5).pdf, [0.5, 5, INF], []),
    "PhaseType([0.3, 0.7], [[-2, 1], [0, -2]])": phases([0.3, 0.7], [[-2, 1], [0, -2]]),
    "PhaseType([1, 0], [[-3, 2], [1, -2.5]])": phases([1, 0], [[-3, 2], [1, -2.5]]),
    "PhaseType([1, 0, 0], [[-4, 4, 0], [0, -4, 4], [1, 0, -4]])": phases(
        [1, 0, 0], [[-4, 4, 0], [0, -4, 4], [1, 0, -4]]
    ),
    "Mixture((0.4, Det(1)), (0.6, Exp(0.9)))": (lambda x: 0.6 * 0.9 * math.exp(-0.9 * x), [0, 5, INF], [(1, 0.4)]),
    "Shifted(0.5, Gamma(1.5, 2))": (stats.gamma(1.5, 0.5, 0.5).pdf, [0.5, 5, INF], []),
    "Shifted(1, Weibull(1.5, 2))": (lambda x: WEIBULL.pdf(x - 1), [1, 5, INF], []),
    "Truncated(Weibull(1.5, 2), 0.5, 4)": truncated(WEIBULL, 0.5, 4),
    "Truncated(LogNormal(0, 1), 0, 6)": truncated(stats.lognorm(1), 0, 6),
    "Truncated(Exp(0.7), 1, inf)": truncated(stats.expon(scale=1 / 0.7), 1, INF),
    "Pdf((0, 1, x), (1, inf, exp(1 - x)/2))": (lambda x: x if x < 1 else math.exp(1 - x) / 2, [0, 1, INF], []),
    "Pdf((0, 3, 1/(1 + x^2)), normalize=true)": (lambda x: 1 / (1 + x * x) / math.atan(3), [0, 3], []),
    "DiscreteUniform(1, 4, 1.5)": (None, [], [(1, 1 / 3), (2.5, 1 / 3), (4, 1 / 3)]),
}
HEAVY = ("Weibull(0.7", "LogNormal", "Pareto")
LATTICES = {
    "Geometric(0.4, 0.5)": (None, [], [(0.5 * k, 0.4 * 0.6 ** (k - 1)) for k in range(1, 200)]),
    "DiscretePhaseType([1, 0], [[0.5, 0.5], [0, 0.5]], 2)": (
        None,
        [],
        [(2 * k, (k - 1) / 2**k) for k in range(2, 200)],
    ),
}


def mean_of(function, law, kink=None):
    density, points, impulses = (LAWS | LATTICES)[law]
    points = sorted({*points, *([kink] if points and kink and points[0] < kink < points[-1] else [])})

    def integrand(x):
        return 0 if (weight := density(x)) < 1e-200 or math.isnan(weight) else function(x) * weight

    parts = [
        integrate.quad(integrand, a, b, epsabs=1e-13, epsrel=1e-12, limit=200)[0] for a, b in itertools.pairwise(points)
    ]
    return sum(parts) + sum(mass * function(x) for x, mass in impulses)


def response(law, policy, lam=0.2, mu=2):
    if policy == "prs":
        return (1 + lam / mu) * mean_of(lambda x: x, law)
    attempts = (
        1 / mean_of(lambda x: math.exp(-lam * x), law) if policy == "prd" else mean_of(lambda x: math.exp(lam * x), law)
    )
    return (1 / lam + 1 / mu) * (attempts - 1)


def check_every_way(net, expected):
    for method in ("symbolic", "embedded"):
        result = spn.steady_state(net, method=method)
        for name, value in expected.items():
            assert result[name] == pytest.approx(value, rel=1e-9), (method, name)
    formula = spn.formula(net)
    exported = {}
    exec(formula.python(), exported)
    for name, value in expected.items():
        assert formula.evaluate()[name] == pytest.approx(value, rel=1e-9)
        assert exported[name]() == pytest.approx(value, rel=1e-9)
    return formula


@pytest.mark.parametrize("policy", ["prd", "prs", "pri"])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_response_time(law, policy):
    if policy == "pri" and law.startswith(HEAVY):
        for analysis in (spn.steady_state, spn.formula):
            with pytest.raises(spn.UnsolvableError, match=r"'work'.*mean period is infinite"):
                analysis(job(law, policy))
    else:
        check_every_way(job(law, policy), {"response": response(law, policy)})


@pytest.mark.parametrize("policy", ["prd", "prs"])
@pytest.mark.parametrize("law", LATTICES)
def test_lone_lattice_delay(law, policy):
    assert spn.steady_state(job(law, policy))["response"] == pytest.approx(response(law, policy), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_race_against_a_constant(law, d=2.2):
    net = model("maintenance", {"Weibull(shape=2, scale=1/sqrt(c))": law, "d = 752": f"d = {d}"})
    failure, up = mean_of(lambda x: x < d, law, d), mean_of(lambda x: min(x, d), law, d)
    cycle = up + failure / 0.1 + (1 - failure)
    check_every_way(net, {"availability": up / cycle, "failure_rate": failure / cycle})


@pytest.mark.parametrize(
    ("law", "values", "numbers"),
    [
        ("Gamma(w, 1.2)", {"w": 2.5}, "Gamma(2.5, 1.2)"),
        ("Weibull(w, 2)", {"w": 1.5}, "Weibull(1.5, 2)"),
        ("Weibull(2, w)", {"w": 3}, "Weibull(2, 3)"),
        ("LogNormal(w, 0.8)", {"w": 0.3}, "LogNormal(0.3, 0.8)"),
        ("Pareto(w, 1)", {"w": 2.5}, "Pareto(2.5, 1)"),
        ("Triangular(0.5, 1, w)", {"w": 4}, "Triangular(0.5, 1, 4)"),
        ("PhaseType([1, 0], [[-w, 2], [1, -2.5]])", {"w": 3}, "PhaseType([1, 0], [[-3, 2], [1, -2.5]])"),
    ],
)
@pytest.mark.parametrize("policy", ["prd", "prs"])
def test_sympy_evaluates_symbolic_laws(law, values, numbers, policy):
    formula = spn.formula(job(law, policy))["response"]
    assert at(formula, lam=0.2, mu=2, **values) == pytest.approx(response(numbers, policy), rel=1e-9)


def test_two_continuous_laws_race():
    net = maintenance("Weibull(1.5, 2)")
    net.transition("wear", "LogNormal(0.3, 0.8)", input="up", output="down", inhibit="mai")
    wear = stats.lognorm(0.8, scale=math.exp(0.3))
    up = integrate.quad(lambda x: WEIBULL.sf(x) * wear.sf(x), 0, 60, epsabs=1e-13)[0]
    first = mean_of(wear.sf, "Weibull(1.5, 2)")
    check_every_way(net, {"availability": up / (up + 10), "failure_rate": first / (up + 10)})
