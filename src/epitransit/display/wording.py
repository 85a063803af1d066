"""Numbers and times as a reader would write them."""

import datetime
import math

from epitransit.model.scenario import Scenario


def amount(value: float | None, digits: int = 4) -> str:
    """Write a large number whole, with thousands marks, and a small one to a few digits."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value + 0.0:.{digits}g}"


def percent(share: float | None) -> str:
    if share is None or math.isnan(share):
        return "-"
    return f"{share:.1%}" if abs(share) >= 0.01 else f"{100 * share + 0.0:.2g}%"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def when(scenario: Scenario, time: float) -> str:
    """Write a time of the run, with its date if the run has one."""
    if scenario.run.start is None:
        return f"time {time:g}"
    return f"day {time:g} ({scenario.run.start + datetime.timedelta(days=time)})"
