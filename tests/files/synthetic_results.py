"""Small synthetic results of each shape. The folders in stored/ hold these values: do not change them."""

import numpy as np
import pandas as pd
import xarray as xr

PLACES = ["NA", "01001", "=1+1", 'São "Paulo", SP', "'=x", "北京"]


def values(*shape):
    return (np.arange(np.prod(shape)) / 7).reshape(shape)


def run():
    return xr.Dataset(
        {"S": (("time", "place"), values(3, 6)), "I": (("time", "place"), 1e-300 * values(3, 6))},
        {
            "time": [0.0, 0.5, 1.0],
            "date": ("time", pd.to_datetime(["2020-01-01 00:00", "2020-01-01 12:00", "2020-01-02 00:00"])),
            "place": PLACES,
            "name": ("place", ["Namibia", "@home", "-", " two\nlines ", "", "Beijing"]),
        },
        {"title": "Synthetic"},
    )


def replicates():
    arrival = np.where(values(2, 6) > 1, np.nan, values(2, 6))
    return xr.Dataset(
        {
            "I": (("replicate", "time", "place"), np.arange(36).reshape(2, 3, 6)),
            "arrival_time": (("replicate", "place"), arrival, {"long_name": "first case"}),
            "extinct": ("replicate", [True, False]),
            "source": ("place", ["", "NA", "NA", "01001", "=1+1", ""]),
            "probability": ((), 0.5),
        },
        {"replicate": [0, 1], "time": [0.0, 1.0, 2.0], "place": PLACES},
        {"seed": 2**100, "step": None, "exact": True},
    )


def quantiles():
    return xr.Dataset(
        {"I": (("quantile", "time", "place"), values(3, 2, 6))},
        {"quantile": [0.05, 0.5, 0.95], "time": [0.0, 1.0], "place": PLACES},
    )


def grid_sweep():
    swept = ("beta[A/B]", "gamma")
    return xr.Dataset(
        {
            "r0": (swept, [[1.5, np.nan, 2.0], [np.inf, 0.1, 3.0]]),
            "failure": (swept, [["", "blew up, at t = 3", ""], ["", "", ""]]),
            "I": ((*swept, "time", "place"), values(2, 3, 2, 6)),
        },
        {"beta[A/B]": [0.3, 0.1], "gamma": [0.0, 0.0, 1.0], "time": [0.0, 1.0], "place": PLACES},
    )


def member_sweep():
    return xr.Dataset(
        {"r0": ("member", values(3)), "failure": ("member", ["", "", ""])},
        {"beta": ("member", [0.1, 0.1, 0.3]), "gamma": ("member", [1.0, 2.0, 3.0])},
    )
