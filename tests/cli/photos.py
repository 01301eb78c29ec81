"""Made-up photos."""

from pathlib import Path

import numpy as np
import pytest

Image = pytest.importorskip("PIL.Image")
pdqhash = pytest.importorskip("pdqhash")


def photo(seed, size=(640, 480)):
    """Patches of colour at two scales, which is detail enough for PDQ."""
    rng = np.random.default_rng(seed)
    coarse, fine = (
        Image.fromarray(rng.integers(256, size=(*shape, 3), dtype=np.uint8)).resize(size)
        for shape in ((6, 8), (24, 32))
    )
    return Image.blend(coarse, fine, 0.5)


def save(image, name, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    image.save(name, **options)
