"""Closed forms beside parametric Storm, and the cost of large ones.

    python tests/benchmarks/closed_forms.py

Each case runs in a process of its own, after a warm-up on a tiny net. The time is the processor's, from loading
the model to holding the formula, or to its text and JSON where the case says `printed`; the memory is the process's
peak. Storm needs the `benchmark` extra.
"""

import gc
import importlib.util
import tempfile
import time
from fractions import Fraction
from pathlib import Path

from harness import measured, model_path

POINT = {"lam": 1, "mu1": 2, "mu2": 3}

TANDEM = """
ctmc
const double lam; const double mu1; const double mu2;
module tandem
  q1 : [0..{C}] init 0; q2 : [0..{C}] init 0;
  <> q1 < {C} -> lam : (q1'=q1+1);
  <> q1 > 0 & q2 < {C} -> mu1 : (q1'=q1-1) & (q2'=q2+1);
  <> q2 > 0 -> mu2 : (q2'=q2-1);
endmodule
"""


def with_symspn(name, values):
    return _derived(name, values, is_printed=False)


def with_printed(name, values):
    return _derived(name, values, is_printed=True)


def _derived(name, values, is_printed):
    import sympy

    import symspn as spn
    from symspn.cli.output import as_json

    sympy.core.cache.clear_cache()
    gc.collect()  # or the garbage of the imports and the warm-up is charged to the case
    start = time.process_time()
    try:
        formula = spn.formula(spn.load(model_path(name)), values=values)
    except spn.LimitError:
        return time.process_time() - start, "refused"
    if is_printed:
        str(formula)
        as_json(formula)
    return time.process_time() - start, formula.evaluate()["empty"]


def with_storm(name, values):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tandem.prism"
        path.write_text(TANDEM.format(**values))
        start = time.process_time()
        program = stormpy.parse_prism_program(str(path))
        properties = stormpy.parse_properties("LRA=? [q1+q2=0]", program)
        model = stormpy.build_model[stormpy.RationalFunction](program, properties)
        function = stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0])
        elapsed = time.process_time() - start
    point = {
        variable: stormpy.RationalFunctionCoefficient(POINT[variable.name]) for variable in function.gather_variables()
    }
    return elapsed, float(Fraction(str(function.evaluate(point))))


if __name__ == "__main__":
    warm_up = "tandem", {"C": 1}
    ours, _ = measured(with_symspn, warm_up, ("tandem", {"C": 3}), 5)
    if importlib.util.find_spec("stormpy"):
        print(f"ratio: {measured(with_storm, warm_up, ('tandem', {'C': 3}), 5)[0] / ours:.0f} times faster than Storm")
    for case in [
        ("tandem", {"C": 6}),
        ("tandem", {"C": 8}),
        ("tandem", {"C": 16, "mu1": 2, "mu2": 3}),
        ("mdck", {"K": 40}),
    ]:
        measured(with_printed, warm_up, case)
    for case in [
        ("tandem", {"C": 12}),
        ("tandem", {"C": 30, "mu1": 2, "mu2": 3}),
        ("mdck", {"K": 130}),
    ]:
        measured(with_symspn, warm_up, case)
