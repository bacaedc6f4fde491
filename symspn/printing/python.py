"""Formulas as a Python module that needs only mpmath."""

from __future__ import annotations

import builtins
import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.peaks import Peaks
from symspn.calculus.renewal import Renewal
from symspn.calculus.unit_root import UnitRoot
from symspn.errors import UnsolvableError, shorten

_CALLS = {
    **{function: f"mp.{function.__name__}({{0}})" for function in (sp.exp, sp.log, sp.erf, sp.erfc, sp.erfi, sp.gamma)},
    **{function: f"mp.{function.__name__}({{0}})" for function in (sp.floor, sp.sin, sp.cos, sp.re, sp.sign)},
    sp.factorial: "mp.factorial({0})",
    sp.binomial: "mp.binomial({0}, {1})",
    sp.ceiling: "mp.ceil({0})",
    sp.Abs: "abs({0})",
    sp.Ei: "mp.ei({0})",
    sp.expint: "mp.expint({0}, {1})",
    sp.lowergamma: "mp.gammainc({0}, 0, {1})",
    sp.uppergamma: "mp.gammainc({0}, {1})",
    sp.Mod: "(({0}) % ({1}))",
    sp.Not: "(not {0})",
}
_CONSTANTS = {
    sp.pi: "mp.pi",
    sp.E: "mp.e",
    sp.I: "mp.j",
    sp.oo: "mp.inf",
    -sp.oo: "(-mp.inf)",
    sp.true: "True",
    sp.false: "False",
}
_RESERVED = {
    *("mp", "functools", "inspect", "warnings"),
    *("closed_form", "integral", "root_sum", "require", "margin", "avoid", "finite_sum", "finite_product", "whole"),
    "unit_root",
}


