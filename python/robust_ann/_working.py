"""The threads and the progress bar of one call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import _core


@contextmanager
def with_progress_bar(threads: int, title: str) -> Iterator[_core.Work]:
    """The bar appears once the core first reports, so short calls show none."""
    bars: list[Any] = []

    def show(share: float) -> None:
        if not bars:
            from tqdm import tqdm

            bars.append(tqdm(desc=title, total=100, bar_format="{l_bar}{bar}| {elapsed}"))
        bars[0].n = min(100, round(100 * share))
        bars[0].refresh()

    try:
        yield _core.Work(threads, show)
        if bars:
            show(1)
    finally:
        for bar in bars:
            bar.close()
