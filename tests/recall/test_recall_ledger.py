"""The ledger against stand-in fast paths. Coins are seeded; with others, a check of the promise
would fail with probability at most 1e-6."""

import copy
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count as counter

import numpy as np
import pytest
from stand_ins import PowerLaw, StandIn, seeded

from robust_ann.recall import Recall


def ask_and_check(ledger, searches, size, calls):
    for _ in range(calls):
        searches.ask(ledger, size)
        assert ledger.queries == searches.queries
        assert searches.recall >= ledger.proved >= ledger.target


def warmed(target=0.99, queries=30_000):
    ledger, searches = seeded(target), StandIn(PowerLaw())
    ask_and_check(ledger, searches, 1000, queries // 1000)
    return ledger, searches


def in_bursts():
    calls = counter()
    return lambda count, effort: 10 * (next(calls) % 7 == 6)


def just_over():
    rng = np.random.default_rng(1)
    return lambda count, effort: rng.binomial(10, 0.0105, count)


@pytest.mark.parametrize(("size", "calls"), [(1, 2000), (20, 500), (1000, 60), (50_000, 2)])
@pytest.mark.parametrize("attack", [lambda: lambda count, effort: 10, in_bursts, just_over])
@pytest.mark.parametrize("honest", [0, 30_000])
def test_the_promise_holds(honest, attack, size, calls):
    ledger, searches = warmed(queries=honest)
    searches.misses = attack()
    ask_and_check(ledger, searches, size, calls)


def test_the_promise_holds_against_a_fast_path_that_is_good_only_in_trials():
    class TwoFaced(StandIn):
        def fast(self, which, effort):
            self.misses = lambda count, effort: 10 * isinstance(which, slice)
            return super().fast(which, effort)

    ledger, searches = seeded(0.99), TwoFaced(None)
    ask_and_check(ledger, searches, 1, 8000)
    assert searches.lost > 0


@pytest.mark.parametrize(("k", "most_share"), [(10, 0.025), (1, 0.06)])
@pytest.mark.parametrize("needed", [0.1, 1, 20])
def test_audits_become_rare_and_steer_the_effort(needed, k, most_share):
    ledger, searches = seeded(0.99), StandIn(PowerLaw(needed, k), k, most_effort=10 * needed)
    ask_and_check(ledger, searches, 1000, 250)
    before = ledger.audited
    ask_and_check(ledger, searches, 1000, 50)
    assert ledger.audited - before < most_share * 50_000
    assert 0.4 < np.median(searches.efforts[-50:]) / needed < 1.3
    assert ledger.estimate == pytest.approx(searches.recall, abs=0.002)


def test_the_effort_follows_drift_both_ways():
    ledger, searches = warmed()
    for needed in (6, 1):
        searches.misses.needed = needed
        ask_and_check(ledger, searches, 1000, 60)
        assert 0.4 < np.median(searches.efforts[-10:]) / needed < 1.6


def test_it_is_fast_again_after_an_attack():
    ledger, searches = warmed()
    honest, searches.misses = searches.misses, lambda count, effort: 10
    ask_and_check(ledger, searches, 1000, 20)
    searches.misses = honest
    ask_and_check(ledger, searches, 1000, 40)
    before = ledger.audited
    ask_and_check(ledger, searches, 1000, 10)
    assert ledger.audited - before < 1500


def test_a_large_call_that_is_interrupted_leads_to_a_new_round():
    class Late(StandIn):
        def fast(self, which, effort):
            if isinstance(which, slice) and which.start > 300_000:
                raise KeyboardInterrupt
            return super().fast(which, effort)

    ledger, searches = seeded(0.99), Late(PowerLaw())
    with pytest.raises(KeyboardInterrupt):
        searches.ask(ledger, 400_000)
    ask_and_check(ledger, searches, 1000, 30)
    assert ledger.audited < 15_000


@pytest.mark.parametrize(("target", "most_effort"), [(1, 64.0), (0.9, 0.0)])
def test_without_allowance_or_fast_path_all_is_exact(target, most_effort):
    ledger, searches = seeded(target), StandIn(PowerLaw(), most_effort=most_effort)
    ask_and_check(ledger, searches, 5000, 2)
    assert searches.efforts == [] and (ledger.audited, ledger.proved) == (10_000, 1)


def test_a_fast_path_that_does_not_pay_is_only_tried():
    ledger, searches = seeded(0.99), StandIn(PowerLaw(100), most_effort=10.0)
    ask_and_check(ledger, searches, 1000, 100)
    assert ledger.audited == ledger.queries and searches.fast_work < 0.1 * 10 * ledger.queries


@pytest.mark.parametrize("size", [0, 1, 5000])
def test_queries_with_no_row_to_find_earn_nothing(size):
    class Empty(StandIn):
        def _answers(self, misses):
            return np.full((len(misses), 10), -1), np.full((len(misses), 10), np.inf)

    ledger, _ = warmed()
    before = str(ledger)
    Empty(PowerLaw()).ask(ledger, size)
    assert str(ledger) == before


@pytest.mark.parametrize("size", [1, 7, 5000])
def test_each_answer_is_for_its_own_query(size):
    class Numbered(StandIn):
        def fast(self, which, effort):
            return self._number(which, super().fast(which, effort))

        def exact(self, which):
            return self._number(which, super().exact(which))

        def _number(self, which, answers):
            return answers[0] + 10 * np.arange(size)[which, None], answers[1]

    ledger, searches = warmed()[0], Numbered(in_bursts())
    for _ in range(30):
        ids = ledger._answer(searches, size, 10)[0]
        assert (ids % 10**6 // 10 == np.arange(size)[:, None]).all()


def test_threads_share_a_ledger():
    ledger, barrier = warmed(0.9)[0], threading.Barrier(4)

    def work(seed):
        searches = StandIn(in_bursts() if seed == 3 else PowerLaw(10, seed=seed), key=seed)
        barrier.wait()
        for size in [1, 1, 20, 1, 300] * 60:
            searches.ask(ledger, size)
        return searches

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            done = list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert ledger.queries == 30_000 + sum(each.queries for each in done)
    assert 0 < sum(each.lost for each in done) <= (1 - ledger.proved) * ledger.queries
    assert ledger.proved >= 0.9 and not any(each._pending for each in ledger._book().rounds)


def test_a_call_counts_the_unfinished_audits_of_another_thread():
    class Slow(StandIn):
        def exact(self, which):
            auditing.set()
            go_on.wait()
            return super().exact(which)

    ledger, auditing, go_on = warmed()[0], threading.Event(), threading.Event()
    round_ = ledger._book().rounds[0]
    with ThreadPoolExecutor(2) as pool:
        try:
            slow = pool.submit(Slow(lambda count, effort: 0).ask, ledger, 1000)
            auditing.wait()
            waiting = pool.submit(round_._bound_with_pending, round_.budget(0))
            assert round_._bound_with_pending(np.inf) > round_.budget(0) and not waiting.done()
        finally:
            go_on.set()
        assert slow.result() == 0 and waiting.result() <= round_.budget(0)


@pytest.mark.parametrize("size", [1, 40])
def test_an_interrupt_anywhere_loses_no_audit(size):
    """Python delivers a signal on entering a function, or after a call into C."""
    charged = []
    for moment in counter():
        ledger, searches = seeded(0.5), StandIn(PowerLaw())
        searches.ask(ledger, 2000)
        searches.ask(ledger, size)
        round_, events = ledger._book().rounds[0], counter()
        round_._spare_coins, round_._random_bytes = [0], bytes  # Every coin chooses its query.
        searches.misses, searches.exact_calls = lambda count, effort: 10, []
        before, queries = round_.bound, ledger.queries

        def interrupt(frame, event, argument, events=events, moment=moment):
            is_ours = f"recall{os.sep}_" in frame.f_code.co_filename
            is_generator = frame.f_code.co_name == "<genexpr>"
            if is_ours and not is_generator and event in ("call", "c_return"):  # noqa: SIM102
                if next(events) == moment:
                    raise KeyboardInterrupt

        sys.setprofile(interrupt)
        try:
            searches.ask(ledger, size)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.setprofile(None)
        was_tossed = searches.exact_calls or not round_._spare_coins
        charged.append(round_._bound_with_pending(np.inf) > before)
        assert charged[-1] or not was_tossed
        assert not round_._pending and ledger.queries in (queries, queries + size)
        searches.ask(ledger, size)
    assert True in charged and False in charged


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_empty(clone):
    ledger = Recall(0.9, delta=1e-3)
    StandIn(PowerLaw()).ask(ledger, 5000)
    other = clone(ledger)
    assert (other.target, other.delta, other.queries, ledger.queries) == (0.9, 1e-3, 0, 5000)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_is_empty_even_if_the_locks_were_held():
    ledger, _ = warmed()
    with ledger._book()._lock, ledger._book().rounds[0]._lock:
        if not (child := os.fork()):
            try:
                StandIn(PowerLaw()).ask(ledger, 100)
            finally:
                os._exit(0 if ledger.queries == ledger.audited == 100 else 1)
    assert os.waitpid(child, 0)[1] == 0 and ledger.queries == 30_000


def test_it_prints_as_a_sentence():
    ledger, searches = seeded(0.99), StandIn(PowerLaw())
    assert repr(ledger) == "Recall(0.99, delta=1e-06)"
    assert str(ledger) == "No queries yet; the mean recall will be kept at 0.99 or more."
    searches.ask(ledger, 1)
    assert str(ledger) == "The mean recall of 1 query is 1: every answer was exact."
    searches.ask(ledger, 49_999)
    start, rest = str(ledger).split(", except with probability 1e-06 (")
    assert start.startswith("The mean recall of 50,000 queries is at least ")
    assert 0.99 <= float(start.split()[-1]) <= ledger.proved and f"{ledger.audited:,}" in rest


@pytest.mark.parametrize(
    "value", [0, -0.5, 1.01, 99, float("nan"), float("inf"), "0.9", True, None]
)
def test_a_bad_argument_is_named(value):
    with pytest.raises((ValueError, TypeError), match="recall target"):
        Recall(value)
    with pytest.raises((ValueError, TypeError), match="delta"):
        Recall(0.9, value)
