"""Which screen many vectors get, and how many rows cells leave to measure."""

import numpy as np
import pytest

import robust_ann as ra
from robust_ann.planning import cells

ROWS = cells.LEAST_ROWS


def clustered():
    rng = np.random.default_rng(0)
    centres = 3 * rng.standard_normal((200, 32), np.float32)
    return centres[rng.integers(200, size=ROWS)] + rng.standard_normal((ROWS, 32), np.float32)


def has_cells(*arguments, **options):
    return "cells" in str(ra.Index(*arguments, **{"method": "scan", **options}).plan)


def test_cells_are_built_where_they_skip_rows_and_fit():
    rows, noise = clustered(), np.random.default_rng(0).standard_normal((ROWS, 32), np.float32)
    assert has_cells(rows, "euclidean", 5) and has_cells(rows, "cosine")
    assert not has_cells(noise, "euclidean", 5) and not has_cells(noise, "euclidean")
    assert not has_cells(rows, "manhattan")
    assert not has_cells(rows[1:], "euclidean") and not has_cells(rows, "euclidean", memory="1MB")


def test_cells_are_built_where_a_trial_skips_only_a_few_rows(monkeypatch):
    shares, pay = [], cells.pay

    def noting(trial, rows):
        shares.append(trial.strips * ra._core.STRIP_ROWS / rows)
        return pay(trial, rows)

    monkeypatch.setattr(cells, "pay", noting)
    assert has_cells(clustered(), "euclidean", 9) and 0.8 < shares[0] < 1


@pytest.mark.parametrize(("share", "shift"), [(0, 0), (0.01, -9999), (0.05, 300), (0.2, 300)])
def test_a_far_minority_leaves_few_rows_to_measure(share, shift, monkeypatch):
    rows, counted = clustered(), []
    rows[np.random.default_rng(1).random(ROWS) < share, 0] += shift
    monkeypatch.setattr(cells, "prune", lambda work, *_: counted.append(work) or True)
    assert has_cells(rows, "euclidean") and counted[0].rows < ROWS / 200


def test_rows_of_many_scales_get_tiles():
    rows = clustered()
    rows[::20] *= 1e8
    assert not has_cells(rows, "euclidean")
