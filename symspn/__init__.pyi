# For type checkers and editors. At run time these names load on first use.
from symspn.analysis.formula import Formula, formula
from symspn.analysis.info import Info, info
from symspn.analysis.kernels import Kernels, kernels
from symspn.analysis.optimality import Optimality, optimality
from symspn.analysis.optimize import Optimum, optimize
from symspn.analysis.results import SteadyState
from symspn.analysis.sensitivity import Sensitivity, sensitivity
from symspn.analysis.steady import steady_state
from symspn.analysis.steps.result import Steps
from symspn.analysis.sweep import Sweep, sweep
from symspn.analysis.transform import TransientFormula, transform, transient_formula
from symspn.analysis.transient import Transient, transient
from symspn.display.drawing import Drawing, draw
from symspn.display.plots import plot
from symspn.display.report import report
from symspn.errors import LimitError, ModelError, SymspnError, SymspnWarning, UnsolvableError
from symspn.formats.models import load, save
from symspn.model.composite import DiscretePhaseType, Mixture, Pdf, PhaseType, Shifted, Truncated
from symspn.model.distributions import (
    Det,
    DiscreteUniform,
    Distribution,
    Erlang,
    Exp,
    Gamma,
    General,
    Geometric,
    Immediate,
    LogNormal,
    Pareto,
    Triangular,
    Uniform,
    Weibull,
)
from symspn.model.net import Net

__version__: str
__all__ = [
    "Det", "DiscretePhaseType", "DiscreteUniform", "Distribution", "Drawing", "Erlang", "Exp", "Formula", "Gamma",
    "General", "Geometric", "Immediate", "Info", "Kernels", "LimitError", "LogNormal", "Mixture", "ModelError", "Net",
    "Optimality", "Optimum", "Pareto", "Pdf", "PhaseType", "Sensitivity", "Shifted", "SteadyState", "Steps", "Sweep",
    "SymspnError", "SymspnWarning", "Transient", "TransientFormula", "Triangular", "Truncated", "Uniform",
    "UnsolvableError", "Weibull", "draw", "formula", "info", "kernels", "load", "optimality", "optimize", "plot",
    "report", "save", "sensitivity", "steady_state", "sweep", "transform", "transient", "transient_formula",
]  # fmt: skip
