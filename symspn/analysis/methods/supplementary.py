"""The method of supplementary variables.

In the steady state its boundary equations are the balance equations of the embedded chain, with the same Ω and Ψ.
"""

from __future__ import annotations

from symspn.analysis.methods.base import Found, Solution, Times, transient_measures, with_impulses
from symspn.analysis.methods.embedded import Embedded
from symspn.analysis.run import Run
from symspn.errors import located, quoted
from symspn.model.expression import Expression
from symspn.numeric.delay import listed_laws
from symspn.numeric.markov import Floats
from symspn.numeric.outputs import Curves, Outputs
from symspn.numeric.supplementary import march, markovian
from symspn.numeric.supplementary.flat import Flat
from symspn.statespace.marking import Marking


class Supplementary(Embedded):
    name = "supplementary"
    has_transient = True

    def refusal(self, run: Run, transient: bool) -> str | None:
        reasons = (march.refusal(run.simplest_periods(passage)) for passage in run.stops)
        if refusal := super().refusal(run, transient) or next(filter(None, reasons), None):
            return refusal
        if run.distributions and run.periods().dominated:
            general = quoted(run.semantics.names(run.periods().dominated[0].dominant))
            return f"it has TotalCdf only for nets without general clocks, such as {general}; use the method `laplace`"
        return None

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        notes, jumps, detail = [], set(), ""
        for passage, primitives in run.curves().items():
            result, detail = _curves(run, passage, run.outputs(passage, primitives), times, tolerance)
            jumps |= set(result.jumps)
            notes += with_impulses(primitives, result, times, found)
        for primitive in run.distributions:
            with located("measures", run.measures.user_of(primitive)):
                flat = Flat(run.periods(), run.outputs(None, [primitive]), {})
                found[primitive] = markovian.total_cdf(flat.markovian(), float(run.accumulated(primitive)[1]), times)
        return Solution(transient_measures(run, found), detail=detail, notes=tuple(notes), jumps=tuple(sorted(jumps)))

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        graph = run.graph()
        return graph.tangible_markings(), _curves(run, None, Outputs.of_markings(graph), times, tolerance)[0].values


def _curves(
    run: Run, passage: Expression | None, outputs: Outputs, times: Times, tolerance: float
) -> tuple[Curves, str]:
    periods = run.simplest_periods(passage)
    flat = Flat(periods, outputs, listed_laws(periods.graph, float(times[-1])))
    if periods.dominated:
        return march.curves(flat, outputs.order, times, tolerance), ""
    result, how = markovian.curves(flat.markovian(), outputs.order, times, tolerance)
    return result, f"; with no general clock, by {how}"
