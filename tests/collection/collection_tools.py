"""What the tests of `Collection` share, also with the processes that they start."""

import operator
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import robust_ann as ra
from robust_ann.collection import _cache

ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def shrink_lags(set_attribute=setattr):
    """Makes a few dozen writes enough for merges and checkpoints."""
    lags = {"FOLD": 4, "WAIT": 30, "REBUILD": 40, "SAVE_AT_CLOSE": 8}
    for name, changes in lags.items():
        set_attribute(_cache, name, _cache.Lag(changes, 0))
    set_attribute(_cache, "REST", 0)


def kind(value):
    return float if type(value) is int else type(value)


def meets(metadata, where):
    """The meaning of `where`, in plain Python."""

    def holds(name, test):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(meets(metadata, part) for part in test)
        tests = test if isinstance(test, dict) else {"$eq": test}
        value = metadata.get(name, [])
        values = value if isinstance(value, list) else [value]
        return all(compares(values, *each) for each in tests.items())

    def compares(values, sign, operand):
        operands = operand if sign in ("$in", "$nin") else [operand]
        test = ORDERS.get(sign, operator.eq)
        found = any(kind(a) is kind(b) and test(a, b) for a in values for b in operands)
        return found != (sign in ("$ne", "$nin"))

    return all(holds(*each) for each in (where or {}).items())


def keys_of(answers):
    return [[match.key for match in matches] for matches in answers]


def numbered(first, stop):
    return [f"k{number}" for number in range(first, stop)]


def points(first, stop):
    """Row n is nearer than 1 to no other."""
    return np.array([[3.0 * number, 0.5] for number in range(first, stop)])


def fill(collection, first, stop):
    metadata = [{"n": number} for number in range(first, stop)]
    collection.upsert(numbered(first, stop), points(first, stop), metadata)


def assert_filled(collection, stop):
    assert collection.keys() == sorted(numbered(0, stop))
    expected = [[(f"k{number}", 0, {"n": number})] for number in range(stop)]
    assert collection.search(points(0, stop)) == expected


def start(function, *arguments):
    """Runs a function of `collection_workers` in a new Python, with pipes to and from it."""
    paths = [str(Path(__file__).parent), str(Path(ra.__file__).parents[1])]
    plain = [str(x) if isinstance(x, Path) else x for x in arguments]
    return subprocess.Popen(
        [sys.executable, "-c", f"import collection_workers as w; w.{function}(*{plain!r})"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Its remaining lines, once it has ended well."""
    try:
        output, _ = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0
    return output.splitlines()
