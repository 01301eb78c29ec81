import logging

import pytest
from collection_tools import shrink_lags

import robust_ann as ra


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "live"


@pytest.fixture
def live(folder):
    with ra.Collection(folder, "euclidean", 1.0) as collection:
        yield collection


@pytest.fixture
def short_lags(monkeypatch):
    shrink_lags(monkeypatch.setattr)


@pytest.fixture
def no_warnings(caplog):
    """A fault in a merge or a checkpoint is repaired by rebuilding, and shows only in the log."""
    yield
    assert [
        x.getMessage() for x in caplog.get_records("call") if x.levelno >= logging.WARNING
    ] == []
