"""The region grows, face by face, until what is cut off is within the tolerance.

In a transient, what crosses a face stays in a sink, as in Munsky and Khammash's finite state projection. So it does
for a mean time, and for the long run of a net that ends in finite closed classes. Otherwise it starts again inside the
closed class. The long-run mean of a reward is then wrong by the rate of crossings, times what an excursion would have
earned above the mean. That is taken from `tails`, or from the change between the last two regions if that is more.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from symspn.allowance import OutOfTimeError, allowance, processor_time
from symspn.analysis.answers import Answer
from symspn.analysis.reductions.insensitivity import by_means_if_endless
from symspn.analysis.truncation.probes import UndecidedError
from symspn.analysis.truncation.region import ADVICE, Cut, Face, Region, Solve, UnfitError
from symspn.analysis.truncation.stability import Stability, UnstableError, exploding_place, stability
from symspn.analysis.truncation.tails import Decay, far_levels, far_rewards
from symspn.errors import ModelError, NoAnswerError, UnsolvableError, quoted
from symspn.methods.base import Found, Solution, Times
from symspn.methods.measures import steady_measures, transient_measures
from symspn.methods.problem import Problem
from symspn.model.expression import Expression, named, number
from symspn.model.measures import without_totals
from symspn.model.primitives import MeanTimeTo, Probability, Throughput, Total, kind_of
from symspn.numeric.estimate import SAFETY, Estimate, weakest
from symspn.numeric.markov import Floats, RangeError
from symspn.statespace.enabling import tokens_in
from symspn.statespace.far import bounds_beyond, starting_bounds, tests_in
from symspn.statespace.gated import GATE, before_exit, exit_name, has_left_by

# For each face, what each primitive may lack, or have too much of.
Lost = Mapping[Face, Mapping[Expression, Floats]]

# Limits on work, in seconds: while no end is in sight; once it is; and if a method or a tolerance is named.
_SEARCH_SECONDS = 4.0
_MOST_SECONDS = 60.0
_PATIENT_SECONDS = 600.0
_MOST_ROUNDS = 40
_LAYER_SECONDS = 4e-4  # measured: for each layer of the search for markings
_OVERHEAD = 200  # measured: to set a region up costs about as much as so many markings
_FARTHEST_THRESHOLD = 100_000  # a limit on work: the count up to which the net's own thresholds are taken in
_FARTHEST_ASKED = 1000  # the same for those of the measures, beyond which a value is 0 within its error
_FEW_MARKINGS = 5000  # up to here the region also grows for the digits of values below 1
_SHARE = 0.1  # of the tolerance, for what is cut off
_FINE_SHARE = 1e-3  # the same where digits may cancel, and in a small region, where more of them are cheap
_ROUGHEST = 1e-2  # a result with a larger error is refused: the decay that it rests on may not have set in
_LEAST_GROWTH = 1.2  # so that the decay shows above the rounding
_MOST_GROWTH = (2, 2, 2, 1.6, 1.5)  # by the number of places that grow; empirical


def truncated(problem: Problem, times: Times | None, solve: Solve, refusal: UnsolvableError) -> Answer:
    """The measures of an unbounded net. `solve` takes a bounded one, and the `refusal` stands if no method suits."""
    groups: dict[Expression | None, list[Expression]] = {}
    for primitive in problem.measures.unknowns:
        groups.setdefault(problem.passage_of(primitive), []).append(primitive)
    try:
        results = [_Growth(problem, times, solve, *group).run() for group in groups.items() or [(None, [])]]
    except UnfitError as unfit:
        if times is None and not problem.passages and (reduction := by_means_if_endless(problem)):
            answer = solve(reduction.parts[0], None)
            reason = f"{reduction.description}; {answer.reason}"
            return replace(answer, reason=reason, reductions=(reduction.name, *answer.reductions))
        refusal.cause += f". It is not truncated, since {unfit.cause}"
        raise refusal from None
    found = {primitive: estimate for own, _ in results for primitive, estimate in own.items()}
    answers = [answer for _, answer in results]
    solutions = [answer.solution for answer in answers]
    solution = Solution(
        steady_measures(problem, found) if times is None else transient_measures(problem, found),
        states=max(solution.states or 0 for solution in solutions),
        notes=tuple(dict.fromkeys(note for solution in solutions for note in solution.notes)),
        jumps=tuple(sorted({jump for solution in solutions for jump in solution.jumps})),
        facts=solutions[0].facts,
        by_marking=next(filter(None, (solution.by_marking for solution in solutions)), None),
        is_approximate=any(solution.is_approximate for solution in solutions),
        error_kind=weakest(solution.error_kind for solution in solutions),
    )
    return replace(answers[0], solution=solution, reductions=("truncation", *answers[0].reductions))


@dataclass(frozen=True)
class _Round:
    """One region's solution: the primitives, and the probability or the rate of crossing each open face.

    `by_phase` splits the rates by what a bounded place holds, since a rare phase may have a far longer tail.
    """

    region: Region
    found: Found
    crossed: Mapping[Face, Estimate]
    by_phase: Mapping[tuple[Face, Expression], Estimate]
    answer: Answer
    restarts: bool

    @property
    def most_crossed(self) -> float:
        return sum(float(np.max(value + error)) for value, error in self.crossed.values())

    @property
    def how_often(self) -> str:
        return f"{'at the rate' if self.restarts else 'with the probability'} {self.most_crossed:.0e}"


class _Growth:
    """Solves the primitives of one passage, or those of the whole net."""

    def __init__(
        self, problem: Problem, times: Times | None, solve: Solve, passage: Expression | None, own: list[Expression]
    ) -> None:
        self._problem = problem
        self._times = times
        self._solve = solve
        self._stop = passage and passage.operands[0]
        self._primitives = own
        self._has_only_probabilities = all(kind_of(without_totals(x)[0]).is_probability for x in own)
        is_plain = all(formula.is_Symbol for formula in problem.measures.formulas.values())
        self._share = _SHARE if is_plain else _FINE_SHARE
        self._rounds: list[_Round] = []
        self._stability: dict[Face, Stability] = {}
        self._doubt: UnsolvableError | None = None
        self._open_before: Face = ()
        self._classes = 1
        self._least: Region = {}
        is_patient = problem.options.method != "auto" or problem.options.tolerance is not None
        self._most_seconds = _PATIENT_SECONDS if is_patient else _MOST_SECONDS

    def run(self) -> tuple[Found, Answer]:
        """If the work reaches its limit, the last region stands, unless its errors are large."""
        best = None
        try:
            for cut, lost, wanted in self._regions():
                best = self._result(cut, lost) if self._is_trusted(cut) else None
                if best and (wanted == cut.region or (len(cut.graph) > _FEW_MARKINGS and self._is_met(lost))):
                    return best
        except (NoAnswerError, UndecidedError, UnfitError):
            raise
        except ModelError as error:
            if "not well defined" not in error.cause:
                raise
            raise UnfitError("the order of firings that are due together may matter, if only at the edge") from None
        except (OutOfTimeError, RangeError):
            pass
        except UnsolvableError as error:
            self._doubt = self._doubt or _refusal(error.cause.partition(";")[0])
        if best and all(estimate.worst <= _ROUGHEST for estimate in best[0].values()):
            return best
        raise self._doubt or _refusal(self._why_not())

    def _regions(self) -> Iterator[tuple[Cut, Lost, Mapping[Face, float]]]:
        """Each that is solved, with what it cuts off, and the bounds that seem to be needed."""
        region = self._first_region()
        seconds = self._most_seconds
        used = 0.0
        for _ in range(_MOST_ROUNDS):
            began = processor_time()
            with allowance(seconds):
                cut = self._solved_on(region)
            spent = processor_time() - began
            used += spent
            self._least = self._least_region(cut)
            lost = {face: self._cut_off(cut, face) for face in cut.crossings}
            wanted = self._wanted(cut, lost)
            yield cut, lost, wanted
            region = self._next_region(cut, wanted)
            seconds = self._seconds_allowed(cut, spent, wanted) - used
            if region == cut.region or _forecast(cut, spent, region) > seconds:
                return

    def _is_trusted(self, cut: Cut) -> bool:
        return self._doubt is None and self._least == cut.region

    def _seconds_allowed(self, cut: Cut, spent: float, wanted: Mapping[Face, float]) -> float:
        """For all regions together. It is little while no end is in sight."""
        goal = wanted if self._least == cut.region else self._least
        if self._doubt is None and _forecast(cut, spent, goal) < self._most_seconds:
            return self._most_seconds
        must_end = self._times is not None and exploding_place(self._problem.semantics, cut) is None
        return self._most_seconds / 3 if must_end else _SEARCH_SECONDS

    def _first_region(self) -> Region:
        """In the long run a threshold may lead anywhere, however rarely it is reached, so the region holds them all."""
        semantics = self._problem.semantics
        bounds = bounds_beyond(semantics, [])
        own = starting_bounds(semantics, filter(None, [self._stop]))
        asked = bounds_beyond(semantics, (x for primitive in self._primitives for x in tests_in(primitive)))
        for place in bounds:
            if self._times is None and own[place] > bounds[place] + _FARTHEST_THRESHOLD:
                raise _refusal(f"its rules change at about {own[place]:,} tokens in '{place}', which is too far out")
            near = [x[place] for x in (own, asked) if x[place] <= _FARTHEST_ASKED]
            bounds[place] = max(own[place] if self._times is None else bounds[place], *near, 0)
        return {(place,): bound for place, bound in bounds.items()}

    def _solved_on(self, region: Region) -> Cut:
        cut = self._cut(region)
        measures = {str(k): self._in_cut(primitive) for k, primitive in enumerate(self._primitives)}
        for face in cut.crossings:
            k = cut.exits[face]
            measures[str(face)] = Throughput.of(named(exit_name(k))) if cut.restarts else Probability.of(has_left_by(k))
        phases = [(face, phase) for face in cut.crossings for phase in cut.phases(face) if cut.restarts]
        measures |= {str(x): Throughput.of(named(exit_name(cut.exits[x[0]])), x[1]) for x in phases}
        answer = cut.solved(measures or {"": Probability.of(has_left_by(0))}, self._times, self._solve)
        values = answer.solution.measures
        found = {primitive: values[str(k)] for k, primitive in enumerate(self._primitives)}
        crossed = {face: values[str(face)] for face in cut.crossings}
        by_phase = {phase: values[str(phase)] for phase in phases}
        if self._rounds and self._rounds[-1].restarts != cut.restarts:
            self._rounds.clear()
        self._rounds.append(_Round(cut.region, found, crossed, by_phase, answer, cut.restarts))
        return cut

    def _cut(self, region: Region) -> Cut:
        """With a sink or with restarts, as the closed classes need."""
        problem = self._problem
        self._classes = 1
        if self._times is not None or self._stop is not None:
            return Cut(problem, region, self._stop, restarts=False)
        cut = Cut(problem, region, None, restarts=True)
        if not cut.crossings or cut.graph.vanishing.all() or cut.has_finite_class():
            return Cut(problem, region, None, restarts=False)
        classes = cut.endless_classes()
        self._classes = len(classes)
        tangible = [k for members in classes[:1] for k in members[~cut.graph.vanishing[members]][:1].tolist()]
        if len(classes) != 1 or 0 in classes[0] or not tangible:
            return cut
        home = dict(zip(problem.net.places, map(number, cut.tokens(np.array(tangible))[:, 0].tolist()), strict=True))
        return Cut(problem, region, None, restarts=True, home=home)

    def _in_cut(self, primitive: Expression) -> Expression:
        """The primitive that stands for it, and that earns nothing in the sink."""
        if Total.matches(primitive):
            return Total.of(self._in_cut(primitive.operands[0]))
        if MeanTimeTo.matches(primitive):
            return MeanTimeTo.of(Expression(">", (tokens_in(GATE), number(0))))
        if kind_of(primitive).is_passage:
            return Probability.of(has_left_by(0))
        if Throughput.matches(primitive):
            return primitive
        return replace(primitive, operands=(before_exit(primitive.operands[0]), *primitive.operands[1:]))

    def _least_region(self, cut: Cut) -> Region:
        """That which holds every mode. It looks at the drifts where the time beyond the region counts."""
        self._doubt = None
        places = cut.open_places
        if self._times is not None and not self._has_only_probabilities:
            _refuse_explosion(exploding_place(self._problem.semantics, cut))
        if self._times is not None or not places:
            return cut.region
        needs_return = cut.restarts or self._stop is not None
        is_new = places != self._open_before
        self._open_before = places
        if is_new and needs_return:  # a place may yet turn out to be bounded
            return {**cut.region, **{face: _grown(cut, face, _LEAST_GROWTH) for face in cut.crossings}}
        is_stalled = len(self._rounds) == 4 and self._rounds[-1].most_crossed > self._rounds[-2].most_crossed / 2
        if places not in self._stability and (needs_return or is_stalled):
            try:
                with allowance(self._most_seconds / 3):
                    self._stability[places] = stability(self._problem, cut, self._stop, self._solve)
            except UnstableError as error:
                if needs_return or error.is_strict:
                    raise
            except UndecidedError as error:  # in a larger region the other places may settle
                if needs_return and len(places) == 1:
                    raise
                self._doubt = error if needs_return else None
        if self._classes != 1 and self._doubt is None:
            self._doubt = _refusal("it has several closed classes that are endless; start it in one of them")
        modes = self._stability[places].least if places in self._stability else {}
        least = {face: max(most, *(modes.get(place, 0) for place in face)) for face, most in cut.region.items()}
        self._rounds[:-1] = [x for x in self._rounds[:-1] if all(x.region[(p,)] >= n for p, n in modes.items())]
        return least

    def _decay(self, face: Face) -> Decay | None:
        """The slowest of all its phases."""
        rounds = {x.region[face]: x for x in self._rounds if face in x.crossed}
        histories = [[(bound, Estimate(*map(np.max, x.crossed[face]))) for bound, x in rounds.items()]]
        for key, (value, error) in self._rounds[-1].by_phase.items():
            if key[0] == face and value > error:
                histories.append([(bound, x.by_phase[key]) for bound, x in rounds.items() if key in x.by_phase])
        decays = [decay for history in histories if (decay := Decay.of(history))]
        if len(decays) < len(histories):
            return None
        return Decay(min(x.exponent for x in decays), all(x.is_geometric for x in decays))

    @np.errstate(over="ignore", invalid="ignore")
    def _cut_off(self, cut: Cut, face: Face) -> dict[Expression, Floats]:
        """What each primitive may lack, or have too much of, because of this face."""
        last = self._rounds[-1]
        crossed = last.crossed[face].value + last.crossed[face].error
        decay = self._decay(face)
        lost = {}
        for primitive, (value, _) in last.found.items():
            base, integrations = without_totals(primitive)
            size = np.where(np.isinf(value), 0, np.abs(value))
            if kind_of(base).is_probability and not cut.restarts:
                each = 1.0
                size = 0 * size
            elif decay is None:
                each = math.inf
            elif self._times is None and (cut.restarts or self._stop is not None):
                known = self._stability.get(cut.open_places)
                rewards = far_rewards(base, self._problem.semantics, cut, face) + size * cut.restarts
                each = decay.mean(rewards * far_levels(cut, face)) * (known.slowness if known else 0)
                each = math.inf if math.isnan(each) else SAFETY * each
            else:
                each = SAFETY * decay.mean(far_rewards(base, self._problem.semantics, cut, face))
            if integrations:
                each *= np.array(self._times, dtype=float) ** integrations / math.factorial(integrations)
            own = np.where(crossed > 0, crossed * (each + size * (not cut.restarts)), 0)
            lost[primitive] = np.where(np.isinf(value), 0, np.maximum(own, self._observed(primitive, face)))
        return lost

    def _observed(self, primitive: Expression, face: Face) -> float:
        """The last change, scaled down with the crossings. An excursion earns up to the square of its height."""
        if self._times is not None or len(self._rounds) < 2:
            return 0
        before, last = self._rounds[-2:]
        old = before.found[primitive]
        new = last.found[primitive]
        if math.isinf(old.value + new.value) or not before.most_crossed:
            return 0
        change = max(0, abs(new.value - old.value) - new.error - old.error)
        growth = last.region[face] / before.region.get(face, last.region[face])
        return SAFETY * change * growth**2 * sum(last.crossed[face]) / before.most_crossed

    def _is_met(self, lost: Lost) -> bool:
        last = self._rounds[-1]
        own = {x: Estimate(value, sum(each[x] for each in lost.values())) for x, (value, _) in last.found.items()}
        return all(estimate.meets(self._share * last.answer.tolerance) for estimate in own.values())

    @np.errstate(over="ignore", invalid="ignore")
    def _wanted(self, cut: Cut, lost: Lost) -> dict[Face, float]:
        """The bounds at which, by the decay so far, little enough would be cut off."""
        last = self._rounds[-1]
        is_small = len(cut.graph) <= _FEW_MARKINGS
        share = (_FINE_SHARE if is_small else self._share) * last.answer.tolerance / max(len(lost), 1)
        wanted: dict[Face, float] = dict(cut.region)
        for face, each in lost.items():
            excess = 0.0
            for primitive, (value, error) in last.found.items():
                size = np.where(is_small & (value != 0), np.abs(value), np.maximum(1, np.abs(value)))
                excess = max(excess, float(np.max(each[primitive] / np.maximum(share * size, error / len(lost)))))
            crossed = last.crossed[face]
            decay = self._decay(face)
            is_noise = excess < math.inf and np.all(crossed.value <= crossed.error)
            if excess > 1 and not is_noise:
                is_known = decay is not None and excess < math.inf
                wanted[face] *= 1 + math.log(2 * excess) / decay.exponent if decay and is_known else math.inf
        return wanted

    def _next_region(self, cut: Cut, wanted: Mapping[Face, float]) -> Region:
        """With three places or more, their sum is limited too, which leaves out most of the box."""
        most = _MOST_GROWTH[min(len(cut.open_places), len(_MOST_GROWTH) - 1)]
        region = dict(self._least)
        for face, bound in cut.region.items():
            if wanted[face] > bound:
                factor = min(max(wanted[face] / bound, _LEAST_GROWTH), most)
                region[face] = max(region[face], _grown(cut, face, factor))
        for face in [face for face in region if len(face) > 1]:
            region[face] = max(region[face], *(region[(place,)] for place in face))
        if len(cut.open_places) > 2 and all(len(face) == 1 for face in region):
            lowest = int(cut.height(cut.open_places, np.array([0]))[0])
            region[cut.open_places] = lowest + max(region[(place,)] for place in cut.open_places)
        return region

    def _result(self, cut: Cut, lost: Lost) -> tuple[Found, Answer]:
        last = self._rounds[-1]
        found = {
            primitive: Estimate(value, error + sum(each[primitive] for each in lost.values()))
            for primitive, (value, error) in last.found.items()
        }
        solution = last.answer.solution
        is_bound = not last.most_crossed or (self._has_only_probabilities and not cut.restarts)
        solution = replace(
            solution,
            states=solution.states or cut.graph.tangible_count,
            by_marking=cut.table(solution.shares) if solution.shares is not None and self._stop is None else None,
            notes=tuple(note for note in solution.notes if "`exit" not in note),
            error_kind=solution.error_kind if is_bound else weakest([solution.error_kind, "estimate"]),
        )
        bounds = " and ".join(f"{' + '.join(face)} <= {cut.region[face]:,}" for face in cut.crossings)
        extent = f"truncated to {bounds}, which is left {last.how_often}" if bounds else "its part is finite"
        reason = last.answer.reason.replace("as asked", "", self._problem.options.method == "auto").strip("; ")
        reason = "; ".join(filter(None, [f"the net is unbounded, and {extent}", reason.replace("; ;", ";")]))
        return found, replace(last.answer, reason=reason, solution=solution)

    def _why_not(self) -> str:
        if not self._rounds:
            return "its first region takes too long, or has probabilities that are too small for floats"
        last = self._rounds[-1]
        face = max(last.crossed, key=lambda face: np.max(last.crossed[face].value))
        return (
            f"the tokens in {quoted(face)} still pass {last.region[face]:,} {last.how_often}"
            ", and what lies beyond is not negligible. A measure may be infinite, or have a long tail"
        )


def _refusal(why: str) -> UnsolvableError:
    return NoAnswerError(f"the net is unbounded, and cannot be truncated: {why}. {ADVICE}")


def _refuse_explosion(place: str | None) -> None:
    if place is not None:
        raise NoAnswerError(
            f"the net may explode: the drift of place '{place}' grows faster than its tokens, so they may become "
            "infinite in a finite time. Ask for probabilities, or set a capacity"
        )


def _grown(cut: Cut, face: Face, factor: float) -> int:
    """The bound by so much larger, and at least as far as the largest jump across it lands, if within reach."""
    bound = cut.region[face]
    landings = cut.height(face, cut.crossings[face])
    return max(math.ceil(factor * bound), int(landings[landings <= bound + _FARTHEST_THRESHOLD].max(initial=0)))


def _forecast(cut: Cut, spent: float, region: Mapping[Face, float]) -> float:
    """The seconds for that region, from those `spent` on this one. A limit on a sum holds all its terms back."""
    ratios = {face: region.get(face, bound) / bound for face, bound in cut.region.items()}
    sums = max((ratio for face, ratio in ratios.items() if len(face) > 1), default=1)
    markings = len(cut.graph) * math.prod(max(ratios[(place,)], sums) for place in cut.open_places)
    depth = max((region[face] for face in cut.crossings), default=0)
    return max(spent * markings / (len(cut.graph) + _OVERHEAD), _LAYER_SECONDS * depth)
