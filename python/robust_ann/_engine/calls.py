"""The threads and the progress bar of one call."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .. import _core

_limiting_blas = threading.Lock()
_thread_pools = cache(ThreadpoolController)


@contextmanager
def with_progress_bar(threads: int, title: str) -> Iterator[_core.CallContext]:
    """The bar appears once the core first reports, so short calls show none."""
    bars: list[Any] = []

    def show(share: float) -> None:
        if not bars:
            from tqdm import tqdm

            bars.append(tqdm(desc=title, total=100, bar_format="{l_bar}{bar}| {elapsed}"))
        bars[0].n = min(100, round(100 * share))
        bars[0].refresh()

    try:
        yield _core.CallContext(threads, show)
        if bars:
            show(1)
    finally:
        for bar in bars:
            bar.close()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads wait by spinning, which on a busy machine makes planning a hundred times slower.

    The limit is the whole process's, so only one caller at a time sets and restores it.
    """
    if not _limiting_blas.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting_blas.release()
