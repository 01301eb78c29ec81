"""The martingale alone, without the steering that keeps a bad fast path away from it."""

import math
from fractions import Fraction

import numpy as np
import pytest

from robust_ann.recall._book import round_delta
from robust_ann.recall._bound import BETS, SIDES, Round, Toss, charge
from robust_ann.recall._rates import _RATES
from robust_ann.recall._searches import losses


def play(round_, lost, rate, most_charge=math.inf):
    """One call of one chunk with these losses. Returns the loss that it let through."""
    lost = np.array(lost, float)

    def measure(chosen):
        found, lost[chosen] = lost[chosen], 0
        return found

    count = len(lost)
    toss = round_.let_through(rate) if count == 1 else Toss(count, rate)
    if toss is None:
        return lost.sum()
    kept, bound = round_.audit(toss, count, 8, most_charge, measure)
    round_.close(count, 0, bound, 0.0)
    return lost[:kept].sum()


def scripted(*heads):
    coins = iter([0 if head else SIDES - 1 for head in heads])
    return lambda size: np.array([next(coins) for _ in range(size // 4)], np.uint32).tobytes()


@pytest.mark.parametrize("loss", [0, 1e-3, 0.1, 0.5, 1])
def test_a_step_is_fair_or_slightly_overcharged(loss):
    bets, rates = np.meshgrid(BETS, _RATES)
    alive = np.isfinite(charge(bets, rates, 1.0))
    bets, rates = bets[alive], rates[alive]
    assert ((1 - rates) * np.exp(bets) < 1).all()
    excess = (1 - rates) * np.expm1(bets * loss) + rates * np.expm1(-charge(bets, rates, loss))
    assert (excess <= 0).all() and (excess > -1e-8).all()


def test_coins_have_exactly_the_rates():
    assert all((Fraction(rate) * SIDES).denominator == 1 for rate in _RATES)


def test_the_rounds_share_delta():
    assert 0.999 < sum(round_delta(1.0, number) for number in range(10**4)) <= 1


@pytest.mark.parametrize("allowance", [0.1, 2.0, 9.0])
@pytest.mark.parametrize("most_charge", [0.3, math.inf])
@pytest.mark.parametrize("lost", [[0, 1, 0.5, 0, 1, 1], [1] * 6, [0, 0, 0, 0.2, 1, 0]])
def test_a_chunk_is_a_fair_game_wherever_it_is_cut(lost, most_charge, allowance):
    """The exact expectation over all coins. A cut that looked at a later coin would change it."""
    rate, expected = 0.75, 0.0
    for heads in np.ndindex(*[2] * len(lost)):
        round_ = Round(allowance, 0.5, scripted(*heads))
        # Accept every chunk, to see where it was cut.
        round_._bound_with_pending = lambda budget: 0.0
        opening = round_.charges
        through = play(round_, lost, rate, most_charge)
        chance = rate ** sum(heads) * (1 - rate) ** (len(lost) - sum(heads))
        expected += chance * np.exp(BETS * through - (round_.charges - opening))
    assert expected == pytest.approx(np.ones(len(BETS)), abs=1e-7)


def broken_runs(loss, size, delta, runs, knows_coins=False):
    broken = 0
    for seed in range(runs):
        round_, through = Round(0.2, delta, np.random.default_rng(seed).bytes), 0.0
        spy = np.random.default_rng(seed)
        for call in range(200 // size + 5):
            lost = np.full(size, loss(call))
            if knows_coins:
                lost[np.frombuffer(spy.bytes(4 * size), np.uint32) < SIDES / 4] = 0
            through += play(round_, lost, 1 / 4)
            assert round_.totals[2] <= round_.budget(0)
            if through > round_.totals[2]:
                broken += 1
                break
    return broken


@pytest.mark.parametrize(
    ("loss", "size"),
    [(lambda call: 1.0, 100), (lambda call: float(call % 3 == 2), 40), (lambda call: 0.22, 100)],
    ids=["everything", "bursts", "just over"],
)
def test_the_bound_breaks_less_often_than_delta(loss, size):
    # By the union over bets the true share is far lower. Even at half of delta, a false alarm
    # would have probability below 1e-12.
    assert broken_runs(loss, size, 0.5, 200) <= 0.5 * 200


def test_the_bound_breaks_if_the_coins_are_known():
    assert broken_runs(lambda call: 1.0, 100, 0.5, 20, knows_coins=True) == 20


def test_a_lone_query_is_audited_at_the_rate():
    round_ = Round(0.5, 0.5, np.random.default_rng(0).bytes)
    round_.close(10**6, 0, 0.0, 0.0)
    through = sum(play(round_, [1.0], 1 / 8) for _ in range(4000))
    # Five standard deviations: a false alarm has probability 1e-6.
    assert abs(through - 3500) < 105
    assert through <= round_.totals[2] and round_.totals[0] == 10**6 + 4000


def test_a_bet_stays_dead_after_a_rate_too_low_for_it():
    round_ = Round(0.5, 0.5, np.random.default_rng(0).bytes)
    play(round_, [0.0], 1 / 64)
    play(round_, [0.0] * 10, 3 / 4)
    assert np.isinf(round_.charges[(1 - 1 / 64) * np.exp(BETS) >= 1]).all()


@pytest.mark.parametrize(
    ("ids", "distances", "loss"),
    [
        ([1, 2, 3], [1, 2, 2], 0),
        ([1, 2, 9], [1, 2, 2], 0),
        ([1, 2, 9], [1, 2, 2.5], 1 / 3),
        ([1, 1, 1], [1, 1, 1], 2 / 3),
        ([2, -1, -1], [2, math.inf, math.inf], 2 / 3),
        ([-1] * 3, [math.inf] * 3, 1),
    ],
)
def test_loss_counts_ties_but_not_repeats(ids, distances, loss):
    exact = np.array([[1, 2, 3]]), np.array([[1.0, 2, 2]])
    assert losses((np.array([ids]), np.array([distances], float)), exact) == pytest.approx([loss])


def test_loss_is_a_share_of_the_rows_that_exist():
    exact = np.array([[1, 2, -1, -1]]), np.array([[1, 2, math.inf, math.inf]])
    fast = np.array([[2, -1, -1, -1]]), np.array([[2, math.inf, math.inf, math.inf]])
    assert losses(fast, exact) == [0.5]
