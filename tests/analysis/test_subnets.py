"""Independent subnets are solved apart, where their results do combine, and side by side where they do not."""

import itertools
import math
import random

import numpy as np
import pytest

import symspn as spn
from tests.helpers import agrees, at, command_json, net_of

# Laws of a life and of a repair, with their means.
LAWS = [
    (("Weibull(2, 3)", 3 * math.gamma(1.5)), ("Det(1)", 1)),
    (("Uniform(1, 7)", 4), ("LogNormal(0, 0.5)", math.exp(0.125))),
    (("Exp(0.2)", 5), ("Det(2)", 2)),
    (("Det(6)", 6), ("Det(1)", 1)),
]
UP = [life[1] / (life[1] + repair[1]) for life, repair in LAWS]


def units(laws, parameters=None):
    """Each alternates between u_k and d_k."""
    places = {f"{side}{k}": int(side == "u") for k in range(len(laws)) for side in "ud"}
    transitions = {}
    for k, (life, repair) in enumerate(laws):
        transitions[f"fail{k}"] = (life, f"u{k}", f"d{k}")
        transitions[f"mend{k}"] = (repair, f"d{k}", f"u{k}")
    return net_of(places, transitions, parameters=parameters)


def mixed():
    return units([(life[0], repair[0]) for life, repair in LAWS])


def mean_over(shares, function):
    """By listing the joint states."""
    states = itertools.product([0, 1], repeat=len(shares))
    return sum(function(*up) * math.prod(p if x else 1 - p for p, x in zip(shares, up, strict=True)) for up in states)


@pytest.mark.parametrize(
    ("measure", "function"),
    [
        ("P(u0 + u1 + u2 + u3 >= 3)", lambda a, b, c, d: a + b + c + d >= 3),
        ("P(u0 == 1 and (u1 == 1 or d2 == 0) or u3 > u1)", lambda a, b, c, d: (a and (b or c)) or d > b),
        ("E(2*u0 - 3*d1*u2 + max(u0, u3)/4 + 1)", lambda a, b, c, d: 2 * a - 3 * (1 - b) * c + max(a, d) / 4 + 1),
        ("E(if(u0 + u1 > 0, u2/(u0 + u1), 0))", lambda a, b, c, d: c / (a + b) if a + b else 0),
    ],
)
def test_overlapping_clocks_of_independent_units_are_exact(measure, function):
    found = spn.steady_state(mixed(), measures={"m": measure})
    agrees(found, "m", mean_over(UP, function))
    assert (found.approximate, found.reductions, found.markings) == (False, ("subnets",), 16)


def test_random_conditions_agree_with_the_whole_net():
    rng = random.Random(0)
    places = ["a", "b", "c"]
    transitions = {f"in_{x}": (f"Exp({k + 1})", (), x, {"guard": f"{x} < 3"}) for k, x in enumerate(places)}
    net = net_of(dict.fromkeys(places, 0), transitions | {f"out_{x}": ("Exp(2)", x, ()) for x in places})

    def amount(depth):
        if not depth:
            return rng.choice([*places, "1", "2"])
        form = rng.choice(["({} + {})", "({} - {})", "({}*{})", "min({}, {})", "if({c}, {}, {})", "({}/2 + {})"])
        return form.format(amount(depth - 1), amount(depth - 1), c=condition(depth - 1))

    def condition(depth):
        test = f"{amount(depth)} {rng.choice(['<', '==', '>='])} {amount(0)}"
        return f"({test} {rng.choice(['and', 'or', 'and not'])} {condition(depth - 1)})" if depth else test

    measures = [*(f"P({condition(2)})" for _ in range(15)), *(f"E({amount(3)})" for _ in range(15))]
    apart = spn.steady_state(net, measures=measures)
    whole = spn.steady_state(net, measures=measures, method="embedded")
    assert (apart.reductions, whole.reductions) == (("subnets",), ())
    assert dict(apart) == pytest.approx(dict(whole), abs=1e-11)


def test_forty_units_need_no_joint_marking_and_keep_small_digits():
    count = 40
    net = units([("Exp(1e-6)", "Det(1)")] * count)
    failed = " + ".join(f"d{k}" for k in range(count))
    found = spn.steady_state(net, measures={"down": f"1 - P({failed} < 5)"})
    q = 1e-6 / (1 + 1e-6)
    truth = sum(math.comb(count, k) * q**k * (1 - q) ** (count - k) for k in range(5, 12))
    assert found["down"] == pytest.approx(truth, rel=1e-12)
    assert found.error["down"] < 1e-12 * truth
    assert found.markings == 2**count
    with pytest.raises(spn.LimitError, match="too many to list"):
        len(found.probabilities)


def test_cycles_that_never_mix_are_not_multiplied():
    net = units([("Det(1)", "Det(1)"), ("Det(1)", "Det(1)"), ("Exp(1)", "Det(3)")])
    found = spn.steady_state(net, measures={"both": "P(u0 + u1 == 2)", "all": "E(u0*u1*u2)"})
    agrees(found, "both", 1 / 2)
    agrees(found, "all", 1 / 8)
    assert found.probabilities[1, 0, 1, 0, 1, 0] == pytest.approx(1 / 8)


