"""A closed form that is out of reach is refused early, counted in operations, and with advice that works."""

import pytest

import symspn as spn
from symspn.analysis import derivation
from symspn.calculus.budget import DEFAULT_BUDGET, Budget, OverBudgetError, Trend
from tests.helpers import command, model, model_text

GENERAL = {'"Det(d)"': '"General(G)"'}


def steps_taken(costs):
    budget = Budget()
    trend = Trend(budget)
    for done, cost in enumerate(costs):
        try:
            trend.foresee(len(costs) - done - 1)
            budget.spend(cost)
        except OverBudgetError:
            return done
    return len(costs)


@pytest.mark.parametrize("power", [0, 1, 3])
def test_a_trend_accepts_what_fits_and_soon_refuses_what_does_not(power):
    shape = [k**power / sum(k**power for k in range(1, 101)) for k in range(1, 101)]
    assert steps_taken([0.9 * DEFAULT_BUDGET * share for share in shape]) == 100
    done = steps_taken([5 * DEFAULT_BUDGET * share for share in shape])
    assert 5 * sum(shape[:done]) <= 0.11


def test_an_abandoned_trial_is_free():
    budget = Budget(1e6)
    with budget.trial(1e4):
        budget.spend(1e5)
    assert budget.left == 1e6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "edits", "values"), [("tandem", {}, {"C": 14}), ("mdck", GENERAL, {"K": 45})])
def test_a_refusal_takes_a_small_part_of_the_budget(name, edits, values, monkeypatch):
    budget = Budget(is_for_formula=True)
    monkeypatch.setattr(derivation, "Budget", lambda *_, **__: budget)
    with pytest.raises(spn.LimitError, match=r"budget.*`steady_state`.*series"):
        spn.formula(model(name, edits), values=values)
    assert budget.spent < DEFAULT_BUDGET / 10


@pytest.mark.parametrize(
    ("refused", "advised"),
    [
        (["formula"], ["steady"]),
        (["kernels"], ["steady"]),
        (["formula", "--domain", "s"], ["transient", "--times", "1"]),
        (["formula", "--domain", "t"], ["transient", "--times", "1"]),
    ],
)
def test_the_advice_for_a_general_law_works(refused, advised):
    text = model_text("mdck", GENERAL)
    message = " ".join(command(refused[0], text, *refused[1:], "--budget", "100").stderr.split())
    assert f"Use `{advised[0]}` for numbers" in message
    assert "--set 'G=Weibull(2, 1)'" in message
    assert ("--series" in message) == (refused == ["formula"])
    assert command(advised[0], text, *advised[1:], "--set", "G=Weibull(2, 1)").exit_code == 0


def test_no_advice_is_given_that_cannot_help():
    with pytest.raises(spn.LimitError, match="2,000 markings") as too_many:
        spn.formula(model("tandem"), values={"C": 50})
    assert "series" in str(too_many.value) and "`budget`" not in str(too_many.value)
    with pytest.raises(spn.LimitError, match=r"Use `steady_state` for numbers, or raise `budget`$"):
        spn.formula(model("tandem"), values={"lam": 1, "mu1": 2, "mu2": 3}, budget=10)
