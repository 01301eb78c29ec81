"""The rule of `add_new`: in order, a row is admitted unless a stored or admitted one is near."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..index import Index
from ._rows import Blob, Blobs, Codec
from ._view import View

#: All pairs of a block are listed. A crowd of copies thus costs time in proportion to its size.
_BLOCK_ROWS = 256


class Witness(NamedTuple):
    """Why a row is not admitted. These sort as answers do: by distance, and then oldest first."""

    distance: float
    is_in_batch: bool
    #: A row's place in the batch, or a stored version's id.
    number: int


def witnesses(
    view: View, codec: Codec, blobs: Sequence[Blob], new_index: Callable[[Any], Index]
) -> list[Witness | None]:
    """For each row, the nearest stored or earlier admitted one within the radius."""
    found: list[Witness | None] = [
        Witness(distances[0], False, ids[0]) if ids else None
        for ids, distances in view.search(codec.decode(Blobs.of(blobs)), None, None, most=1)
    ]
    if len(blobs) < 2:
        return found
    admitted = new_index(codec.no_rows())
    for first in range(0, len(blobs), _BLOCK_ROWS):
        numbers = range(first, min(first + _BLOCK_ROWS, len(blobs)))
        rows = codec.decode(Blobs.of(blobs[first : numbers.stop]))
        earlier: dict[int, list[Witness]] = defaultdict(list)
        if admitted:
            for number, (ids, distances) in zip(numbers, admitted.search(rows), strict=True):
                if len(ids):
                    earlier[number].append(Witness(float(distances[0]), True, int(ids[0])))
        block = new_index(codec.no_rows())
        block.add(rows, numbers)
        lefts, rights, distances = block.pairs()
        # The pairs come in order of their left rows, so each left row's fate is known by then.
        starts = lefts.searchsorted([*numbers, numbers.stop]).tolist()
        for at, number in enumerate(numbers):
            stored = found[number]
            found[number] = min(earlier[number] + ([stored] if stored else []), default=None)
            if found[number] is None:
                span = slice(starts[at], starts[at + 1])
                for right, far in zip(rights[span].tolist(), distances[span].tolist(), strict=True):
                    earlier[right].append(Witness(far, True, number))
        kept = [number for number in numbers if found[number] is None]
        if kept and numbers.stop < len(blobs):
            admitted.add(codec.decode(Blobs.of([blobs[number] for number in kept])), kept)
    return found
