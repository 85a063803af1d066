"""Checks of the arguments that users pass from Python."""

import math
from numbers import Integral, Real
from typing import Any

from epitransit.model.errors import InputError
from epitransit.model.scenario import Scenario


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}. It must be a whole number, {least} or more.")
    return int(value)


def positive_number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} is {value!r}. It must be a number above 0.")
    return float(value)


def check_scenario(value: Any) -> None:
    if not isinstance(value, Scenario):
        raise InputError(f"Expected a scenario, not {str(value)[:60]!r}. Make one with epitransit.load or .build.")
