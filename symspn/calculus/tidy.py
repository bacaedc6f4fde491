"""A ratio of polynomials as a paper would print it: in the shortest form that a bounded search finds.

The ratio is put into a few sets of `variables`. In each, a `search` among `rewritings` gives `nested` products, whose
rough cost also counts what is hard to read. The best of them are measured by their `length` in SymPy.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator

import sympy as sp

from symspn.calculus.budget import TERM_COST
from symspn.calculus.factoring import Factoring, Sign, no_guess
from symspn.calculus.field import Field, Ratio
from symspn.calculus.length import operations, shortest
from symspn.calculus.shortening.factors import Ring
from symspn.calculus.shortening.nested import Product, added, arranged
from symspn.calculus.shortening.quantities import Fragile, divides_by_any, divisors, fragile_parts, without_subs
from symspn.calculus.shortening.search import Search, Strategy
from symspn.calculus.shortening.symmetry import exchanges, is_symmetric
from symspn.calculus.shortening.termwise import termwise
from symspn.calculus.shortening.variables import Quotient, as_quotient, in_other_variables
from symspn.calculus.shortening.wholes import with_integrals
from symspn.calculus.shortening.writing import Writing

# Limits on the search, in the units of `Ring.work`, of which a million take about three seconds.
_GREEDY_WORK = 350_000  # for the first forms of a ratio
_FURTHER_WORK = 100_000  # for better ones
_ALL_WORK = 1_200_000  # for all the ratios of a field, which get less as it runs out
_MATRIX_WORK = 250_000  # the same, for the entries of kernels
_RENEWALS = 4  # of all that work, for the results that a reader asked for
_LEAST_WORK = 3_000
_MOST_TERMS = 120  # in the factors; with more, only a sum in one variable can become short, by folding
_FEW_SYMBOLS = 3  # in more, a long sum is often a product of binomials in disguise
_MOST_EFFORT = 5
_PATIENCE = 2  # efforts in a row that find nothing better
_MOST_FINALISTS = 4
_LONGEST_COMPARED = 150  # operations
_DENSER = 4  # variables in which a ratio has this many times the terms are not searched
# Chosen by eye, on worked_examples/classics.toml.
_SHORT_ENOUGH = 12  # operations
_LEEWAY = 1.15  # how many times the fewest operations a form may have, if it is easier to read,
_SPARE = 0.6  # and how many more
_SYMMETRY_LEEWAY = 1.25  # the same, with one more, for a form that shows the symmetries of its value
_CLOSED_FORM_LEEWAY = 1.3  # the same, for a closed form against an integral
_LONG_CLOSED_FORM = 28  # operations; a shorter one is kept in any case
_FIRST_MET = 0.15  # operations
_MET_AGAIN = 0.7


class Tidy(Factoring):
    """Writes the ratios of one field. `sign` guesses a sum's sign, to choose μ − λ over −(λ − μ).

    Calling it gives the shortest form, for a reader. That may be 0/0 where the ratio is not, as a folded geometric sum
    is at 1. `factored` is quicker and adds no such point.
    """

    def __init__(self, field: Field, sign: Sign = no_guess, work: int = _ALL_WORK) -> None:
        super().__init__(field, sign)
        self._work_left = work
        self._renewals = _RENEWALS
        self._writing = Writing(sign, self._argument)
        self._searches: dict[tuple[tuple[sp.Expr, ...], Fragile], Search] = {}
        self._arguments: dict[sp.Expr, sp.Expr] = {}

    def __call__(self, ratio: Ratio, known: Iterable[sp.Expr] = ()) -> sp.Expr:
        """`known` has other forms of the same ratio. They are drawn, and compete, unless a short one is found."""
        form = self._written(ratio, known)
        if (other := with_integrals(ratio)) is not ratio and operations(form) > _LONG_CLOSED_FORM:
            unevaluated = self._written(other, ())
            if _CLOSED_FORM_LEEWAY * operations(unevaluated) < operations(form):
                return unevaluated
        return form

    def renew(self) -> None:
        """Let the next ratio have as long a search as the first, unless that has been granted too often."""
        if self._renewals and self._work_left < _ALL_WORK - _FURTHER_WORK:
            self._renewals -= 1
            self._work_left = _ALL_WORK

    def ration(self) -> None:
        """Search briefly, since the ratios are the many entries of a matrix."""
        self._work_left = min(self._work_left, _MATRIX_WORK)
        self._renewals = 0

    def _written(self, ratio: Ratio, known: Iterable[sp.Expr]) -> sp.Expr:
        ratio = self._with_roots_merged(self._without_subs(ratio))
        if not self._used(ratio):
            return ratio.expanded()
        self._field.budget.foresee(TERM_COST * sum(map(len, ratio.parts)))
        given = as_quotient(ratio)
        fragile = _fragile(given)
        scored = [*self._searched(self._worth_searching(ratio, given, fragile), fragile)]
        symmetries = list(exchanges(given))
        if symmetries or all(cost > _SHORT_ENOUGH for cost, _ in scored):
            known = [*known, *(total * self.factored(rest) for total, rest in termwise(ratio, fragile))]
            forms = (arranged(self._writing.product(without_subs(expression), fragile)) for expression in known)
            scored += [(form.cost, form) for form in forms]
        finalists = [form for form in map(self._writing, _finalists(scored)) if not divides_by_any(form, fragile)]
        sound = [form for form in finalists if not self._is_at_a_pole(form)]
        if not sound:
            factored = without_subs(self.factored(ratio))
            if not (finalists and self._is_at_a_pole(factored)):
                return factored
            sound = finalists
        fewest = min(map(operations, sound))
        best = next(form for form in sound if operations(form) <= _LEEWAY * fewest + _SPARE)
        if is_symmetric(best, symmetries):
            return best
        others = [*(self._writing(form) for _, form in scored), *known, self.factored(ratio)]
        near = (form for form in others if operations(form) <= _SYMMETRY_LEEWAY * fewest + 1)
        even = [form for form in near if is_symmetric(form, symmetries) and not divides_by_any(form, fragile)]
        return shortest([form for form in even if not self._is_at_a_pole(form)] or [best])

    def _worth_searching(self, ratio: Ratio, given: Quotient, fragile: Fragile) -> list[Quotient]:
        """The quotient in each set of variables in which it is not much denser than it need be; or in none."""
        if given.terms > _MOST_TERMS and self._is_dense(ratio, given):
            return []
        changed = in_other_variables(given)
        quotients = [given, *(x for x in changed if not any(divides_by_any(y, fragile) for y in x.quantities))]
        fewest = min(quotient.terms for quotient in quotients)
        if fewest > _MOST_TERMS and quotients[-1].has_one_variable:
            return quotients[-1:]
        if fewest > _MOST_TERMS and sum(len(x) for part in ratio.parts for x, _ in self.factors(part)[1]) > _MOST_TERMS:
            return []
        return [quotient for quotient in quotients if quotient.terms <= _DENSER * fewest]

    def _is_dense(self, ratio: Ratio, given: Quotient) -> bool:
        """Whether both sides have a long irreducible factor of one sign in a few symbols, as a network of queues has.

        A sum in one ratio of the symbols has about as many terms as its degree, and is not dense: it may fold.
        """
        if len(given.quantities) > _FEW_SYMBOLS or not all(quantity.is_Symbol for quantity in given.quantities):
            return False
        return all(
            any(len(x) > 2 * (x.total_degree() + 1) and min(x.coeffs()) > 0 for x, _ in self.factors(part)[1])
            for part in ratio.parts
        )

    def _is_at_a_pole(self, form: sp.Expr) -> bool:
        """Whether a divisor has no sign: it is 0 at the defaults, or by a relation that the field does not know."""
        if form.has(sp.nan, sp.zoo):
            return True
        return self._sign is not no_guess and any(not self._sign(total) for total in divisors(form) if total.is_Add)

    def _used(self, ratio: Ratio) -> list[sp.Expr]:
        return [self._field.generators[position] for position in ratio.positions()]

    def _without_subs(self, ratio: Ratio) -> Ratio:
        """Before the search, so that the factor in G′(2λ) = (∂/∂λ) G(2λ) / 2 can cancel."""
        for quantity in self._used(ratio):
            if isinstance(quantity, sp.Subs):
                ratio = ratio.at(self._field.position(quantity), self._field(without_subs(quantity)))
        return ratio

    def _searched(self, quotients: list[Quotient], fragile: Fragile) -> Iterator[tuple[float, Product]]:
        """Forms in each set of variables, with their costs."""
        left = max(self._work_left, 0) / _ALL_WORK
        for quotient in quotients:
            share = left / len(quotients)
            distinct = {(form.cost, form.promise): form for form in self._deepening(quotient, fragile, share)}
            promising = sorted(distinct.values(), key=lambda form: form.promise)
            count = _MOST_FINALISTS if promising[0].promise <= _LONGEST_COMPARED else 1
            for form in map(arranged, promising[:count]):
                yield form.cost - _familiarity(form), form

    def _deepening(self, quotient: Quotient, fragile: Fragile, share: float) -> Iterator[Product]:
        """The best form of the quotient and of 1 − (its complement) at each effort, while the work lasts."""
        key = quotient.quantities, fragile
        if key not in self._searches:
            indeterminates = [self._writing.indeterminate(x, fragile, k) for k, x in enumerate(quotient.quantities)]
            self._searches[key] = Search(Ring(indeterminates))
        search = self._searches[key]
        ring = search.ring
        start = ring.work
        bottom = ring.factored(quotient.bottom, is_part=False)
        roots = [ring.factored(quotient.top, is_part=False) / bottom]
        complement = ring.factored(quotient.top - quotient.bottom) / bottom
        if complement.cost < roots[0].cost or len(complement.powers) > len(roots[0].powers):
            roots.append(added([Product(), complement]))
        limit = ring.work + _LEAST_WORK + int(share * _GREEDY_WORK)
        promises: list[float] = []
        for effort in range(_MOST_EFFORT + 1):
            forms: list[Product] = []
            for is_hopeful, root in itertools.product((True, False), roots):
                if ring.work < limit:
                    forms += [search.written(root, Strategy(is_hopeful, effort), limit), *search.variants(root)]
            yield from forms
            promises.append(min((form.promise for form in forms), default=math.inf))
            if effort >= _PATIENCE and min(promises[-_PATIENCE:]) >= min(promises[:-_PATIENCE]):
                break
            if effort == 0:
                limit = min(limit, ring.work + int(share * _FURTHER_WORK))
        self._work_left -= ring.work - start

    def _argument(self, argument: sp.Expr) -> sp.Expr:
        """The shortest form of what stands inside a quantity. It has a field of its own, for it may be an integrand."""
        if argument.is_Atom or (argument.is_Mul and all(factor.is_Atom for factor in argument.args)):
            return argument
        if argument not in self._arguments:
            field = Field()
            inner = Tidy(field, self._sign, self._work_left // 10)
            self._arguments[argument] = shortest([inner(field(argument)), argument])
        return self._arguments[argument]


def _fragile(quotient: Quotient) -> Fragile:
    """What may be 0, and is not already in the denominator otherwise than in an exponential factor."""
    content = quotient.bottom.term_content()
    degrees = zip(quotient.quantities, quotient.bottom.degrees(), content.degrees(), strict=True)
    below = [x for x, degree, shared in degrees if degree > (shared if isinstance(x, sp.exp) else 0)]
    return frozenset(
        part for x in quotient.quantities for part in fragile_parts(x) if not any(y.has(part) for y in below)
    )


def _familiarity(form: Product) -> float:
    """What the reader is spared by meeting a monomial like λ/μ again."""
    uses = Counter(x for x in form.indeterminates() if x.quantity.is_Mul)
    return sum(_MET_AGAIN * (count - 1) - _FIRST_MET for count in uses.values())


def _finalists(scored: list[tuple[float, Product]]) -> list[Product]:
    """The cheapest few forms, of which those with the same cost are taken to be the same."""
    by_cost = {round(cost, 6): form for cost, form in reversed(scored)}
    forms = [by_cost[cost] for cost in sorted(by_cost)]
    return forms[:1] + [form for form in forms[1:_MOST_FINALISTS] if form.cost <= _LONGEST_COMPARED]
