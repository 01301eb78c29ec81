"""Read hashes, vectors and sets from files, in the form that `Index` takes."""

from ._batch import Batch
from ._errors import ReadError, ReadWarning
from ._read import read, read_chunks
from ._reading import Reading
from ._request import FORMATS, ReadOptions
from ._text import shingles

__all__ = [
    "FORMATS",
    "Batch",
    "ReadError",
    "ReadOptions",
    "ReadWarning",
    "Reading",
    "read",
    "read_chunks",
    "shingles",
]
