"""A sweep beside a loop of steady states, and the time to read each format at growing sizes.

python tests/benchmarks/sweeps_and_files.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from harness import measured, model_path

import symspn as spn


def with_sweep(count):
    """The seconds for a thousand points, the derivation included."""
    net, start = spn.load(model_path("maintenance")), time.perf_counter()
    result = spn.sweep(net, over={"d": np.linspace(100, 5000, count)})
    return (time.perf_counter() - start) / count * 1000, f"largest error {result.error['availability'].max():.1e}"


def with_loop(count):
    net, start = spn.load(model_path("maintenance")), time.perf_counter()
    errors = [spn.steady_state(net, values={"d": d}).error["availability"] for d in np.linspace(100, 5000, count)]
    return (time.perf_counter() - start) / count * 1000, f"largest error {max(errors):.1e}"


# A ring: the head, a place and a transition with its arcs, and the tail.
ORIS = '<{0} uuid="{1}{{k}}"><properties><property id="0.default.name" name="{1}{{k}}"/>{2}</properties></{0}>'
RINGS = {
    "toml": (
        "[places]\n",
        "p{k} = 1\n",
        '[transitions.t{k}]\ninput = "p{k}"\noutput = "p{n}"\ndelay = "Exp({k}.5)"\n',
        "",
    ),
    "pnpro": (
        '<project><gspn name="ring">',
        '<nodes><place name="p{k}" marking="1"/><transition name="t{k}" type="EXP" delay="{k}.5"/></nodes>\n',
        '<edges><arc kind="INPUT" tail="p{k}" head="t{k}"/><arc kind="OUTPUT" tail="t{k}" head="p{n}"/></edges>\n',
        "</gspn></project>",
    ),
    "net": (
        "|0|\n|\nf 0 {size} 0 {size} 0 0 0\n",
        "p{k} 1 0 0 0 0 0\n",
        "t{k} {k}.5 1 0 1\n1 {k} 0 0\n1\n1 {n} 0 0\n0\n",
        "",
    ),
    "timenet": (
        '<net netclass="eDSPN">',
        '<place id="p{k}" initialMarking="1"/><exponentialTransition id="t{k}" delay="{k}.5"/>\n',
        '<arc fromNode="p{k}" toNode="t{k}"/><arc fromNode="t{k}" toNode="p{n}"/>\n',
        "</net>",
    ),
    "xpn": (
        "<tpn-editor><tpn-entities>",
        ORIS.format("place", "p", "")
        + ORIS.format(
            "transition", "t", '<property id="transition.stochastic" property-data-type="deterministic" value="{k}"/>'
        ),
        '<arc from="p{k}" to="t{k}"/><arc from="t{k}" to="p{n}"/>\n',
        "</tpn-entities></tpn-editor>",
    ),
    "pnml": (
        "<pnml><net>",
        '<place id="p{k}"/><transition id="t{k}"><timed>true</timed><rate>{k}.5</rate></transition>\n',
        '<arc source="p{k}" target="t{k}"/><arc source="t{k}" target="p{n}"/>\n',
        "</net></pnml>",
    ),
}


def with_reader(format, size):
    head, *parts, tail = RINGS[format]
    body = "".join(part.format(k=k, n=k % size + 1) for part in parts for k in range(1, size + 1))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ring").write_text(head.format(size=size) + body + tail)
        start = time.perf_counter()
        return (spn.load(path), time.perf_counter() - start)[1], f"{len(body) / 1e6:.2f} MB"


if __name__ == "__main__":
    ours, loop = measured(with_sweep, (2,), (10_000,), 3)[0], measured(with_loop, (2,), (100,), 3)[0]
    print(f"ratio: {loop / ours:.0f} times faster a point than the loop")
    for format in RINGS:
        small, large = (measured(with_reader, (format, 2), (format, size))[0] for size in (1000, 10_000))
        print(f"ratio: {large / small:.1f} times the time for ten times the size")
