"""The methods for nets whose general clocks overlap freely."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import symspn as spn
from tests.helpers import agrees, command, command_json, job, mg122, model, model_text, net_of
from tests.random_nets import build, random_transitions


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    """Small values settle for an absolute error sooner."""
    monkeypatch.setattr("symspn.methods.simulation.method.Effort.SOME", 1e6)


def covers(result, name, expected, tolerance=1e-4):
    """A confidence interval misses once in twenty; twice its width, once in ten thousand."""
    if result.method != "simulation":
        agrees(result, name, expected, 1e-11, tolerance)
        return
    assert (np.abs(result[name] - np.asarray(expected)) <= 2 * result.error[name]).all()
    assert (result.error[name] <= 0.01 * np.maximum(1, np.abs(result[name]))).all()


def two_cycles(first, second, back="Det(1)", **keys):
    transitions = {
        "a": (first, "p", "q", keys.get("a", {})),
        "a2": (back, "q", "p"),
        "b": (second, "r", "s"),
        "b2": (back, "s", "r", {"guard": "p + q == 1"}),  # it always holds, and keeps the cycles in one subnet
    }
    return net_of({"p": 1, "q": 0, "r": 1, "s": 0}, transitions, {"both": "P(p + r == 2)", "rate": "X(a)"})


@pytest.mark.parametrize("method", ["hybrid", "phase", "discrete", "simulation"])
def test_erlang_loss(method):
    """Blocking depends on the service time only through its mean."""
    found = spn.steady_state(model("mdck"), values={"K": 2, "c": 2, "lam": 1.5}, method=method)
    blocked = 1.125 / (1 + 1.5 + 1.125)
    assert found.approximate
    assert "approximate" in str(found)
    covers(found, "full", blocked)
    covers(found, "served", 1.5 * (1 - blocked))


def test_three_servers():
    found = spn.steady_state(model("mdck"), values={"K": 3, "c": 3, "lam": 2}, method="hybrid")
    covers(found, "full", (8 / 6) / (1 + 2 + 2 + 8 / 6))
    assert found.facts["lower"]["P(queue == K)"] < found["full"] < found.facts["upper"]["P(queue == K)"]


@pytest.mark.parametrize("method", ["phase", "auto"])
def test_phase_type_delays_are_exact(method):
    net = two_cycles(
        "Erlang(3, 2)", "Mixture((0.5, Exp(1)), (0.5, PhaseType([1, 0], [[-2, 1], [0, -1]])))", "Erlang(2, 2)"
    )
    found = spn.steady_state(net, method=method)
    assert (found.method, found.approximate) == ("phase" if method == "phase" else "symbolic", False)
    agrees(found, "both", 0.6 * 0.5)
    agrees(spn.transient(net, [1], measures={"f": "Reached(q == 1)"}, method="phase"), "f", [stats.gamma(3).cdf(2)])


@pytest.mark.parametrize("method", ["discrete", "hybrid", "simulation"])
def test_clocks_in_step_keep_their_phase(method):
    """Periods of 2 and 4: both tokens are home during (0, 1) and (2, 3), not 3/8 of the time."""
    net = two_cycles("Det(1)", "Det(3)")
    found = spn.steady_state(net, method=method)
    assert found.approximate == (method == "simulation")
    covers(found, "both", 0.5, 1e-10)
    curve = spn.transient(
        net, [0.5, 1, 2, 3, 40.5], measures=["both", "Total(X(a))", "TotalCdf(p*r, 1.5)"], method=method
    )
    covers(curve, "both", [1, 0, 1, 0, 1])
    covers(curve, "Total(X(a))", [0, 1, 1, 2, 20])
    covers(curve, "TotalCdf(p*r, 1.5)", [1, 1, 1, 0, 0])


def test_phase_refuses_what_it_would_get_wrong():
    with pytest.raises(spn.UnsolvableError, match="start together"):
        spn.steady_state(two_cycles("Det(1)", "Det(3)"), method="phase")
    with pytest.raises(spn.UnsolvableError, match="'low_serve' has the policy pri"):
        spn.steady_state(mg122(policy="pri"), method="phase")
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        curve = spn.transient(job(), [3], method="phase", order=64)
    assert abs(curve["finished"][0] - math.exp(-0.6)) < curve.error["finished"][0]


def test_a_chosen_order_is_the_erlang_law():
    with pytest.warns(spn.SymspnWarning):
        found = spn.steady_state(mg122(), method="phase", order=8)
    assert found["v1"] == pytest.approx(spn.steady_state(mg122("Erlang(8, 8)"))["v1"], rel=1e-10)
    assert abs(found["v1"] - 0.3574693618191174) < found.error["v1"]


def test_discrete_delays():
    delays = [
        "Geometric(0.25, 0.5)",
        "Shifted(1, DiscretePhaseType([1, 0], [[0.5, 0.5], [0, 0.5]], 1))",
        "DiscreteUniform(0, 3, 1.5)",
    ]
    found = spn.steady_state(
        two_cycles(*delays), measures=["X(a)", "X(b)", "E(p)", "X(a, 3 + p)", "MeanTimeTo(s == 1)"]
    )
    assert (found.method, found.facts["step"]) == ("discrete", 0.5)
    for name, expected in zip(found, [1 / 3.5, 1 / 6.5, 2 / 3.5, 4 / 3.5, 5], strict=True):
        agrees(found, name, expected)


def test_the_papers_counts():
    found = spn.steady_state(model("dd1k"), values={"service": 10})
    assert (found.method, found.markings, found.states) == ("discrete", 101, 5930)


def rivals(a, b):
    transitions = {"a": ("Det(2)", "p", "x", a), "b": ("Det(1)", ["p", "go"], "y", b), "wait": ("Det(1)", "w", "go")}
    return net_of(
        {"p": 1, "w": 1, "go": 0, "x": 0, "y": 0},
        transitions | {"other": ("Det(0.7)", (), ())},
        {"x": "Reached(x == 1)"},
    )


@pytest.mark.parametrize("method", ["discrete", "hybrid", "simulation"])
def test_ties(method):
    with pytest.raises(
        spn.ModelError,
        match=r"'a' and 'b' are due at the same instant in marking \(p=1, go=1\).*priority.*yields_to.*weight",
    ):
        spn.transient(rivals({}, {}), [3], method=method)
    for a, b, chance in [({"priority": 1}, {}, 1), ({"weight": 1}, {"weight": 3}, 0.25)]:
        covers(spn.transient(rivals(a, b), [3], method=method), "x", [chance])


def test_an_impulse_reward_can_make_a_net_ill_defined():
    net = two_cycles("Det(1)", "Det(1)")
    agrees(spn.steady_state(net), "rate", 0.5)
    with pytest.raises(spn.ModelError, match="not well defined"):
        spn.steady_state(net, measures="X(a, r)")


@pytest.mark.parametrize("method", ["discrete", "hybrid", "simulation"])
@pytest.mark.parametrize(
    ("keys", "time"), [({}, 6), ({"policy": "prs"}, 5), ({"policy": "prs", "resample_on": "open"}, 6)]
)
def test_the_youngest_clock_is_dropped(keys, time, method):
    """Clocks start at 0 and 1; from 2 to 3 only one server is left, and the older clock ends at 3."""
    transitions = {
        "add": ("Det(1)", "a", ["n", "b"]),
        "close": ("Det(1)", ["b", "n"], "c"),
        "open": ("Det(1)", "c", "n"),
        "serve": ("Det(3)", "n", "done", {"servers": 2, "priority": 1, **keys}),
    }
    net = net_of({"a": 1, "b": 0, "c": 0, "n": 1, "done": 0}, transitions, {"time": "MeanTimeTo(done == 2)"})
    found = spn.steady_state(net, method=method)
    assert found["time"] == pytest.approx(time, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hybrid", "phase", "simulation"])
@pytest.mark.parametrize("seed", range(4))
def test_the_methods_agree_with_the_exact_ones(seed, method):
    delay, policy = ["Det(0.8)", "Uniform(0.5, 1.5)"][seed // 2], ["prd", "prs"][seed % 2]
    net, measures = build(*random_transitions(seed + 3), delay, policy), ["E(a)", "X(work)", "X(ring0)"]
    exact, found = (
        spn.steady_state(net, measures=[*measures, "MeanTimeTo(c == 2)"], method=m) for m in ("auto", method)
    )
    for name in exact:
        covers(found, name, exact[name])
    measures, times = ["E(a)", "Total(X(work))", "Reached(c == 2)"], [0.13, 2.1]
    exact, found = (
        spn.transient(net, times, measures=measures, method=m, tolerance=1e-2 if m == "phase" else None)
        for m in ("auto", method)
    )
    for name in exact:
        covers(found, name, exact[name], 1e-2 if method == "phase" else 1e-4)


@pytest.mark.parametrize("method", ["hybrid", "simulation"])
def test_accumulated_reward(method):
    net, measures = mg122(), {"f": "TotalCdf(high, 0.5)"}
    machine = net_of({"high": 0}, {"on": ("Exp(0.5)", (), "high", {"inhibit": "high"}), "off": ("Exp(1)", "high", ())})
    covers(
        spn.transient(net, [2], measures=measures, method=method),
        "f",
        spn.transient(machine, [2], measures=measures)["f"],
    )


def test_the_order_of_the_hybrid_method():
    coarse, fine = (
        spn.steady_state(model("mdck"), method="hybrid", step=step, tolerance=0.5)["length"] - 1.3614228512961408
        for step in (1 / 8, 1 / 16)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert abs(fine + (fine - coarse) / 3) < abs(fine) / 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_grid_cut_down_to_what_it_reaches_gives_the_same(seed, monkeypatch):
    net, keys = build(*random_transitions(seed), "Uniform(0.5, 1.5)", "prs"), {"method": "hybrid", "tolerance": 0.5}

    def results():
        steady = spn.steady_state(net, measures=["E(a)", "X(work)", "MeanTimeTo(c == 2)"], step=0.25, **keys)
        curves = spn.transient(net, [1.5], measures=["E(a)", "Total(X(work))", "TotalCdf(a, 1)"], step=0.25, **keys)
        return [*steady.values(), *np.ravel(list(curves.values()))]

    by_blocks = results()
    monkeypatch.setattr("symspn.methods.hybrid.solve.MANY_LINKS", 0)
    assert results() == pytest.approx(by_blocks, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["Uniform(0.5, 1.5)", "DiscreteUniform(0.5, 1.5, 0.5)", "Exp(1)"])
def test_a_grid_keeps_the_sample_under_pri(law):
    net, measures = mg122(law, "pri"), ["v1", "Total(X(low_serve))"]
    exact, found = (spn.transient(net, [0.5, 2.5], measures=measures, method=x) for x in ("laplace", "hybrid"))
    for name in measures:
        covers(found, name, exact[name])
    if law == "Exp(1)":
        with pytest.raises(spn.UnsolvableError, match="sample of any length"):
            spn.steady_state(net, method="hybrid")
    else:
        covers(spn.steady_state(net, method="hybrid"), "v1", spn.steady_state(net)["v1"])


def test_pri_is_simulated():
    covers(
        spn.steady_state(job("Uniform(0, 2*w)", "pri"), measures="response", method="simulation"),
        "response",
        5.133869229209177,
    )
    net = two_cycles("Erlang(2, 9)", "Uniform(0, 2)", a={"policy": "pri", "inhibit": "s"})
    assert spn.steady_state(net, tolerance=0.05).method == "simulation"


@pytest.mark.slow
def test_the_intervals_cover():
    net = model("mdck")
    runs = [
        spn.steady_state(net, measures="length", method="simulation", seed=seed, tolerance=0.05) for seed in range(30)
    ]
    scores = np.array([(run["length"] - 1.3614228512961408) / run.error["length"] * 1.96 for run in runs])
    assert (np.abs(scores) < 1.96).sum() >= 26
    assert 0.7 < scores.std() < 1.3


def test_a_seed_gives_one_result_however_the_work_is_split():
    keys = {"measures": "length", "method": "simulation", "tolerance": 0.05, "seed": 7}
    with ThreadPoolExecutor(2) as pool:
        shared = spn.steady_state(model("mdck"), executor=pool, **keys)
    assert shared["length"] == spn.steady_state(model("mdck"), **keys)["length"]
    assert shared["length"] != spn.steady_state(model("mdck"), **keys | {"seed": 8})["length"]


def queue(rate):
    return net_of({"n": 0}, {"come": (f"Exp({rate})", (), "n"), "go": ("Det(1)", "n", ())})


def test_an_unbounded_net_is_simulated_only_by_name(monkeypatch):
    assert spn.steady_state(queue(0.5)).method != "simulation"
    found = spn.steady_state(queue(0.5), method="simulation")
    covers(found, "E(n)", 0.75)
    assert found.markings is None
    monkeypatch.setattr("symspn.methods.simulation.method.Effort.MOST", 2e6)
    with pytest.raises(spn.UnsolvableError, match="no steady state"):
        spn.steady_state(queue(1.5), method="simulation")


def test_a_rare_event_gets_an_upper_bound():
    with pytest.warns(spn.SymspnWarning, match="never seen.*below 7.3e-04"):
        found = spn.steady_state(queue(0.1), measures="P(n > 30)", method="simulation")
    assert (found["P(n > 30)"], found.error["P(n > 30)"] > 0) == (0, True)


def test_a_slow_mode_is_not_taken_for_the_steady_state():
    net = model("mdck")
    net.place("broken")
    net.transition("fail", "Exp(1e-12)", output="broken", inhibit="broken")
    with pytest.warns(spn.SymspnWarning) as caught:
        spn.steady_state(net, measures="length", method="simulation")
    assert "'fail' could fire" in " ".join(str(x.message) for x in caught)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, "q"])
def test_a_simulated_rate_of_firing_beside_a_jump(speed):
    """Until a second cycle can end, the repair ends with the density of the failure, 2 later."""
    net = net_of({"p": 1, "q": 0}, {"fail": ("Exp(0.5)", "p", "q"), "mend": ("Det(2)", "q", "p", {"speed": speed})})
    times = np.array([0, 1.9, 1.99, 2, 2.1, 3])
    with warnings.catch_warnings(action="ignore"):
        found = spn.transient(net, times, measures={"rate": "X(mend)"}, method="simulation", tolerance=0.03)
    expected, error = (times >= 2) * 0.5 * np.exp(-0.5 * (times - 2)), found.error["rate"]
    assert (np.abs(found["rate"] - expected) <= 1.5 * error).all() and (found["rate"] >= 0).all()
    # With a speed that depends on the marking, the jumps are not known to lie at multiples of 2.
    assert (error[[0, 1, 4, 5]] < 0.05).all() and error[3] < (0.05 if speed == 1 else 0.4)


def test_a_simulated_clock_fires_only_at_its_ticks():
    net = net_of({"p": 1}, {"tick": ("Det(0.1)", "p", "p")}, {"rate": "X(tick)"})
    with pytest.warns(spn.SymspnWarning, match="impulses, one at t = 3"):
        found = spn.transient(net, [2.95, 3, 3.02], method="simulation")
    assert found["rate"].tolist() == [0, np.inf, 0]


def test_a_clocked_net_that_starts_in_its_long_run():
    """Two exponential stages, begun again every d."""
    transitions = {"x": ("Exp(1)", "a", "b"), "y": ("Exp(1)", "b", ())}
    transitions["reset"] = ("Det(d)", (), (), {"update": {"a": 1, "b": 0}})
    net, d = net_of({"a": 1, "b": 0}, transitions, {"second": "E(b)"}, {"d": 1}), 1 - np.arange(16) / 8000
    found = spn.sweep(net, over={"d": d.round(6)}, method="hybrid")
    agrees(found, "second", (1 - (1 + d) * np.exp(-d)) / d)


def test_the_rate_of_firing_where_a_density_starts_at_zero():
    net = net_of({"a": 1, "b": 0}, {"x": ("Uniform(0, 2)", "a", "b"), "y": ("Det(1)", "b", ())})
    found = spn.transient(net, [0, 1, 2, 3], measures={"x": "X(x)", "y": "X(y)"}, method="hybrid")
    covers(found, "x", [0.5, 0.5, 0, 0])
    covers(found, "y", [0, 0.5, 0.5, 0])
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        fitted = spn.transient(net, [0], measures={"x": "X(x)"}, method="phase", order=16)
    assert abs(fitted["x"][0] - 0.5) <= fitted.error["x"][0] < 0.5


def test_a_delay_that_is_zero_or_continuous():
    transitions = {"x": ("Mixture((0.25, Det(0)), (0.75, Exp(2)))", "a", "b"), "y": ("Exp(1)", "b", "a")}
    covers(spn.steady_state(net_of({"a": 1, "b": 0}, transitions, {"a": "E(a)"}), method="hybrid"), "a", 3 / 11)


@pytest.mark.slow
def test_a_rare_long_delay_is_not_overlooked():
    """It is never drawn, and makes half of the mean."""
    transitions = {"x": ("Mixture((1 - 1e-12, Det(1)), (1e-12, Det(1e12)))", "a", "b"), "y": ("Exp(1)", "b", "a")}
    with pytest.warns(spn.SymspnWarning) as caught:
        found = spn.steady_state(net_of({"a": 1, "b": 0}, transitions, {"b": "E(b)"}), method="simulation")
    assert "longer than the simulation" in str([x.message for x in caught])
    assert abs(found["b"] - 1 / 3) <= found.error["b"]


def test_replications_that_end_apart():
    """The task ends if and only if its one sample is below the timeout."""
    transitions = {"x": ("Exp(1)", "a", "b", {"policy": "pri"}), "k": ("Det(1)", "a", "n"), "r": ("Exp(1)", "n", "a")}
    found = spn.steady_state(net_of({"a": 1, "b": 0, "n": 0}, transitions, {"b": "E(b)"}), method="simulation")
    covers(found, "b", 1 - np.exp(-1))


@pytest.mark.parametrize("method", ["hybrid", "discrete"])
def test_a_bound_on_the_reward_between_the_points_of_every_grid(method):
    net = net_of({"a": 1, "b": 0}, {"x": ("Exp(1)", "a", "b")}, {"short": "TotalCdf(a, 0.37)"})
    covers(spn.transient(net, [1], method=method), "short", [1 - np.exp(-0.37)])
    with warnings.catch_warnings(action="ignore"):
        edge = spn.transient(net, [1.001], measures={"late": "TotalCdf(b, 1)"}, method=method)
    assert abs(edge["late"][0] - np.exp(-0.001)) <= edge.error["late"][0] < 0.01


def test_phase_does_not_let_a_watchdog_win_that_never_can():
    transitions = {"work": ("Uniform(0, 1)", "a", "c"), "rest": ("Exp(1)", "c", "a"), "bark": ("Det(2)", "a", "b")}
    net = net_of({"a": 1, "b": 0, "c": 0}, transitions, {"a": "E(a)", "b": "E(b)"})
    found = spn.steady_state(net, method="phase")
    assert found["b"] == 0
    covers(found, "a", 0.5 / 1.5)


@pytest.mark.slow
def test_phase_resolves_an_early_atom():
    transitions = {"x": ("Mixture((0.3, Det(0.01)), (0.7, Det(3)))", "a", "b"), "y": ("Exp(1)", "a", ())}
    found = spn.steady_state(net_of({"a": 1, "b": 0}, transitions, {"b": "E(b)"}), method="phase")
    covers(found, "b", 0.3 * np.exp(-0.01) + 0.7 * np.exp(-3))


def test_phase_owns_up_to_a_near_tie():
    transitions = {"go": ("Exp(1000)", "a", "c"), "x": ("Det(1)", ["c", "open"], "b"), "y": ("Det(1.001)", "open", ())}
    net = net_of({"a": 1, "b": 0, "c": 0, "open": 1}, transitions, {"b": "E(b)"})
    with pytest.warns(spn.SymspnWarning, match="missed the tolerance"):
        found = spn.steady_state(net, method="phase", max_markings=2000)
    assert abs(found["b"] - (1 - np.exp(-1))) <= found.error["b"]


def test_a_simulated_mean_time_names_what_it_never_saw():
    transitions = {"x": ("Exp(1)", "a", "b"), "detour": ("Exp(1e-12)", "a", "c"), "back": ("Exp(1e-12)", "c", "b")}
    net = net_of({"a": 1, "b": 0, "c": 0}, transitions, {"time": "MeanTimeTo(b > 0)"})
    with pytest.warns(spn.SymspnWarning) as caught:
        found = spn.steady_state(net, method="simulation")
    assert "'detour' could fire" in " ".join(str(x.message) for x in caught)
    assert abs(found["time"] - 2) <= found.error["time"]


def test_a_trap_is_found_by_simulation():
    net = net_of({"a": 1, "b": 0}, {"go": ("Exp(1)", "a", "b"), "spin": ("Immediate", "b", "b")})
    with pytest.raises(spn.UnsolvableError, match=r"time stops.*'spin'"):
        spn.transient(net, [1], method="simulation")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "mdck",
            ["--set=c=6", "--set=K=40", "--set=lam=5", "--method=hybrid", "--step=0.01"],
            "states, most of them for 'serve'",
        ),
        ("mdck", ["--set=c=6", "--set=K=40", "--method=phase", "--order=64"], "states or more"),
        ("dd1k", ["--set=service=1e-7", "--method=discrete"], "round the delays"),
    ],
)
def test_what_would_not_fit_is_refused(name, options, message):
    result = command("steady", model_text(name), *options)
    assert result.exit_code == 3
    assert message in result.stderr
    assert "simulation" in result.stderr


def test_info_gives_each_methods_reason():
    methods = command_json("info", model_text("producers"))["methods"]
    assert {name for name, why in methods.items() if why is True} == {"classes", "phase", "hybrid", "simulation"}
    assert "continuous" in methods["discrete"]


def test_clocks_with_no_common_step():
    delays = {"f": ("Det(1)", "a", "b"), "g": ("Det(1)", "b", "a")}
    delays |= {"h": ("Det(sqrt(2))", "c", "d"), "k": ("Det(sqrt(2))", "d", "c")}
    net = net_of({"a": 1, "b": 0, "c": 1, "d": 0}, delays, {"both": "P(a == 1 and c == 1)"})
    with pytest.raises(spn.UnsolvableError, match="round the delays"):
        spn.steady_state(net, method="discrete")


def test_phase_admits_that_it_blurs_a_jump(monkeypatch):
    monkeypatch.setattr("symspn.methods.expansion.phase._Phase.finenesses", (16, 32, 64, 128))
    net = net_of({"a": 1, "b": 0}, {"f": ("Det(1)", "a", "b"), "g": ("Exp(2)", "b", "a")}, {"a1": "P(a == 1)"})
    with pytest.warns(Warning, match="tolerance"):
        curve = spn.transient(net, [0.999, 1], method="phase")
    assert (abs(curve["a1"] - [1, 0]) <= curve.error["a1"]).all()


def test_a_discrete_sample_under_pri():
    def interrupted(delay):
        work = (delay, (), (), {"policy": "pri", "guard": "up == 1"})
        others = {"fail": ("Exp(1)", "up", ()), "repair": ("Exp(1)", (), "up", {"inhibit": "up"})}
        return net_of({"up": 1}, {"work": work, **others}, {"done": "X(work)"})

    # A sample w takes 2(e^w - 1) on average.
    mean = sum(0.75 * 0.25 ** (k - 1) * 2 * math.expm1(k / 2) for k in range(1, 200))
    assert spn.steady_state(interrupted("Geometric(0.75, 0.5)"))["done"] == pytest.approx(1 / mean, rel=1e-12)
    with pytest.raises(spn.UnsolvableError, match="sample of any length"):
        spn.steady_state(interrupted("Geometric(0.75, 0.5)"), method="embedded")
    with pytest.raises(spn.UnsolvableError, match="mean period is infinite"):
        spn.steady_state(interrupted("Geometric(0.5, 1)"))


def test_an_accumulated_reward_on_its_jump():
    net = net_of({"a": 1, "b": 0}, {"f": ("Det(0.3)", "a", "b"), "g": ("Det(0.7)", "b", "a")})
    agrees(spn.transient(net, [1, 1.05], measures={"f": "TotalCdf(a, 0.3)"}), "f", [1, 0])


def test_a_grid_keeps_its_mass_under_very_fast_events():
    net = spn.Net()
    net.place("a", 1)
    net.place("c", 1)
    for place, delay in [("a", "Exp(4000)"), ("c", "Det(1)")]:
        net.transition(f"take_{place}", delay, input=place)
        net.transition(f"give_{place}", delay, output=place, inhibit=place)
    result = spn.steady_state(net, measures={"a": "E(a)", "c": "E(c)"}, method="hybrid")
    assert dict(result) == pytest.approx({"a": 0.5, "c": 0.5}, abs=1e-9)
