from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .planning.layout import Layout

_Ints: TypeAlias = NDArray[np.int64]
_Floats: TypeAlias = NDArray[np.float64]
# The metric, the segments, the queries and a radius for each.
_Request: TypeAlias = tuple[Metric, Sequence[Segment], Rows, _Floats]

SIMD_LEVEL: str
SIMD_LEVELS: list[str]
VERSION: str
MAX_ROWS: int
MAX_DIMENSIONS: int
MAX_SET_SIZE: int
MAX_SLOT_BITS: int
FORMAT_VERSION: int
BLOCK_ROWS: int
TILE_ROWS: int
BOX_AXES: int
ORDER_AXES: int

class CallContext:
    def __init__(self, threads: int, progress: Callable[[float], None] | None = None) -> None: ...

class Metric:
    def __init__(self, name: str, p: float | None) -> None: ...
    def distance_cost(self, row_bytes: float) -> float:
        """Nanoseconds for one distance to a row that is in the cache."""
    def distances(self, left: Rows, right: Rows, call: CallContext) -> _Floats:
        """The matrix of exact distances."""

class Rows:
    @staticmethod
    def from_packed(packed: NDArray[np.uint8], bits: int) -> Rows: ...
    @staticmethod
    def from_vectors(vectors: NDArray[Any], metric: Metric, call: CallContext) -> Rows: ...
    @staticmethod
    def from_sets(sets: Iterable[Any]) -> Rows: ...
    def __len__(self) -> int: ...
    @property
    def dim(self) -> int | None: ...
    @property
    def bytes(self) -> int: ...
    def take(self, numbers: _Ints) -> Rows: ...
    def export(self) -> Any:
        """Packed bytes padded to whole words, a float matrix, or a list of frozensets."""

class Segment:
    """Immutable. A `rows` argument holds row numbers, which count removed rows too."""

    def __init__(self, rows: Rows, ids: _Ints, labels: list[str | None] | None) -> None: ...
    @staticmethod
    def merge(
        parts: Sequence[Segment], call: CallContext, keep_removed: bool = False
    ) -> Segment: ...
    @staticmethod
    def first_stored(segments: Sequence[Segment], ids: _Ints) -> int | None:
        """The first of `ids` that a live row has."""
    def __len__(self) -> int: ...
    @property
    def live(self) -> int: ...
    @property
    def rows(self) -> Rows: ...
    @property
    def built_bytes(self) -> int: ...
    @property
    def table_counts(self) -> list[int]: ...
    def live_rows(self) -> _Ints: ...
    def find(self, ids: _Ints) -> _Ints:
        """The live row of each id, or -1."""
    def ids(self, rows: _Ints) -> _Ints: ...
    def labels(self, rows: _Ints) -> list[str | None]: ...
    def without(self, rows: _Ints) -> Segment: ...
    def only(self, ids: _Ints) -> Segment: ...
    def with_planes(self, words: int, call: CallContext) -> Segment: ...
    def with_axes(
        self,
        metric: Metric,
        centre: _Floats,
        scale: float,
        directions: _Floats,
        stages: tuple[list[int], int, bool],
        call: CallContext,
    ) -> Segment: ...
    def with_screen_like(self, model: Segment, memory: int, call: CallContext) -> Segment:
        """Adds a screen of the same make as the model's, if it has one and `memory` allows."""
    def with_tables(
        self, layout: Layout, centre: _Floats, key: bytes, call: CallContext
    ) -> Segment:
        """Adds one more set of tables, whose hash functions are drawn from `key`."""
    def with_tables_of(self, earlier: Segment, call: CallContext) -> Segment:
        """Extends the tables of `earlier`, whose rows must be this segment's first rows."""
    def with_costs(self, scan: float, stream: float, lookup: float, entry: float) -> Segment: ...
    def with_forced_tables(self) -> Segment: ...

class Loaded:
    """What a file holds."""

    version: int
    description: bytes
    segments: list[Segment]

def bit_screen_bytes(rows: int, words: int) -> int: ...
def vector_screen_bytes(rows: int, dim: int, axes: int, depths: list[int], fine: bool) -> int: ...
def table_bytes(
    *, tables: int, width: int, slot_bits: int, prefix_words: int, rows: int, projected_dim: int
) -> float:
    """`projected_dim` is the length of a hash function's direction; 0 if it has none."""

def available_memory() -> int | None: ...
def search(
    request: _Request, call: CallContext, above: _Ints | None = None
) -> tuple[_Ints, _Ints, _Floats]: ...
def count(request: _Request, call: CallContext) -> _Ints: ...
def nearest(request: _Request, k: int, call: CallContext) -> tuple[_Ints, _Floats]: ...
def sample(
    request: _Request, size: int, key: bytes, call: CallContext
) -> tuple[_Ints, _Floats]: ...
def write_file(
    path: str, description: bytes, segments: Sequence[Segment], call: CallContext
) -> None: ...
def read_file(path: str, mmap: bool, call: CallContext) -> Loaded: ...
def to_bytes(description: bytes, segments: Sequence[Segment], call: CallContext) -> bytes: ...
def from_bytes(data: bytes, call: CallContext) -> Loaded: ...

# The set of tables, the tables of one copy, and the entries that a look-up may read.
_Copies: TypeAlias = tuple[int, int, int | None]
# For each look-up: id, distance, counted work, and whether it finished within its limit.
_Found: TypeAlias = tuple[_Ints, _Floats, _Ints, NDArray[np.bool_]]

def classic(request: _Request, copies: _Copies, drawn: _Ints, call: CallContext) -> _Found: ...
def first_in_scan(request: _Request, call: CallContext) -> _Found: ...
def fair(
    request: _Request, copies: _Copies, racers: int, drawn: _Ints, key: bytes, call: CallContext
) -> _Found: ...
def covering_first(
    request: _Request, side: float, sample: int | None, key: bytes, call: CallContext
) -> _Found: ...
def covering_balls(
    request: _Request, side: float, call: CallContext
) -> tuple[_Ints, _Ints, _Floats]: ...
def uniform_integers(below: int, count: int, key: bytes) -> _Ints: ...
def laplace_noise(count: int, key: bytes) -> _Floats: ...
