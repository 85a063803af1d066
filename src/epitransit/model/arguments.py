"""Checks of the arguments that users pass from Python."""

from numbers import Integral
from typing import Any

from epitransit.model.errors import InputError
from epitransit.model.scenario import Scenario


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}. It must be a whole number, {least} or more.")
    return int(value)


def check_is_scenario(value: Any, function: str) -> None:
    if not isinstance(value, Scenario):
        raise InputError(f"{function} takes a scenario. Make one with epitransit.load or epitransit.build.")
