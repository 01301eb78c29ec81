"""What a reusable filter costs or saves, on queries asked one at a time and in a batch."""

from functools import partial

import numpy as np
import pytest
from harness import micros, one_by_one, planted_codes, report

import robust_ann as ra

ASKED = 500


@pytest.mark.parametrize(("name", "radius"), [("codes", 31), ("sift", 100), ("sift", None)])
def test_filters(workload, name, radius):
    if name == "codes":
        rows, queries = planted_codes(10**6, ASKED, radius)
    else:
        rows, queries = workload(name)
    index = ra.Index(rows, "hamming" if name == "codes" else "euclidean", radius, threads=1)
    ask = partial(index.nearest, k=10) if radius is None else index.search
    draws = np.random.default_rng(0).random(len(rows))
    filters = {"none": None, **{f"{x:.3%}": index.filter(draws < x) for x in (0.99999, 0.1, 0.001)}}
    work = f"{name}, " + ("10 nearest" if radius is None else f"r = {radius}")
    for calls, way in (("one query", one_by_one), ("a batch", lambda call: call)):
        times = {
            kept: micros(way(partial(ask, allow=allow)), queries[:ASKED])[0]
            for kept, allow in filters.items()
        }
        report("filters", work=work, per_call=calls, **times)
