"""Sorts routes into groups, and packs a scenario's numbers into the arrays of `layout`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epitransit.engine.codegen import Program
from epitransit.engine.kernels import kernel, padded
from epitransit.engine.layout import Links, Slots, Stage
from epitransit.engine.native import STRIDE, aligned
from epitransit.engine.programs import LEAVING
from epitransit.engine.rates import AHEAD, TILE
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
        """Return each slot's series, which is empty for the one that the solver fills."""
        return [
            [self.values.slot(slot, moment) for moment in self.moments if slot != LEAVING] for slot in program.slots
        ]

    def of_weights(self) -> Series:
        return [self.values.weights(moment) for moment in self.moments]

    def pack(
        self, series: Sequence[Series], items: Sequence[Ints], delay: Floats, lags: Sequence[bool], lanes: int
    ) -> Slots:
        """Return the slots, each with its values for the places or routes in its `items`."""
        layout = np.full((len(series), len(self.moments), 3), -1, dtype=np.int64)
        parts, where, size = [np.zeros(0)], {}, 0
        for slot, (arrays, chosen) in enumerate(zip(series, items, strict=True)):
            for period, array in enumerate(arrays):
                if (key := (id(array), id(chosen))) not in where:
                    rows, members = array.shape
                    where[key] = (size, members if rows > 1 else 0, int(members > 1))
                    parts.append((array[chosen] if rows > 1 else array).ravel())
                    size += len(parts[-1])
                layout[slot, period] = where[key]
        changes = (layout[:, :, 0] != layout[:, :1, 0]).any(axis=1)
        now = rows_of(len(series), padded(len(delay) * lanes))
        return Slots(self.edges, np.concatenate(parts), layout, changes, np.array(lags, dtype=bool), delay, lanes, now)


class Groups(NamedTuple):
    origin: Ints  # (group)
    example: Ints  # (group): one of its routes
    of_route: Ints
    is_places: bool


def group_routes(origin: Ints, places: int, arrays: Sequence[Floats]) -> Groups:
    """Group the routes that share an origin and their row in each of `arrays`."""
    example = _one_route_each(origin, places)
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
    example = _one_route_each(label, label.max(initial=-1) + 1)
    return Groups(origin[example], example, label, False)


def _one_route_each(label: Ints, count: int) -> Ints:
    """Return a route with each label, or the first route for a label that none has."""
    example = np.zeros(count, dtype=np.int64)
    example[label] = np.arange(len(label))
    return example


def rows_of(count: int, width: int) -> Floats:
    return aligned(count * width).reshape(count, width)


def route_groups(program: Program, periods: Periods, delay: Floats) -> Groups:
    scenario = periods.values.scenario
    arrays = [delay[:, None], *(array for series in periods.of_slots(program) for array in series)]
    return group_routes(scenario.routes.origin, len(scenario.places), arrays)


def place_stage(program: Program, periods: Periods, lanes: int) -> Stage:
    """Return the places' stage. It reads a route's slot on one of the routes that leave each place."""
    scenario = periods.values.scenario
    places, example = np.arange(len(scenario.places)), _one_route_each(scenario.routes.origin, len(scenario.places))
    items = [places if slot.startswith("place:") else example for slot in program.slots]
    slots = periods.pack(periods.of_slots(program), items, np.zeros(len(places)), [False] * len(items), lanes)
    more = rows_of(padded(len(program.more), STRIDE), slots.now.shape[1])
    return Stage(kernel(program).address, places, False, slots, rows_of(0, 0), more)


def route_stage(program: Program, periods: Periods, lanes: int, groups: Groups, delay: Floats) -> Stage:
    count, lags = len(program.slots), [is_read_at_departure(slot) for slot in program.slots]
    slots = periods.pack(periods.of_slots(program), [groups.example] * count, delay[groups.example], lags, lanes)
    outputs = len(program.outputs) + padded(len(program.more), STRIDE)
    state, out = (rows_of(rows, slots.now.shape[1]) for rows in (len(program.state), outputs))
    return Stage(kernel(program).address, groups.origin, groups.is_places and not delay.any(), slots, state, out)


def is_read_at_departure(slot: str) -> bool:
    return slot.startswith("origin:")


def link_routes(periods: Periods, delay: Floats, local: Stage, boarding: Groups, trips: Groups, carried: int) -> Links:
    lanes, scenario = local.slots.lanes, periods.values.scenario
    arriving = np.bincount(scenario.routes.destination, minlength=len(scenario.places))
    destinations = np.lexsort((arriving, np.arange(len(arriving)) // TILE))
    rank = np.argsort(destinations)
    order = np.argsort(rank[scenario.routes.destination].astype(np.min_scalar_type(len(rank))), kind="stable")
    weights = periods.of_weights() if len(order) else [np.zeros((1, 1))] * len(periods.moments)
    lags = [False, True] if delay.any() and len({id(array) for array in weights}) > 1 else [False]
    spread = lanes if any(array.shape[1] > 1 for array in weights) else 1
    # The places' kernel has no slot for the summed weights if nobody ever travels.
    is_merged = boarding.is_places and (local.slots.layout[:1, 0, 0] < 0).any()
    return Links(
        destinations,
        np.concatenate([[0], np.cumsum(arriving[destinations])]),
        np.pad(trips.of_route[order], (0, AHEAD)).astype(np.int32),
        boarding.of_route[order],
        periods.pack([weights] * len(lags), [order] * len(lags), delay[order], lags, spread),
        local.slots.now[0] if is_merged else aligned(padded(len(boarding.origin) * lanes)),
        carried,
        aligned(TILE * STRIDE),
    )
