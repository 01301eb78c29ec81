"""Measures one shard of random 256-bit hashes on one thread, and scales it to a billion rows.

Prints the table of docs/integrations.md. Times are CPU time, which other work disturbs less.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import robust_ann as ra

BILLION = 10**9
RADIUS = 31
QUERIES = 1000


def measure(rows: int) -> tuple[float, float, float]:
    """Bytes, and seconds to build and to search, all for one row."""
    rng = np.random.default_rng(0)
    hashes = rng.integers(256, size=(rows, 32), dtype=np.uint8)
    queries = rng.integers(256, size=(QUERIES, 32), dtype=np.uint8)
    queries[::2] = hashes[: QUERIES // 2]
    queries[::2, :3] ^= 255
    options = {"delta": 1e-6 * rows / BILLION, "threads": 1, "memory": "2GB"}
    ra.Index(hashes[:5000], "hamming", RADIUS, **options)  # Pays for the imports.

    start = time.process_time()
    index = ra.Index(hashes, "hamming", RADIUS, **options)
    built = time.process_time()
    hits = index.search(queries)
    searched = time.process_time()
    assert hits.ids.tolist() == list(range(QUERIES // 2))
    print(index.plan, index.certificate, "", sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shard.rann")
        index.save(path)
        size = path.stat().st_size
    return size / rows, (built - start) / rows, (searched - built) / QUERIES / rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7, help="rows in a shard")
    rows = parser.parse_args().rows
    size, build, search = measure(rows)
    print(f"| | A row, measured on {rows:,} | A billion rows, estimated |")
    print("|---|---|---|")
    print(f"| Memory, and file size | {size:.0f} bytes | {size * BILLION / 1e9:.0f} GB |")
    print(f"| Build | {build * 1e6:.2f} µs | {build * BILLION / 60:.0f} core-minutes |")
    print(
        f"| One query of a batch | {search * 1e9:.3f} ns | {search * BILLION * 1e3:.0f} core-ms |"
    )


if __name__ == "__main__":
    main()
