"""Random histories of updates, filters, saves and loads, against a dict and brute force."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from oracle import CASES, INNER_PRODUCT, assert_balls, pick, sparse_vectors
from scipy.sparse import csr_array

import robust_ann as ra
from robust_ann._metrics import METRICS

#: Rows from this number on have a wider type than the first ones.
POOL, WIDER = 170, 150
DENSE_TYPES = ["float64", "float32", "float16", "bfloat16", "int8", "uint8"]


def storages(case):
    metric = METRICS[case.metric]
    return [*DENSE_TYPES, *["sparse"] * metric.keeps_sparse] if metric.takes_vectors else ["own"]


def pool_of(case, storage):
    """The rows as the model sees them, and a function that gives some as the index gets them."""
    if storage == "own":
        rows = case.rows(POOL)
        return rows, lambda numbers: pick(rows, numbers)
    if storage == "sparse":
        rows = sparse_vectors(POOL, 100, 0, signed=True).toarray()
        return rows, lambda numbers: csr_array(pick(rows, numbers))
    dtype = pytest.importorskip("ml_dtypes").bfloat16 if storage == "bfloat16" else storage
    rows = 16 * case.rows(POOL) + 128 * (storage == "uint8")
    rows[:WIDER] = rows[:WIDER].astype(dtype)
    return rows, lambda numbers: pick(rows, numbers).astype(
        dtype if max(numbers, default=0) < WIDER else float
    )


def clear_radius(distances):
    """About 3% of the pairs are within it, and none so near it that rounding could matter."""
    near = np.unique(np.sort(distances, axis=None)[distances.size // 40 : distances.size // 25])
    widest = np.diff(near).argmax()
    return near[widest : widest + 2].mean()


@pytest.mark.parametrize(
    ("case", "storage"),
    [(case, storage) for case in (*CASES, INNER_PRODUCT) for storage in storages(case)],
    ids=str,
)
def test_any_history_matches_a_brute_force_model(case, storage, monkeypatch, tmp_path_factory):
    monkeypatch.setattr("robust_ann._engine.merge_policy.TIP_ROWS", 2)
    monkeypatch.setattr("robust_ann._engine.merge_policy.TAIL_ROWS", 3)
    monkeypatch.setattr("robust_ann._engine.merge_policy.MAPPED_BYTES", 9000)
    monkeypatch.setattr("robust_ann._engine.merge_policy.SCREEN_ROWS", 30)
    monkeypatch.setattr(
        "robust_ann._engine.listing._LEAST_ROWS", 30 if storage == "sparse" else 256
    )
    monkeypatch.setattr("robust_ann._engine.views._COPY_SHARE", 3)
    pool, given = pool_of(case, storage)
    exact = case.distances(pool, pool)
    case = replace(case, radius=clear_radius(exact))
    has_tables = METRICS[case.metric].family and storage in ("own", "float64", "int8")
    batches = st.builds(
        lambda start, size: range(start, start + size),
        st.integers(0, POOL - 50),
        st.sampled_from([1, 3, 10, 50]),
    )

    class Life(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index = case.index(None, method="tables" if has_tables else "auto", seed=0)
            #: For each id: the number of its row in the pool, and its label.
            self.model, self.highest_id, self.delta = {}, -1, 0
            self.filters = [(None, None)]
            self.add(range(40), own=False)

        def note(self, ids, numbers, labels):
            self.highest_id = max(self.highest_id, ids.max())
            self.model.update(zip(ids.tolist(), zip(numbers, labels, strict=True), strict=True))

        def holders(self, label):
            return sorted(id for id, (_, own) in self.model.items() if own == label)

        @rule(numbers=batches, own=st.booleans())
        def add(self, numbers, own):
            free = [id for id in range(3000, 0, -3) if id not in self.model][: len(numbers)]
            labels = [f"row {number}" for number in numbers]
            ids = self.index.add(given(numbers), free if own else None, labels)
            assert own or ids.min() > self.highest_id
            self.note(ids, numbers, labels)

        @rule(numbers=batches, first=st.integers(0, 60))
        def upsert_by_id(self, numbers, first):
            ids = np.arange(first, first + len(numbers))
            assert self.index.upsert(given(numbers), ids).tolist() == ids.tolist()
            self.note(ids, numbers, [self.model.get(id, (0, None))[1] for id in ids.tolist()])

        @rule(numbers=batches, first=st.integers(0, 60))
        def upsert_by_label(self, numbers, first):
            labels = [f"row {first + at}" for at in range(len(numbers))]
            holders = list(map(self.holders, labels))
            if any(own[1:] for own in holders):
                with pytest.raises(ValueError, match="rows share it"):
                    self.index.upsert(given(numbers), labels=labels)
                return
            ids = self.index.upsert(given(numbers), labels=labels)
            for id, own in zip(ids, holders, strict=True):
                assert [id] == own if own else id > self.highest_id
            self.note(ids, numbers, labels)

        @rule(start=st.integers(0, 20), step=st.integers(1, 30))
        def remove(self, start, step):
            gone = list(self.model)[start::step]
            self.index.remove(gone)
            self.model = {id: row for id, row in self.model.items() if id not in gone}

        @rule(start=st.integers(0, 20), step=st.sampled_from([1, 2, 7]))
        def make_a_filter(self, start, step):
            ids = range(start, 3000, step)
            self.filters = [*self.filters[-2:], (self.index.filter(ids), ids)]

        @rule(way=st.sampled_from(["load", "mmap", "pickle"]))
        def reload(self, way):
            if way == "pickle":
                self.index, self.filters = pickle.loads(pickle.dumps((self.index, self.filters)))
            else:
                path = tmp_path_factory.mktemp("life") / "index"
                self.index.save(path)
                self.index = ra.load(path, mmap=way == "mmap")

        @rule()
        def rekey(self):
            self.index.rekey()
            self.delta = 0

        @invariant()
        def holds_the_models_rows(self):
            ids, numbers = list(self.model), [number for number, _ in self.model.values()]
            assert len(self.index) == len(ids) and self.index.ids().tolist() == sorted(ids)
            assert self.index.labels(ids) == [label for _, label in self.model.values()]
            assert not ids or np.array_equal(self.index.get(ids), pick(pool, numbers))
            for label in ("row 5", "row 45"):
                assert self.index.find_all(label).tolist() == self.holders(label)

        @invariant()
        def answers_as_brute_force(self):
            ids, asked = np.array(list(self.model), int), range(0, POOL, 11)
            queries = given(asked)
            whole = exact[np.ix_(asked, [number for number, _ in self.model.values()])]
            assert_balls(self.index.search(queries), whole, case.radius, ids)
            allow, kept = zip(*(self.filters[at % len(self.filters)] for at in asked), strict=True)
            masks = [np.isin(ids, ids if own is None else own) for own in kept]
            far = np.where(masks, whole, np.inf)
            assert_balls(self.index.search(queries, allow=allow), far, case.radius, ids)
            padded = np.sort(np.hstack([far, np.full((len(asked), 3), np.inf)]))
            found = self.index.nearest(queries, 3, allow=allow)[1]
            np.testing.assert_allclose(found, padded[:, :3], atol=1e-9)
            for id, row in zip(self.index.sample(queries, allow=allow)[0], far, strict=True):
                assert id in (ids[row <= case.radius].tolist() or [-1])

        @invariant()
        def certifies_the_highest_risk(self):
            now = self.index._now
            risk = sum(len(s) * b.miss for s, b in zip(now.segments, now.ledger.built, strict=True))
            assert max(self.delta, 1e12 * risk) <= self.index.certificate.delta <= 1e-6
            self.delta = self.index.certificate.delta

    examples = 8 if storage in ("own", "float64", "sparse") else 4
    options = settings(
        max_examples=examples, stateful_step_count=20, deadline=None, derandomize=True
    )
    run_state_machine_as_test(Life, settings=options)
