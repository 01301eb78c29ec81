"""One of each public thing that can be pickled.

Run by a release, with a new folder as its argument, it writes that release's fixtures.
"""

import importlib
import operator
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np

import robust_ann as ra
from robust_ann import algorithms, audit, readers

CODES = ["00ff00ff", "00ff00fe", "12345678", "ffff0000"]
POINTS = np.arange(12.0).reshape(6, 2) ** 2
SIZES = {
    "ClassicLSH": {},
    "RobustDecider": {"copies": 4},
    "BucketedIndex": {"copies": 4},
    "RelaxedFairIndex": {"annuli": 1},
    "AnnuliIndex": {"annuli": 1, "testers": 1, "racers": 1},
    "ForAllIndex": {},
}


def names(*modules):
    """Classes and functions are pickled as their paths."""
    modules = [importlib.import_module(module) for module in modules]
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {name: value for name, value in found.items() if callable(value)}


def public_names():
    found = names("robust_ann", "robust_ann.algorithms", "robust_ann.audit", "robust_ann.readers")
    return {**found, "Index.add": ra.Index.add, "ClassicLSH.query": ra.ClassicLSH.query}


def dask_names():
    return names("robust_ann.integrations.dask")


def indexes():
    paper = [getattr(ra, x)(CODES, "hamming", 1, 3, seed=1, **sizes) for x, sizes in SIZES.items()]
    return [ra.Index(CODES, "hamming", 1, method="tables", seed=1), *paper]


def reports():
    index = ra.Index(CODES, "hamming", 1)
    return {
        "Plan": index.plan,
        "Certificate": index.certificate,
        "Comparison": ra.compare(100, 32, "hamming", 1, 3, 10),
        "IndexFileError": ra.IndexFileError("damaged"),
        "BudgetExhausted": ra.BudgetExhausted("spent"),
        "ReadError": readers.ReadError("a.csv", 3, "no hash"),
    }


def arrays():
    matcher, draws = CODES[0].__eq__, iter([0, 1] * 250)
    return {
        "Hits": ra.Index(CODES, "hamming", 1).search(CODES[0]),
        "Batch": readers.Batch(POINTS, None, None, np.arange(1, 7), "a.csv"),
        "ProbeReport": audit.probe(matcher, CODES[0], metric="hamming", radius=1, budget=9, seed=1),
        "SamplerReport": audit.check_sampler(draws.__next__, [0, 1], draws=500),
    }


def vote():
    return algorithms.RobustVote(lambda: partial(operator.lt, 0), 0.01, max_queries=5, seed=1)


def transformers():
    from robust_ann.integrations.sklearn import KNeighborsTransformer, RadiusNeighborsTransformer

    made = KNeighborsTransformer(n_neighbors=2), RadiusNeighborsTransformer(radius=30)
    return [transformer.fit(POINTS) for transformer in made]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for make in (public_names, dask_names, indexes, reports, arrays, vote, transformers):
        (folder / f"{make.__name__}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
