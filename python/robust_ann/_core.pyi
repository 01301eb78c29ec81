from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Ints: TypeAlias = NDArray[np.int64]
_Floats: TypeAlias = NDArray[np.float64]
_Axes: TypeAlias = tuple[_Floats, float, _Floats]
_RegionShape: TypeAlias = tuple[list[int], int, int]
# The core knows only plain tuples. Callers use the named `_engine.request.Request`.
_Request: TypeAlias = tuple[
    Metric, Sequence[Segment], Rows, _Floats, tuple[_Ints, _Ints, _Ints] | None
]

SIMD_LEVEL: str
SIMD_LEVELS: list[str]
SIMD_SLOWDOWN: float
VERSION: str
MAX_ROWS: int
MAX_DIMENSIONS: int
MAX_COLUMNS: int
MAX_SET_SIZE: int
MAX_SLOT_BITS: int
FORMAT_VERSION: int
BLOCK_ROWS: int
IVF_BLOCK_ROWS: int
WHOLE_LISTS: float
PREFIX_GAIN: float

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
    def from_vector_runs(runs: Iterable[NDArray[Any]], metric: Metric, call: CallContext) -> Rows:
        """One batch from several matrices, which are not copied again if they are whole pages."""
    @staticmethod
    def page_rows(dim: int) -> int:
        """A merge shares the vectors of each leading part that has a multiple of this many."""
    @staticmethod
    def from_sets(sets: Iterable[Any]) -> Rows: ...
    def __len__(self) -> int: ...
    @property
    def dim(self) -> int | None: ...
    @property
    def is_dense(self) -> bool: ...
    @property
    def bytes(self) -> int: ...
    @property
    def mean_size(self) -> float:
        """Of the items of sets, the values of sparse vectors or the ones of codes; else 0."""
    def __getitem__(self, rows: slice) -> Rows: ...
    def take(self, numbers: _Ints) -> Rows: ...
    def export(self) -> Any:
        """Packed bytes padded to whole words, a float matrix, a list of frozensets, or for sparse
        vectors the (indptr, indices, data) of a CSR matrix."""

