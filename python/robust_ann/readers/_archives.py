""".npz and HDF5: several named arrays in one file."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import IO, Any

from .._extras import require
from .._metrics import RowKind, names_for
from ._arrays import Chunks, annotate, is_one_row
from ._batch import Batch
from ._errors import listing, option, show
from ._raw import NpyArray, stored_batches
from ._records import batches
from ._request import Request

_USUAL_NAMES = {
    "data": ("train", "data", "base", "xb"),
    "queries": ("test", "queries", "query", "xq"),
}
_COMPANIONS = {"id": ("ids", "id"), "label": ("labels", "label", "names")}


class _Hdf5Array:
    def __init__(self, dataset: Any) -> None:
        self.dataset, self.dtype = dataset, dataset.dtype
        self.shape: tuple[int, ...] = dataset.shape or ()

    def chunks(self, rows: int) -> Chunks:
        return (self.dataset[at : at + rows] for at in range(0, self.shape[0], rows))


def _named(arrays: Mapping[str, Any], name: object, keyword: str, request: Request) -> str:
    if (bare := str(name).lstrip("/")) not in arrays:
        cause = f"no array {show(name)} for {option(keyword)}; there are {listing(list(arrays))}"
        raise request.error(None, cause)
    return bare


def _data_name(arrays: Mapping[str, Any], request: Request) -> str:
    if request.dataset is not None:
        return _named(arrays, request.dataset, "dataset", request)
    aside = (request.id, request.label, *_COMPANIONS["id"], *_COMPANIONS["label"])
    names = [name for name, array in arrays.items() if array.shape and name not in aside]
    names = [name for name in names if name.lower() in _USUAL_NAMES[request.role]] or names
    if len(names) != 1:
        found = f"the arrays {listing(list(arrays))}" if arrays else "no arrays"
        raise request.error(None, f"the file holds {found}; choose with {option('dataset')}")
    return names[0]


def _companion(
    arrays: Mapping[str, Any], data: str, keyword: str, request: Request
) -> Iterator[list[Any]] | None:
    """Return the ids or labels that go with the array `data`, chunk by chunk."""
    wanted, rows = getattr(request, keyword), arrays[data]
    shape = (1,) if is_one_row(rows.shape, rows.dtype, request) else rows.shape[:1]
    if wanted is False:
        return None
    if wanted is None:
        # With several arrays of rows, "ids" belongs to the data at most.
        aside = (data, request.id, request.label, *_COMPANIONS["id"], *_COMPANIONS["label"])
        alone = all(name in aside or not array.shape for name, array in arrays.items())
        usual = _COMPANIONS[keyword] if alone or data.lower() in _USUAL_NAMES["data"] else ()
        taken = (data, request.id, request.label)
        wanted = next((name for name in usual if name in arrays and name not in taken), None)
        if wanted is None:
            return None
    array = arrays[_named(arrays, wanted, keyword, request)]
    if array.shape != shape or array is rows:
        raise request.error(
            None,
            f"{show(wanted)} of shape {array.shape} has not one {keyword} for each row of "
            f"{show(data)}; choose with {option(keyword)}, or give {option(keyword, False)}",
        )
    return (chunk.tolist() for chunk in array.chunks(request.chunk_rows))


def _read_arrays(arrays: Mapping[str, Any], request: Request) -> Iterator[Batch]:
    data = _data_name(arrays, request)
    ids, labels = (_companion(arrays, data, keyword, request) for keyword in ("id", "label"))
    for batch in stored_batches(arrays[data], request):
        yield annotate(batch, ids and next(ids), labels and next(labels), request)


def read_npz(file: IO[bytes], request: Request) -> Iterator[Batch]:
    with ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = {
                name.removesuffix(".npy"): stack.enter_context(archive.open(name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        except (RuntimeError, UnicodeError) as error:
            raise request.error(None, f"the archive is damaged or locked ({error})") from None
        arrays = {name: NpyArray(member, request) for name, member in members.items()}
        if not arrays:
            cause = "a zip file without arrays; unpack it, or save a spreadsheet as CSV"
            raise request.error(None, cause)
        if {"format", "shape", "data"} <= arrays.keys():
            cause = "a SciPy sparse matrix; load it with scipy.sparse.load_npz and pass that on"
            raise request.error(None, cause)
        yield from _read_arrays(arrays, request)


def _sized_sets(members: _Hdf5Array, sizes: _Hdf5Array, request: Request) -> Iterator[list[Any]]:
    """ann-benchmarks stores sets end to end, with their sizes in a second array."""
    start = 0
    for chunk in sizes.chunks(request.chunk_rows):
        flat = members.dataset[start : start + int(chunk.sum())].tolist()
        at = 0
        for size in chunk.tolist():
            yield [flat[at : at + size]]
            at += size
        start += at
    if (start,) != members.shape:
        raise request.error(None, "the sizes of the sets do not add up to their members")


def read_hdf5(file: IO[bytes], request: Request) -> Iterator[Batch]:
    h5py = require("h5py", "Reading HDF5")
    arrays: dict[str, _Hdf5Array] = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            arrays[name] = _Hdf5Array(node)

    with h5py.File(file, "r") as root:
        root.visititems(collect)
        data = _data_name(arrays, request)
        if f"size_{data}" not in arrays:
            yield from _read_arrays(arrays, request)
        elif not request.wants_sets or request.named_columns:
            metrics = names_for(RowKind.SETS)
            raise request.error(None, f"the file holds bare sets, for the {metrics} metric")
        else:
            sets = _sized_sets(arrays[data], arrays[f"size_{data}"], request)
            yield from batches(None, enumerate(sets, 1), request)
