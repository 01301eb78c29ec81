"""Keys for the core's ChaCha generators."""

import hashlib
import itertools
import os

# What keys are for: hash functions, or samples and votes. The words are hashed with the seed, so
# changing one changes every seeded run.
SECRET = "secret"
QUERY_TIME = "coins"


class Keys:
    """An endless supply of fresh keys: from the OS, or from a seed for repeatable runs.

    An index never saves it, and a forked child drops the seed, so no two processes share a key.
    """

    def __init__(self, seed: int | None, purpose: str) -> None:
        self._seed = seed
        self._purpose = purpose
        self._process = os.getpid()
        self._drawn = itertools.count()

    @property
    def seeded(self) -> bool:
        return self._seed is not None and self._process == os.getpid()

    def fresh(self) -> bytes:
        if not self.seeded:
            return os.urandom(32)
        return hashlib.sha256(f"{self._purpose} {self._seed} {next(self._drawn)}".encode()).digest()
