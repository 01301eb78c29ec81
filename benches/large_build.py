"""Builds files of more rows than memory, and measures the peaks of ordinary builds. Needs Linux.

Prints the tables of docs/performance.md. Each line is measured in a new process, on one thread.
Times are CPU time, which other work disturbs less. Memory is the process's own, without files.
"""

import argparse
import multiprocessing
import resource
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from harness import markdown
from threadpoolctl import threadpool_limits

import robust_ann as ra

DIM, BATCH, ASKED, RADIUS = 128, 20_000, 200, 0.75
MEMORY, DATA_LIMIT = "500MB", 10**9


def batch(number: int, rows: int = BATCH) -> np.ndarray:
    """Gaussian clusters around 10,000 centres, which spread less along each later axis."""
    spread = np.geomspace(1, 0.05, DIM, dtype=np.float32)
    centres = np.random.default_rng(0).standard_normal((10_000, DIM), np.float32)
    rng = np.random.default_rng(number + 1)
    noise = rng.standard_normal((rows, DIM), np.float32)
    return (centres[rng.integers(len(centres), size=rows)] + 0.3 * noise) * spread


def own_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 976.5625


def watched(call: Callable[[], object]) -> tuple[object, float, float]:
    """The result, and the megabytes by which memory grew at its peak and in the end."""
    readings, done = [own_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(own_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
    finally:
        done.set()
        watcher.join()
    readings.append(own_megabytes())
    return result, max(readings) - readings[0], readings[-1] - readings[0]


def cpu_seconds(call: Callable[[], object]) -> float:
    start = time.thread_time()
    call()
    return time.thread_time() - start


def streamed(rows: int, folder: Path) -> dict[str, object]:
    resource.setrlimit(resource.RLIMIT_DATA, (DATA_LIMIT, DATA_LIMIT))
    path, making = folder / "index.rann", []

    def batches() -> Iterator[np.ndarray]:
        for number in range(rows // BATCH):
            start = time.thread_time()
            made = batch(number)
            making.append(time.thread_time() - start)
            yield made

    options = {"metric": "euclidean", "radius": RADIUS, "memory": MEMORY, "threads": 1}
    seconds, peak, _ = watched(lambda: cpu_seconds(lambda: ra.build(path, batches(), **options)))
    index = ra.load(path, mmap=True)
    ids = np.linspace(0, rows - 1, ASKED).astype(int)
    queries = index.get(ids) + np.float32(0.05)
    assert index.search(queries).ids.tolist() == ids.tolist()
    assert index.nearest(queries, 10)[0][:, 0].tolist() == ids.tolist()
    search, nearest = (
        min(cpu_seconds(lambda: ask(queries, value)) for _ in range(3))  # noqa: B023
        for ask, value in ((index.search, RADIUS), (index.nearest, 10))
    )
    parts, later = len(index._now.segments), batch(rows // BATCH)
    adding = watched(lambda: (index.add(later), index.save(path)))[1]
    return {
        "rows": rows,
        "parts": parts,
        "file, GB": path.stat().st_size / 1e9,
        "build, s": seconds - sum(making),
        "peak, MB": peak,
        "search, µs": 1e6 * search / ASKED,
        "10 nearest, µs": 1e6 * nearest / ASKED,
        f"peak to add {BATCH:,} and save, MB": adding,
    }


def in_memory(adds: int, folder: Path) -> dict[str, object]:
    np.save(folder / "rows.npy", batch(0, 400_000))
    rows = np.load(folder / "rows.npy", mmap_mode="r")
    index = ra.Index(None, "euclidean", RADIUS, threads=1)
    _, peak, kept = watched(lambda: [index.add(piece) for piece in np.split(rows, adds)])
    return {"adds": adds, "rows, MB": rows.nbytes / 1e6, "kept, MB": kept, "peak, MB": peak}


def alone(measure: Callable[[int, Path], dict[str, object]], size: int) -> dict[str, object]:
    ra.Index(batch(0, 500), "euclidean", RADIUS)  # Pays for the imports.
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        return measure(size, Path(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="*", default=[10**6, 4 * 10**6, 10**7])
    sizes = parser.parse_args().rows
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for measure, each in ((in_memory, (1, 20)), (streamed, sizes)):
            print(markdown([pool.apply(alone, (measure, size)) for size in each]), end="\n\n")


if __name__ == "__main__":
    main()
