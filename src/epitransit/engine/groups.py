"""Sorts routes into groups, and packs a scenario's numbers into the arrays of `layout`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epitransit.engine.codegen import Program
from epitransit.engine.kernels import kernel, padded
from epitransit.engine.layout import Links, Slots, Stage
from epitransit.engine.native import STRIDE, aligned
from epitransit.model.arrays import Floats, Ints
from epitransit.model.values import Moment, Values

# A slot's values in each period, each shaped (items or 1, members or 1).
Series = list[Floats]


class Periods:
    """The stretches of time in which every slot is constant, from the earliest departure that matters."""

    def __init__(self, values: Values, earliest: float, latest: float) -> None:
        self.values = values
        changes = values.changes(earliest, latest)
        self.edges = np.concatenate([[-np.inf], changes, [np.inf]])
        self.moments: list[Moment] = [values.moment(time) for time in (earliest, *changes)]

    def of_slots(self, program: Program) -> list[Series]:
        return [[self.values.slot(slot, moment) for moment in self.moments] for slot in program.slots]

    def of_weights(self) -> Series:
        return [self.values.weights(moment) for moment in self.moments]

    def pack(self, series: Sequence[Series], items: Ints, delay: Floats, lags: Sequence[bool], lanes: int) -> Slots:
        """Return the slots for the places or routes at `items`."""
        index = np.zeros((len(series), len(self.moments), 3), dtype=np.int64)
        parts, where, size = [np.zeros(0)], {}, 0
        for slot, arrays in enumerate(series):
            for period, array in enumerate(arrays):
                if id(array) not in where:
                    rows, members = array.shape
                    where[id(array)] = (size, members if rows > 1 else 0, int(members > 1))
                    parts.append((array[items] if rows > 1 else array).ravel())
                    size += len(parts[-1])
                index[slot, period] = where[id(array)]
        width = padded(len(items) * lanes)
        changes = (index[:, :, 0] != index[:, :1, 0]).any(axis=1)
        now = rows_of(len(series), width)
        return Slots(self.edges, np.concatenate(parts), index, changes, np.array(lags, dtype=bool), delay, lanes, now)


class Groups(NamedTuple):
    origin: Ints  # (group)
    example: Ints  # (group): one of its routes
    of_route: Ints
    is_places: bool


def group_routes(origin: Ints, places: int, arrays: Sequence[Floats]) -> Groups:
    """Group the routes that share an origin and their row in each of `arrays`."""
    example = np.zeros(places, dtype=np.int64)
    example[origin] = np.arange(len(origin))
    distinct = {id(array): array for array in arrays if len(array) > 1}.values()
    varied = [array for array in distinct if not np.array_equal(array, array[example[origin]])]
    if not varied and len(origin):
        return Groups(np.arange(places), example, origin, True)
    label = origin
    for array in varied:
        order = np.lexsort((*array.T, label))
        is_new = (np.diff(label[order]) != 0) | (array[order[1:]] != array[order[:-1]]).any(axis=1)
        label = np.empty_like(origin)
        label[order] = np.concatenate([[0], np.cumsum(is_new)])
    example = np.zeros(label.max(initial=-1) + 1, dtype=np.int64)
    example[label] = np.arange(len(origin))
    return Groups(origin[example], example, label, False)


def rows_of(count: int, width: int) -> Floats:
    return aligned(count * width).reshape(count, width)


def place_stage(program: Program, periods: Periods, lanes: int) -> Stage:
    places = np.arange(len(periods.values.scenario.places))
    slots = periods.pack(periods.of_slots(program), places, np.zeros(len(places)), [False] * len(program.slots), lanes)
    return Stage(kernel(program).address, places, True, slots, rows_of(0, 0), rows_of(0, 0))


def route_stage(
    program: Program, periods: Periods, lanes: int, delay: Floats, lags: Callable[[str], bool]
) -> tuple[Stage, Groups]:
    """Return the stage for a program on routes with these delays; `lags` tells the slots that are read so late."""
    scenario = periods.values.scenario
    series = periods.of_slots(program) if len(scenario.routes) else []
    arrays = [delay[:, None], *(array for arrays in series for array in arrays)]
    groups = group_routes(scenario.routes.origin, len(scenario.places), arrays)
    lagged = [lags(slot) for slot in program.slots[: len(series)]]
    slots = periods.pack(series, groups.example, delay[groups.example], lagged, lanes)
    width, reads_state = slots.now.shape[1], groups.is_places and not delay.any()
    state = rows_of(len(program.state), 0 if reads_state else width)
    address = kernel(program).address if len(scenario.routes) else 0
    return Stage(address, groups.origin, reads_state, slots, state, rows_of(len(program.outputs), width)), groups


def link_routes(periods: Periods, lanes: int, delay: Floats, boarding: Groups, trips: Groups, carried: int) -> Links:
    scenario = periods.values.scenario
    arriving = np.bincount(scenario.routes.destination, minlength=len(scenario.places))
    destinations = np.argsort(arriving, kind="stable")
    rank = np.argsort(destinations)
    order = np.argsort(rank[scenario.routes.destination].astype(np.min_scalar_type(len(rank))), kind="stable")
    destinations = destinations[arriving[destinations] > 0]
    weights = periods.of_weights() if len(order) else [np.zeros((1, 1))] * len(periods.moments)
    lags = [False, True] if delay.any() and len({id(array) for array in weights}) > 1 else [False]
    spread = lanes if any(array.shape[1] > 1 for array in weights) else 1
    return Links(
        destinations,
        np.concatenate([[0], np.cumsum(arriving[destinations])]),
        trips.of_route[order],
        boarding.of_route[order],
        periods.pack([weights] * len(lags), order, delay[order], lags, spread),
        aligned(padded(len(boarding.origin) * lanes)),
        rows_of(len(trips.origin) if lanes == 1 else 0, padded(carried, STRIDE)),
    )
