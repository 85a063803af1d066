"""The times that a solver lands on exactly, because the equations jump there.

A change at time c reaches a route's destination at c + travel_time. Those times are all stops while
they are few. Where they crowd, stops are spaced in proportion to the square root of the tolerance,
and each route has its mean values between two: nobody is lost, and the error is of second order.
"""

from collections.abc import Sequence

import numpy as np

from epitransit.engine.groups import Periods, Series
from epitransit.engine.rates import ROUNDING
from epitransit.model.arrays import Floats

FEW_DELAYS = 6  # up to this many, the mere kinks that follow a jump are stops too


def stops_of(periods: Periods, lagged: Sequence[Series], delay: Floats, seeded: Floats, times: Floats) -> Floats:
    """Return the stops from 0 to the last of `times`. `seeded` are the delays whose history jumps at 0."""
    changes, duration = periods.edges[1:-1], float(times[-1])
    found = [changes]
    if delay.any():
        distinct, sources = np.unique(delay), np.append(changes, 0.0)
        if len(distinct) <= FEW_DELAYS:
            lags = np.union1d(distinct, np.add.outer(distinct, distinct))
            found.append(np.add.outer(sources, lags).ravel())
        else:
            spacing = 4 * np.sqrt(periods.values.scenario.run.rtol) * min(duration / 100, 2.5 * np.ptp(distinct))
            affected = [delay[_changed(lagged, period, len(delay))] for period in range(len(changes))]
            for source, lags in zip(sources, [*affected, seeded], strict=True):
                found.append(_thinned(source + np.unique(lags), spacing, times))
    inner = np.unique(np.concatenate(found))
    inner = inner[(inner > 0) & (inner < duration * (1 - 8 * ROUNDING))]
    return np.concatenate([[0.0], inner[np.diff(inner, prepend=0.0) > 8 * ROUNDING * inner], [duration]])


def _changed(lagged: Sequence[Series], period: int, routes: int) -> np.ndarray:
    """Flag the routes on which a value that is read at departure changes at the end of `period`."""
    changed = np.zeros(routes, dtype=bool)
    for series in lagged:
        if series[period] is not series[period + 1]:
            changed |= (series[period] != series[period + 1]).any(axis=1)
    return changed


def _thinned(jumps: Floats, spacing: float, times: Floats) -> Floats:
    """Keep the jumps that stand alone, and one in each `spacing` of the rest, with the output times among them."""
    if len(jumps) < 2:
        return jumps
    is_kept = (np.diff(jumps // spacing, prepend=-np.inf) > 0) | (np.diff(jumps, append=np.inf) > spacing)
    among = times[(times > jumps[0]) & (times < jumps[-1])]
    return jumps if is_kept.sum() + len(among) >= len(jumps) else np.concatenate([jumps[is_kept], among])
