"""What the other processes of test_collection_processes.py do."""

import errno
import itertools
import json
import os
import signal
import sys
import threading

import numpy as np
from collection_tools import assert_filled, fill, keys_of, numbered, points, shrink_lags

import robust_ann as ra
from robust_ann.collection import _cache, _folder, _tables

BATCH, SLOTS = 5, 12


def say(value):
    os.write(1, f"{json.dumps(value)}\n".encode())


def wait_for_all():
    say("ready")
    sys.stdin.readline()


def write_generation(collection, writer, generation):
    """Replaces one of the writer's batches."""
    keys = [f"{writer}/{generation % SLOTS}/{row}" for row in range(BATCH)]
    rows = [[1000.0 * writer, 3.0 * (BATCH * generation + row)] for row in range(BATCH)]
    collection.upsert(keys, rows, [{"writer": writer, "generation": generation}] * BATCH)


def write_until_killed(folder, writer, first, fatal_step=None):
    shrink_lags()
    if fatal_step:
        steps = {
            "write": (_tables, "write"),
            "merge": (_cache.Cache, "_merged"),
            "save": (ra.Index, "save"),
            "rename": (_folder, "save_checkpoint"),
            "name": (_tables, "name_checkpoint"),
            "purge": (_tables, "purge_some"),
        }
        die_after(*steps[fatal_step])
    collection = ra.Collection(folder, "euclidean", 1.0)
    for generation in itertools.count(first):
        write_generation(collection, writer, generation)
        say(generation)
        collection.nearest([0, 0])


def die_after(owner, name):
    step, calls = getattr(owner, name), itertools.count(1)

    def fatal(*arguments):
        result = step(*arguments)
        if next(calls) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(owner, name, fatal)


def race_to_add(folder, worker):
    """Every worker offers a near copy of each of the same points."""
    shrink_lags()
    rows = points(0, 120) + np.random.default_rng(worker).uniform(-0.2, 0.2, (120, 2))
    wait_for_all()
    with ra.Collection(folder, "euclidean", 1.0) as collection:
        for first in range(0, 120, 2):
            keys = [f"{number}/{worker}" for number in (first, first + 1)]
            matches = collection.add_new(keys, rows[first : first + 2])
            for key, match in zip(keys, matches, strict=True):
                say([key, match and match.key])


def fork_while_in_use(folder):
    """The children use the parent's object, and outlive its connections."""
    shrink_lags()
    collection = ra.Collection(folder, "euclidean", 1.0)
    thread = threading.Thread(target=lambda: [fill(collection, n, n + 1) for n in range(1, 100)])
    fill(collection, 0, 1)
    collection.nearest([0, 0])
    thread.start()
    closed, closing = os.pipe()
    children = []
    for first in (100, 140, 180):
        children.append(os.fork())
        if not children[-1]:
            status = 1
            try:
                os.close(closing)
                for number in range(first, first + 40):
                    if number == first + 20:
                        os.read(closed, 1)
                    fill(collection, number, number + 1)
                    assert keys_of(collection.search(points(number, number + 1))) == [
                        [f"k{number}"]
                    ]
                status = 0
            finally:
                os._exit(status)
    thread.join()
    collection.close()
    os.close(closing)
    assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]


def run_out_of_space(folder, how):
    """`how` is "limit" for a cap on the size of files, or "disk" on a small file system."""
    import resource

    shrink_lags()
    ballast = os.path.join(os.path.dirname(folder), "ballast")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with ra.Collection(folder, "euclidean", 1.0) as collection:
        fill(collection, 0, 10)
        if how == "limit":
            resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
        else:
            space = os.statvfs(folder)
            with open(ballast, "wb") as file:
                file.write(bytes(space.f_bavail * space.f_frsize - 400_000))
        stored = refusals = 0
        while refusals < 3:
            try:
                fill(collection, 10 + stored, 60 + stored)
                stored += 50
            except OSError as error:
                assert error.errno in (errno.ENOSPC, errno.EFBIG), error
                refusals += 1
        stored += 10
        assert_filled(collection, stored)
        assert numbered(stored, stored + 1)[0] not in collection
    with ra.Collection(folder) as collection:
        assert_filled(collection, stored)
        if how == "limit":
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        else:
            os.unlink(ballast)
        fill(collection, stored, stored + 50)
        collection.checkpoint()
    with ra.Collection(folder) as collection:
        assert_filled(collection, stored + 50)
    say(stored)


def fill_and_exit_without_closing(folder):
    fill(ra.Collection(folder, "euclidean", 1.0), 0, 3000)
