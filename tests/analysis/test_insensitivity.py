"""Steady states that depend only on the means, and nets that just miss."""

import math

import pytest
import sympy as sp

import symspn as spn
from tests.analysis.queues import central_server, engset, machines, net_of, queue, series_system, two_classes
from tests.overlapping_nets import random_net

MEANS = {"F_mean": 5, "G_mean": 3, "H_mean": 0.5}


def erlang_loss(load, servers):
    return load**servers / math.factorial(servers) / sum(load**k / math.factorial(k) for k in range(servers + 1))


def at_means(formula, name, **values):
    form = formula[name]
    return float(form.subs({x: (MEANS | values)[x.name] for x in form.free_symbols}))


def is_insensitive(net, **values):
    return "insensitivity" in spn.info(net, values=values).reductions


def modulated(delay):
    """M/G/2/2, whose arrival rate switches between a and b."""
    return net_of(
        "a = 1, b = 1",
        "q = 0, e = 0",
        "loss = 'P(q == 2)'",
        arrive="output = 'q', guard = 'q < 2', delay = 'Exp(if(e == 0, a, b))'",
        serve=f"input = 'q', servers = 2, delay = '{delay}'",
        switch="update = {e = '1 - e'}, delay = 'Exp(1)'",
    )


def test_the_loss_system_has_erlangs_formula():
    formula = spn.formula(queue(), values={"c": 3})
    load = formula.symbols["lam"] * sp.Symbol("G_mean", positive=True)
    assert sp.cancel(formula["loss"] - erlang_loss(load, 3)) == 0
    assert (formula.reductions, formula.conditions) == (("insensitivity",), ())
    assert sp.cancel(formula.probabilities[3,] - formula["loss"]) == 0
    assert formula.evaluate({"G": spn.Det(2)})["loss"] == pytest.approx(4 / 19)
    assert "Matthes" in str(formula.steps)


@pytest.mark.parametrize(
    ("delay", "mean"),
    [
        ("Det(2)", 2),
        ("Weibull(0.5, 1)", 2),
        ("Pareto(1.5, 1)", 3),
        ("Geometric(0.25)", 4),
        ("Mixture((0.5, Det(0)), (0.5, Uniform(1, 3)))", 1),
    ],
)
def test_any_law_gives_exact_numbers(delay, mean):
    result = spn.steady_state(queue(delay), values={"c": 4})
    assert result["loss"] == pytest.approx(erlang_loss(mean, 4), rel=1e-14)
    assert (result.reductions, result.approximate, result.markings) == (("insensitivity",), False, 5)
    assert result.probabilities[4,] == pytest.approx(result["loss"])


def test_machine_interference_with_general_lives():
    weights = [math.perm(3, k) / (3 * 2) ** k for k in range(4)]
    assert at_means(spn.formula(machines()), "all_up", mu=2) == pytest.approx(1 / sum(weights))


def test_engset_needs_one_density():
    formula = spn.formula(engset())
    states, seen = ([math.comb(sources, k) / 6**k for k in range(3)] for sources in (4, 3))
    assert at_means(formula, "full") == pytest.approx(states[2] / sum(states))
    assert at_means(formula, "lost") == pytest.approx(seen[2] / sum(seen))
    assert "G has a density" in str(formula)
    assert len(formula.conditions) == 1


def test_a_loss_network_has_its_product_form():
    result = spn.steady_state(two_classes("Det(3)", "Uniform(0, 1)", "x + 2*y < 20", lines=20))
    total = sum(3**x / math.factorial(x) / math.factorial(y) for y in range(11) for x in range(21 - 2 * y))
    assert result["empty"] == pytest.approx(1 / total, rel=1e-12)


def test_terminals_beside_exponential_queues():
    """Gordon and Newell: a job visits the processor 4 times, and the disk 3."""
    weights = {
        (i, j): (4 / 3) ** i * (3 / 2) ** j * 2 ** (3 - i - j) / math.factorial(3 - i - j)
        for i in range(4)
        for j in range(4 - i)
    }
    result = spn.steady_state(central_server("Det(2)"))
    assert result["idle"] == pytest.approx(weights[0, 0] / sum(weights.values()), rel=1e-14)


def test_processor_sharing():
    formula = spn.formula(queue(servers="infinite", room=3, keys="speed = '1/q'"))
    assert at_means(formula, "loss", lam=1) == pytest.approx(27 / 40)


def test_a_series_system_whose_units_rest_during_a_repair():
    """Barlow and Proschan: 1/(1 + Σ repair/life)."""
    assert at_means(spn.formula(series_system()), "up", d=1) == pytest.approx(1 / (1 + 0.5 / 5 + 1 / 3))


def test_a_speed_of_0_still_makes_others_yield():
    net = queue("Exp(1)")
    net.place("jobs", 2)
    net.transition("cycle", "Uniform(1, 2)", input="jobs", output="jobs", servers=2, speed="q > 0")
    net.transition("rush", "Exp(1)", output="q", guard="q == 0", yields_to="cycle")
    result = spn.steady_state(net)
    assert (result["loss"], result.reductions) == (pytest.approx(0.2), ("insensitivity",))


