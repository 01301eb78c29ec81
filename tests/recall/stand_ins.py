"""Searches without an index, whose true losses are known."""

import numpy as np

from robust_ann.recall import Recall

#: Fast answers put ids from here on in the place of the neighbours that they miss.
WRONG = 10**6


def seeded(target, delta=1e-6, seed=0):
    ledger = Recall(target, delta)
    ledger._random_bytes = np.random.default_rng(seed).bytes
    return ledger


class StandIn:
    """The true neighbours are 0 to k - 1. `misses(count, effort)` is how many each lacks."""

    def __init__(self, misses, k=10, most_effort=64.0, key=None):
        self.misses, self.k, self.most_effort, self.key = misses, k, most_effort, key or k
        self.efforts, self.exact_calls, self.fast_work = [], [], 0.0
        self.queries, self.lost = 0, 0.0

    def fast(self, which, effort):
        assert 0 < effort <= self.most_effort
        count = size_of(which)
        self.efforts.append(effort)
        self.fast_work += count * effort
        return self._answers(np.broadcast_to(self.misses(count, effort), count))

    def exact(self, which):
        self.exact_calls.append(size_of(which))
        return self._answers(np.zeros(size_of(which), int))

    def _answers(self, misses):
        places = np.arange(self.k, dtype=np.int64)
        ids = np.where(places >= self.k - misses[:, None], places + WRONG, places)
        return ids, ids.astype(np.float64)

    def ask(self, ledger, count):
        """One call. Returns its loss."""
        ids, distances = ledger._answer(self, count, self.k)
        assert ids.shape == distances.shape == (count, self.k)
        lost = np.count_nonzero(ids >= WRONG) / self.k
        self.queries, self.lost = self.queries + count, self.lost + lost
        return lost

    @property
    def recall(self):
        return 1 - self.lost / self.queries


def size_of(which):
    count = which.stop - which.start if isinstance(which, slice) else len(which)
    assert count > 0
    return count


class PowerLaw:
    """Misses each neighbour with a chance of 0.004 at the effort `needed`."""

    def __init__(self, needed=1.0, k=10, power=1.2, seed=0):
        self.needed, self.k, self.power = needed, k, power
        self.rng = np.random.default_rng(seed + 1000)

    def __call__(self, count, effort):
        chance = min(0.004 * (self.needed / effort) ** self.power, 1)
        return self.rng.binomial(self.k, chance, count)
