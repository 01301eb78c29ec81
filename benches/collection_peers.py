"""Embedded vector stores behind one interface: cosine, a string key and a number for each row."""

import time

import numpy as np
import pytest

import robust_ann as ra

K, BATCH = 10, 5000


class Ours:
    def __init__(self, folder, dim, recall=None):
        self.live, self.recall = ra.Collection(folder, "cosine", threads=1), recall

    def write(self, keys, rows, tenths):
        self.live.upsert(keys, rows, [{"tenth": tenth} for tenth in tenths])

    def finish(self):
        self.live.checkpoint()

    def ask(self, query, tenth=None):
        where = None if tenth is None else {"tenth": tenth}
        return [x.key for x in self.live.nearest(query, K, where=where, recall=self.recall)[0]]


class Chroma:
    """Its default HNSW index."""

    def __init__(self, folder, dim):
        chromadb = pytest.importorskip("chromadb")
        client = chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))
        self.collection = client.create_collection(
            "rows",
            configuration={"hnsw": {"space": "cosine", "num_threads": 1}},
            embedding_function=None,
        )

    def write(self, keys, rows, tenths):
        self.collection.upsert(keys, rows, [{"tenth": tenth} for tenth in tenths])

    def finish(self):
        pass

    def ask(self, query, tenth=None):
        where = None if tenth is None else {"tenth": tenth}
        include = ["metadatas", "distances"]
        return self.collection.query(query, n_results=K, where=where, include=include)["ids"][0]


class LanceDB:
    """HNSW over bytes, and a bitmap of the field. It only appends, which is its quickest write."""

    def __init__(self, folder, dim):
        lancedb, self.arrow = pytest.importorskip("lancedb"), pytest.importorskip("pyarrow")
        self.dim = dim
        schema = self._table([""], np.zeros((1, dim), np.float32), [0]).schema
        self.table = lancedb.connect(folder).create_table("rows", schema=schema)

    def _table(self, keys, rows, tenths):
        vectors = self.arrow.FixedSizeListArray.from_arrays(rows.ravel(), self.dim)
        return self.arrow.table({"key": keys, "vector": vectors, "tenth": tenths})

    def write(self, keys, rows, tenths):
        self.table.add(self._table(keys, rows, tenths))

    def finish(self):
        from lancedb.index import Bitmap, HnswSq

        self.table.create_index("vector", config=HnswSq("cosine"))
        self.table.create_index("tenth", config=Bitmap())

    def ask(self, query, tenth=None):
        search = self.table.search(query).distance_type("cosine").ef(100).limit(K)
        search = search if tenth is None else search.where(f"tenth = {tenth}", prefilter=True)
        return search.select(["key", "tenth", "_distance"]).to_arrow()["key"].to_pylist()


class SqliteVec:
    """An exact scan, with the field as a partition key. It only inserts."""

    def __init__(self, folder, dim):
        sqlite_vec = pytest.importorskip("sqlite_vec")
        self.db = durable_database(folder)
        self.db.enable_load_extension(True)
        self.db.load_extension(sqlite_vec.loadable_path())
        self.db.execute(f"""CREATE VIRTUAL TABLE rows USING vec0(key TEXT PRIMARY KEY,
            vector FLOAT[{dim}] distance_metric=cosine, tenth INTEGER PARTITION KEY)""")

    def write(self, keys, rows, tenths):
        with self.db:
            values = zip(keys, map(bytes, rows), tenths, strict=True)
            self.db.executemany("INSERT INTO rows(key, vector, tenth) VALUES (?, ?, ?)", values)

    def finish(self):
        pass

    def ask(self, query, tenth=None):
        sql = f"SELECT key, tenth, distance FROM rows WHERE vector MATCH ? AND k = {K}"
        sql += "" if tenth is None else f" AND tenth = {tenth}"
        return [key for key, _, _ in self.db.execute(sql, (bytes(query),))]


def durable_database(folder):
    import apsw

    folder.mkdir()
    db = apsw.Connection(str(folder / "rows.sqlite"))
    db.execute("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL").fetchall()
    return db


def load(store, rows):
    """Row n gets the key `str(n)` and the number n % 10. Queries are then at their quickest."""
    for first in range(0, len(rows), BATCH):
        numbers = range(first, min(first + BATCH, len(rows)))
        store.write(list(map(str, numbers)), rows[first : numbers.stop], [n % 10 for n in numbers])
    store.finish()
    store.ask(rows[0])


def in_turns(calls, inputs, turn=20, average=np.median):
    """For each call, its average microseconds and its answers. All meet the same machine.

    The median would hide the audits of a recall ledger, so such calls need the mean.
    """
    seconds, answers = [[] for _ in calls], [[] for _ in calls]
    for first in range(0, len(inputs), turn):
        for call, times, found in zip(calls, seconds, answers, strict=True):
            for each in inputs[first : first + turn]:
                start = time.perf_counter()
                found.append(call(each))
                times.append(time.perf_counter() - start)
    return [1e6 * float(average(times)) for times in seconds], answers


def least_true_products(rows, queries, tenth=None):
    """Each query's product with its last true neighbour, for rows of length 1."""
    numbers = np.arange(len(rows)) if tenth is None else np.arange(tenth, len(rows), 10)
    products = queries.astype(float) @ rows[numbers].astype(float).T
    return np.sort(products, axis=1)[:, -K]


def recall_of(answers, rows, queries, tenth=None):
    """A row that ties with the last true neighbour counts as found."""
    least, found = least_true_products(rows, queries, tenth), 0
    for keys, query, product in zip(answers, queries, least, strict=True):
        numbers = np.array(list(set(keys)), int)
        assert tenth is None or (numbers % 10 == tenth).all()
        found += np.count_nonzero(rows[numbers].astype(float) @ query >= product - 1e-6)
    return float(found / (K * len(queries)))
