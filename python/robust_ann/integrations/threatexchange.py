"""An index of PDQ hashes for ThreatExchange, and the extension that makes its command use it."""

import binascii
import pickle
import threading
from collections.abc import Iterable
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .._extras import require
from .._inputs.quoting import show
from .._metrics import HAMMING
from ..errors import IndexFileError
from ..index import Index
from ..results import Certificate

require("threatexchange", "robust_ann.integrations.threatexchange")

from threatexchange.extensions.manifest import ThreatExchangeExtensionManifest  # noqa: E402
from threatexchange.signal_type.index import (  # noqa: E402
    IndexMatch,
    IndexMatchUntyped,
    SignalSimilarityInfoWithSingleDistance,
    SignalTypeIndex,
)
from threatexchange.signal_type.pdq.pdq_index import PDQIndex  # noqa: E402
from threatexchange.signal_type.pdq.signal import PdqSignal  # noqa: E402

__all__ = ["RobustPDQIndex", "use_for_pdq"]

_BYTES = 32
_Entry = TypeVar("_Entry")
_Self = TypeVar("_Self", bound="RobustPDQIndex[Any]")


class RobustPDQIndex(SignalTypeIndex[_Entry]):
    """Takes the place of `PDQIndex`, and gives its matches: nearest first, and then oldest first.

    Args:
        entries: Pairs of a hash, as 64 hex digits, and anything that a match is to carry.
        threshold: The most bits in which a match differs; by default `get_match_threshold()`.
        options: Further keywords for `Index`, such as `threads` or `memory`.

    Any number of threads may query while others add.
    """

    @classmethod
    def get_match_threshold(cls) -> int:
        """That of `PDQIndex`. As there, a subclass may give another."""
        return 31

    def __init__(
        self,
        entries: Iterable[tuple[str, _Entry]] = (),
        *,
        threshold: int | None = None,
        **options: Any,
    ) -> None:
        radius = self.get_match_threshold() if threshold is None else threshold
        self._index = Index(np.empty((0, _BYTES), np.uint8), HAMMING.name, radius, **options)
        #: By the id of their rows.
        self._entries: list[_Entry] = []
        self._adding = threading.Lock()
        self.add_all(entries)

    @property
    def certificate(self) -> Certificate:
        """What is proved of the answers."""
        return self._index.certificate

    def __len__(self) -> int:
        return len(self._index)

    def query(self, query: str) -> list[IndexMatch[_Entry]]:
        """Every entry whose hash is within the threshold of this one."""
        hits = self._index.search(np.frombuffer(_code(query), np.uint8))
        entries = self._entries
        return [
            IndexMatchUntyped(SignalSimilarityInfoWithSingleDistance(int(distance)), entries[id])
            for id, distance in zip(hits.ids.tolist(), hits.distances.tolist(), strict=True)
        ]

    def add(self, signal_str: str, entry: _Entry) -> None:
        """Adds an entry, beside any others that have the same hash."""
        self.add_all([(signal_str, entry)])

    def add_all(self, entries: Iterable[tuple[str, _Entry]]) -> None:
        """Adds all of the entries or, if it raises, none."""
        codes, new = bytearray(), []
        for number, (signal_str, entry) in enumerate(entries):
            codes += _code(signal_str, number)
            new.append(entry)
        with self._adding:
            # The entries go first, since a query may find their rows at once.
            self._entries[len(self._index) :] = new
            self._index.add(np.frombuffer(codes, np.uint8).reshape(-1, _BYTES))

    def __getstate__(self) -> dict[str, Any]:
        with self._adding:
            # Pickled here, so that the rows and the entries are of one moment.
            state = {
                **vars(self),
                "_index": pickle.dumps(self._index),
                "_entries": self._entries[: len(self._index)],
            }
        del state["_adding"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _index=pickle.loads(state["_index"]), _adding=threading.Lock())

    @classmethod
    def deserialize(cls: type[_Self], fin: BinaryIO) -> _Self:
        """Reads what `serialize` wrote, here or in `PDQIndex`. It is a pickle, which can run code,
        so read only files that you trust."""
        try:
            found = pickle.load(fin)
        except (pickle.UnpicklingError, EOFError) as error:
            raise IndexFileError(f"{_name(fin)} is damaged, or is no index ({error})") from None
        if isinstance(found, PDQIndex):
            return cls(found.local_id_to_entry, threshold=found.get_match_threshold())  # type: ignore[no-untyped-call]
        if not isinstance(found, cls):
            raise IndexFileError(f"{_name(fin)} holds a {type(found).__name__}, not a PDQ index")
        return found


def _name(file: BinaryIO) -> str:
    return str(getattr(file, "name", "the stream"))


def _code(signal: Any, number: int | None = None) -> bytes:
    try:
        if len(code := binascii.unhexlify(signal)) == _BYTES:
            return code
    except (TypeError, ValueError):
        pass
    subject = "the query" if number is None else f"the hash of entry {number}"
    hint = ", which PdqSignal gives for an image of too low quality" if signal == "" else ""
    raise ValueError(f"{subject} must be 64 hex digits, not {show(signal)}{hint}")


def use_for_pdq() -> None:
    """Makes `RobustPDQIndex` the index class of `PdqSignal`, in this process.

    A signal type of our own would not do. A second one named "pdq" is refused, and the exchanges
    deliver their hashes under that name, or to that very class.
    """
    PdqSignal.get_index_cls = classmethod(lambda _: RobustPDQIndex)  # type: ignore[assignment, method-assign]


def __getattr__(name: str) -> ThreatExchangeExtensionManifest:
    # Each run of the command reads the manifest of every extension, and calls no hook of it. To
    # switch on import would change the programs that only want the class.
    if name != "TX_MANIFEST":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    use_for_pdq()
    return ThreatExchangeExtensionManifest()
