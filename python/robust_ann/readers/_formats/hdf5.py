"""HDF5, whose arrays may be links to other files or be pieced together from them."""

import importlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from ..._extras import require
from ..._metrics import RowKind, names_for
from .._arrays import Chunks
from .._batch import Batch
from .._errors import ReadError, show
from .._records import batches
from .._request import Request
from .._source import Opened
from .archives import data_name, read_arrays


@dataclass
class _Hdf5Array:
    dataset: Any
    #: Raised only on use, so that the array still counts when the data is chosen.
    fault: ReadError | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,) if self.dataset is None else self.dataset.shape or ()

    @property
    def dtype(self) -> Any:
        if self.fault:
            raise self.fault
        return self.dataset.dtype

    def chunks(self, rows: int) -> Chunks:
        if self.fault:
            raise self.fault
        return (self.dataset[at : at + rows] for at in range(0, self.shape[0], rows))


def _lacking_filter(dataset: Any, h5py: Any) -> str | None:
    """Blosc, zstd and other compressions are plugins, which importing hdf5plugin registers."""
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            filter = name.decode(errors="replace").partition(";")[0] or code
            return f"is compressed with the filter {filter}; `pip install hdf5plugin` brings most"
    return None


class _Walk:
    """Lists a file's arrays under all their names, which h5py's own `visit` does not."""

    def __init__(self, opened: Opened, request: Request, stack: ExitStack) -> None:
        self._h5py = require("h5py", "Reading HDF5")
        self._path, self._request, self._stack = opened.path, request, stack
        self._named_root: Any = None
        self.root = stack.enter_context(self._h5py.File(opened.seekable(), "r"))

    def arrays(self, group: Any, prefix: str, above: list[Any]) -> Iterator[tuple[str, _Hdf5Array]]:
        for key in group:
            name = prefix + key
            is_external = isinstance(group.get(key, getlink=True), self._h5py.ExternalLink)
            node = None if is_external else group.get(key)
            if node is None or getattr(node, "is_virtual", False):
                if self._path is None:
                    why = "links to other data, which are followed only from an uncompressed file"
                    yield self._unreadable(name, f"{why} that is given by its path")
                    continue
                node = self._by_path(name)
            if node is None:
                yield self._unreadable(name, "is a link to something that is missing")
            elif isinstance(node, self._h5py.Dataset):
                lost = self._lost_source(node) or _lacking_filter(node, self._h5py)
                yield self._unreadable(name, lost) if lost else (name, _Hdf5Array(node))
            elif isinstance(node, self._h5py.Group) and node not in above:
                yield from self.arrays(node, f"{name}/", [*above, node])

    def _unreadable(self, name: str, why: str) -> tuple[str, _Hdf5Array]:
        return name, _Hdf5Array(None, self._request.error(None, f"{show(name)} {why}"))

    def _by_path(self, name: str) -> Any:
        """HDF5 finds other files only if it opened this one by name, which also locks it."""
        if self._named_root is None:
            self._named_root = self._stack.enter_context(self._h5py.File(self._path, "r"))
        return self._named_root.get(name)

    def _lost_source(self, dataset: Any) -> str | None:
        """HDF5 gives zeros, and no error, for a virtual dataset's source that it cannot find."""
        sources = dataset.virtual_sources() if dataset.is_virtual else ()
        for file, name in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
            folder = os.path.dirname(dataset.file.filename)
            # The places where HDF5 looks, in its order.
            bare = os.path.basename(file) if os.path.isabs(file) else file
            places = [os.path.join(folder, file), os.path.join(folder, bare), bare]
            if file == ".":
                is_there = name in dataset.file
            elif is_there := bool(paths := list(filter(os.path.isfile, places))):
                with self._h5py.File(paths[0], "r") as other:
                    is_there = name in other
            if not is_there:
                return f"is a virtual dataset, and its source {show(name)} in {file} is missing"
        return None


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


def read_hdf5(opened: Opened, request: Request) -> Iterator[Batch]:
    with request.blaming_library("HDF5"), ExitStack() as stack:
        walk = _Walk(opened, request, stack)
        if "popcnt" in (getattr(getattr(walk.root.get("fps"), "dtype", None), "names", ()) or ()):
            cause = "FPSim2's own table is not read; write the fingerprints as .fps, hex or Parquet"
            raise request.error(None, cause)
        arrays = dict(walk.arrays(walk.root, "", [walk.root]))
        data = data_name(arrays, request)
        if fault := arrays[data].fault:
            raise fault
        if (sizes := f"size_{data}") not in arrays:
            yield from read_arrays(arrays, request)
        elif not request.wants_sets or request.named_columns:
            metrics = names_for(RowKind.SETS)
            raise request.error(None, f"the file holds bare sets, for the {metrics} metric")
        else:
            others = tuple(name for name in arrays if name not in (data, sizes))
            request.found.update(data=(data,), left_out=others)
            sets = _sized_sets(arrays[data], arrays[sizes], request)
            yield from batches(None, enumerate(sets, 1), request)
