"""Plans and certificates claim no more than is proved, and name the true cause."""

import numpy as np
import pytest

import robust_ann as ra

CODES = np.random.default_rng(0).integers(256, size=(2000, 32), dtype=np.uint8)
SETS = [set(range(first, first + 9)) for first in range(0, 200, 10)]


def test_an_empty_for_all_index_says_that_adds_can_change_it():
    index = ra.ForAllIndex(None, "hamming", 31, 2)
    assert "no rows yet" in str(index.certificate)
    index.add(CODES[:20])
    assert "no rows yet" not in str(index.certificate)


def test_tables_that_may_read_more_than_a_scan_claim_no_time_bound():
    assert "no time bound is claimed" in str(ra.ForAllIndex(CODES, "hamming", 60, 1.5).plan)
    assert "time bound" not in str(ra.ForAllIndex(CODES, "hamming", 8, 4).plan)


@pytest.mark.parametrize("testers", [8, 3000])
def test_a_large_delta_is_named_as_the_cause(testers):
    options = {"annuli": 1, "testers": testers, "max_queries": 1, "delta": 0.5}
    note = ra.AnnuliIndex(SETS, "jaccard", 0.3, 3, **options).certificate.notes[0]
    assert "delta / max_queries" in note and ("too few" in note) == (testers == 8)


@pytest.mark.parametrize(
    "kind", [ra.ClassicLSH, ra.RobustDecider, ra.RelaxedFairIndex, ra.AnnuliIndex]
)
def test_minhash_is_not_certified_below_a_digest_collision(kind):
    index = kind(SETS, "jaccard", 0.05, 15, max_queries=10, delta=1e-60)
    certificate = index.certificate
    assert certificate.delta >= 1e-32 * len(SETS) * certificate.max_queries > 0
    assert index.plan.miss >= 1e-32 and "1e-32" in str(certificate)
    assert "1e-32" not in str(kind(SETS, "jaccard", 0.05, 15, max_queries=10).certificate)
