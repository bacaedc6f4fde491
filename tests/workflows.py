"""Nets in which general clocks overlap, some of them random with a seed."""

import random

import symspn as spn
from tests.helpers import net_of

PHASE_TYPE = ["Erlang(2, 3)", "Erlang(3, 2)", "Mixture((0.25, Exp(1)), (0.75, Erlang(2, 4)))", "Exp(2)"]
DISCRETE = ["Det(1)", "Det(2)", "DiscreteUniform(1, 3)", "Mixture((0.25, Det(0)), (0.75, Det(2)))", "Det(3)"]
MIXED = [
    "Uniform(0, 2)",
    "Uniform(1, 1.5)",
    "Det(1)",
    "Det(0.5)",
    "Exp(1.5)",
    "Triangular(0, 1, 3)",
    "Shifted(0.5, Exp(2))",
    "Mixture((0.5, Det(1)), (0.5, Uniform(0, 2)))",
]


def workflow(seed, laws, tasks=3):
    """Tasks that wait for some earlier ones, under a timeout or not, and start again when all are done."""
    rng = random.Random(seed)
    net = spn.Net()
    net.place("idle", 1)
    net.place("busy", 0)
    every = {}
    for k in range(tasks):
        count = rng.choice([1, 1, 1, 2])
        every |= {f"todo{k}": count, f"done{k}": 0}
        net.place(f"todo{k}", 0)
        net.place(f"done{k}", 0)
        needs = [f"done{j} > 0" for j in range(k) if rng.random() < 0.3]
        keys = {"guard": " and ".join(needs)} if needs else {}
        if k and rng.random() < 0.25:
            keys["resample_on"] = f"task{rng.randrange(k)}"
        if rng.random() < 0.2:
            keys["speed"] = 2
        law = rng.choice(laws)
        if not law.startswith("Exp"):
            keys |= {"priority": k + 1}
        net.transition(f"task{k}", law, input=f"todo{k}", output=f"done{k}", servers=count, **keys)
    cleared = dict.fromkeys(every, 0)
    net.transition(
        "start", rng.choice([x for x in laws if "Det(0)" not in x]), input="idle", output="busy", update=every
    )
    finished = " + ".join(f"todo{k}" for k in range(tasks)) + " == 0"
    net.transition("finish", "Immediate", input="busy", output="idle", guard=finished, update=cleared, weight=3)
    if rng.random() < 0.4:
        net.transition("redo", "Immediate", guard=f"busy == 1 and {finished}", update={"todo0": 1}, weight=1)
        net.transition("cap", "Immediate", guard="done0 > 2", update={"done0": 2}, priority=5)
    if rng.random() < 0.5:
        net.transition("abort", rng.choice(laws), input="busy", output="idle", update=cleared)
    return net


def ring(seed, laws):
    """Two tokens on a ring with shortcuts, whose clocks may overlap for any number of firings."""
    rng = random.Random(seed)
    net = spn.Net()
    places = "abc"
    for place in places:
        net.place(place, 2 * (place == "a"))
    pairs = [*zip(places, "bca", strict=True), tuple(rng.sample(places, 2))]
    for k, (source, target) in enumerate(pairs):
        law = rng.choice(laws)
        keys = {} if law.startswith("Exp") else {"priority": k}
        if k == 3:
            keys["inhibit"] = target
        net.transition(f"t{k}", law, input=source, output=target, **keys)
    return net


WORKFLOW_MEASURES = {"idle": "P(idle == 1)", "work": "E(todo0 + 2*done1)", "rate": "X(task1)", "ends": "X(finish)"}
WORKFLOW_CURVES = {
    "idle": "P(idle == 1)",
    "work": "Total(E(todo0 + 2*done1))",
    "ends": "Total(X(finish))",
    "count": "Total(X(task1))",
    "first": "Reached(done0 > 0 and done2 > 0)",
}


def fork_and_join(*laws, **parameters):
    """The tasks start together after an idle time with the rate lam."""
    tasks = range(len(laws))
    places = {"idle": 1} | {f"{kind}{k}": 0 for kind in ("todo", "done") for k in tasks}
    transitions = {f"task{k}": (law, f"todo{k}", f"done{k}") for k, law in enumerate(laws)}
    transitions["fork"] = ("Exp(lam)", "idle", [f"todo{k}" for k in tasks])
    transitions["join"] = ("Immediate", [f"done{k}" for k in tasks], "idle")
    return net_of(places, transitions, {"idle_share": "P(idle == 1)"}, {"lam": 0.1} | parameters)


def cycle_of(*laws):
    """The tasks start again as soon as all are done."""
    todo, done = ([f"{kind}{k}" for k in range(len(laws))] for kind in ("todo", "done"))
    transitions = {f"task{k}": (law, todo[k], done[k], {"priority": k}) for k, law in enumerate(laws)}
    transitions["join"] = ("Immediate", done, todo)
    return net_of(dict.fromkeys(todo, 1) | dict.fromkeys(done, 0), transitions, {"waiting": "P(done0 == 1)"})


def under_a_timeout(laws, timeout, **parameters):
    """Steps in a row, after an idle time with the mean 1."""
    steps = [f"step{k}" for k in range(len(laws))]
    transitions = {f"end{k}": (laws[k], steps[k], steps[k + 1]) for k in range(len(laws) - 1)}
    transitions["last"] = (laws[-1], [steps[-1], "busy"], "idle")
    transitions["go"] = ("Exp(1)", "idle", ["step0", "busy"])
    transitions["out"] = (timeout, "busy", "idle", {"update": dict.fromkeys(steps, 0)})
    places = {"idle": 1, "busy": 0} | dict.fromkeys(steps, 0)
    return net_of(places, transitions, {"idle_share": "P(idle == 1)", "missed": "X(out)"}, parameters)


def cold_standby():
    transitions = {"fail": ("General(F)", "ok", "down"), "repair": ("General(G)", "down", "ok")}
    return net_of({"ok": 2, "down": 0}, transitions, {"mttf": "MeanTimeTo(ok == 0)"})
