"""The adaptive solver for ordinary and delay equations, on a block of members. See `layout` for the arrays.

The error that is controlled is the worst of any variable, place and member, never an average.
"""

import math

from epitransit.engine.dense import weighted
from epitransit.engine.fading import follow
from epitransit.engine.history import begin_history, guess_straight, keep, revise
from epitransit.engine.layout import (
    CANCELLED,
    DRAINED,
    HISTORY_FULL,
    SOLVED,
    STALLED,
    STIFF,
    Outputs,
    System,
    Task,
    Work,
)
from epitransit.engine.native import (
    STRIDE,
    compiled,
    entry_point,
    get,
    inlined,
    larger,
    largest,
    load,
    magnitude,
    splat,
    store,
    summed,
)
from epitransit.engine.rates import enter, rates
from epitransit.engine.recording import record
from epitransit.engine.tableau import ERROR_WEIGHTS, NODES, STAGES, WEIGHTS
from epitransit.model.arrays import Floats

_W1, _W2, _W3, _W4, _W5, _W6 = (tuple(WEIGHTS[stage, :stage]) for stage in range(1, STAGES))
_ERROR, _LAST_GAP = tuple(ERROR_WEIGHTS), tuple(WEIGHTS[6] - WEIGHTS[5])

MOST_PASSES = 8  # of a step over its own history
# Times the tolerance. A guess is that far off only at the step's end, so it costs the arrivals under a quarter of it.
AGREED = 4
NEGATIVE = 10  # times atol: below this, a compartment is truly negative
STIFF_CHECKS = 5  # in a row, one every 16 steps


@entry_point
def solve_blocks(system: System, work: Work, task: Task, outputs: Outputs) -> None:
    lanes, members = system.lanes, outputs.final.shape[2]
    for block in range(len(outputs.status)):
        first, last = block * lanes, min((block + 1) * lanes, members) - 1
        atol = _begin(work, task, lanes, first, last)
        if system.history.longest > 0:
            begin_history(system.history, task, lanes, first, last)
        ending = _solve(system, work, task, outputs, first, last, atol)
        outputs.status[block], outputs.reached[block], outputs.steps[block] = ending
        for row in range(work.state.shape[0]):
            for place in range(system.places):
                for member in range(first, last + 1):
                    outputs.final[row, place, member] = work.state[row, place * lanes + member - first]


@compiled
def _begin(work: Work, task: Task, lanes: int, first: int, last: int) -> float:
    """Put the members' initial states in their lanes, and return the strictest absolute tolerance among them."""
    (rows, places, given), atol = task.initial.shape, math.inf
    for lane in range(lanes):
        member = min(first + lane, last)  # spare lanes repeat the last member
        atol = min(atol, task.atol[member])
        for row in range(rows):
            for place in range(places):
                work.state[row, place * lanes + lane] = task.initial[row, place, min(member, given - 1)]
    for at in range(0, work.atol.size, STRIDE):
        store(work.atol, at, splat(atol))
    for at in range(0, work.highest.size, STRIDE):
        store(work.highest, at, splat(0.0))
    return atol


@compiled
def _solve(
    system: System, work: Work, task: Task, outputs: Outputs, first: int, last: int, atol: float
) -> tuple[int, float, int]:
    """Return how the run ended, when, and after how many steps."""
    people = system.compartments * work.state.shape[1]
    time, step, last_error, steps, stiff, recorded = 0.0, 0.0, 1e-2, 0, 0, 0
    for stop in range(1, len(task.stops)):
        end, is_fresh, may_grow = task.stops[stop], True, True
        enter(system, time, end, first, last, stop == 1)
        while time < end:
            if outputs.signals[0]:
                return CANCELLED, time, steps
            if is_fresh:
                _stages(system, work, time, 0.0, 0, 1)
                step = step if step > 0 else _first_step(work, people, task)
            step = min(step, task.longest_step)
            taken = end - time if time + 1.01 * step >= end else step
            error, passes = _attempt(system, work, task, time, taken, atol, is_fresh)
            sinking = _sinking(work, people, NEGATIVE * atol) if error <= 1 else -1
            if sinking >= 0 and get(work.slopes[6], sinking) < 0 and get(work.state, sinking) <= NEGATIVE * atol:
                return DRAINED, time, steps
            if not error <= 1 or sinking >= 0:
                step = taken * _shrinkage(error)
                if not step > 4e-16 * time + 1e-100:
                    return (DRAINED if sinking >= 0 else STALLED), time, steps
                is_fresh, may_grow = not error < math.inf, False
                continue
            reached = end if taken == end - time else time + taken
            due = recorded
            while due < len(outputs.times) and outputs.times[due] <= reached:
                due += 1
            if due > recorded:
                record(outputs, work, system.lanes, first, last, time, taken, recorded, due)
            steps += 1
            if steps % 16 == 0:
                is_slow = task.stops[-1] - time > task.most_steps * taken
                stiff = stiff + 1 if is_slow and _is_held_by_stability(work, people) else 0
            _accept(work)
            time, recorded, is_fresh, outputs.signals[1] = reached, due, False, reached
            if stiff >= STIFF_CHECKS:
                return STIFF, time, steps
            if system.history.longest > 0 and not keep(system.history, time):
                return HISTORY_FULL, time, steps
            growth = min(_growth(error, last_error), 5.0 if may_grow and passes < MOST_PASSES - 2 else 1.0)
            step = max(taken * growth, step if taken < step else 0.0)
            last_error, may_grow = error, True
            if not step > 4e-16 * time:
                return STALLED, time, steps
    return SOLVED, time, steps


