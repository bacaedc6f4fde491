"""Closed forms and exact numbers for Markov regenerative stochastic Petri nets.

The public names load on first use, so that `symspn --help` does not wait for SymPy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# In the order of the API reference. __init__.pyi has the same names for type checkers.
_EXPORTS = {
    "model.net": ["Net"],
    "formats.models": ["load", "save"],
    "analysis.info": ["info", "Info"],
    "analysis.kernels": ["kernels", "Kernels"],
    "analysis.formula": ["formula", "Formula"],
    "analysis.steps.result": ["Steps"],
    "analysis.transform": ["transform", "transient_formula", "TransientFormula"],
    "analysis.steady": ["steady_state"],
    "analysis.results": ["SteadyState"],
    "analysis.transient": ["transient", "Transient"],
    "analysis.optimize": ["optimize", "Optimum"],
    "analysis.optimality": ["optimality", "Optimality"],
    "analysis.sweep": ["sweep", "Sweep"],
    "analysis.sensitivity": ["sensitivity", "Sensitivity"],
    "display.plots": ["plot"],
    "display.drawing": ["draw", "Drawing"],
    "display.report": ["report"],
    "model.distributions": [
        *["Distribution", "Immediate", "Exp", "Det", "Uniform", "Triangular", "Erlang", "Gamma", "Weibull"],
        *["LogNormal", "Pareto", "Geometric", "DiscreteUniform", "General"],
    ],
    "model.composite": ["Mixture", "Shifted", "Truncated", "Pdf", "PhaseType", "DiscretePhaseType"],
    "errors": ["SymspnError", "ModelError", "UnsolvableError", "LimitError", "SymspnWarning"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'symspn' has no attribute '{name}'")
    return getattr(import_module(f"symspn.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
