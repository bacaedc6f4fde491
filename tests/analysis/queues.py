"""Classic nets in which general clocks overlap."""

from tests.helpers import from_text


def net_of(parameters, places, measures, **transitions):
    """Each argument is the inside of a TOML table."""
    lines = [f"parameters = {{{parameters}}}", f"places = {{{places}}}", f"measures = {{{measures}}}", "[transitions]"]
    return from_text("\n".join([*lines, *(f"{name} = {{{keys}}}" for name, keys in transitions.items())]))


def queue(delay="General(G)", servers="c", room="c", keys="", arrivals="Exp(lam)"):
    return net_of(
        "lam = 1, mu = 1, c = 2, k = 2, p = 0.25",
        "q = 0",
        f"loss = 'P(q == {room})'",
        arrive=f"output = 'q', guard = 'q < {room}', delay = '{arrivals}'",
        serve=f"input = 'q', delay = '{delay}', servers = '{servers}' {keys and ','} {keys}",
    )


def machines(life="General(G)", repair="Exp(mu)", crew=1, count=3):
    return net_of(
        "lam = 1, mu = 2",
        f"up = {count}, down = 0",
        "all_up = 'P(down == 0)'",
        fail=f"input = 'up', output = 'down', delay = '{life}', servers = 'infinite'",
        mend=f"input = 'down', output = 'up', delay = '{repair}', servers = '{crew}'",
    )


def engset(think="General(G)", hold="General(H)"):
    """A source that finds both lines busy starts to think again."""
    return net_of(
        "",
        "idle = 4, trying = 0, busy = 0",
        "full = 'P(busy == 2)', lost = 'X(blocked)/X(call)'",
        call=f"input = 'idle', output = 'trying', delay = '{think}', servers = 'infinite'",
        seize="input = 'trying', output = 'busy', guard = 'busy < 2', delay = 'Immediate'",
        blocked="input = 'trying', output = 'idle', guard = 'busy == 2', delay = 'Immediate'",
        release=f"input = 'busy', output = 'idle', delay = '{hold}', servers = 'infinite'",
    )


def two_classes(first="General(G)", second="General(H)", admitted="x + 2*y < 4", lines=4):
    """Calls of one line and of two."""
    return net_of(
        "a = 1, b = 2",
        "x = 0, y = 0",
        "empty = 'P(x + y == 0)'",
        narrow=f"output = 'x', guard = '{admitted}', delay = 'Exp(a)'",
        wide=f"output = 'y', guard = 'x + 2*y < {lines - 1}', delay = 'Exp(b)'",
        end_x=f"input = 'x', delay = '{first}', servers = 'infinite'",
        end_y=f"input = 'y', delay = '{second}', servers = 'infinite'",
    )


def central_server(think="General(G)", jobs=3):
    """Terminals, a processor and a disk."""
    return net_of(
        "p = 0.25, mu = 3, nu = 2",
        f"thinking = {jobs}, cpu = 0, routing = 0, disk = 0",
        "idle = 'P(cpu + disk == 0)'",
        submit=f"input = 'thinking', output = 'cpu', delay = '{think}', servers = 'infinite'",
        compute="input = 'cpu', output = 'routing', delay = 'Exp(mu)'",
        done="input = 'routing', output = 'thinking', delay = 'Immediate', weight = 'p'",
        more="input = 'routing', output = 'disk', delay = 'Immediate', weight = '1 - p'",
        read="input = 'disk', output = 'cpu', delay = 'Exp(nu)'",
    )


def series_system(lives=("General(F)", "General(G)"), repairs=("General(H)", "Det(d)"), policy="prs"):
    """While one unit is mended, the other does not age."""
    transitions = {}
    for unit, life, repair in zip("ab", lives, repairs, strict=True):
        transitions[f"fail_{unit}"] = f"output = '{unit}', guard = 'a + b == 0', delay = '{life}', policy = '{policy}'"
        transitions[f"mend_{unit}"] = f"input = '{unit}', delay = '{repair}'"
    return net_of("d = 1", "a = 0, b = 0", "up = 'P(a + b == 0)'", **transitions)
