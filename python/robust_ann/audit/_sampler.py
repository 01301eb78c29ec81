"""Test that a sampler draws uniformly and independently from a ball."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .._inputs.quoting import show

_LEAST_DRAWS = 500
_LEAST_DRAWS_PER_ROW = 10


@dataclass(frozen=True, eq=False)
class SamplerReport:
    """The result of `check_sampler`. It prints as plain sentences.

    Attributes:
        ids: The ids of the ball, in the order given.
        counts: How often each was drawn.
        strays: How many draws were not in the ball.
        uniformity_p: The p-value of "every id is as likely as any other".
        independence_p: The p-value of "a draw does not depend on the one before".
        alpha: The false-alarm rate. Each of the two tests gets half.
    """

    ids: tuple[Hashable, ...] = field(repr=False)
    counts: NDArray[np.int64] = field(repr=False)
    strays: int
    uniformity_p: float
    independence_p: float
    alpha: float

    @property
    def draws(self) -> int:
        """All calls of the sampler."""
        return int(self.counts.sum()) + self.strays

    @property
    def uniform(self) -> bool:
        """Whether the draws stayed in the ball and showed no bias."""
        return not self.strays and self.uniformity_p >= self.alpha / 2

    @property
    def independent(self) -> bool:
        """Whether successive draws showed no dependence."""
        return self.independence_p >= self.alpha / 2

    @property
    def passed(self) -> bool:
        """Whether the draws look both uniform and independent."""
        return self.uniform and self.independent

    def __str__(self) -> str:
        biased = self.uniformity_p < self.alpha / 2
        lines = [
            f"{'Passed' if self.passed else 'Failed'}: {self.draws:,} draws from a ball of "
            f"{len(self.ids):,}, at a false-alarm rate of {self.alpha:g}.",
            f"Each id came {self.counts.min():,} to {self.counts.max():,} times, which "
            f"{'is not uniform' if biased else 'shows no bias'} (p = {self.uniformity_p:.2g}).",
            f"Successive draws {'show no dependence' if self.independent else 'are dependent'} "
            f"(p = {self.independence_p:.2g}).",
        ]
        if self.strays:
            lines.append(f"The ball does not hold {self.strays:,} of the draws.")
        return "\n".join(lines)


def check_sampler(
    sampler: Callable[[], Any],
    ball: Iterable[Any],
    *,
    draws: int | None = None,
    alpha: float = 0.001,
) -> SamplerReport:
    """Test whether `sampler` draws each id of `ball` equally often, and independently.

    Args:
        sampler: Takes no argument and returns one id, always for the same query.
        ball: The ids that it should draw from. Find them by brute force.
        draws: How often to call it. By default 50 times for each id, and at least 2,000.
        alpha: About how often a perfect sampler fails (the chi-squared laws are approximate).
    """
    if not callable(sampler):
        raise TypeError(f"sampler must be a callable, not {type(sampler).__name__}")
    ids = tuple(_as_id(item) for item in ball)
    places = {item: place for place, item in enumerate(ids)}
    if not ids or len(places) < len(ids):
        raise ValueError("ball must hold at least one id, and none twice")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}")
    if draws is None:
        draws = max(2000, 50 * len(ids))
    least = max(_LEAST_DRAWS, _LEAST_DRAWS_PER_ROW * len(ids))
    if not isinstance(draws, numbers.Integral) or draws < least:
        raise ValueError(f"draws must be an integer of at least {least:,}, not {show(draws)}")

    drawn = np.array([places.get(_as_id(sampler()), -1) for _ in range(draws)])
    inside = drawn[drawn >= 0]
    counts = np.bincount(inside, minlength=len(ids)).astype(np.int64)
    uniformity = float(stats.chisquare(counts).pvalue) if len(ids) > 1 and len(inside) else 1.0
    strays = int(draws) - len(inside)
    return SamplerReport(ids, counts, strays, uniformity, _independence(inside, counts), alpha)


def _independence(drawn: NDArray[np.int64], counts: NDArray[np.int64]) -> float:
    """The least of four p-values, times four. None of them assumes that the draws are uniform.

    Disjoint pairs of successive draws, from an even and from an odd start, are tested for too
    many or too few repeats, and for association between coarse groups of ids.
    """
    if np.count_nonzero(counts) < 2 or len(drawn) < _LEAST_DRAWS // 2:
        return 1.0
    shares = counts / len(drawn)
    repeat_chance = float(counts @ (counts - 1.0)) / len(drawn) / (len(drawn) - 1)
    # Groups of about equal weight, few enough that a cell expects some 25 pairs.
    groups = int(np.clip(np.sqrt(len(drawn) / 50), 2, 16))
    group_of = np.minimum((np.cumsum(shares) - shares / 2) * groups, groups - 1).astype(np.int64)
    p_values = [1.0]
    for start in (0, 1):
        first, second = drawn[start:-1:2], drawn[start + 1 :: 2]
        repeats = int(np.count_nonzero(first == second))
        p_values.append(stats.binomtest(repeats, len(first), repeat_chance).pvalue)
        table = stats.contingency.crosstab(group_of[first], group_of[second]).count
        if stats.contingency.expected_freq(table).min() >= 5:
            p_values.append(stats.chi2_contingency(table).pvalue)
    return min(1.0, 4 * float(min(p_values)))


def _as_id(item: Any) -> Hashable:
    if isinstance(item, np.ndarray | np.generic) and item.size == 1:
        item = item.item()
    try:
        hash(item)
    except TypeError:
        raise TypeError(f"expected one id, such as an int or a string, not {item!r:.80}") from None
    hashable: Hashable = item
    return hashable
