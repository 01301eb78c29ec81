import itertools

import numpy as np
import pytest

from robust_ann import audit


def replay(draws, size, **arguments):
    return audit.check_sampler(iter(draws).__next__, range(size), draws=len(draws), **arguments)


@pytest.mark.parametrize("size", [1, 2, 7, 50])
def test_a_perfect_sampler_fails_no_more_often_than_alpha(size):
    """False alarms: over 15 of 100 at a rate of 0.05 has a chance of 4e-5 a case."""
    rng = np.random.default_rng(0)
    reports = [replay(rng.integers(size, size=500), size, alpha=0.05) for _ in range(100)]
    assert sum(not report.passed for report in reports) <= 15


def test_bias_is_told_from_dependence():
    """False alarms: 5e-4."""
    report = replay(np.random.default_rng(0).choice(10, 5000, p=[0.19] + [0.09] * 9), 10)
    assert not report.uniform and report.independent
    assert "is not uniform" in str(report) and str(report).startswith("Failed")


@pytest.mark.parametrize("kind", ["cycle", "cached", "shuffled", "drifting"])
def test_even_counts_do_not_hide_dependence(kind):
    rng = np.random.default_rng(0)
    draws = {
        "cycle": np.arange(4000) % 20,
        "cached": np.repeat(rng.integers(20, size=2000), 2),
        "shuffled": np.concatenate([rng.permutation(20) for _ in range(200)]),
        "drifting": np.cumsum(rng.choice([0, *range(1, 11), *range(1, 10)], 4000)) % 20,
    }[kind]
    report = replay(draws, 20)
    assert not report.independent and not report.passed


def test_a_constant_sampler_and_strays_fail():
    assert not audit.check_sampler(lambda: "a", ["a", "b"]).uniform
    answers = itertools.chain([np.array([-1])], itertools.repeat(np.array([7])))
    report = audit.check_sampler(answers.__next__, np.array([7]))
    assert (report.strays, report.counts.tolist(), report.passed) == (1, [1999], False)
    assert audit.check_sampler(lambda: None, [1, 2]).strays == 2000


@pytest.mark.parametrize(
    "changes, error, cause",
    [
        (dict(ball=[]), ValueError, "at least one"),
        (dict(ball=[1, 1]), ValueError, "twice"),
        (dict(draws=20), ValueError, "at least 500"),
        (dict(alpha=0), ValueError, "alpha"),
        (dict(sampler=lambda: np.arange(2)), TypeError, "one id"),
    ],
)
def test_bad_input(changes, error, cause):
    with pytest.raises(error, match=cause):
        audit.check_sampler(**dict(sampler=lambda: 1, ball=[1, 2]) | changes)


def test_plot_shows_the_counts():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    (stairs,) = audit.plot(replay([0, 0, 1] * 200, 3), axes).patches
    assert stairs.get_data().values.tolist() == [400, 200, 0]