class _Layout(Protocol):
    """What the core reads of a `planning.layout.Layout`."""

    @property
    def family(self) -> str: ...
    @property
    def radius(self) -> float: ...
    @property
    def tables(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def slot_bits(self) -> int: ...
    @property
    def flips(self) -> int: ...
    @property
    def blocks(self) -> int: ...
    @property
    def p(self) -> float: ...
    @property
    def cell(self) -> float: ...
    @property
    def prefix_words(self) -> int: ...
    @property
    def is_chained(self) -> bool: ...

class Segment:
    """Immutable. A `rows` argument holds row numbers, which count tombstoned rows too."""

    def __init__(self, rows: Rows, ids: _Ints, labels: list[str | None] | None) -> None: ...
    @staticmethod
    def merge(
        parts: Sequence[Segment], call: CallContext, keep_removed: bool = False
    ) -> Segment: ...
    @staticmethod
    def hold(segments: Sequence[Segment], ids: _Ints) -> NDArray[np.bool_]:
        """Whether a live row has each id."""
    @staticmethod
    def holders(segments: Sequence[Segment], labels: list[str | None]) -> tuple[_Ints, _Ints]:
        """For each live row that has one of the labels: that label's place, and the row's id."""
    def __len__(self) -> int: ...
    @property
    def live(self) -> int: ...
    @property
    def rows(self) -> Rows: ...
    @property
    def is_mapped(self) -> bool: ...
    @property
    def stored_bytes(self) -> int:
        """The rows with their ids and labels."""
    def span(self, start: int, end: int) -> Segment:
        """These rows of a segment without tombstones, with nothing built on them."""
    @property
    def built_bytes(self) -> int: ...
    @property
    def table_counts(self) -> list[int]: ...
    @property
    def has_chains(self) -> bool: ...
    @property
    def list_radius(self) -> float | None:
        """The radius that the inverted index serves: `WHOLE_LISTS` for any, `None` without one."""
    @property
    def cells(self) -> int: ...
    @property
    def axes(self) -> int:
        """Of the widest inverted file, or 0."""
    def with_wide_screen_of(self, wider: Segment) -> Segment:
        """With the screen of `wider`, which has the same rows, for the exact nearest."""
    @property
    def regions(self) -> int: ...
    @property
    def has_screen(self) -> bool: ...
    @property
    def costs(self) -> tuple[float, float, float, float]:
        """The arguments of `with_costs`."""
    def route(self, metric: Metric) -> str: ...
    @property
    def list_bytes(self) -> int: ...
    def live_rows(self) -> _Ints: ...
    def live_rows_nearby(self) -> _Ints:
        """The same rows, with near ones together if the screen has such an order."""
    def own_distances(self, metric: Metric, call: CallContext) -> _Floats:
        """Each live row's distance from itself."""
    def find(self, ids: _Ints) -> _Ints:
        """The live row of each id, or -1."""
    def ids(self, rows: _Ints) -> _Ints: ...
    def labels(self, rows: _Ints) -> list[str | None]: ...
    def without(self, rows: _Ints) -> Segment:
        """Adds tombstones for the rows."""
    def only(self, ids: _Ints) -> Segment:
        """Adds tombstones for all but these ids, which must ascend."""
    def with_planes(self, words: int, call: CallContext) -> Segment: ...
    def with_inverted_file(
        self,
        metric: Metric,
        regions: Sequence[tuple[_Axes, _RegionShape]],
        assignment: bytes,
        radius: float | None,
        memory_and_folder: tuple[int, str | None],
        call: CallContext,
    ) -> tuple[Segment, list[float]]:
        """Also returns what a usual query does there, as in `planning.ivf.Work`."""

    def with_kd_tree(self, metric: Metric, call: CallContext) -> Segment: ...
    def with_fast_path(self, metric: Metric, axes: _Axes, call: CallContext) -> Segment: ...
    @property
    def has_fast_path(self) -> bool: ...
    def without_tables(self) -> Segment: ...
    def takes_fast_path(self, k: int) -> bool:
        """Whether it has one, and enough live rows for that to pay."""
    def with_screen_like(self, model: Segment, memory: int, call: CallContext) -> Segment:
        """Adds a screen of the same make as the model's, if it has one and `memory` allows."""
    def with_tables(
        self, layout: _Layout, centre: _Floats, key: bytes, call: CallContext
    ) -> Segment:
        """Adds one more set of tables, whose hash functions are drawn from `key`."""
    def with_tables_of(self, earlier: Segment, call: CallContext) -> Segment:
        """Extends the tables of `earlier`, whose rows must be this segment's first rows."""
    def with_costs(self, scan: float, stream: float, lookup: float, entry: float) -> Segment: ...
    def with_forced_tables(self, memory: int, call: CallContext) -> Segment: ...

class Loaded:
    """What a file holds."""

    version: int
    description: bytes
    segments: list[Segment]

def sets_from_csr(
    starts: NDArray[np.uint64], columns: NDArray[Any], call: CallContext
) -> Rows | None:
    """`None` unless each row's columns, which are int32 or int64, ascend from 0 to below 2^62."""

def vectors_from_csr(
    dim: int,
    starts: NDArray[np.uint64],
    columns: NDArray[np.uint32],
    values: _Floats,
    metric: Metric,
    call: CallContext,
) -> Rows: ...
def sets_from_texts(
    rows: Sequence[Sequence[str]], size: int, word_breaks: str | None, call: CallContext
) -> Rows:
    """The shingles of each row's texts, which are in NFC. Without breaks, those of characters."""

def has_unspaced(text: str) -> bool:
    """Whether `text` has a character of a script that puts no spaces between words."""

class SetSpool:
    """Sets in the empty file at `path`, whose name it removes."""

    def __init__(self, path: str) -> None: ...
    def push(self, sets: Rows) -> None: ...
    def rows(self) -> Rows:
        """All the sets so far, mapped."""

def join_sets(parts: list[Rows]) -> Rows:
    """Empties `parts`, so that each can be freed once it is copied."""

def list_bytes(rows: Rows, radius: float) -> int | None:
    """What an inverted index would take; `None` if it cannot number its entries."""

def with_lists(segment: Segment, radius: float, call: CallContext) -> Segment: ...
def prefix_work(
    rows: Rows, queries: Rows, radius: float, call: CallContext
) -> list[tuple[float, float]] | None:
    """Each query's nanoseconds on lists of `rows`: a fixed part, and one that grows with the rows.
    `None` at a radius that the prefix filter cannot serve."""

def bit_screen_bytes(rows: int, words: int) -> int: ...
def inverted_file_bytes(rows: int, dim: int, shape: _RegionShape) -> int: ...
def chain_keys(tables: int, width: int) -> int: ...
def table_bytes(
    *, tables: int, width: int, slot_bits: int, check_bytes: int, rows: int, projected_dim: int
) -> float:
    """`projected_dim` is the length of a hash function's direction; 0 if it has none."""

def available_memory() -> int | None: ...
def available_threads() -> int: ...
def search(request: _Request, call: CallContext) -> tuple[_Ints, _Ints, _Floats]: ...
def search_code(
    metric: Metric,
    segments: tuple[Segment, ...],
    query: object,
    radius: float | None,
    call: CallContext,
) -> tuple[_Ints, _Ints, _Floats] | None: ...
def count(request: _Request, call: CallContext) -> _Ints: ...
def nearest(request: _Request, k: int, c: float, call: CallContext) -> tuple[_Ints, _Floats]: ...
def fast_path_facts(segments: Sequence[Segment], k: int) -> tuple[int, int, bool, bool]:
    """The live and the stored rows, whether any segment takes its fast path, and has tables."""

def likely(
    request: _Request,
    k: int,
    effort: float,
    promise: tuple[float | None, float | None],
    call: CallContext,
) -> tuple[_Ints, _Floats]:
    """The fast path's rows. `promise` is the factor c and the index's radius, which still hold."""

def kd_tree_bytes(rows: int, dim: int) -> int | None:
    """`None` if the vectors are too long for a k-d tree."""

def fast_path_bytes(rows: int, dim: int, axes: int) -> int: ...
def pairs(
    metric: Metric, segments: Sequence[Segment], radius: float, call: CallContext
) -> tuple[_Ints, _Ints, _Floats]: ...
def groups(metric: Metric, segments: Sequence[Segment], radius: float, call: CallContext) -> _Ints:
    """For each row in a group, in order: the lowest id of the group, then its own."""

def duplicates(
    metric: Metric,
    segments: Sequence[Segment],
    radius: float,
    order: _Ints,
    known: tuple[_Ints, _Ints, _Floats],
    call: CallContext,
) -> tuple[_Ints, _Floats]:
    """For each id of `order`, its witness or -1, and their distance. `order` may have ids that the
    segments lack, if `known` has all the pairs that those are in."""

def crowded(metric: Metric, segments: Sequence[Segment], radius: float, call: CallContext) -> _Ints:
    """The ids of rows that a sample shows to have very many neighbours."""

def paired_distances(
    metric: Metric,
    segments: Sequence[Segment],
    lefts: _Ints,
    rights: _Ints,
    radius: float,
    call: CallContext,
) -> _Floats:
    """For each pair of ids, its distance if that is within the radius, and else a larger number."""

def row_sizes(rows: Rows) -> _Ints: ...
def item_frequencies(sample: Rows, call: CallContext) -> NDArray[np.uint8]: ...
def postings(
    metric: Metric,
    rows: Rows,
    numbers: _Ints,
    radius: float,
    frequencies: NDArray[np.uint8],
    parts: int,
    call: CallContext,
) -> tuple[NDArray[np.uint64], _Ints]:
    """Four words for each posting of the rows whose number is not -1, by partition; and the
    posting at which each partition starts, followed by their count."""

def pair_up(
    metric: Metric, postings: NDArray[np.uint64], radius: float, call: CallContext
) -> tuple[NDArray[np.uint64], NDArray[np.uint32]]:
    """A partition's candidates, each one row's number above another's, and its crowded rows."""

def distinct(segment: Segment, call: CallContext) -> Segment:
    """Adds tombstones for all but the first of each set of equal rows."""

def knn_graph(
    metric: Metric, segments: Sequence[Segment], k: int, c: float, itself: bool, call: CallContext
) -> tuple[_Ints, _Floats]: ...
def sample(
    request: _Request, size: int, key: bytes, call: CallContext
) -> tuple[_Ints, _Floats]: ...
def write_file(
    path: str, description: bytes, segments: Sequence[Segment], call: CallContext
) -> None: ...
def read_file(path: str, mmap: bool, call: CallContext) -> Loaded: ...
def spilled(segment: Segment, folder: str, call: CallContext) -> Segment:
    """The same segment, mapped from a file in `folder` that has no name."""

def in_one_type(segments: Sequence[Segment], folder: str, call: CallContext) -> list[Segment]:
    """The same dense vectors. Segments of a narrower type than others are widened, and spilled."""

def to_bytes(description: bytes, segments: Sequence[Segment], call: CallContext) -> bytes: ...
def from_bytes(data: bytes, call: CallContext) -> Loaded: ...

# Callers use the named `CopySet` and `Found` of `algorithms._lookups`.
_Copies: TypeAlias = tuple[int, int, int | None]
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

MOST_TREES_PER_ROW: int

def with_forest(
    segment: Segment,
    metric: Metric,
    trees: object,
    earlier: Segment | None,
    key: bytes,
    call: CallContext,
) -> tuple[Segment, bool]:
    """`segment` with one more forest, and whether memory narrowed it. If `earlier` holds its first
    rows, that segment's forest of the same number is extended."""

def forest_copies(segment: Segment) -> list[int]: ...
def walk_counts(segment: Segment, queries: Rows, call: CallContext) -> list[int]:
    """Over whole walks of the first copy: centres and filters tested, leaves, and their entries."""

def uniform_integers(below: int, count: int, key: bytes) -> _Ints: ...
def laplace_noise(count: int, key: bytes) -> _Floats: ...
