"""What a user's type checker makes of the package."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import robust_ann as ra

PROGRAM = """
import robust_ann as ra
index = ra.load("a")
reveal_type(index.search([]))
index = ra.Index(None, "hamming")
def opened() -> ra.Index:
    return ra.load("b")
unknown = ra.load("c")
if isinstance(unknown, ra.RobustDecider):
    reveal_type(unknown.queries_left)
ra.load("d").serach([])
"""


def test_load_is_checked_as_an_index_and_can_be_narrowed(tmp_path):
    pytest.importorskip("mypy")
    result = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--no-error-summary", "-c", PROGRAM],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(Path(ra.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    hits, narrowed, error = result.stdout.splitlines()
    assert "robust_ann.results.Hits" in hits and narrowed.endswith('int"')
    assert 'has no attribute "serach"' in error
