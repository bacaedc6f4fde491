"""The one kind of net with a general delay that has a formula for every size: M(n)/G/∞, of which M/G/c/c is a case.

Tokens come to a place one at a time, at a rate that depends only on their number, and each stays for a delay of its
own. The steady state then depends only on the mean of that delay (Kelly, "Reversibility and Stochastic Networks", 3.3).
The arcs are tested here, and `Reading` proves that every token has a server.
"""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import replace

from symspn.model.distributions import Exp, General, unspecified_in
from symspn.model.expression import named, number, over
from symspn.model.moments import Moment
from symspn.model.net import Net, Transition
from symspn.model.policy import Policy
from symspn.symbolic.sizes.case import no_formula


def by_mean(net: Net, sizes: Collection[str]) -> tuple[Net, str | None]:
    """The net with Exp(1/mean) for its general delay, and the name of that transition if it has one."""
    general = next((x for x in net.transitions.values() if x.is_general), None)
    if general is None:
        return net, None
    if not (_is_pure_delay(net, general, sizes) and _is_fed_singly(net, general)):
        raise no_formula(
            f"the clock of '{general.name}' has memory. As in M/G/1/K, each further level then adds a term to a "
            "recursion, which has no closed form in the size for a general law. Only a net like M/G/c/c is taken, "
            "with plain arcs and no immediate transition"
        )
    markovian = copy.copy(net)
    mean = Moment(general.delay, 1).definition()
    if isinstance(general.delay, General):
        mean = named(f"{general.delay.name}_mean")
        if mean.value not in net.parameters:
            markovian.parameter(mean.value)
    markovian._transitions[general.name] = replace(general, delay=Exp(over(number(1), mean)))
    return markovian, general.name


def _is_pure_delay(net: Net, transition: Transition, sizes: Collection[str]) -> bool:
    """Whether it takes single tokens from one place, by one law, and nothing stops, slows or restarts its clocks."""
    delay = transition.delay
    names = {name for node in delay.parameters() for name in node.names}
    return (
        len(transition.input) == 1
        and _is_plain(transition)
        and transition.policy == Policy.PRD
        and transition.guard is None
        and transition.speed is None
        and not (transition.inhibit or transition.resample_on or names & {*net.places, *sizes})
        and (isinstance(delay, General) or not unspecified_in([delay]))
    )


def _is_fed_singly(net: Net, general: Transition) -> bool:
    """Whether every other transition is exponential and undoes its firing, so that its tokens tell the marking."""
    return all(
        not (x.is_general or x.is_immediate)
        and _is_plain(x)
        and (x.input.keys(), x.output.keys()) == (general.output.keys(), general.input.keys())
        for x in net.transitions.values()
        if x is not general
    )


def _is_plain(transition: Transition) -> bool:
    counts = [*transition.input.values(), *transition.output.values()]
    has_loop = transition.input.keys() & transition.output.keys()
    is_single = all(node.operator == "number" and node.value == 1 for node in counts)
    return is_single and not (has_loop or transition.update or transition.yields_to)