class _Identifiers:
    """A distinct, harmless identifier for each of the user's names."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED, *reserved}
        self._given: dict[object, str] = {}

    def reserve(self, key: object, name: str) -> None:
        self._given[key] = name

    def __call__(self, key: object, name: str) -> str:
        if key not in self._given:
            text = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_")
            text = text if text.isidentifier() else "v_" + re.sub(r"[^A-Za-z0-9_]", "_", text)
            while text in self._taken or keyword.iskeyword(text):
                text += "_"
            self._taken.add(text)
            self._given[key] = text
        return self._given[key]


class _Printer:
    """Writes a SymPy expression as Python source that calls mpmath."""

    def __init__(self, landmarks: Sequence[sp.Expr]) -> None:
        self.names = _Identifiers(["abs", "min", "max"])
        self._landmarks = landmarks

    def __call__(self, node: sp.Basic) -> str:
        if node in _CONSTANTS:
            return _CONSTANTS[node]
        if node.is_Symbol:
            return self.names(node, node.name)
        if node.is_Integer:
            return str(node)
        if node.is_Rational or node.is_Float:
            return f"mp.mpf('{node}')"
        if node.is_Add:
            terms = [self(term) for term in node.as_ordered_terms()]
            return f"mp.fsum([{', '.join(terms)}])" if len(terms) > 20 else " + ".join(terms).replace("+ -", "- ")
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            if node.exp == sp.S.Half:
                return f"mp.sqrt({self(node.base)})"
            base = f"mp.mpf({node.base})" if node.base.is_Integer else self._operand(node.base)
            return f"{base}**{self._operand(node.exp)}"
        return self._call(node)

    def test(self, condition: sp.Basic) -> str:
        """A condition of the formula, in which rounding must not break a tie."""
        if isinstance(condition, sp.Or):
            return " or ".join(map(self.test, condition.args))
        if all(symbol.is_integer for symbol in condition.free_symbols) and not isinstance(condition, sp.Ne):
            sizes = {x: sp.Function("whole")(x) for x in condition.free_symbols}
            self.names.reserve(sp.Function("whole"), "whole")
            condition = condition.func(*(side.xreplace(sizes) for side in condition.args), evaluate=False)
        return f"margin({self(condition.lhs)}, {self(condition.rhs)}) {condition.rel_op} 0"

    def _operand(self, node: sp.Expr) -> str:
        loose = node.is_Add or node.is_Mul or node.is_Pow or (node.is_Integer and node < 0)
        return f"({self(node)})" if loose else self(node)

    def _product(self, node: sp.Mul) -> str:
        if node.args[0] == -1:
            rest = sp.Mul(*node.args[1:])
            return f"-({self(rest)})" if rest.is_Add else f"-{self(rest)}"
        below = [factor for factor in node.args if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0]
        above = "*".join(f"({self(f)})" if f.is_Add else self(f) for f in node.args if f not in below)
        return (above or "1") + "".join(f"/{self._operand(1 / factor)}" for factor in below)

    def _call(self, node: sp.Basic) -> str:
        if type(node) in _CALLS:
            return _CALLS[type(node)].format(*map(self, node.args))
        if isinstance(node, sp.Min | sp.Max):
            return f"{type(node).__name__.lower()}({', '.join(map(self, node.args))})"
        if isinstance(node, sp.And | sp.Or):
            return f"({f' {type(node).__name__.lower()} '.join(map(self, node.args))})"
        if node.is_Relational:
            return f"({self(node.lhs)} {node.rel_op} {self(node.rhs)})"
        if isinstance(node, sp.Piecewise):
            return "(" + "".join(f"{self(value)} if {self(test)} else " for value, test in node.args) + "mp.nan)"
        if isinstance(node, AppliedUndef):
            return f"{self.names(node.func, node.name)}({self(node.args[0])})"
        if isinstance(node, sp.Derivative):
            variable = node.variables[0]
            return f"mp.diff({self._lambda(variable, node.expr)}, {self(variable)}, {node.derivative_count})"
        if isinstance(node, sp.Subs):
            return f"({self._lambda(node.variables[0], node.expr)})({self(node.point[0])})"
        if isinstance(node, sp.Integral):
            *inner, (variable, low, high) = node.limits
            integrand = sp.Integral(node.function, *inner) if inner else node.function
            marks = ", ".join(map(self, self._landmarks))
            return f"integral({self._lambda(variable, integrand)}, {self(low)}, {self(high)}, [{marks}])"
        if isinstance(node, sp.Sum | sp.Product):
            *inner, (index, low, high) = node.limits
            term = node.func(node.function, *inner) if inner else node.function
            return f"finite_{type(node).__name__.lower()}({self._lambda(index, term)}, {self(low)}, {self(high)})"
        if isinstance(node, sp.RootSum):
            coefficients = ", ".join(map(self, node.poly.all_coeffs()))
            return f"root_sum({self._lambda(node.fun.variables[0], node.fun.expr)}, [{coefficients}])"
        if isinstance(node, sp.LambertW):
            return f"mp.lambertw({', '.join(map(self, node.args))})"
        if isinstance(node, UnitRoot):
            return f"unit_root({self._lambda(node.args[0].variables[0], node.args[0].expr)})"
        if isinstance(node, Renewal):
            raise UnsolvableError(
                "the formula holds a renewal function, which mpmath lacks; use another format, `evaluate` for numbers, "
                "or General(G) for code that takes G_renewal as an argument"
            )
        raise UnsolvableError(f"'{shorten(node)}' cannot be written in Python; use another format")

    def _lambda(self, variable: sp.Symbol, body: sp.Expr) -> str:
        return f"lambda {self(variable)}: {self(body)}"


def module(
    formulas: Mapping[str, sp.Expr],
    conditions: Sequence[sp.Basic],
    defaults: Mapping[sp.Symbol, sp.Expr],
    landmarks: Sequence[sp.Expr],
    unchecked: Sequence[str] = (),
    remarks: Mapping[str, str] | None = None,
) -> str:
    """One function for each formula. All take the same keyword arguments.

    Their docstrings have the `remarks`, by formula, and state the `unchecked`.
    """
    everything = sp.Tuple(*formulas.values(), *conditions)
    landmarks = [mark for mark in landmarks if mark.free_symbols <= everything.free_symbols and not mark.has(Peaks)]
    code = _Printer(landmarks)
    functions = _Identifiers(dir(builtins))
    symbols = sorted(everything.free_symbols, key=str)
    arguments = [code(symbol) + (f"={_literal(defaults[symbol])}" if symbol in defaults else "") for symbol in symbols]
    arguments += sorted({code.names(call.func, call.name) for call in everything.atoms(AppliedUndef)})
    signs = [sp.Rel(x, 0, ">" if x.is_positive else ">=", evaluate=False) for x in symbols if x.is_nonnegative]
    checks = [check for check in (*signs, *conditions) if not check.has(sp.oo)]
    requirements = [f"    require({code.test(x)}, {str(x)!r})" for x in checks if not isinstance(x, sp.Ne)]
    # Where two rates meet, the formula is 0/0 and `closed_form` takes the limit; that is no reason to refuse.
    requirements += [f"    avoid({code(x.lhs)}, {code(x.rhs)})" for x in checks if isinstance(x, sp.Ne)]
    proviso = ", provided that " + " and ".join(unchecked) if unchecked else ""
    parts = [resources.files(__package__).joinpath("runtime.py").read_text(encoding="utf-8")]
    if any(symbol.is_integer for symbol in symbols):
        sums = resources.files(__package__).joinpath("runtime_sums.py").read_text(encoding="utf-8")
        parts.append(sums[sums.index("def ") :])
    for name, formula in formulas.items():
        remark = f": {remarks[name]}" if remarks else ""
        lines = [
            f"def {functions(name, name)}({', '.join(['*', *arguments] if arguments else [])}):",
            f"    {name + remark + proviso!r}",
        ]
        parts.append("\n".join(["@closed_form", *lines, *requirements, f"    return {code(formula)}", ""]))
    return "\n\n".join(parts)


def _literal(value: sp.Expr) -> str:
    if value.is_Integer or sp.Rational(repr(float(value))) == value or not value.is_Rational:
        return str(value) if value.is_Integer else repr(float(value))
    return f"'{value}'"  # mpmath reads it at any precision
