"""Laws that every net must obey, on seeded random small nets."""

import statistics

import pytest
import sympy as sp

import symspn as spn
from tests.helpers import at
from tests.random_nets import build, random_transitions, simulate

SEEDS = range(12)
POLICIES = ["prd", "prs", "pri"]


def close(left, right):
    return dict(left) == pytest.approx(dict(right), rel=1e-10, abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", SEEDS)
def test_probabilities_sum_to_one_and_tokens_balance(seed, policy):
    places, transitions = random_transitions(seed)
    net = build(places, transitions, "Mixture((0.5, Det(0.4)), (0.5, Uniform(0.2, 1)))", policy)
    exact, numeric = (spn.steady_state(net, method=method) for method in ("symbolic", "embedded"))
    for result in (exact, numeric):
        assert sum(result.probabilities.values()) == pytest.approx(1, abs=1e-13)
        for place in places:
            inflow, outflow = (
                sum(result[f"X({name})"] for name, entry in transitions.items() if entry[side] == place)
                for side in ("output", "input")
            )
            assert inflow == pytest.approx(outflow, abs=1e-12)
    for name in exact:
        assert abs(exact[name] - numeric[name]) <= exact.error[name] + numeric.error[name] < 1e-9


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_kernels_at_zero(seed, policy):
    k = spn.kernels(build(*random_transitions(seed, tokens=1 + seed % 2 * (policy == "prd")), "Det(w)", policy))
    for i in range(len(k.regenerations)):
        row = [at(value, w=0.7) for value in k.phi.row(i)]
        assert [at(value, w=0.7, s=1e-13) for value in k.K.row(i)] == pytest.approx(row, abs=1e-11)
        assert sum(row) == pytest.approx(1)
        alpha = [at(value, w=0.7) for value in k.alpha.row(i)]
        assert [at(value / k.s, w=0.7, s=1e-13) for value in k.E.row(i)] == pytest.approx(alpha, abs=1e-10)
        # At any time the period is either over or in some marking.
        assert at(sp.Add(*k.K.row(i), *k.E.row(i)), w=0.7, s=0.3) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_exponential_clock_has_no_memory(seed):
    shape = random_transitions(seed)
    markovian = spn.steady_state(build(*shape, "Exp(1.5)"))
    for policy in ("prd", "prs"):
        # Erlang(1, ...) goes through the kernels of a general transition.
        assert close(spn.steady_state(build(*shape, "Erlang(1, 1.5)", policy), method="symbolic"), markovian)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_constant_is_the_same_when_drawn_again(seed):
    shape = random_transitions(seed)
    prd, pri = (spn.steady_state(build(*shape, "Det(0.6)", policy), method="symbolic") for policy in ("prd", "pri"))
    assert close(prd, pri)


@pytest.mark.parametrize("policy", ["prd", "prs"])
@pytest.mark.parametrize("seed", SEEDS)
def test_erlang_equals_its_stages(seed, policy):
    places, transitions = random_transitions(seed)
    work = transitions["work"]
    work.pop("resample_on", None)
    staged = build(places | {"stage": 0}, {k: v for k, v in transitions.items() if k != "work"}, None)
    runs = f"{work['input']} > 0" + (f" and {work['inhibit']} == 0" if "inhibit" in work else "")
    rate = spn.Exp(f"4 * {work.get('speed', 1)}")
    staged.transition("advance", rate, output="stage", guard=f"{runs} and stage < 2")
    staged.transition("work", rate, input={work["input"]: 1, "stage": 2}, output=work["output"], guard=runs)
    if policy == "prd":
        staged.transition("forget", spn.Immediate, guard=f"stage > 0 and not ({runs})", update={"stage": 0}, priority=1)
    net = build(places, transitions, "Erlang(3, 4)", policy)
    formula = spn.formula(net)
    expected = spn.steady_state(staged, measures=list(formula))
    assert all(value.is_Rational for value in formula.values())
    assert close({name: float(value) for name, value in formula.items()}, expected)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_agrees_with_an_independent_simulation(seed, policy):
    shape = random_transitions(seed)
    exact = spn.steady_state(build(*shape, "DiscreteUniform(0.1, 1.1, 1)", policy))
    runs = [simulate(*shape, lambda rng: rng.choice([0.1, 1.1]), policy, 1500, k) for k in range(12)]
    for name, value in exact.items():
        sample = [run[name] for run in runs]
        assert abs(statistics.mean(sample) - value) <= 5.5 * statistics.stdev(sample) / len(sample) ** 0.5, name
