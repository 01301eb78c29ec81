"""Pickles that an earlier release wrote with `pickled.py`. Never rewrite them."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pickled
import pytest

import robust_ann as ra

FIXTURES = Path(__file__).parents[1] / "fixtures" / "pickles1"
needs_numpy_2 = pytest.mark.skipif(np.__version__.startswith("1."), reason="holds NumPy 2 arrays")


def old(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def test_classes_and_functions_are_found():
    found = old("public_names")
    assert (
        found.pop("load")(FIXTURES.with_name("format1") / "index-hamming.rann", mmap=True).ids()[0]
        == 100
    )
    assert len(found) > 20 and found.items() <= pickled.public_names().items()


def test_the_classes_for_dask_are_found():
    pytest.importorskip("distributed")
    found = old("dask_names")
    assert found and found.items() <= pickled.dask_names().items()


def test_indexes_of_every_class_answer():
    indexes = old("indexes")
    assert [type(index).__name__ for index in indexes] == ["Index", *pickled.SIZES]
    for index in indexes:
        assert [bytes(code).hex() for code in index.get(index.ids())] == pickled.CODES
        if isinstance(index, ra.RobustDecider):
            assert index.decide("12345679")[0]
        else:
            assert index.query("12345679")[0] == 2


def test_reports_and_errors_print():
    found = old("reports")
    assert [type(value).__name__ for value in found.values()] == list(found)
    assert found["Plan"].method == "scan" and "Scans every row" in str(found["Plan"])
    assert found["Certificate"] == ra.Index(None, "hamming", 1).certificate
    assert "ForAllIndex" in str(found["Comparison"])
    assert str(found["ReadError"]) == "a.csv, line 3: no hash"


@needs_numpy_2
def test_results_keep_their_arrays():
    found = old("arrays")
    assert [type(value).__name__ for value in found.values()] == list(found)
    assert [part.tolist() for part in found["Hits"][0]] == [[0, 1], [0, 1]]
    assert found["Batch"].rows.tolist() == pickled.POINTS.tolist()
    assert found["ProbeReport"].evaded and found["ProbeReport"].distance == 1
    assert found["SamplerReport"].uniform and not found["SamplerReport"].independent


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="Python no longer pickles itertools.count")
def test_a_vote_decides_in_a_process_that_has_not_imported_the_package():
    code = "import pickle, sys; v = pickle.load(sys.stdin.buffer)\n"
    code += "print(v.decide([3, -3]), v.certificate.kind)"
    data = (FIXTURES / "vote.pickle").read_bytes()
    printed = subprocess.check_output([sys.executable, "-c", code], input=data)
    assert printed.strip() == b"[ True False] adaptive"


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_fitted_transformers_transform():
    pytest.importorskip("sklearn")
    for before, now in zip(old("transformers"), pickled.transformers(), strict=True):
        graph = before.transform(pickled.POINTS)
        assert graph.nnz > len(pickled.POINTS) and (graph != now.transform(pickled.POINTS)).nnz == 0
