"""Whether an unbounded net comes back from far away, by the drift of a linear Foster-Lyapunov function.

The net is stable if weights w > 0 make w·d negative for the drift d of every induced net: the criterion of Malyshev
and Menshikov. Since `probes` has d at some levels only, that is strong evidence and no proof. The last level at which
w·d is not negative shows how far a region must reach to hold every mode.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from symspn.analysis.truncation.probes import (
    FARTHEST,
    STEP,
    Probe,
    Prober,
    UndecidedError,
    gain_of,
    has_period,
    is_homogeneous,
)
from symspn.analysis.truncation.region import ADVICE, Cut, Face, Solve
from symspn.calculus.graphs import Mask
from symspn.errors import NoAnswerError, UnsolvableError, quoted
from symspn.methods.problem import Problem
from symspn.model.expression import Expression, joined
from symspn.numeric.markov import Floats
from symspn.statespace.enabling import busy_servers, enabling
from symspn.statespace.far import in_floats
from symspn.statespace.semantics import Semantics

# Limits on work.
_MOST_PLACES = 6
_MOST_SAMPLES = 1000
_SUPERLINEAR = 1.1  # a power of the level that n·log(n), which does not explode, stays below
_LEAST_WEIGHT = 1e-7  # near the tolerance of a linear program


class UnstableError(NoAnswerError):
    """Tokens pile up for ever. `is_strict` says that the drift is above 0."""

    is_strict = False


@dataclass(frozen=True)
class Stability:
    """`least` is the count of each place that a region must hold. The way back takes `slowness` for each token."""

    least: Mapping[str, int]
    slowness: float


def stability(problem: Problem, cut: Cut, stop: Expression | None, solve: Solve) -> Stability:
    """It is an error if the net is unstable, or cannot be shown to be stable."""
    places = cut.open_places
    if len(places) > _MOST_PLACES:
        raise UndecidedError(f"more than {_MOST_PLACES} places grow")
    prober = Prober(problem, cut, stop, solve)
    faces = (far for count in range(len(places), 0, -1) for far in itertools.combinations(places, count))
    probes = sorted((probe for far in faces for probe in prober.probes(far)), key=lambda x: (x.is_last, x.height))
    found = _shown(probes, _best_weights) if probes else Stability({}, 0)
    if found is None and (masses := _masses(problem.semantics, places)):
        # Rounding would hide a slow loss beside fast reactions that keep the mass, so those are left out.
        weights, is_neutral = masses
        found = _shown([probe.without(is_neutral) for probe in probes], lambda _: weights)
    if found is None:
        raise _refusal(problem, places, [probe for probe in probes if probe.is_last])
    return found


def exploding_place(semantics: Semantics, cut: Cut) -> str | None:
    """One whose drift grows faster than its tokens, so that they may become infinite in any time."""
    rates = {
        t: joined("*", [enabling(semantics, t), semantics.pace_expression(t), busy_servers(semantics, t)])
        for t, transition in enumerate(semantics.transitions)
        if not (transition.is_general or transition.is_immediate)
    }
    for place in (face[0] for face in cut.crossings if len(face) == 1):
        tokens = np.multiply.outer(cut.tokens(cut.crossings[(place,)][:_MOST_SAMPLES]), np.ones(2))
        tokens[semantics.places[place]] = FARTHEST / 100, FARTHEST
        terms = (joined("*", [rates[t], gain]) for t in rates if (gain := gain_of(semantics.transitions[t], place)))
        near, far = in_floats(joined("+", terms), semantics, tokens).T
        if ((near > 0) & (far >= 100**_SUPERLINEAR * near)).all():
            return place
    return None


def _shown(probes: list[Probe], weights_for: Callable[[list[Probe]], Floats]) -> Stability | None:
    """By the weights that serve from the lowest level on. They must serve at the end of every ladder."""

    def is_negative_from(first: int) -> bool:
        weights = weights_for(probes[first:])
        return all(weights @ probe.most < 0 for probe in probes[first:])

    near = sum(not probe.is_last for probe in probes)
    first = bisect.bisect_left(range(near + 1), True, key=is_negative_from)
    if first > near:
        return None
    weights = weights_for(probes[first:])
    places = probes[0].places
    beyond = STEP if len(places) == 1 else 1  # the mode lies before the next rung
    least: dict[str, int] = {}
    for probe in (probe for probe in probes[:first] if weights @ probe.most >= 0):
        least |= {place: max(round(beyond * level), least.get(place, 0)) for place, level in probe.levels.items()}
    slowness = (
        max(weights[places.index(place)] for place in probe.levels) / -(weights @ probe.most)
        for probe in probes[first:]
        if probe.is_last or probe.height > 2 * max(least.values(), default=0)
    )
    return Stability(least, max(slowness))


def _best_weights(probes: list[Probe]) -> Floats:
    """Those with which the drifts are negative by the widest margin."""
    count = len(probes[0].places)
    if count == 1:
        return np.ones(1)
    rows = np.array([[*probe.most / (np.abs(probe.most).max() or 1), 1] for probe in probes])
    bounds = [*[(_LEAST_WEIGHT, None)] * count, (None, None)]
    found = linprog([0] * count + [-1], rows, np.zeros(len(rows)), [[1] * count + [0]], [1], bounds)
    return found.x[:-1] if found.success else np.ones(count)


def _masses(semantics: Semantics, places: Face) -> tuple[Floats, Mask] | None:
    """Weights whose sum no transition raises if it takes from these places, and the transitions that keep that sum."""
    rows = [semantics.places[place] for place in places]
    fixed = [semantics.fixed_change(t) for t in range(len(semantics.transitions))]
    changes = np.array([np.full(len(rows), np.nan) if change is None else change[rows] for change in fixed])
    taking = changes[(changes < 0).any(axis=1)]
    if len(places) == 1 or not len(taking):
        return None
    found = linprog(np.ones(len(places)), taking, np.zeros(len(taking)), bounds=(1, None))
    return (found.x, np.abs(changes @ found.x) < _LEAST_WEIGHT) if found.success else None


def _refusal(problem: Problem, places: Face, ends: list[Probe]) -> UnsolvableError:
    """The net is unstable if, with some places far out, none of them falls and the others settle."""
    if has_period(problem.net, places):
        return UndecidedError(f"its drift may depend on a remainder of the tokens in {quoted(places)}")
    for probe in sorted(ends, key=lambda probe: len(probe.levels)):
        # Several places may rise together in one direction, and yet turn into another in which they fall.
        alike = [x for x in ends if x.levels.keys() == probe.levels.keys() and len(x.levels) > 1]
        if all(x.escapes for x in [probe, *alike]):
            return _unstable(problem.semantics, probe)
    if len(places) == 1:
        worst = max(ends, key=lambda probe: probe.most[0])
        return UndecidedError(
            f"the drift of place '{places[0]}' is {worst.drift[0]:.3g} at {worst.height:.1e} tokens, "
            "so it may not come back, or have so heavy a tail that its mean is infinite"
        )
    return UndecidedError(f"no weighted sum of {quoted(places)} has a negative drift wherever it is large")


def _unstable(semantics: Semantics, probe: Probe) -> UnstableError:
    k = max(map(probe.places.index, probe.levels), key=lambda k: probe.drift[k])
    place = probe.places[k]
    is_strict = bool(probe.drift[k] > probe.error[k])
    where = "far out" if is_homogeneous(semantics, tuple(probe.levels)) else f"at {probe.levels[place]:.1e} tokens"
    error = UnstableError(
        f"the net is unbounded and unstable: tokens pile up in place '{place}', whose drift {where} is "
        f"{probe.drift[k] if is_strict else 0:.4g}, and not negative. {ADVICE}"
    )
    error.is_strict = is_strict
    return error
