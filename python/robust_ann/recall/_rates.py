"""The least audit rate that the budget can bear. A bad choice costs time, never the promise."""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from ._bound import BETS, SIDES, charge

#: Above this share of audits, the fast path saves too little.
_MOST_RATE = 0.75
#: Room for ordinary luck: a factor on the expected charges, and standard deviations beyond that.
_MARGIN, _DEVIATIONS = 1.1, 2.0
#: A low rate overcharges large losses. It may waste this much of the allowance that is not lost;
#: more would leave too little for the smaller bets, and lower rates, to come.
_WASTE = 0.35


def _choices() -> tuple[np.typing.NDArray[np.intp], Floats]:
    """Pairs of a bet's number and a rate, by rising rate, with a range of charges f(1)."""
    worst = np.concatenate([np.geomspace(0.004, 0.5, 10), np.linspace(0.65, 3.5, 14)])
    rates = np.expm1(BETS[:, None]) / (np.exp(BETS[:, None]) - np.exp(-worst))
    rates = np.ceil(rates.ravel() * SIDES) / SIDES
    order = np.argsort(rates)[: np.count_nonzero(rates <= _MOST_RATE)]
    return order // len(worst), rates[order]


_NUMBERS, _RATES = _choices()
_BETS = BETS[_NUMBERS]
_WORST = charge(_BETS, _RATES, 1.0)
#: The first of the choices that pass the quick test usually passes the full one.
_BATCH = 96


class Rate(NamedTuple):
    """An audit rate, the number of the bet that affords it, and a query's expected charge."""

    rate: float
    bet: int
    charge: float


def least_rate(
    charges: Floats, budget: float, allowance: float, queries: int, loss: float, size: float
) -> Rate | None:
    """The least rate at which some bet has room for `queries` more, and for one total loss.

    The fast path is taken to lose `loss` on average, in lumps of `size`.
    """
    room = (BETS * budget - charges)[_NUMBERS] - _WORST
    # A charge is at least b (1 - p) / p times its loss.
    likely = np.flatnonzero(room > (_MARGIN * queries * loss) * _BETS * (1 - _RATES))
    for some in (likely[:_BATCH], likely[_BATCH:]):
        bets, rates = _BETS[some], _RATES[some]
        lump = charge(bets, rates, size)
        each = rates * lump * (loss / size)
        needed = _MARGIN * queries * each + _DEVIATIONS * np.sqrt(queries * each * lump) + lump / 2
        is_thrifty = each <= bets * (loss + _WASTE * (allowance - loss))
        for first in np.flatnonzero((needed <= room[some]) & is_thrifty)[:1]:
            return Rate(float(rates[first]), int(_NUMBERS[some[first]]), float(each[first]))
    return None
