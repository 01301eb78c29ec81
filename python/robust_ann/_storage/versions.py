"""Choosing a schema by the version of the format.

A new version gets a module beside `format1.py`, a line here, and a line in each class's `_schemas`.
"""

import json

from .. import _core
from . import format1
from .schema import Description

#: The core writes the arrays, and so decides the version of a new file.
WRITTEN = _core.FORMAT_VERSION
#: Format 2 changed only the arrays.
_DESCRIPTIONS = {1: format1.DESCRIPTION, 2: format1.DESCRIPTION}


def encode(description: Description) -> bytes:
    return json.dumps(_DESCRIPTIONS[WRITTEN].write(description)).encode()


def decode(loaded: _core.Loaded) -> Description:
    schema = _DESCRIPTIONS[loaded.version]
    return schema.read(json.loads(loaded.description), tuple(loaded.segments))
