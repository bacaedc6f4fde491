"""Nets with one unbounded place `q`. With a `cap`, arrivals stop there, and the other methods take them."""

import random

import symspn as spn


def net_of(places, transitions, cap=None, **parameters):
    net = spn.Net("queue")
    for name, value in parameters.items():
        net.parameter(name, value)
    for name, tokens in ({"q": 0} | places).items():
        net.place(name, tokens)
    for name, keys in transitions.items():
        if cap and "q" in keys.get("output", ()):
            # The firing still happens, so that the clocks and the phases go on as before.
            keys = keys | {"update": keys.get("update", {}) | {"q": f"min(q, {cap})"}}
        net.transition(name, **keys)
    net.measure("length", "E(q)")
    return net


def queue(arrival="Exp(lam)", service="Exp(mu)", batch=1, bulk=1, cap=None, servers=None, **parameters):
    arrive = {"delay": arrival, "output": {"q": batch}}
    serve = {"delay": service, "input": {"q": bulk}} | ({"servers": servers} if servers else {})
    return net_of({}, {"arrive": arrive, "serve": serve}, cap, **parameters)


def with_server_away(service, leave, back, cap=None, policy="prd", **parameters):
    transitions = {
        "arrive": {"delay": "Exp(lam)", "output": "q"},
        "serve": {"delay": service, "input": "q", "inhibit": "away", "policy": policy},
        "leave": {"output": "away", "inhibit": "away"} | leave,
        "back": {"input": "away"} | back,
    }
    return net_of({"away": 0}, transitions, cap, **parameters)


WHEN_EMPTY = {"delay": "Immediate", "guard": "q == 0"}


def vacations(service="General(B)", vacation="General(V)", **keywords):
    return with_server_away(service, WHEN_EMPTY, {"delay": vacation}, **keywords)


def setup(service="General(B)", warming="General(V)", **keywords):
    return with_server_away(service, WHEN_EMPTY, {"delay": warming, "guard": "q > 0"}, **keywords)


def n_policy(service="General(B)", threshold=3, **keywords):
    return with_server_away(service, WHEN_EMPTY, {"delay": "Immediate", "guard": f"q >= {threshold}"}, **keywords)


def breakdowns(service="General(B)", repair="Exp(r)", policy="prs", **keywords):
    """The server fails only while it works."""
    return with_server_away(
        service, {"delay": "Exp(f)", "guard": "q > 0"}, {"delay": repair}, policy=policy, **keywords
    )


def modulated(phases, load):
    """Arrivals whose rate follows a walk on a ring of phases, and is `load` on average."""
    transitions = {
        "arrive": {"delay": f"Exp({load}*2*e/{phases - 1})", "output": "q"},
        "serve": {"delay": "Exp(1)", "input": "q"},
        "turn": {"delay": f"Exp({phases})", "update": {"e": f"mod(e + 1, {phases})"}},
        "leap": {"delay": "Exp(1)", "update": {"e": f"mod(e + 37, {phases})"}},
    }
    return net_of({"e": 0}, transitions)


def random_queue(seed, cap=None):
    """An environment, batches, thresholds and at most one general delay, at a light load."""
    rng = random.Random(seed)
    phases = rng.randint(1, 3)
    general = rng.choice(["arrive", "serve", "serve", "turn", None])

    def delay(name, mean):
        if name != general:
            return rng.choice([f"Exp({1 / mean})", f"Exp({1 / mean}*(1 + e)/2)", f"Exp({1 / mean}*if(q > 3, 1, 0.7))"])
        return rng.choice([f"Det({mean})", f"Uniform(0, {2 * mean})", f"Erlang(2, {2 / mean})"])

    serve = {"delay": delay("serve", 0.125), "input": {"q": rng.choice([1, 1, 2, "max(1, min(q, 2))"])}}
    serve["guard"] = rng.choice(["true", "e != 1", "e != 1 or q > 4", "e != 1 or mod(q, 2) == 0"])
    if general == "serve":
        serve["policy"] = rng.choice(["prd", "prs", "prs" if "Erlang" in serve["delay"] else "pri"])
        serve["speed"] = rng.choice(["1", "min(q, 3)", "1 + e"])
    else:
        serve["servers"] = rng.randint(1, 3)
    transitions = {
        "arrive": {"delay": delay("arrive", 2), "output": {"q": rng.choice([1, 1, 2, "1 + (e == 0)"])}},
        "serve": serve,
        "turn": {"delay": delay("turn", 0.5), "update": {"e": f"mod(e + 1, {phases})"}},
    }
    return net_of({"e": 0}, transitions, cap)
