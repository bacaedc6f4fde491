"""Closed forms and exact numbers for Markov regenerative stochastic Petri nets.

The public names load on first use, so that `symspn --help` does not wait for SymPy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["SymspnError", "ModelError", "UnsolvableError", "LimitError", "SymspnWarning"],
    "model.net": ["Net"],
    "model.distributions": [
        *["Immediate", "Exp", "Det", "Uniform", "Triangular", "Erlang", "Gamma", "Weibull", "LogNormal"],
        *["Pareto", "Geometric", "DiscreteUniform", "General"],
    ],
    "model.composite": ["Mixture", "Shifted", "Truncated", "Pdf", "PhaseType", "DiscretePhaseType"],
    "formats.models": ["load", "save"],
    "analysis.info": ["info"],
    "analysis.kernels": ["kernels"],
    "analysis.formula": ["formula"],
    "analysis.steady": ["steady_state"],
    "analysis.transient": ["transient"],
    "analysis.transform": ["transform", "transient_formula"],
    "analysis.optimize": ["optimize"],
    "analysis.sweep": ["sweep"],
    "analysis.sensitivity": ["sensitivity"],
    "display.plots": ["plot"],
    "display.drawing": ["draw"],
    "display.report": ["report"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'symspn' has no attribute '{name}'")
    return getattr(import_module(f"symspn.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
