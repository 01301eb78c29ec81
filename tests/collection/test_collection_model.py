"""Random histories of two users of one folder, against a dict and brute force."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from collection_tools import ORDERS, meets
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from oracle import CASES, INNER_PRODUCT, pick

import robust_ann as ra

POOL = 120
QUICK = {
    "deadline": None,
    "derandomize": True,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
NAMES = ["a", "b.c", "'; --\0"]
ORDERED = [-(2**63), 0, 1, 1.0, 2.5, 2**53 + 1, 2.0**53, "", "1", "a", "a\0b", "\uffff", "😀"]
SCALARS = [*ORDERED, True, False, None]
VALUES = [*SCALARS, [], [1, "a"], [True, 1, 1.0, None], [[1], 2.5], ["a"], {"a": 1}]
scalars = st.sampled_from(SCALARS)
comparisons = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne"]), scalars),
    st.tuples(st.sampled_from(list(ORDERS)), st.sampled_from(ORDERED)),
    st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(scalars, max_size=6)),
)
tests = scalars | st.lists(comparisons, min_size=1, max_size=2).map(dict)
wheres = st.recursive(
    st.dictionaries(st.sampled_from(NAMES), tests, min_size=1, max_size=2),
    lambda parts: st.dictionaries(
        st.sampled_from(["$and", "$or"]), st.lists(parts, min_size=1, max_size=3), min_size=1
    ),
    max_leaves=5,
)
#: Asked after every step, so that cached filters have to follow the writes.
STANDING = [None, {"a": {"$gte": 1}}, {"$or": [{"a": {"$nin": [1, "a"]}}, {"b.c": True}]}]


def random_metadata(rng, values=VALUES):
    return {name: values[rng.integers(len(values))] for name in NAMES if rng.random() < 0.8}


def group_of(key, metadata):
    value = metadata.get("a")
    return [key] if value is None else json.dumps(int(value) if repr(value)[-2:] == ".0" else value)


def firsts_of_groups(matches):
    firsts = {}
    for match in matches:
        firsts.setdefault(str(group_of(match[0], match[2])), match)
    return list(firsts.values())


def assert_matches(found, expected):
    assert [(x[0], json.dumps(x[2])) for x in found] == [(x[0], json.dumps(x[2])) for x in expected]
    np.testing.assert_allclose([x[1] for x in found], [x[1] for x in expected], 1e-9, 1e-12)


@pytest.mark.parametrize("case", [*CASES, INNER_PRODUCT], ids=str)
def test_any_history_matches_a_dict(case, tmp_path, monkeypatch, short_lags, caplog):
    monkeypatch.setattr("robust_ann._engine.merge_policy.SCREEN_ROWS", 30)
    monkeypatch.setattr("robust_ann.collection._admission._BLOCK_ROWS", 7)
    monkeypatch.setattr("robust_ann.collection._grouping._MOST_ROWS_PER_GROUP", 2)
    monkeypatch.setattr("robust_ann.collection._selections._MOST_CHANGES", 100)
    pool = case.rows(POOL)
    exact = case.distances(pool, pool)
    users, seeds = st.integers(0, 1), st.integers(0, 2**32)
    sizes = st.sampled_from([0, 1, 2, 5, 20, 45])

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.folder = Path(tempfile.mkdtemp(dir=tmp_path))
            self.users = [ra.Collection(self.folder, **case.options), ra.Collection(self.folder)]
            # Key -> (row number, metadata), oldest first.
            self.model, self.steps = {}, 0

        def teardown(self):
            for user in self.users:
                user.close()

        def ranked(self, query, where=None):
            stored = [(key, exact[query, row], x) for key, (row, x) in self.model.items()]
            return sorted((x for x in stored if meets(x[2], where)), key=lambda x: x[1])

        def batch(self, seed, size):
            rng = np.random.default_rng(seed)
            return rng.integers(POOL, size=size), [random_metadata(rng) for _ in range(size)]

        @rule(user=users, seed=seeds, size=sizes)
        def upsert(self, user, seed, size):
            keys = [f"k{n}" for n in np.random.default_rng(seed).permutation(90)[:size]]
            rows, metadata = self.batch(seed, size)
            self.users[user].upsert(keys, pick(pool, rows), metadata)
            for key, row, each in zip(keys, rows, metadata, strict=True):
                self.model.pop(key, None)
                self.model[key] = row, each

        @rule(user=users, seed=seeds, size=sizes)
        def add_new(self, user, seed, size):
            keys = [f"new{self.steps}/{n}" for n in range(size)]
            rows, metadata = self.batch(seed, size)
            found = self.users[user].add_new(keys, pick(pool, rows), metadata)
            for key, row, each, match in zip(keys, rows, metadata, found, strict=True):
                near = [x for x in self.ranked(row)[:1] if x[1] <= case.radius]
                assert_matches([match] if match else [], near)
                if not near:
                    self.model[key] = row, each

        @rule(user=users, step=st.sampled_from([None, 2, 9]), where=st.none() | wheres)
        def delete(self, user, step, where):
            keys = None if where and not step else [*list(self.model)[::step], "unknown"]
            doomed = [
                key
                for key, (_, metadata) in self.model.items()
                if (keys is None or key in keys) and meets(metadata, where)
            ]
            assert self.users[user].delete(keys, where=where) == len(doomed)
            self.model = {key: x for key, x in self.model.items() if key not in doomed}

        @rule(user=users, checkpoint=st.booleans(), reopen=st.booleans())
        def maintain(self, user, checkpoint, reopen):
            if checkpoint:
                self.users[user].checkpoint()
            if reopen:
                self.users[user].close()
                self.users[user] = ra.Collection(self.folder)

        @rule(
            user=users,
            query=st.integers(0, POOL - 2),
            k=st.integers(1, 25),
            where=st.none() | wheres,
        )
        def ask(self, user, query, k, where):
            live, queries = self.users[user], pick(pool, [query, query + 1])
            answers = zip(
                [self.ranked(query, where), self.ranked(query + 1, where)],
                live.nearest(queries, k, where=where),
                live.search(queries, where=where),
                live.nearest(queries, k, where=where, group_by="a"),
                strict=True,
            )
            for ranked, nearest, ball, grouped in answers:
                assert_matches(nearest, ranked[:k])
                assert_matches(ball, [x for x in ranked if x[1] <= case.radius])
                assert_matches(grouped, firsts_of_groups(ranked)[:k])
            for item in live.get(list(self.model)[:k]):
                row, metadata = self.model[item.key]
                assert item.metadata == metadata and np.all(item.row == pool[row])

        @invariant()
        def the_first_user_sees_all(self):
            """The second one is left to fall behind."""
            self.steps += 1
            live, query = self.users[0], self.steps % POOL
            assert len(live) == len(self.model) and live.keys() == sorted(self.model)
            for where in STANDING:
                (found,) = live.nearest(pick(pool, [query]), 1000, where=where)
                assert_matches(found, self.ranked(query, where))

    run_state_machine_as_test(
        History, settings=settings(max_examples=8, stateful_step_count=25, **QUICK)
    )
    assert not caplog.records


def test_where_means_what_plain_python_says(live):
    rng = np.random.default_rng(0)
    stored = {f"k{n}": random_metadata(rng) for n in range(300)}
    live.upsert(list(stored), np.zeros((300, 2)), list(stored.values()))
    sizes = set()

    @settings(max_examples=250, **QUICK)
    @given(wheres)
    def check(where):
        expected = sorted(key for key, metadata in stored.items() if meets(metadata, where))
        assert live.keys(where) == expected
        sizes.add(len(expected))

    check()
    assert len(sizes) > 30


@pytest.mark.parametrize("where", [None, {"b.c": {"$ne": 1}}])
def test_groups_far_larger_than_k(live, where):
    """Each group is a crowd of its own, so a query has to get past all of the nearer ones."""
    values = [1, "1", [1], True, {"a": 1}, "a", ["a"], 2.5]
    stored = [
        (f"k{n}", float(n), {"a": values[n // 600], "b.c": n % 3}) for n in range(600 * len(values))
    ]
    keys, places, metadata = zip(*stored, strict=True)
    live.upsert(keys, np.array(places)[:, None], metadata)
    expected = firsts_of_groups([x for x in stored if meets(x[2], where)])
    assert len(expected) == len(values)
    for k in (2, 7, 9):
        assert_matches(live.nearest([0], k, where=where, group_by="a")[0], expected[:k])
