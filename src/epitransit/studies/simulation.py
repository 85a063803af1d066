"""One scenario, run forward in time."""

from collections.abc import Sequence

import xarray as xr

from epitransit.engine.batch import solve
from epitransit.engine.past import HistoryFunction
from epitransit.engine.problem import Request
from epitransit.engine.results import coordinates, recorded
from epitransit.engine.workers import Progress, watched
from epitransit.model.checks import check_result_size
from epitransit.model.errors import ComputationError
from epitransit.model.scenario import Scenario


def simulate(
    scenario: Scenario,
    *,
    record: Sequence[str] | None = None,
    history: HistoryFunction | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Return each variable over `time` and `place`."""
    variables, times = recorded(scenario, record), scenario.output_times
    check_result_size(
        len(variables) * len(times) * len(scenario.places), "Raise output_step, or record fewer variables."
    )
    request = Request(scenario.values, variables, history=history)
    report = progress or (lambda share: None)
    solution = watched(lambda: solve(request), request.signals, lambda: report(request.signals[1] / times[-1]))
    if solution.failures:
        raise ComputationError(solution.failures[0])
    arrays = {variable: (("time", "place"), solution.trajectories[at, 0]) for at, variable in enumerate(variables)}
    attrs = {"solver": "implicit" if solution.is_implicit[0] else "explicit", "steps": int(solution.steps[0])}
    return xr.Dataset(arrays, coordinates(scenario), attrs)
