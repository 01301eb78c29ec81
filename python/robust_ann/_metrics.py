"""The metrics, and all that Python knows of each. No other module compares a metric's name.

A new metric needs a record here and a variant in `src/space/metric.rs`. Then
`tests/test_metrics.py` fails for each place that it has yet to reach.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal


class RowKind(Enum):
    CODES = auto()
    VECTORS = auto()
    SETS = auto()


class Formula(Enum):
    """For code whose proof or geometry holds for one kind of distance. It must refuse the rest."""

    DIFFERING_BITS = auto()
    L_P = auto()
    #: 1 - the cosine of the angle.
    ANGLE = auto()
    #: 1 - the inner product.
    PRODUCT = auto()
    #: 1 - shared items / all items, where the items of a code are its ones.
    JACCARD = auto()
    #: 1 - shared items / the smaller size.
    OVERLAP = auto()


class Screen(Enum):
    BIT_PLANES = auto()
    PCA = auto()


@dataclass(frozen=True, kw_only=True)
class Metric:
    name: str
    rows: RowKind
    formula: Formula
    #: The LSH family, by the name that files give it (see `planning.collisions.Family`), if any.
    family: Literal["bits", "signs", "cells", "minhash"] | None
    screen: Screen
    #: No distance is smaller or larger, whatever the dimension.
    least: float = 0
    largest: float = math.inf
    #: The p of an l_p metric, unless the caller gives it.
    power: float | None = None
    #: Whether an `Index` can store its vectors sparse.
    keeps_sparse: bool = False
    #: Other names that scikit-learn has for it.
    sklearn_aliases: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.name

    @property
    def takes_codes(self) -> bool:
        return self.rows is RowKind.CODES

    @property
    def takes_vectors(self) -> bool:
        return self.rows is RowKind.VECTORS

    @property
    def takes_sets(self) -> bool:
        return self.rows is RowKind.SETS

    @property
    def takes_p(self) -> bool:
        return self.formula is Formula.L_P and self.power is None

    @property
    def counts_bits(self) -> bool:
        """Whether a distance is a whole number of bits, from 0 to the dimension."""
        return self.formula is Formula.DIFFERING_BITS

    @property
    def is_angular(self) -> bool:
        """Whether only a vector's direction counts."""
        return self.formula is Formula.ANGLE

    @property
    def is_product(self) -> bool:
        """Whether distances may be negative, and a row need not be nearest to itself."""
        return self.formula is Formula.PRODUCT

    @property
    def finds_excerpts(self) -> bool:
        """Whether a set is at distance 0 from any part of it, so that sizes need not be alike."""
        return self.formula is Formula.OVERLAP

    @property
    def has_covering(self) -> bool:
        """Whether `ForAllIndex` can bound the number of queries that differ to its tables."""
        return self.formula in (Formula.DIFFERING_BITS, Formula.L_P, Formula.ANGLE)


def _l_p(name: str, power: float | None, *sklearn_aliases: str) -> Metric:
    return Metric(
        name=name,
        rows=RowKind.VECTORS,
        formula=Formula.L_P,
        family="cells",
        screen=Screen.PCA,
        power=power,
        sklearn_aliases=sklearn_aliases,
    )


HAMMING = Metric(
    name="hamming",
    rows=RowKind.CODES,
    formula=Formula.DIFFERING_BITS,
    family="bits",
    screen=Screen.BIT_PLANES,
)
EUCLIDEAN = _l_p("euclidean", 2.0, "l2")
COSINE = Metric(
    name="cosine",
    rows=RowKind.VECTORS,
    formula=Formula.ANGLE,
    family="signs",
    screen=Screen.PCA,
    largest=2.0,
    keeps_sparse=True,
)
INNER_PRODUCT = Metric(
    name="inner_product",
    rows=RowKind.VECTORS,
    formula=Formula.PRODUCT,
    family=None,
    screen=Screen.PCA,
    least=-math.inf,
    keeps_sparse=True,
)
MANHATTAN = _l_p("manhattan", 1.0, "l1", "cityblock")
MINKOWSKI = _l_p("minkowski", None)
JACCARD = Metric(
    name="jaccard",
    rows=RowKind.SETS,
    formula=Formula.JACCARD,
    family="minhash",
    screen=Screen.BIT_PLANES,
    largest=1.0,
)
OVERLAP = Metric(
    name="overlap",
    rows=RowKind.SETS,
    formula=Formula.OVERLAP,
    family=None,
    screen=Screen.BIT_PLANES,
    largest=1.0,
)
TANIMOTO = Metric(
    name="tanimoto",
    rows=RowKind.CODES,
    formula=Formula.JACCARD,
    family="minhash",
    screen=Screen.BIT_PLANES,
    largest=1.0,
)

_ALL = (HAMMING, EUCLIDEAN, COSINE, INNER_PRODUCT, MANHATTAN, MINKOWSKI, JACCARD, OVERLAP, TANIMOTO)
METRICS = {metric.name: metric for metric in _ALL}
NAMES = tuple(METRICS)


def names_for(rows: RowKind) -> str:
    """The metrics that take such rows, for a message."""
    return " or ".join(metric.name for metric in METRICS.values() if metric.rows is rows)
