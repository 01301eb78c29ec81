"""Exact near-neighbour search that stays right when an adversary adapts to its answers."""

import os
from typing import Any

from . import _base, _core, _old_paths  # noqa: F401
from ._deduping.texts import Deduplicated, dedupe
from ._streaming import build
from .algorithms import (
    AnnuliIndex,
    BucketedIndex,
    ClassicLSH,
    ForAllIndex,
    RelaxedFairIndex,
    RobustDecider,
    compare,
)
from .collection import Collection, Match
from .errors import BudgetExhausted, IndexFileError
from .filters import Filter
from .index import Index
from .recall import Recall
from .results import Certificate, Hits, Plan

__all__ = [
    "AnnuliIndex",
    "BucketedIndex",
    "BudgetExhausted",
    "Certificate",
    "ClassicLSH",
    "Collection",
    "Deduplicated",
    "Filter",
    "ForAllIndex",
    "Hits",
    "Index",
    "IndexFileError",
    "Match",
    "Plan",
    "Recall",
    "RelaxedFairIndex",
    "RobustDecider",
    "build",
    "compare",
    "dedupe",
    "load",
    "simd_level",
]
__version__: str = _core.VERSION


def load(
    path: str | os.PathLike[str], mmap: bool = False, *, threads: int | None = None
) -> Index | Any:
    """Opens a saved index of any kind, after checking its checksum. No code in the file is run.

    With `mmap`, the arrays stay in the file and processes share them. Nothing may then write into
    that file, or the next call raises `IndexFileError`; `save` and `mv` are safe, since they
    replace it. `threads` overrides the saved setting.

    The class is the file's. A type checker checks the result as an `Index`, and `isinstance`
    narrows it to any other class.
    """
    return _base.load(path, mmap, threads=threads)


def simd_level() -> str:
    """The SIMD level in use: "avx512", "avx512bw", "avx2", "neondot", "neon" or "portable"."""
    return _core.SIMD_LEVEL
