"""`nearest(recall=)` on a collection, whose index is replaced again and again under the ledger."""

import copy
import threading

import numpy as np
import pytest
from collection_tools import keys_of, numbered
from scipy.spatial.distance import cdist

import robust_ann as ra
from robust_ann._engine import fast_path, listing, searches

ROWS, K = 6000, 10


def vectors(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 24)).astype(np.float32)


@pytest.fixture
def live(folder):
    with ra.Collection(folder, "euclidean", threads=1) as collection:
        metadata = [{"odd": n % 2 == 1} for n in range(ROWS)]
        collection.upsert(numbered(0, ROWS), vectors(ROWS, 0), metadata)
        collection.checkpoint()
        yield collection


@pytest.fixture
def builders(monkeypatch):
    """The thread that built each fast path."""
    threads, axes = [], fast_path._axes
    monkeypatch.setattr(
        fast_path, "_axes", lambda *x: threads.append(threading.current_thread()) or axes(*x)
    )
    return threads


@pytest.mark.parametrize("where", [None, {"odd": True}])
def test_one_ledger_keeps_its_target_through_writes_and_checkpoints(
    live, where, monkeypatch, no_warnings
):
    """It fails by chance with probability 1e-6, the ledger's delta."""
    # Otherwise the clock would decide whether so small an index takes the fast path.
    monkeypatch.setattr(searches.Pace, "note", lambda *_: None)
    rows, ledger, found = vectors(ROWS, 0), live.recall(0.9), []
    allowed = np.arange(ROWS) % 2 == 1 if where else np.ones(ROWS, bool)
    for step in range(6):
        first, stop = 200 * step, 200 * step + 100
        rows[first:stop] = vectors(100, 100 + step)
        metadata = [{"odd": n % 2 == 1} for n in range(first, stop)]
        live.upsert(numbered(first, stop), rows[first:stop], metadata)
        live.delete(numbered(stop, stop + 10))
        allowed[stop : stop + 10] = False
        if step % 3 == 2:
            live.checkpoint()
        queries, before = vectors(500, 1 + step), ledger.audited
        exact = np.where(allowed, cdist(queries, rows), np.inf)
        answers = live.nearest(queries, K, where=where, recall=0.9)
        ids = np.array([[int(key[1:]) for key in keys] for keys in keys_of(answers)])
        distances = np.take_along_axis(exact, ids, 1)
        np.testing.assert_allclose([[x.distance for x in some] for some in answers], distances)
        found.append(distances <= np.partition(exact, K - 1)[:, K - 1 : K])
        assert step < 2 or ledger.audited - before < 500, "some answers are fast"
    assert live.recall(0.9) is ledger and ledger.queries == 3000
    assert np.mean(found) >= ledger.proved >= 0.9


def test_only_the_first_call_with_recall_waits_for_a_fast_path(live, builders):
    query = vectors(1, 1)
    for exactly in ({}, {"recall": 1}, {"recall": 0.9, "c": 1}, {"recall": 0.9, "group_by": "odd"}):
        live.nearest(query, **exactly)
    assert builders == []
    live.nearest(query, recall=0.9)
    assert len(builders) == 1
    with copy.copy(live) as writer:
        writer.delete("k0")
        live.nearest(query, recall=0.9)
        writer.checkpoint()
    live.nearest(query, recall=0.9)
    live._cache._thread.join()
    assert len(builders) == 2 and builders[1] is not threading.current_thread()
    live.checkpoint()
    with copy.copy(live) as newcomer:
        newcomer.nearest(query, recall=0.9)
        assert newcomer.recall(0.9).queries == 1
    assert len(builders) == 3, "the checkpoint has it"


def test_a_ledger_of_the_callers_own(live):
    ledger = ra.Recall(0.95, delta=1e-9)
    live.nearest(vectors(3, 1), K, recall=ledger)
    assert (ledger.queries, live.recall(0.95).queries) == (3, 0)
    for bad in (0, 1.5, "high", True):
        for group_by in (None, "odd"):
            with pytest.raises((TypeError, ValueError), match="recall"):
                live.nearest(vectors(1, 1), recall=bad, group_by=group_by)


def test_the_whole_lists_of_sets_are_built_once(folder, monkeypatch):
    sets = [{n, n + 1, n + 2} for n in range(2 * listing._LEAST_ROWS)]
    with ra.Collection(folder, "jaccard", 0.1) as live:
        live.upsert(numbered(0, len(sets)), sets)
        live.checkpoint()
        assert keys_of(live.nearest([sets[0]])) == [["k0"]]
        assert not any(map(listing.lacks_whole_lists, live._cache._view.main._now.segments))
        live.delete("k0")
        assert keys_of(live.nearest([sets[0]], recall=0.9)) == [["k1"]]
