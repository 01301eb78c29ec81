"""Exact near-neighbour search that stays right when the asker adapts to its answers."""

from . import _core, _old_paths  # noqa: F401
from ._base import load
from .algorithms import (
    AnnuliIndex,
    BucketedIndex,
    ClassicLSH,
    ForAllIndex,
    RelaxedFairIndex,
    RobustDecider,
    compare,
)
from .errors import BudgetExhausted, IndexFileError
from .index import Index
from .results import Certificate, Hits, Plan

__all__ = [
    "AnnuliIndex",
    "BucketedIndex",
    "BudgetExhausted",
    "Certificate",
    "ClassicLSH",
    "ForAllIndex",
    "Hits",
    "Index",
    "IndexFileError",
    "Plan",
    "RelaxedFairIndex",
    "RobustDecider",
    "compare",
    "load",
    "simd_level",
]
__version__: str = _core.VERSION


def simd_level() -> str:
    """The instruction set in use: "avx512", "avx512bw", "avx2" or "portable"."""
    return _core.SIMD_LEVEL