@pytest.mark.parametrize(
    "net",
    [
        pytest.param(queue(room=3), id="a waiting room"),
        pytest.param(queue(servers="infinite", room=3, keys="resample_on = 'arrive'"), id="resampling"),
        pytest.param(queue(arrivals="Erlang(2, 1)"), id="arrivals that are not Poisson"),
        pytest.param(queue("Pareto(1, 1)"), id="an infinite mean"),
        pytest.param(two_classes(admitted="x + 2*y < 3"), id="trunk reservation"),
        pytest.param(machines(repair="Uniform(1, 2)"), id="a general queue"),
        pytest.param(machines("Det(1)", "Det(2)", crew="infinite"), id="constants that stay in step"),
        pytest.param(series_system(("Det(1)", "Det(1)"), ("Exp(1)", "Exp(1)")), id="lives that end together"),
        pytest.param(series_system(policy="prd"), id="lives that start anew"),
        pytest.param(series_system(policy="pri"), id="lives that repeat"),
    ],
)
def test_near_misses(net):
    assert not is_insensitive(net)


def test_clocks_that_start_together_are_sensitive():
    net = net_of(
        "",
        "q = 0",
        "",
        fork="output = {q = 2}, guard = 'q == 0', delay = 'Exp(1)'",
        work="input = 'q', servers = 2, delay = 'General(G)'",
    )
    assert not is_insensitive(net)


def test_constants_in_step_never_meet_the_exponential_way_out():
    """With one token at each station a detour would part them, but they start together."""

    def net(first, second):
        return net_of(
            "",
            "a = 2, b = 0, c = 0",
            "",
            go=f"input = 'a', output = 'b', servers = 2, delay = '{first}'",
            back=f"input = 'b', output = 'a', servers = 2, delay = '{second}'",
            pause="output = 'c', guard = 'a == 1 and c == 0', delay = 'Exp(1)'",
            resume="input = 'c', guard = 'a == 1', delay = 'Exp(1)'",
        )

    assert is_insensitive(net("Uniform(1, 2)", "Det(1)"))
    assert not is_insensitive(net("Det(2)", "Det(1)"))


@pytest.mark.slow
def test_balance_is_exact_and_must_hold_identically():
    assert is_insensitive(modulated("Det(1)"))
    assert not is_insensitive(modulated("Det(1)"), a="1 + 1e-30")
    with pytest.raises(spn.UnsolvableError):
        spn.formula(modulated("General(G)"))
    assert at_means(spn.formula(modulated("General(G)"), values={"a": "b"}), "loss", b=1) == pytest.approx(9 / 17)


def test_a_sweep_does_not_carry_balance_to_other_values():
    net = modulated("Erlang(2, 2)")
    swept = spn.sweep(net, over={"a": [1, 5]}, method="embedded")
    assert swept["loss"].ravel() == pytest.approx([0.2, spn.steady_state(net, values={"a": 5}, method="phase")["loss"]])


@pytest.mark.parametrize(("delay", "holds"), [("Exp(3)", True), ("Det(1)", False)])
def test_a_closed_class_must_be_chosen_without_a_general_clock(delay, holds):
    net = net_of(
        "",
        "new = 1, room = 0, q = 0",
        "loss = 'P(q == room)'",
        small=f"input = 'new', output = {{room = 1}}, delay = '{delay}'",
        large="input = 'new', output = {room = 2}, delay = 'Exp(1)'",
        arrive="output = 'q', guard = 'q < room', delay = 'Exp(1)'",
        serve="input = 'q', servers = 2, delay = 'Det(1)'",
    )
    assert is_insensitive(net) == holds
    if holds:
        assert spn.steady_state(net)["loss"] == pytest.approx(3 / 4 * 0.5 + 1 / 4 * 0.2)


def test_mean_times_and_transients_keep_the_whole_law():
    """The second call must come during the first: the mean time is (1 + 1/(1 − G*(λ)))/λ."""
    result = spn.steady_state(queue("Det(1)"), measures={"both": "loss*MeanTimeTo(q == 2)"})
    assert result["both"] == pytest.approx(0.2 * (1 + 1 / (1 - math.exp(-1))))
    assert spn.transient(queue("Erlang(2, 2)"), [1]).reductions == ("phases",)


def test_series_derivatives_and_subnets():
    series = spn.formula(queue(), series="lam")
    assert (at_means(series, "loss", lam=1), series.reductions) == (4.5, ("insensitivity",))
    assert spn.sensitivity(queue("Det(mu)"), parameters="mu")["loss"]["mu"] == pytest.approx(6 / 25)
    net = queue("Det(1)")
    net.place("on", 1)
    net.transition("flip", "Exp(1)", update={"on": "1 - on"})
    result = spn.steady_state(net, measures={"both": "P(q == 2 and on == 1)"})
    assert (result["both"], result.reductions) == (pytest.approx(0.1), ("subnets", "insensitivity"))
    assert result.probabilities[2, 1] == pytest.approx(0.1)


@pytest.mark.slow
def test_random_nets_agree_with_their_phases():
    nets = [net for net in (random_net(seed, plain=True) for seed in range(24)) if is_insensitive(net)]
    assert len(nets) > 4
    for net in nets:
        assert dict(spn.steady_state(net)) == pytest.approx(dict(spn.steady_state(net, method="phase")), abs=1e-9)
