"""The compiled right-hand side: flows in places, less departures, plus arrivals. See `layout` for the arrays."""

import numpy as np

from epitransit.engine.history import recall
from epitransit.engine.layout import Links, Slots, Stage, System
from epitransit.engine.native import (
    STRIDE,
    Vector,
    call_kernel,
    compiled,
    entry_point,
    get,
    inlined,
    join,
    load,
    part,
    put,
    splat,
    store,
)
from epitransit.model.arrays import Floats

# Times closer than this, in proportion, are the same time reached by different sums.
ROUNDING = 1e-13


@inlined
def rates(system: System, time: float, state: Floats, out: Floats) -> None:
    width, boarding, trip = state.shape[1], system.boarding, system.trip
    call_kernel(system.local.kernel, width, state, system.local.slots.now, out, time, 0.0)
    if len(trip.origin):
        if not boarding.is_places:
            _copy_origins(boarding.origin, system.lanes, state, boarding.state)
        _run(boarding, state, time, 0.0)
        _depart(boarding, system.links.leaving, system.lanes, system.compartments, out)
        if system.history.longest > 0:
            recall(
                system.history,
                trip.origin,
                trip.slots.delay,
                system.lanes,
                system.between,
                time,
                state,
                trip.state,
            )
        elif not trip.is_places:
            _copy_origins(trip.origin, system.lanes, state, trip.state)
        _run(trip, state, time, system.tolerance)
        if system.lanes == 1:
            _arrive_alone(system.links, trip.out, out)
        else:
            _arrive_in_lanes(system.links, system.lanes, trip.out, out)
        if system.transit_row >= 0:
            _set_out(system.links, system.lanes, boarding.out[system.compartments], out[system.transit_row])
    for column in range(system.places * system.lanes, width):  # padding stays empty
        for row in range(out.shape[0]):
            put(out, row * width + column, 0.0)


@inlined
def _run(stage: Stage, state: Floats, time: float, tolerance: float) -> None:
    source = state if stage.is_places else stage.state
    call_kernel(stage.kernel, stage.out.shape[1], source, stage.slots.now, stage.out, time, tolerance)


@compiled
def _copy_origins(origin: np.ndarray, lanes: int, state: Floats, copy: Floats) -> None:
    for row in range(copy.shape[0]):
        source, target = row * state.shape[1], row * copy.shape[1]
        if lanes == 1:
            for group in range(len(origin)):
                put(copy, target + group, get(state, source + get(origin, group)))
            continue
        for group in range(len(origin)):
            for lane in range(0, lanes, STRIDE):
                store(
                    copy,
                    target + group * lanes + lane,
                    load(state, source + get(origin, group) * lanes + lane),
                )


@inlined
def _depart(boarding: Stage, leaving: Floats, lanes: int, compartments: int, out: Floats) -> None:
    width, unit = out.shape[1], boarding.out
    for row in range(compartments):
        if boarding.is_places:
            for column in range(0, width, STRIDE):
                at = row * width + column
                store(out, at, load(out, at) - load(leaving, column) * load(unit, at))
            continue
        for group in range(len(boarding.origin)):
            at = row * width + get(boarding.origin, group) * lanes
            for lane in range(lanes):
                column = group * lanes + lane
                put(
                    out,
                    at + lane,
                    get(out, at + lane) - get(leaving, column) * get(unit, row * unit.shape[1] + column),
                )


@inlined
def _arrive_alone(links: Links, carried: Floats, out: Floats) -> None:
    """Add the arrivals of a single member, with a vector across each route's compartments."""
    packed, weights, width = links.packed, links.weights.now[-1], out.shape[1]
    span, rows, last = packed.shape[1], carried.shape[0], carried.shape[0] - 1
    for first in range(0, rows, STRIDE):
        # Rows past the last repeat it, and are dropped below.
        a, b, c, d = (
            carried[first],
            carried[min(first + 1, last)],
            carried[min(first + 2, last)],
            carried[min(first + 3, last)],
        )
        for group in range(packed.shape[0]):
            store(packed, group * span + first, join(get(a, group), get(b, group), get(c, group), get(d, group)))
    for first in range(0, rows, 2 * STRIDE):
        second = min(first + STRIDE, span - STRIDE)
        for run in range(len(links.destination)):
            low = high = splat(0.0)
            for route in range(get(links.ends, run), get(links.ends, run + 1)):
                at, weight = get(links.trip, route) * span, get(weights, route)
                low = low + load(packed, at + first) * weight
                high = high + load(packed, at + second) * weight
            at = first * width + get(links.destination, run)
            _add_down(out, at, width, rows - first, low)
            _add_down(out, at + STRIDE * width, width, rows - first - STRIDE, high)


