"""Seeded random nets in which phase-type clocks overlap, with every feature that an expansion has to keep."""

import random

import symspn as spn

PHASE_TYPES = [
    "Erlang(2, 3)",
    "Gamma(3, 2)",
    "Mixture((0.25, Exp(0.5)), (0.75, Exp(4)))",
    "Mixture((0.5, Erlang(2, 1)), (0.5, Exp(5)))",
    "PhaseType([1, 0], [[-3, 2], [1, -2]])",
    "PhaseType([0.5, 0.5], [[-1, 1], [0, -4]])",
]
PLACES = ["a", "b", "c"]


def random_net(seed, plain=False, laws=PHASE_TYPES, third=None):
    """A ring of three places with some chords, and two of the `laws`. A `third` law, if given, has one server.

    A `plain` net has few preemptions, so that many are insensitive.
    """
    rng = random.Random(seed)
    net = spn.Net()
    for place, tokens in zip([*PLACES, "choice"], [rng.choice([2, 2, 3]), 0, 0, 0], strict=True):
        net.place(place, tokens)
    arcs = [("a", "b"), ("b", "c"), ("c", "a")]
    arcs += [(rng.choice(PLACES), rng.choice(PLACES)) for _ in range(rng.randint(0, 1 if plain else 2))]
    *general, last = rng.sample(range(len(arcs)), 3)
    odds = 0.08 if plain else 0.25
    for k, (source, target) in enumerate(arcs):
        other = rng.choice([place for place in PLACES if place != source])
        keys = {"input": source, "output": "choice" if rng.random() < 0.2 else target}
        keys["servers"] = rng.choice([None, 2, "infinite", *["infinite"] * 5 * plain])
        options = [
            {"inhibit": {other: 2}},
            {"guard": f"{other} != {rng.choice([1, 2])}"},
            {"speed": rng.choice([f"1/{source}", f"1 + {other}", f"{other} != 1", "2"])},
            {"policy": "prs"},
            {"policy": "prs"},
            {"resample_on": rng.choice(["any", "t0", "t1", "t2"])},
            {"yields_to": f"t{rng.randrange(k)}"} if k else {},
            {"update": {other: target, target: other}} if k > 2 else {},
            {"input": {source: f"min({source}, 1 + {other})"}, "output": {target: f"min({source}, 1 + {other})"}}
            | {"guard": f"{source} > 0"},
        ]
        for option in (option for option in options if rng.random() < odds):
            keys |= option
        delay = rng.choice(laws) if k in general else f"Exp({rng.randint(1, 3)})"
        if third and k == last:
            delay = third
            keys["servers"] = None
        net.transition(f"t{k}", delay, **keys)
    for k, place in enumerate(rng.sample([*PLACES, "choice"], 3)):
        net.transition(f"pick{k}", "Immediate", input="choice", output=place, weight=rng.randint(1, 3))
    for k in range(len(arcs)):
        net.measure(f"x{k}", f"X(t{k}, 1 + a)")
    net.measure("shape", "E(a*a + 3*b*c + b)")
    net.measure("picks", "X(pick0)")
    return net
