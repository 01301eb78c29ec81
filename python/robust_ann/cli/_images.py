"""Image files as PDQ hashes. Pillow decodes them, and pdqhash wraps Meta's own code for PDQ."""

import multiprocessing
import os
import signal
import stat
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any, NamedTuple

import click
import numpy as np

from .._extras import require
from .._metrics import HAMMING
from ..readers import Batch, ReadError, Reading
from ._options import Given, flag_of
from ._output import counted
from ._program import warn

#: The threshold that PDQ's authors advise, of 256 bits.
_DEFAULTS: Given = {"metric": HAMMING.name, "radius": 31.0}
#: They also advise against using a hash whose quality is lower.
_LEAST_QUALITY = 50
_MOST_PIXELS = 150_000_000
#: Every image is resized to one square, so that PDQ's blur is the same for copies of any size. At
#: this side the blur's window is odd and shifts nothing, so a hash is near the whole image's.
_SIDE = 320
#: A JPEG is decoded straight to a half, a quarter or an eighth of its size, down to this side.
_DECODED_SIDE = 256
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "JPEG2000", "PPM")
#: HEIC is among them so that such photos are named as skipped, and not passed over in silence.
_SUFFIXES = frozenset(
    {"jpg", "jpeg", "jpe", "jfif", "png", "webp", "gif", "bmp", "tif", "tiff", "avif", "jp2"}
    | {"ppm", "pgm", "heic", "heif"}
)
#: Starting a process costs about as much as hashing so many photos.
_FILES_PER_PROCESS = 32
_PURPOSE = "Reading images"


class Photo(NamedTuple):
    path: str
    code: bytes
    #: The pixels above the bytes of the file, so that the better copy has the larger size.
    size: int


def with_defaults(settings: Given, reading: Given) -> Given:
    return {**_DEFAULTS, **settings} if "images" in reading else settings


def check(metric: str, other_flags: Given) -> None:
    if metric != HAMMING.name:
        raise click.UsageError(f"--images is for the metric {HAMMING}, not {metric}.")
    for name in other_flags:
        raise click.UsageError(f"{flag_of(name)} is not for --images.")


def paths_in(source: str) -> tuple[list[str], int]:
    """The images in a folder and its subfolders, in order, and the number of other files."""
    if source == "-":
        raise ValueError("--images needs a folder or an image file, not standard input")
    if not stat.S_ISDIR(os.stat(source).st_mode):
        return [source], 0
    paths, others = [], 0
    walk = os.walk(
        source, onerror=lambda error: warn(f"skipped {error.filename}: {error.strerror}")
    )
    for folder, subfolders, names in walk:
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        for name in sorted(name for name in names if not name.startswith(".")):
            path = os.path.join(folder, name)
            if os.path.splitext(name)[1][1:].lower() not in _SUFFIXES:
                others += 1
            elif os.path.islink(path):
                # Its target could be taken for its duplicate, and be deleted by the user.
                warn(f"skipped {label_of(path)}: it is a link")
            else:
                paths.append(path)
    return paths, others


def label_of(path: str) -> str:
    return os.fsencode(path).decode(errors="backslashreplace")


def opened(path: str, mode: str) -> tuple[Any, int]:
    """The image upright, in the mode "L" or "RGB" and maybe reduced; and its own pixels."""
    library, operations = require("PIL.Image", _PURPOSE), require("PIL.ImageOps", _PURPOSE)
    library.init()
    if not os.path.isfile(path):
        raise ValueError("it is not a regular file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with library.open(path, formats=[x for x in _FORMATS if x in library.OPEN]) as image:
            if (pixels := image.width * image.height) > _MOST_PIXELS:
                raise library.DecompressionBombError
            image.draft(mode, (_DECODED_SIDE, _DECODED_SIDE))
            return _converted(operations.exif_transpose(image), mode, library), pixels


def _converted(image: Any, mode: str, library: Any) -> Any:
    if image.mode.startswith("I") or image.mode == "F":
        # Pillow would clip such values at 255.
        values = np.nan_to_num(np.asarray(image, np.float32))
        values = (values - values.min()) * (255 / max(float(np.ptp(values)), 1e-30))
        image = library.fromarray(values.astype(np.uint8))
    if "A" in image.mode.replace("LAB", "") or "transparency" in image.info:
        white = library.new("RGBA", image.size, "white")
        image = library.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == mode else image.convert(mode)


def _hashed(path: str) -> Photo | str:
    """The photo, or why it is skipped."""
    pdq, library = require("pdqhash", _PURPOSE), require("PIL.Image", _PURPOSE)
    try:
        image, pixels = opened(path, "L")
        size = pixels << 32 | min(os.path.getsize(path), 2**32 - 1)
    except library.DecompressionBombError:
        return f"it has more than {_MOST_PIXELS // 10**6} million pixels"
    except library.UnidentifiedImageError:
        return "it is broken, or not in a format that can be decoded"
    # Decoders report a damaged file with exceptions of any class.
    except Exception as error:
        return f"it cannot be decoded ({getattr(error, 'strerror', None) or error})"
    luma = np.asarray(image.resize((_SIDE, _SIDE), library.Resampling.BILINEAR, reducing_gap=3))
    bits, quality = pdq.compute(np.broadcast_to(luma[..., None], (_SIDE, _SIDE, 3)))
    if quality < _LEAST_QUALITY:
        return f"it has too few features to compare (PDQ quality {quality} of 100)"
    return Photo(path, np.packbits(bits.astype(bool)).tobytes(), size)


def _start_worker() -> None:
    """The command handles Ctrl-C. If it is killed, its workers must not wait for ever."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _all_hashed(paths: list[str], threads: int) -> Iterator[Photo | str]:
    """In processes, since pdqhash holds the GIL."""
    workers = min(threads, len(paths) // _FILES_PER_PROCESS, 60)
    if workers < 2:
        yield from map(_hashed, paths)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from pool.map(_hashed, paths, chunksize=8)
    except BrokenProcessPool:
        raise OSError(
            "a process that decodes images died, perhaps for want of memory; try --threads 1"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(source: str, rows: int, threads: int) -> Iterator[tuple[Batch, list[Photo]]]:
    """The images of `source` that can be hashed. The others are named on standard error."""
    require("pdqhash", _PURPOSE)
    paths, others = paths_in(source)
    if not paths:
        raise ReadError(source, None, "the folder holds no images")
    passed_over = f", beside {counted(others, 'other file')}" if others else ""
    reading = Reading(format="images" + passed_over, content="PDQ hashes")
    results, done = enumerate(zip(paths, _all_hashed(paths, threads), strict=True), 1), 0
    while run := list(islice(results, min(rows, 256))):
        photos = []
        for _, (path, result) in run:
            if isinstance(result, str):
                warn(f"skipped {label_of(path)}: {result}")
            else:
                photos.append(result)
        if photos:
            codes = np.frombuffer(b"".join(photo.code for photo in photos), np.uint8)
            labels = [label_of(photo.path) for photo in photos]
            numbers, done = np.arange(done, done + len(photos)) + 1, done + len(photos)
            batch = Batch(
                codes.reshape(len(photos), -1),
                None,
                labels,
                numbers,
                source,
                "image",
                reading=reading,
                _share=run[-1][0] / len(paths),
            )
            yield batch, photos
    if not done:
        raise ReadError(source, None, "no image could be hashed")