def test_random_events_inside_fixed_periods_do_not_mix_them():
    """Two channels that are proof-tested together: the mean of (1 − e^(−t))² over (0, 1)."""
    transitions = {f"fail{k}": ("Exp(1)", f"u{k}", ()) for k in (0, 1)}
    transitions |= {f"test{k}": ("Det(1)", (), (), {"update": {f"u{k}": 1}, "priority": k}) for k in (0, 1)}
    found = spn.steady_state(net_of({"u0": 1, "u1": 1}, transitions), measures={"pfd": "P(u0 + u1 == 0)"})
    agrees(found, "pfd", 1 - 2 * (1 - math.exp(-1)) + (1 - math.exp(-2)) / 2)


@pytest.mark.parametrize(("life", "share"), [("Uniform(2, 3)", 1 / 2), ("Uniform(0, 2)", (3 / 7) ** 2)])
def test_a_random_delay_mixes_only_if_it_can_win(life, share):
    net = units([("Det(1)", "Det(1)")] * 2)
    for k in (0, 1):
        net.transition(f"early{k}", life, input=f"u{k}", output=f"d{k}")
    found = spn.steady_state(net, measures={"both": "P(u0 + u1 == 2)"})
    assert abs(found["both"] - share) <= found.error["both"] + 1e-15


def test_transients_multiply_even_where_cycles_are_locked():
    net = units([("Uniform(0, 4)", "Det(9)"), ("Weibull(2, 3)", "Det(9)"), ("Det(2)", "Det(9)")])
    measures = {"up": "P(u0 + u1 + u2 == 3)", "hit": "Reached(d0 == 1 or d1 == 1)", "work": "Total(E(u0 + 2*u2))"}
    times = np.array([0.5, 1.5, 3])
    found = spn.transient(net, times, measures=measures)
    both = (1 - times / 4) * np.exp(-((times / 3) ** 2))
    agrees(found, "up", both * (times < 2))
    agrees(found, "hit", 1 - both)
    agrees(found, "work", times - times**2 / 8 + 2 * np.minimum(times, 2))
    assert found.probabilities[1, 0, 1, 0, 1, 0] == pytest.approx(both * (times < 2))


def test_a_mean_time_takes_the_subnets_that_it_reads_side_by_side():
    """Two repairable units in parallel last (3λ + μ)/(2λ²)."""
    net = units([("Exp(1)", "Exp(4)"), ("Exp(1)", "Exp(4)"), ("Weibull(2, 1)", "Det(1)")])
    net.place("count")
    net.transition("tick", "Det(1)", output="count")
    agrees(spn.steady_state(net, measures={"mttf": "MeanTimeTo(u0 + u1 == 0)"}), "mttf", 3.5)


def test_a_place_that_nothing_changes_couples_nothing():
    transitions = {f"fail{k}": ("Det(1)", [f"u{k}", "power"], "power") for k in (0, 1)}
    transitions |= {f"mend{k}": ("Exp(power)", (), f"u{k}", {"inhibit": f"u{k}"}) for k in (0, 1)}
    found = spn.steady_state(net_of({"u0": 1, "u1": 1, "power": 2}, transitions), measures={"m": "P(u0 + u1 == power)"})
    agrees(found, "m", 4 / 9)
    assert found.probabilities[1, 1, 2] == pytest.approx(4 / 9)


@pytest.mark.parametrize("link", [{"resample_on": "fail0"}, {"yields_to": "mend0"}, {"speed": "1 + u0"}])
def test_any_link_joins_two_subnets(link):
    net = units([("Exp(1)", "Exp(1)")])
    net.place("b", 1)
    net.transition("go", "Det(1)", input="b", **link)
    net.transition("back", "Exp(1)", output="b", inhibit="b")
    assert spn.steady_state(net, measures="P(b == 1)").reductions == ()


def test_time_must_not_stop_in_a_subnet_that_nothing_reads():
    net = units([("Exp(1)", "Exp(1)"), ("Immediate", "Immediate")])
    with pytest.raises(spn.SymspnError, match="time stops"):
        spn.steady_state(net, measures="P(u0 == 1)")


def test_two_fluid_places_are_solved_apart():
    """Each level exceeds x with the probability (2/3)·e^(−x)."""
    net = units([("Exp(2)", "Exp(1)")] * 2)
    for k in (0, 1):
        net.fluid(f"level{k}", flow=f"2*u{k} - 1")
    found = spn.steady_state(net, measures={"both": "P(level0 > 1 and level1 > 2)", "product": "E(level0*level1)"})
    agrees(found, "both", 4 / 9 * math.exp(-3))
    agrees(found, "product", 4 / 9)


def test_a_named_method_takes_the_subnets_where_it_cannot_take_the_whole():
    found = spn.steady_state(mixed(), measures={"m": "P(u0 + u2 == 2)"}, method="embedded")
    agrees(found, "m", UP[0] * UP[2])


