"""Quantiles of many replicates, at every time and place, without keeping the replicates.

The first replicates, sorted, become the marks of a ruler for each value. Every replicate is then counted
against those marks, and a quantile is read between the two that enclose it. The counts are exact and do
not depend on order, so a quantile's rank is off by less than the gap between two marks.
"""

import numpy as np
import pandas as pd
import xarray as xr

from epitransit.engine.native import entry_point
from epitransit.model.arrays import Ints

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def bands_table(result: xr.Dataset) -> pd.DataFrame:
    """Return the quantiles of a result that kept its replicates, in the columns of a trajectory."""
    kept = result[[name for name, array in result.items() if array.dims == ("replicate", "time", "place")]]
    bands = kept.drop_vars("name", errors="ignore").quantile(
        QUANTILES, "replicate", method="inverted_cdf", skipna=False
    )
    frame = bands.astype(np.int64).to_dataframe(["quantile", "time", "place"]).reset_index()
    return frame[[label for label in ("time", "date", "quantile", "place") if label in frame] + list(kept)]


class Bands:
    def __init__(self, pilot: Ints) -> None:
        """Start from replicates shaped (replicate, value), which are counted too."""
        marks = np.ascontiguousarray(pilot.T)
        marks.sort(axis=1)
        # A value that repeats is an atom. A mark just below it shows how much lies exactly there.
        repeats = np.diff(marks, axis=1, prepend=np.iinfo(np.int64).min // 2) == 0
        marks[:, :-1] -= repeats[:, 1:] & ~repeats[:, :-1]
        self.marks, self.at_most = marks, np.zeros(marks.shape, dtype=np.int32)
        self.least, self.greatest, self.count = pilot[0].copy(), pilot[0].copy(), 0
        self.add(pilot)

    def add(self, replicates: Ints) -> None:
        _count(self.marks, self.at_most, self.least, self.greatest, np.ascontiguousarray(replicates))
        self.count += len(replicates)

    def quantiles(self) -> Ints:
        """Return whole numbers, shaped (quantile, value)."""
        values, last = np.arange(len(self.marks)), self.marks.shape[1] - 1
        found = []
        for quantile in QUANTILES:
            rank = np.ceil(quantile * self.count)
            above = (self.at_most < rank).sum(axis=1)
            lower, upper = np.maximum(above - 1, 0), np.minimum(above, last)
            low = np.maximum(np.where(above > 0, self.marks[values, lower], self.least - 1), self.least - 1)
            high = np.where(above <= last, self.marks[values, upper], self.greatest)
            below = np.where(above > 0, self.at_most[values, lower], 0)
            within = np.where(above <= last, self.at_most[values, upper], self.count) - below
            found.append(low + np.ceil((high - low) * ((rank - below) / within)).astype(np.int64))
        return np.array(found)


@entry_point
def _count(marks: Ints, at_most: np.ndarray, least: Ints, greatest: Ints, replicates: Ints) -> None:
    for value in range(len(marks)):
        ruler, counts = marks[value], at_most[value]
        for replicate in range(len(replicates)):
            drawn = replicates[replicate, value]
            least[value], greatest[value] = min(least[value], drawn), max(greatest[value], drawn)
            for mark in range(len(ruler)):
                counts[mark] += drawn <= ruler[mark]