@inlined
def _add_down(out: Floats, at: int, width: int, count: int, value: Vector) -> None:
    for row in range(STRIDE):
        if row < count:
            put(out, at + row * width, get(out, at + row * width) + part(value, row))


@inlined
def _arrive_in_lanes(links: Links, lanes: int, carried: Floats, out: Floats) -> None:
    """Add the arrivals of a block, with two vectors across its members."""
    weights, is_shared = links.weights.now[-1], links.weights.lanes == 1
    for row in range(carried.shape[0]):
        for run in range(len(links.destination)):
            begin, end = get(links.ends, run), get(links.ends, run + 1)
            for lane in range(0, lanes, 2 * STRIDE):
                at, source = (
                    row * out.shape[1] + get(links.destination, run) * lanes + lane,
                    row * carried.shape[1] + lane,
                )
                low, high = load(out, at), load(out, at + STRIDE)
                for route in range(begin, end):
                    group = source + get(links.trip, route) * lanes
                    if is_shared:
                        weight = other = splat(get(weights, route))
                    else:
                        weight, other = (
                            load(weights, route * lanes + lane),
                            load(weights, route * lanes + lane + STRIDE),
                        )
                    low = low + load(carried, group) * weight
                    high = high + load(carried, group + STRIDE) * other
                store(out, at, low)
                store(out, at + STRIDE, high)


@compiled
def _set_out(links: Links, lanes: int, boarding: Floats, in_transit: Floats) -> None:
    """Count those who leave now as under way to their destination."""
    weights, spread = links.weights.now[0], links.weights.lanes
    for run in range(len(links.destination)):
        for lane in range(lanes):
            travellers, own = 0.0, min(lane, spread - 1)
            for route in range(get(links.ends, run), get(links.ends, run + 1)):
                travellers += get(weights, route * spread + own) * get(
                    boarding, get(links.boarding, route) * lanes + lane
                )
            in_transit[get(links.destination, run) * lanes + lane] += travellers


@compiled
def enter(system: System, start: float, end: float, first: int, last: int, is_new: bool) -> None:
    """Put in force the values that members `first` to `last` have between two stops."""
    margin = min(ROUNDING * max(abs(end), system.history.longest), (end - start) / 4)
    system.between[0], system.between[1] = start + margin, end - margin
    links = system.links
    for slots in (system.local.slots, system.boarding.slots, system.trip.slots, links.weights):
        for slot in range(len(slots.changes)):
            if is_new or slots.changes[slot]:
                _fill(slots, slot, start + margin, end - margin, first, last)
    if is_new or links.weights.changes[0]:
        spread = links.weights.lanes
        for column in range(len(links.leaving)):
            links.leaving[column] = 0.0
        for route in range(len(links.boarding)):
            for lane in range(system.lanes):
                weight = links.weights.now[0, route * spread + min(lane, spread - 1)]
                links.leaving[links.boarding[route] * system.lanes + lane] += weight


@compiled
def _fill(slots: Slots, slot: int, start: float, end: float, first: int, last: int) -> None:
    """Set a slot to its mean between two times: its very value, unless a lagged change falls inside."""
    edges, row, lanes, period = slots.edges, slots.now[slot], slots.lanes, 0
    for item in range(len(slots.delay)):
        lag = slots.delay[item] if slots.lags[slot] else 0.0
        while edges[period] > start - lag:
            period -= 1
        while edges[period + 1] <= start - lag:
            period += 1
        for lane in range(lanes):
            member, mean, covered = min(first + lane, last), 0.0, 0.0
            for each in range(period, len(edges) - 1):
                index = slots.index[slot, each]
                value = slots.numbers[index[0] + item * index[1] + member * index[2]]
                if edges[each + 1] >= end - lag:
                    row[item * lanes + lane] = mean + (1 - covered) * value
                    break
                share = (edges[each + 1] - (start - lag)) / (end - start) - covered
                mean, covered = mean + share * value, covered + share
    for column in range(len(slots.delay) * lanes, len(row)):  # padding gets values that are valid
        row[column] = row[0]


@entry_point
def enter_period(system: System, start: float, end: float) -> None:
    enter(system, start, end, 0, 0, True)


@entry_point
def evaluate_rates(system: System, time: float, state: Floats, out: Floats) -> None:
    rates(system, time, state, out)
