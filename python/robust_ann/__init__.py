"""Exact near-neighbour search that stays right when the asker adapts to its answers."""

from . import _core
from ._base import load
from .errors import BudgetExhausted, IndexFileError
from .index import Index
from .results import Certificate, Hits, Plan

__all__ = [
    "BudgetExhausted",
    "Certificate",
    "Hits",
    "Index",
    "IndexFileError",
    "Plan",
    "load",
    "simd_level",
]
__version__: str = _core.VERSION


def simd_level() -> str:
    """The instruction set in use: "avx512", "avx512bw", "avx2" or "portable"."""
    return _core.SIMD_LEVEL
