"""`Collection` against a bare `Index`, bare SQLite and other embedded stores, on one thread.

Run it under `taskset -c 0`, since the peers have thread pools of their own. The folders are in
pytest's `--basetemp`, which should be on a real disk.
"""

import copy
import time
from functools import partial

import numpy as np
from collection_peers import (
    Chroma,
    K,
    LanceDB,
    Ours,
    SqliteVec,
    durable_database,
    in_turns,
    load,
    recall_of,
)
from harness import report, timed

import robust_ann as ra

ASKED = 200


def overhead(work, against, ours, theirs, unit="µs"):
    row = {"Collection": f"{ours:,.0f} {unit}", "against": f"{against}: {theirs:,.0f} {unit}"}
    report("collection", work=work, **row, ratio=ours / theirs)


def bare_writer(folder):
    db = durable_database(folder)
    db.execute("CREATE TABLE rows (key TEXT PRIMARY KEY, data BLOB, metadata TEXT)")
    sql = """INSERT OR REPLACE INTO rows VALUES (?, ?, '{"tenth":3}')"""
    return lambda key, row: db.execute(sql, (key, bytes(row)))


def test_a_query_and_a_write(workload, tmp_path):
    rows, queries = workload("glosses")
    ours, index = Ours(tmp_path / "ours", None), ra.Index(rows, "cosine", threads=1)
    load(ours, rows)
    ready = index.filter(np.arange(3, len(rows), 10))
    calls = [partial(ours.ask, tenth=3), lambda query: index.nearest(query, K, allow=ready)[0]]
    times, (keys, ids) = in_turns(calls, queries[:1000])
    assert np.array_equal(np.array(keys, int), np.vstack(ids))
    overhead("a query with a `where` that keeps a tenth", "`Index` with a `Filter`", *times)
    bare = bare_writer(tmp_path / "bare")
    calls = [
        lambda n: ours.live.upsert(f"new {n}", queries[n], {"tenth": 3}),
        lambda n: bare(f"new {n}", queries[n]),
    ]
    overhead("a durable upsert", "a bare SQLite commit", *in_turns(calls, range(2000))[0])
    ours.live.close()


def test_the_slowest_write(workload, tmp_path):
    """Of 100,000 calls, half add a row, a fifth replace one, a tenth delete one, and a fifth ask.

    A bare commit follows each write, to show what the disk alone does.
    """
    rows, queries = workload("glosses")
    ours, bare, stored = Ours(tmp_path / "ours", None), bare_writer(tmp_path / "bare"), 50_000
    load(ours, rows[:stored])
    rng, live, seconds = np.random.default_rng(0), ours.live, {"write": [], "bare": [], "query": []}
    for draw in rng.random(100_000):
        old, query = str(rng.integers(stored)), queries[rng.integers(len(queries))]
        if draw < 0.2:
            seconds["query"].append(timed(partial(ours.ask, query, 3))[0])
            continue
        if draw < 0.3:
            write = partial(live.delete, old)
        elif draw < 0.5:
            write = partial(live.upsert, old, query, {"tenth": 3})
        else:
            write = partial(live.upsert, str(stored), rows[stored], {"tenth": stored % 10})
            stored += 1
        seconds["write"].append(timed(write)[0])
        seconds["bare"].append(timed(partial(bare, old, query))[0])
    assert live.stats().maintenance_error is None
    live.close()
    for call, times in seconds.items():
        middle, high, most = 1e3 * np.quantile(times, [0.5, 0.999, 1])
        row = {"median_ms": middle, "99.9%_ms": high, "slowest_ms": most}
        report("collection_mixed", call=call, **row, slowest_over_median=most / middle)


def test_opening(workload, tmp_path):
    rows, queries = workload("tokens")
    ours = Ours(tmp_path / "ours", None)
    load(ours, rows)
    ours.live.close()
    (checkpoint,) = (tmp_path / "ours").glob("*.rann")

    def opened(query):
        with copy.copy(ours.live) as live:
            return [match.distance for match in live.nearest(query, K)[0]]

    def mapped(query):
        return ra.load(checkpoint, mmap=True).nearest(query, K)[1][0].tolist()

    times, (found, expected) = in_turns([opened, mapped], queries[:7], turn=1)
    assert found == expected
    work = "opening a million rows, and one query"
    overhead(work, "`load(mmap=True)`", times[0] / 1e3, times[1] / 1e3, "ms")


def test_other_stores(workload, tmp_path):
    rows, queries = workload("glosses")
    kinds = {"Collection": Ours, "Chroma": Chroma, "LanceDB": LanceDB, "sqlite-vec": SqliteVec}
    stores, loads = {}, {}
    for name, kind in kinds.items():
        stores[name], began = kind(tmp_path / name, rows.shape[1]), time.process_time()
        seconds = timed(partial(load, stores[name], rows))[0]
        loads[name] = f"{seconds:.1f} ({time.process_time() - began:.1f})"
    stores["Collection, `recall=0.99`"] = fast = copy.copy(stores["Collection"])
    fast.recall = 0.99
    # A ledger begins with exact answers. This is one that has been in service for a while.
    for some in np.array_split(queries[ASKED:], 100):
        for where in (None, {"tenth": 3}):
            fast.live.nearest(some, K, where=where, recall=0.99)
    columns = {"load_s_(CPU)": [loads.get(name, "") for name in stores]}
    for work, tenth in (("query", None), ("filtered", 3)):
        calls = [partial(store.ask, tenth=tenth) for store in stores.values()]
        columns[f"{work}_µs"], answers = in_turns(calls, queries[:ASKED], average=np.mean)
        columns[f"{work}_recall"] = [recall_of(x, rows, queries[:ASKED], tenth) for x in answers]
        assert columns[f"{work}_recall"][0] == 1

    def write(name, n):
        stores[name].write([f"{name} {n}"], queries[n : n + 1], [3])

    columns["write_µs"] = in_turns([partial(write, name) for name in stores], range(ASKED))[0]
    for at, name in enumerate(stores):
        report("collection_peers", store=name, **{key: x[at] for key, x in columns.items()})
    stores["Collection"].live.close()
