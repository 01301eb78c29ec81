"""Signs of progress. They go to standard error, only on a terminal, and only after a second."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(
    title: str, unit: str | None, total: int | None = None, wanted: bool = True
) -> Iterator[Callable[..., None]]:
    """Yields a function that counts work done. Without a `unit`, only the time shows.

    Where the total is not known, that function can be told what share of it is done.
    """
    if not (wanted and sys.stderr.isatty()):
        yield lambda done, share=0: None
        return
    from tqdm import tqdm

    layout = None if unit else "{desc}: {elapsed}"
    with tqdm(
        desc=title,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        bar_format=layout,
        delay=1,
        leave=False,
    ) as bar:

        def advance(done: int, share: float = 0) -> None:
            if share:
                bar.total = round((bar.n + done) / share)
            bar.update(done)

        yield advance


@contextmanager
def elapsed(title: str) -> Iterator[None]:
    """Shows a running clock, for work that does not report how far it is."""
    finished = threading.Event()
    with progress(title, None) as advance:

        def tick() -> None:
            while not finished.wait(0.5):
                advance(1)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            finished.set()
            clock.join()