@inlined
def _growth(error: float, last_error: float) -> float:
    """A proportional-integral controller: remembering the last error damps the swings of the step."""
    return 0.9 * max(error, 1e-8) ** -0.17 * max(last_error, 1e-4) ** 0.04


@inlined
def _shrinkage(error: float) -> float:
    if error <= 1:  # accurate, but it went below 0
        return 0.5
    return max(0.1, 0.9 * error**-0.2) if error < math.inf else 0.25


@inlined
def _attempt(
    system: System, work: Work, task: Task, time: float, step: float, atol: float, is_fresh: bool
) -> tuple[float, int]:
    """Try a step. Return its error in units of the tolerance, and how many passes it took."""
    history = system.history
    if is_fresh and history.longest > 0:
        guess_straight(history, work, system.compartments, system.lanes, time)
    for attempt in range(1, MOST_PASSES + 1):
        _stages(system, work, time, step, 1, STAGES)
        follow(work, task, step, atol)
        if (
            history.longest == 0
            or revise(history, work, system.compartments, system.lanes, time, step, task.rtol) <= AGREED
        ):
            return _error(work, step, task.rtol), attempt
    return math.inf, MOST_PASSES


@compiled
def _stages(system: System, work: Work, time: float, step: float, begin: int, end: int) -> None:
    # Running totals feed back into nothing, so only the last stage needs them.
    people = system.compartments * work.state.shape[1]
    for stage in range(begin, end):
        if stage == 1:
            _advance(work, people, step, _W1)
        elif stage == 2:
            _advance(work, people, step, _W2)
        elif stage == 3:
            _advance(work, people, step, _W3)
        elif stage == 4:
            _advance(work, people, step, _W4)
        elif stage == 5:
            _advance(work, people, step, _W5)
        elif stage == 6:
            _advance(work, work.state.size, step, _W6)
        rates(system, time + NODES[stage] * step, work.trial if stage else work.state, work.slopes[stage], stage == 6)


@inlined
def _advance(work: Work, count: int, step: float, weights: tuple[float, ...]) -> None:
    for at in range(0, count, STRIDE):
        store(work.trial, at, load(work.state, at) + weighted(work.slopes, work.state.size, at, weights) * step)


@compiled
def _error(work: Work, step: float, rtol: float) -> float:
    worst = poison = splat(0.0)
    for at in range(0, work.state.size, STRIDE):
        size = larger(magnitude(load(work.state, at)), magnitude(load(work.trial, at)))
        error = magnitude(weighted(work.slopes, work.state.size, at, _ERROR)) / (size * rtol + load(work.atol, at))
        worst, poison = larger(error, worst), poison + (error + size * 1e-8)  # a maximum would lose NaN
    return largest(worst) * step if summed(poison) < math.inf else math.inf


@compiled
def _sinking(work: Work, people: int, depth: float) -> int:
    """Return where the trial has taken a compartment truly below 0, or -1."""
    lowest = splat(0.0)
    for at in range(0, people, STRIDE):
        lowest = larger(0.0 - load(work.trial, at), lowest)
    if largest(lowest) > depth:
        for at in range(people):
            if get(work.trial, at) < -depth:
                return at
    return -1


@compiled
def _accept(work: Work) -> None:
    size = work.state.size
    for at in range(0, size, STRIDE):
        store(work.state, at, load(work.trial, at))
        store(work.slopes, at, load(work.slopes, (STAGES - 1) * size + at))


@compiled
def _first_step(work: Work, people: int, task: Task) -> float:
    """Return a small share of the shortest time in which a compartment that is not empty changes."""
    fastest = 1 / task.stops[-1]
    for at in range(people):
        if get(work.state, at) > 0:
            fastest = max(fastest, abs(get(work.slopes, at)) / get(work.state, at))
    return max(task.rtol**0.2 / fastest, 1e-12 * task.stops[-1])


@compiled
def _is_held_by_stability(work: Work, people: int) -> bool:
    """Whether step times eigenvalue is near the method's limit of 3.5, from the two stages at the step's end.

    The test is from Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.2.
    """
    slopes: Floats = work.slopes
    size, change, gap = work.state.size, splat(0.0), splat(0.0)
    for at in range(0, people, STRIDE):
        difference, distance = (
            load(slopes, 6 * size + at) - load(slopes, 5 * size + at),
            weighted(slopes, size, at, _LAST_GAP),
        )
        change, gap = change + difference * difference, gap + distance * distance
    return summed(change) > 2.0**2 * summed(gap)
