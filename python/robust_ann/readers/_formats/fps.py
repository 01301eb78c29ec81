"""chemfp's FPS format: header lines with a "#", then a fingerprint in hex, a tab and its id."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..._metrics import JACCARD, TANIMOTO
from .._batch import Batch
from .._decode import Lines
from .._errors import option, show
from .._records import Record, batches
from .._request import SAMPLE_ROWS, Request

_NUM_BITS = re.compile(r"#\s*num_bits\s*=(.*)")
_TYPE = re.compile(r"#\s*type\s*=(.*)")
#: A name such as "007" is no number: it would not come back as it was written.
_ID = re.compile(r"0|[1-9][0-9]{0,17}")


def _fields(lines: Lines, request: Request) -> Iterator[Record]:
    """Joined files repeat their headers, so a header may come anywhere."""
    bits = None
    for line, text in lines:
        text = text.strip()
        if declared := _NUM_BITS.match(text):
            value = declared[1].strip()
            if not re.fullmatch(r"[1-9][0-9]{0,8}", value):
                raise request.error(line, f"num_bits must be a whole number, not {show(value)}")
            if bits not in (None, int(value)):
                raise request.error(line, f"num_bits is {value} here, but {bits} above")
            bits = int(value)
        elif declared := _TYPE.match(text):
            found = " ".join(declared[1].split())
            known = request.found.setdefault("fingerprint_type", found)
            request.compare_fingerprint_types(known, found, f"the lines above line {line}")
        elif text and not text.startswith("#"):
            # An id may hold spaces. Files from before the format was final have one for the tab.
            fields = text.split("\t") if "\t" in text else text.split(None, 1)
            if bits and len(fields[0].strip()) != (digits := 2 * -(-bits // 8)):
                cause = f"expected {digits} hex digits for num_bits={bits}, a tab and an id"
                raise request.error(line, f"{cause}; found {show(fields[0])}")
            yield line, fields


def _as_sets(batch: Batch) -> Batch:
    """Bit 0 is the lowest bit of the first byte."""
    ones = (np.unpackbits(code, bitorder="little") for code in np.asarray(batch.rows))
    return replace(batch, rows=[set(np.flatnonzero(bits).tolist()) for bits in ones])


def read_fps(lines: Lines, request: Request) -> Iterator[Batch]:
    """The ids become labels, and also ids if they are distinct whole numbers."""
    if request.wants_vectors:
        cause = f"the file holds fingerprints; read it with the metric {TANIMOTO} or {JACCARD}"
        raise request.error(None, cause)
    if request.hash_format not in (None, "hex"):
        raise request.error(None, f"{option('hash_format')} does not apply to fps files")
    records = _fields(lines, request)
    sample = list(islice(records, SAMPLE_ROWS))
    if not sample:
        return
    width = max(len(fields) for _, fields in sample)
    names = ["fingerprint", "id", *(f"field {at}" for at in range(3, width + 1))][:width]
    given = {fields[1].strip() for _, fields in sample if len(fields) > 1}
    are_numbers = len(given) == len(sample) and all(map(_ID.fullmatch, given))
    table = replace(
        request,
        metric=TANIMOTO.name,
        hash_format="hex",
        columns=request.column_list or 1,
        id=(are_numbers and 2) if request.id is None else request.id,
        label=(width > 1 and 2) if request.label is None else request.label,
    )

    def rows() -> Iterator[Record]:
        for line, fields in chain(sample, records):
            if len(fields[0].strip()) % 2:
                raise request.error(line, f"{show(fields[0])} is not whole bytes in hex digits")
            cells = [*fields, *[""] * width][:width]
            if are_numbers and request.id is None and not _ID.fullmatch(cells[1].strip()):
                cause = f"the id {show(cells[1])} is not a whole number, as those above are"
                raise request.error(line, f"{cause}; {option('id', False)} keeps all as labels")
            yield line, cells

    for batch in batches(names, rows(), table):
        request.found["content"] = "sets of bit numbers" if request.wants_sets else "fingerprints"
        yield _as_sets(batch) if request.wants_sets else batch
