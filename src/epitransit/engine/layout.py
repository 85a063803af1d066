"""The arrays that the compiled solvers work on.

A *block* of `lanes` members is solved side by side: 1 for a single run, or a multiple of 16. State and
slots are rows of columns, and column `item * lanes + lane` is one place, or one group of routes, in
one member. Rows are padded to a multiple of 16 columns, so every loop runs on whole vectors.

Routes with the same origin, travel time and trip parameters form a *group*, and differ only in
weight. A trip is computed once for each group, which leaves a multiply-add for each route.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitransit.model.arrays import Flags, Floats, Ints


class Slots(NamedTuple):
    """Values by slot, period, item and member, which change at `edges`. Equal periods share storage."""

    edges: Floats  # (periods + 1), from -inf to inf
    numbers: Floats
    layout: Ints  # (slot, period, 3): start in `numbers` (-1 if none), stride of an item, stride of a member
    changes: Flags  # (slot)
    lags: Flags  # (slot): whether it is read at departure, an item's `delay` ago
    delay: Floats  # (item)
    lanes: int
    now: Floats  # (slot, column): the values in force


class Stage(NamedTuple):
    """A kernel, and the groups that it runs on."""

    kernel: int
    origin: Ints  # (group)
    is_merged: bool  # whether group i is just place i now, so that the places' kernel does this stage too
    slots: Slots
    state: Floats  # (compartment, column)
    out: Floats  # (output, column)


class Links(NamedTuple):
    """The routes, in a run for each destination. In a tile of places, runs go by length, so loops are predictable."""

    destination: Ints  # (run)
    ends: Ints  # (run + 1)
    trip: NDArray[np.int32]  # (route, and some to spare): its group for trips
    boarding: Ints  # (route): its group for departures
    weights: Slots  # slot 0 is the weight now, and the last is that at departure
    leaving: Floats  # (boarding column): the weights now, summed
    carried: int  # how many rows of the state the arrivals add to
    arrived: Floats  # (place in a tile, 4): room for a single member's arrivals, before they are turned into rows


class History(NamedTuple):
    """A ring of the past steps' polynomials. Piece j is at `j % capacity`, a power of 2."""

    pieces: Floats  # (capacity, place, term, compartment * lanes padded to 4)
    starts: Floats  # (capacity)
    speeds: Floats  # (capacity): 1 / length
    held: Ints  # the oldest piece, the newest finished one, and the last that may be read
    cursor: Ints  # (trip group): the piece that it read last
    bases: Ints  # with `shares`, room to look up a batch of groups before evaluating them
    shares: Floats
    shortest: float  # of the travel times above 0
    longest: float
    is_all_past: bool  # whether every trip takes time


class System(NamedTuple):
    places: int
    lanes: int
    compartments: int
    transit_row: int  # of `in_transit`, or -1
    tolerance: float  # on board
    local: Stage
    boarding: Stage
    trip: Stage
    links: Links
    history: History
    between: Floats  # the stops before and after the present step


class Work(NamedTuple):
    state: Floats  # (row, column)
    trial: Floats
    slopes: Floats  # (stage, row, column)
    atol: Floats  # (row, column)
    highest: Floats  # (column): the most infected so far
    pair: Floats  # the Runge-Kutta pair in use; see `tableau`


class Task(NamedTuple):
    """What to solve, for each member."""

    initial: Floats  # (row, place, member)
    past: Floats  # (piece, term, compartment, place, member): the history before time 0
    past_edges: Floats  # (piece + 1)
    stops: Floats  # times to land on, from 0 to the end
    rtol: float
    atol: Floats  # (member)
    infected: Ints  # the rows that `fading` follows below `atol`
    fading: float  # the share of them that is negligible
    longest_step: float
    most_steps: float  # beyond this, a stiff problem is given up


class Outputs(NamedTuple):
    times: Floats
    rows: Ints  # (recorded variable)
    floors: Floats  # (recorded variable): 0, or -inf for a counter
    trajectories: Floats  # (recorded variable, member, time, place)
    offset: int  # where the first member goes in `trajectories`
    infected: Ints  # the rows whose sum has its peak sought; none if it is not wanted
    peaks: Floats  # (2, member padded to lanes): the height, and the time
    sums: Floats  # (stages + 1, lanes padded to 4): room for that sum's slopes and value
    pending: Floats  # (recorded variable, some times, column): a block's outputs, until they are turned
    final: Floats  # (row, place, member): the state where the solver ended
    status: Ints  # (block)
    reached: Floats  # (block): the time at which it ended
    steps: Ints  # (block)
    signals: Floats  # [0] is set from outside to cancel; [1] is the time reached


SOLVED, CANCELLED, STIFF, STALLED, DRAINED, HISTORY_FULL = range(6)
OLDEST, NEWEST, READABLE = range(3)
