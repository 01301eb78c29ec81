"""Several named arrays in one file: which to read, and .npz."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from .._arrays import annotate, is_one_row
from .._batch import Batch
from .._errors import listing, option, show
from .._request import Request
from .._source import Opened
from .raw import npy_array, stored_batches

_USUAL_NAMES = {
    "data": ("train", "data", "base", "xb"),
    "queries": ("test", "queries", "query", "xq"),
}
_COMPANIONS = {"id": ("ids", "id"), "label": ("labels", "label", "names")}


def _named(arrays: Mapping[str, Any], name: object, keyword: str, request: Request) -> str:
    if (bare := str(name).lstrip("/")) not in arrays:
        cause = f"no array {show(name)} for {option(keyword)}; there are {listing(list(arrays))}"
        raise request.error(None, cause)
    return bare


def data_name(arrays: Mapping[str, Any], request: Request) -> str:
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
    name = request.found[keyword] = _named(arrays, wanted, keyword, request)
    array = arrays[name]
    if array.shape != shape or array is rows:
        raise request.error(
            None,
            f"{show(wanted)} of shape {array.shape} has not one {keyword} for each row of "
            f"{show(data)}; choose with {option(keyword)}, or give {option(keyword, False)}",
        )
    return (chunk.tolist() for chunk in array.chunks(request.chunk_rows))


def read_arrays(arrays: Mapping[str, Any], request: Request) -> Iterator[Batch]:
    data = data_name(arrays, request)
    ids, labels = (_companion(arrays, data, keyword, request) for keyword in ("id", "label"))
    used = (data, request.found.get("id"), request.found.get("label"))
    request.found.update(data=(data,), left_out=tuple(name for name in arrays if name not in used))
    for batch in stored_batches(arrays[data], request):
        yield annotate(batch, ids and next(ids), labels and next(labels), request)


def read_npz(opened: Opened, request: Request) -> Iterator[Batch]:
    with ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(opened.seekable()))
            members = {
                name.removesuffix(".npy"): stack.enter_context(archive.open(name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        except (RuntimeError, UnicodeError) as error:
            raise request.error(None, f"the archive is damaged or locked ({error})") from None
        arrays = {name: npy_array(member, request) for name, member in members.items()}
        if not arrays:
            cause = "a zip file without arrays; unpack it, or save a spreadsheet as CSV"
            raise request.error(None, cause)
        if {"format", "shape", "data"} <= arrays.keys():
            cause = "a SciPy sparse matrix; load it with scipy.sparse.load_npz and pass that on"
            raise request.error(None, cause)
        yield from read_arrays(arrays, request)
