"""The paper's other algorithms. `docs/algorithms.md` says which to pick.

The paper is Andoni, Haris, Kelman and Onak, "Efficient Algorithms for Adversarially Robust
Approximate Nearest Neighbor Search", arXiv:2601.00272.
"""

from ._annuli import AnnuliIndex, RelaxedFairIndex
from ._bucketing import BucketedIndex
from ._classic import ClassicLSH
from ._comparison import Comparison, ComparisonRow, compare
from ._decider import RobustDecider
from ._for_all import ForAllIndex
from ._vote import RobustVote

__all__ = [
    "AnnuliIndex",
    "BucketedIndex",
    "ClassicLSH",
    "Comparison",
    "ComparisonRow",
    "ForAllIndex",
    "RelaxedFairIndex",
    "RobustDecider",
    "RobustVote",
    "compare",
]
