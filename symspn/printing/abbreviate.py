"""Names for the parts of long formulas, as a paper would give them.

rho is a ratio or a product of two parameters, z a transcendental quantity, D a sum that recurs, and M a renewal
function. Each kind is numbered in the order of first use.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.renewal import Renewal
from symspn.calculus.special import parts_of
from symspn.calculus.unit_root import UnitRoot
from symspn.printing.order import in_print_order

# Chosen by eye.
_LONG = 24  # leaves
_LEAST_RATIO_USES = 3
_MOST_RATIOS = 3
# Limits on work.
_VAST = 10_000  # parts of the formulas
_MOST_SUMS = 30
_MOST_RENUMBERINGS = 3
_OPAQUE = (sp.Integral, sp.RootSum, sp.Subs, sp.Derivative, sp.Limit, sp.Sum, sp.Product)


def abbreviated(formulas: Mapping[str, sp.Expr]) -> tuple[dict[str, sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """The formulas in terms of new symbols, and the meaning of each symbol in terms of the earlier ones."""
    named, roots = _with_roots_named(formulas)
    named, renewals = _with_renewals_named(named)
    renewals = roots | renewals
    if all(_leaves(formula) <= _LONG for formula in named.values()):
        return named, renewals
    page = _Page(named, {x.name for meaning in renewals.values() for x in parts_of(meaning, sp.Symbol)})
    if not page.is_vast:
        page.name_ratios()
    page.name_transcendentals()
    page.name_sums()
    if page.definitions:
        page.number()
    return page.formulas, renewals | page.definitions


def _free_names(letter: str, count: int, taken: set[str]) -> Iterator[str]:
    """The letter alone if one name is needed, and else numbered."""
    names = itertools.chain([letter] if count == 1 else [], (f"{letter}{k}" for k in itertools.count(1)))
    return (name for name in names if name not in taken)


def _with_roots_named(formulas: Mapping[str, sp.Expr]) -> tuple[dict[str, sp.Expr], dict[sp.Expr, sp.Expr]]:
    """With a symbol for each root that has no closed form, and the meanings of those."""
    everything = sp.Tuple(*formulas.values())
    roots = sorted(parts_of(everything, UnitRoot), key=str)
    taken = {*formulas, *(x.name for x in (everything.free_symbols if roots else ()))}
    names = _free_names("sigma", len(roots), taken)
    table = dict(zip(roots, (sp.Symbol(name, positive=True) for name in names), strict=False))
    meanings = {x: UnitRoot(sp.Lambda(x, root.args[0](x))) for root, x in table.items()}
    return {key: formula.xreplace(table) for key, formula in formulas.items()}, meanings


def _with_renewals_named(formulas: Mapping[str, sp.Expr]) -> tuple[dict[str, sp.Expr], dict[sp.Expr, sp.Expr]]:
    """With M(t) for each renewal function of a specified law, and the meanings of those."""
    everything = sp.Tuple(*formulas.values())
    calls = parts_of(everything, Renewal)
    if not calls:
        return dict(formulas), {}
    laws = sorted({call.args[0] for call in calls}, key=str)
    taken = {*formulas, *(x.name for x in parts_of(everything, sp.Symbol) | parts_of(everything, AppliedUndef))}
    functions = dict(zip(laws, map(sp.Function, _free_names("M", len(laws), taken)), strict=False))
    table = {}
    for call in calls:
        law, time, *_ = call.args
        [age] = law.variables
        table[call] = functions[law](age).diff(age, call.order).subs(age, time)
    meanings = {function(*law.variables): Renewal(law, *law.variables) for law, function in functions.items()}
    return {key: formula.xreplace(table) for key, formula in formulas.items()}, meanings


class _Page:
    """Formulas and the definitions of their abbreviations, which are dummies until they are numbered."""

    def __init__(self, formulas: Mapping[str, sp.Expr], taken: set[str]) -> None:
        self.formulas = dict(formulas)
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self._taken = {*formulas, *(x.name for formula in formulas.values() for x in parts_of(formula, sp.Symbol))}
        self._taken |= taken
        parts = (part for formula in formulas.values() for part in sp.preorder_traversal(formula))
        self.is_vast = any(True for _ in itertools.islice(parts, _VAST, None))

    def name_ratios(self) -> None:
        """A ratio or product gets a name if one of its two symbols occurs in no other way."""
        for _ in range(_MOST_RATIOS):
            parts = [part for formula in self.formulas.values() for part in _open_parts(formula)]
            symbols = Counter(part for part in parts if part.is_Symbol)
            pairs = Counter(pair for part in parts if part.is_Mul for pair in _pairs(part))
            for pair in sorted(pairs, key=lambda pair: (-pairs[pair], str(pair))):
                uses = pairs[pair] + pairs[1 / pair]
                is_whole = any(symbols[symbol] == uses for symbol in pair.free_symbols)
                if uses >= _LEAST_RATIO_USES and is_whole and not pair.has(*self.definitions):
                    name = self._define("rho", pair)
                    self._rewrite(lambda formula: _with_pair_named(formula, pair, name))  # noqa: B023
                    break
            else:
                return

    def name_transcendentals(self) -> None:
        """Those that recur or are long."""
        counts = Counter(part for formula in self.formulas.values() for part in _transcendentals(formula))
        powers = _as_powers([part for part in counts if isinstance(part, sp.exp)])
        uses = Counter[sp.Expr]()
        for part, count in counts.items():
            uses[powers.get(part, (part, 1))[0]] += count
        table = {
            part: self._define("z", part) for part, count in uses.items() if count > 1 or _leaves(part) > _LONG / 2
        }
        table |= {part: table[base] ** power for part, (base, power) in powers.items() if base in table}
        self._rewrite(lambda formula: formula.xreplace(table))

    def name_sums(self) -> None:
        """The longest first, so that each is a whole quantity, whose parts are named only if they recur elsewhere."""
        sums: dict[sp.Symbol, sp.Expr] = {}
        for _ in range(2 if self.is_vast else _MOST_SUMS):
            counts = Counter(part for x in [*self.formulas.values(), *sums.values()] for part in _sums(x))
            shared = [part for part, count in counts.items() if count > 1 and _leaves(part) > _LONG / 3]
            if not shared:
                break
            longest = max(shared, key=lambda part: sum(1 for _ in sp.preorder_traversal(part)))
            name = sp.Dummy("D")
            self._rewrite(lambda formula: formula.xreplace({longest: name}))  # noqa: B023
            sums = {name: longest} | {other: meaning.xreplace({longest: name}) for other, meaning in sums.items()}
        self.definitions |= sums

    def number(self) -> None:
        """Names decide the order of terms, so the numbering is repeated until it stands."""
        letters = {symbol: symbol.name for symbol in self.definitions}
        for _ in range(1 if self.is_vast else _MOST_RENUMBERINGS):
            used = list(dict.fromkeys(x for formula in self.formulas.values() for x in self._uses(formula)))
            table: dict[sp.Symbol, sp.Symbol] = {}
            for letter in dict.fromkeys(letters.values()):
                kind = [symbol for symbol in used if letters[symbol] == letter]
                table |= dict(zip(kind, self._names(letter, len(kind)), strict=False))
            is_settled = all(old == new for old, new in table.items())
            self.formulas = {key: formula.xreplace(table) for key, formula in self.formulas.items()}
            self.definitions = {new: self.definitions[old].xreplace(table) for old, new in table.items()}
            letters = {new: letters[old] for old, new in table.items()}
            if is_settled:
                break

    def _uses(self, expression: sp.Expr) -> Iterator[sp.Symbol]:
        """The abbreviations from left to right, each after those that its meaning needs."""
        parts = sp.preorder_traversal(expression) if self.is_vast else in_print_order(expression)
        for part in dict.fromkeys(x for x in parts if x.is_Symbol and x in self.definitions):
            yield from self._uses(self.definitions[part])
            yield part

    def _names(self, letter: str, count: int) -> Iterator[sp.Symbol]:
        return map(sp.Symbol, _free_names(letter, count, self._taken))

    def _define(self, letter: str, meaning: sp.Expr) -> sp.Expr:
        symbol = sp.Dummy(letter)
        self.definitions[symbol] = meaning
        return symbol

    def _rewrite(self, change: Callable[[sp.Expr], sp.Expr]) -> None:
        self.formulas = {key: change(formula) for key, formula in self.formulas.items()}


def _leaves(expression: sp.Basic) -> int:
    atoms = (node for node in sp.preorder_traversal(expression) if not node.args and node != -1)
    return sum(1 for _ in itertools.islice(atoms, 10 * _LONG))


def _is_open(expression: sp.Basic) -> bool:
    """Whether its arguments may be abbreviated. Those of G_star stay, to match those of its derivatives."""
    return not isinstance(expression, (*_OPAQUE, AppliedUndef, sp.Piecewise, sp.Sum, sp.Product))


def _open_parts(expression: sp.Basic) -> Iterator[sp.Basic]:
    yield expression
    for argument in expression.args if _is_open(expression) else ():
        yield from _open_parts(argument)


def _powers_of_symbols(product: sp.Mul) -> dict[sp.Symbol, int]:
    powers = (factor.as_base_exp() for factor in product.args)
    return {base: int(power) for base, power in powers if base.is_Symbol and power.is_Integer}


def _pairs(product: sp.Mul) -> Iterator[sp.Expr]:
    """ab or a/b, for any two symbols that have the same power but for its sign."""
    for (a, m), (b, n) in itertools.combinations(_powers_of_symbols(product).items(), 2):
        if abs(m) == abs(n):
            yield a * b if m == n else (a / b) ** (1 if m > 0 else -1)


def _with_pair_named(expression: sp.Basic, pair: sp.Mul, name: sp.Symbol) -> sp.Basic:
    if not (expression.args and _is_open(expression) and expression.has(*pair.free_symbols)):
        return expression
    parts = [_with_pair_named(argument, pair, name) for argument in expression.args]
    if expression.is_Mul and {pair, 1 / pair} & set(_pairs(expression)):
        symbol, sign = next(iter(_powers_of_symbols(pair).items()))
        power = _powers_of_symbols(expression)[symbol] * sign
        parts += [pair**-power, name**power]
    return expression.func(*parts)


def _sums(expression: sp.Basic) -> Iterator[sp.Expr]:
    if expression.is_Add:
        yield expression
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        for argument in expression.args:
            yield from _sums(argument)


def _transcendentals(expression: sp.Basic) -> Iterator[sp.Expr]:
    is_radical = expression.is_Pow and not (expression.base.is_Atom or expression.exp.is_Integer)
    is_special = isinstance(expression, sp.Function) and not isinstance(expression, sp.Piecewise | AppliedUndef)
    if is_radical or is_special or isinstance(expression, _OPAQUE):
        yield expression
    elif expression.is_Add or expression.is_Mul or expression.is_Pow:
        for argument in expression.args:
            yield from _transcendentals(argument)


def _as_powers(exponentials: list[sp.exp]) -> dict[sp.Expr, tuple[sp.Expr, int]]:
    """e^(−2λd) as the square of e^(−λd), and e^(λd) as its reciprocal, where that occurs too."""
    split = {part: part.args[0].as_coeff_Mul() for part in exponentials}
    result = {}
    for part, (multiple, unit) in split.items():
        bases = [
            other
            for other, (m, u) in split.items()
            if u == unit and (multiple / m).is_Integer and abs(multiple / m) <= 1000
        ]
        base = min(bases, key=lambda other: (abs(split[other][0]), split[other][0]), default=part)
        result[part] = base, int(multiple / split[base][0])
    return result
