"""The parts of the simulator: intervals, delays, clocks, windows and jobs."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from symspn.methods.problem import Problem
from symspn.methods.simulation.intervals import Sample, has_drifted
from symspn.methods.simulation.jobs import Job
from symspn.methods.simulation.rates import Windows
from symspn.methods.simulation.replications import Timers
from symspn.methods.simulation.sampling import sampling
from symspn.model.policy import Policy
from tests.helpers import net_of


def test_samples_add_up_to_that_of_all_observations():
    observed = np.random.default_rng(0).normal(1e6, 1, (2, 50))
    sample = Sample.of(observed[:, :7]) + Sample.of(observed[:, 7:])
    assert sample.mean == pytest.approx(observed.mean(axis=1), rel=1e-15)
    assert sample.standard_error == pytest.approx(stats.sem(observed, axis=1), rel=1e-9)


def test_a_large_sample_has_students_interval():
    observed = np.random.default_rng(0).random(10_000)
    _, half_width = stats.t.interval(0.95, len(observed) - 1, scale=stats.sem(observed))
    assert half_width <= Sample.of(observed).half_width() <= 1.01 * half_width


def test_what_was_never_seen_gets_the_binomial_bound():
    bound = 1 - 0.05 ** (1 / 1000)
    assert bound <= Sample.of(np.zeros(1000)).half_width() <= 1.01 * bound


def test_a_drift_shows_in_pairs_though_the_replications_differ_more():
    rng = np.random.default_rng(0)
    earlier = rng.normal(0, 100, 1000)
    later = earlier + rng.normal([[0], [0.5]], 1, (2, 1000))
    assert has_drifted(earlier, later, bar=3).tolist() == [False, True]


@pytest.mark.parametrize(
    ("delay", "law"), [("Weibull(2, 3)", stats.weibull_min(2, scale=3)), ("Uniform(1, 4)", stats.uniform(1, 3))]
)
def test_delays_follow_their_law(delay, law):
    own = sampling(Problem(net_of({"a": 1}, {"t": (delay, "a", ())}), {}, {}).semantics, 0)
    assert stats.kstest(own.draw(np.random.default_rng(0), 20_000), law.cdf).pvalue > 0.01
    assert own.beyond(2, 0) == pytest.approx(law.expect(lambda x: x - 2, lb=2) / law.mean(), rel=1e-2)


@pytest.mark.parametrize(("policy", "remaining", "drawn"), [(Policy.PRD, 9, 1), (Policy.PRS, 2, 0), (Policy.PRI, 5, 0)])
def test_what_a_clock_has_left_after_preemption(policy, remaining, drawn):
    """It drew 5 and has run for 3. A new delay would be 9."""
    timers = Timers(np.array([[2.0]]), np.array([[5.0]]), np.array([1]))
    counts = [timers.settle(policy, np.array([busy]), lambda _, count: np.full(count, 9.0), None) for busy in (0, 1)]
    assert timers.remaining.tolist() == [[remaining]]
    assert counts == [0, drawn]


def test_windows_find_the_density_of_a_firing_time():
    count = 32_000
    windows = Windows([Fraction(1)], [1.0], Fraction(0))
    counter = windows.counter()
    windows.count(counter, np.random.default_rng(0).exponential(size=count), np.arange(count), np.ones(count))
    ([value], [error]), _ = windows.best(*windows.observed(counter, count), count)
    assert abs(value - np.exp(-1)) <= error < 0.1


def test_a_job_travels_without_what_it_has_built():
    job = Job(net_of({"a": 1}, {"t": ("Det(1)", "a", "a")}), {}, {}, None, (), seed=0)
    assert job.engine.typical == [1]
    assert not vars(pickle.loads(pickle.dumps(job))).keys() & {"problem", "engine"}