def test_sweeps_optima_and_derivatives_go_through_the_subnets():
    net = units([("Weibull(2, 1)", "Det(d)"), ("Det(d)", "Uniform(0, 8)")], {"d": 1})
    life = math.gamma(1.5)
    measures = {"both": "P(u0 + u1 == 2)"}

    def both(d):
        return life / (life + d) * d / (d + 4)

    for method in ("auto", "embedded"):
        swept = spn.sweep(net, over={"d": [1, 2, 3]}, measures=measures, method=method)
        agrees(swept, "both", both(np.array([1, 2, 3])))
    best = spn.optimize(net, maximize=measures["both"], over={"d": (0.1, 9)})
    assert best.optimum["d"] == pytest.approx(math.sqrt(4 * life))
    slope = both(1) * (1 - 1 / (life + 1) - 1 / 5)
    assert spn.sensitivity(net, measures=measures)["both"]["d"] == pytest.approx(slope, rel=1e-9)


def test_the_command_line_names_the_reduction(tmp_path):
    spn.save(mixed(), tmp_path / "units.toml")
    found = command_json("steady", (tmp_path / "units.toml").read_text(), "--measure", "P(u0 + u1 == 2)")
    assert found["reductions"] == ["subnets"]
    assert found["reason"].startswith("2 of 4 independent subnets")


def test_a_formula_keeps_the_units_apart():
    """Barlow and Proschan's 11 out of 12: (1 + Σ λ/μ)/Π(1 + λ/μ)."""
    count = 12
    net = units([(f"Exp(l{k})", f"Exp(m{k})") for k in range(count)])
    formula = spn.formula(net, measures={"A": f"P({' + '.join(f'd{k}' for k in range(count))} <= 1)"})
    odds = [formula.symbols[f"l{k}"] / formula.symbols[f"m{k}"] for k in range(count)]
    assert formula["A"] == (1 + sum(odds)) / math.prod(1 + x for x in odds)
    assert formula.reductions == ("subnets",)


def test_a_formula_for_like_units_is_one_fraction():
    net = units([("Exp(lam)", "General(G)")] * 20)
    formula = spn.formula(net, measures={"A": f"P({' + '.join(f'u{k}' for k in range(20))} >= 10)"})
    truth = sum(math.comb(20, k) * 0.75**k * 0.25 ** (20 - k) for k in range(10, 21))
    assert at(formula["A"], lam=1, G_mean="1/3") == pytest.approx(truth)
    assert not formula.conditions


def test_general_cycles_multiply_only_if_one_has_a_density():
    formula = spn.formula(units([("General(F)", "General(G)"), ("General(H)", "Det(1)")]), measures="P(u0 + u1 == 2)")
    assert "H has a density" in str(formula)
    assert at(formula.probabilities[1, 0, 1, 0], F_mean=1, G_mean=1, H_mean=1) == 1 / 4
    assert formula.evaluate(dict.fromkeys("FGH", "Det(1)"))["P(u0 + u1 == 2)"] == pytest.approx(1 / 2)


def test_transforms_and_curves_of_subnets():
    net = units([("Exp(a)", "Det(9)"), ("Exp(b)", "Uniform(9, 10)")])
    measures = {"up": "P(u0 + u1 == 2)", "hit": "Reached(u0 == 0 or u1 == 0)"}
    curves = spn.transient_formula(net, measures=measures, until=5)
    assert at(curves["up"], a=1, b=2, t=0.5) == pytest.approx(math.exp(-1.5))
    assert at(curves["hit"], a=1, b=2, t=0.5) == pytest.approx(1 - math.exp(-1.5))
    net = units([("Exp(a)", "Det(1)"), ("Det(1)", "Exp(a)")])
    # The second unit is up in the first time unit of each cycle.
    cycle = 1 - math.exp(-1) / 2
    truth = 1 + 1 / 2 / cycle + 2 * (1 - math.exp(-1)) / cycle
    assert at(spn.transform(net, measures={"m": "E(1 + u0 + 2*u1)"})["m"], a=1, s=1) == pytest.approx(truth)


def test_the_steps_and_the_optimum_of_subnets():
    net = units([("Exp(a)", "Det(d)"), ("Det(d)", "Exp(b)")], {"a": 1, "b": 4, "d": 1})
    steps = spn.formula(net, measures="P(u0 + u1 == 2)").steps
    assert [working.title for working in steps.derivations[2:]] == ["The subnets together", "The result"]
    assert "x[3] = x[1]*x[2]" in str(steps)
    assert at(spn.optimality(net, "P(u0 + u1 == 2)", over="d").solutions["d"], a=1, b=4) == pytest.approx(0.5)


def test_info_describes_subnets_whose_markings_cannot_be_listed():
    assert spn.info(mixed()).methods["embedded"] is True
    found = spn.info(units([("Exp(1)", "Det(1)")] * 30))
    assert (found.subnets, found.markings, found.closed_classes, found.places) == (30, 2**30, (2**30,), 60)
