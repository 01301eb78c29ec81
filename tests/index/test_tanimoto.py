"""Tanimoto distance on fingerprints. The tests that run on every metric cover the rest."""

import numpy as np
import pytest
from oracle import assert_balls, assert_same_hits

import robust_ann as ra


def test_it_is_one_minus_the_similarity_of_rdkit():
    pytest.importorskip("rdkit")
    from rdkit import Chem, DataStructs
    from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator

    parts = ["C", "CC(C)", "c1ccccc1", "C(=O)N", "C1CCOCC1", "c1ccncc1", "S(=O)(=O)"]
    molecules = [Chem.MolFromSmiles(a + b + c + "C") for a in parts for b in parts for c in parts]
    morgan = GetMorganGenerator(radius=2, fpSize=2048)
    prints = [morgan.GetFingerprint(molecule) for molecule in molecules]
    exact = 1 - np.array([DataStructs.BulkTanimotoSimilarity(x, prints) for x in prints])
    bits = np.array([morgan.GetFingerprintAsNumPy(molecule) for molecule in molecules], bool)
    index = ra.Index(np.packbits(bits, axis=1), "tanimoto", 0.45 + 1e-9)
    assert_balls(index.search(bits), exact, index.radius)


def test_no_bits_are_at_0_from_no_bits_and_at_1_from_any():
    index = ra.Index(["00", "01", "f1"], "tanimoto")
    assert index.nearest(["00", "01"], 3)[1].tolist() == [[0, 1, 1], [0, 0.8, 1]]


def test_testing_the_rarest_bits_first_loses_no_row():
    """That starts at 64 blocks of rows."""
    rng = np.random.default_rng(0)
    originals = rng.random((300, 512), np.float32) < np.geomspace(0.6, 0.005, 512)
    rows = np.packbits(originals, axis=1)[rng.integers(300, size=33_000)]
    rows &= rng.integers(256, size=(3, *rows.shape), dtype=np.uint8).max(axis=0) | 0x33
    screened, plain = (ra.Index(rows, "tanimoto", method="scan", memory=m) for m in (None, 0))
    ids, far = plain.nearest(rows[:80], 50)
    np.testing.assert_array_equal(screened.nearest(rows[:80], 50), (ids, far))
    for radii in (far[:, 3], far[:, -1], 0.7):
        assert_same_hits(screened.search(rows[:80], radii), plain.search(rows[:80], radii))
