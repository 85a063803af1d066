"""The adaptive solver for ordinary and delay equations, on a block of members. See `layout` for the arrays.

The error that is controlled is the worst of any variable, place and member, never an average.
"""

import math

from epitransit.engine.dense import row_of, weighted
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
from epitransit.engine.pace import (
    CHECK_EVERY,
    LAPSED,
    SPELL,
    first_step,
    growth,
    shrinkage,
    spell_step,
    stiffness,
    use_pair,
)
from epitransit.engine.rates import enter, rates
from epitransit.engine.recording import record
from epitransit.engine.tableau import ERROR, NODES, STAGES

MOST_PASSES = 8  # of a step over its own history
# Times the tolerance. A guess is that far off only at the step's end, so it costs the arrivals under a quarter of it.
AGREED = 4
NEGATIVE = 10  # times atol: below this, a compartment is truly negative
STIFF_CHECKS = 10  # in a row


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
        spell, stretched = 0, 0.0  # the steps left in a spell with the stable pair, and their length
        enter(system, time, end, first, last, stop == 1)
        while time < end:
            if outputs.signals[0]:
                return CANCELLED, time, steps
            if is_fresh:
                _stages(system, work, time, 0.0, 0, 1)
                step = step if step > 0 else first_step(work, people, task)
            use_pair(work, spell > 0)
            step = min(step, task.longest_step, stretched if spell else math.inf)
            taken = end - time if time + 1.01 * step >= end else step
            error, passes = _attempt(system, work, task, time, taken, atol, is_fresh)
            sinking = _sinking(work, people, NEGATIVE * atol) if error <= 1 else -1
            if sinking >= 0 and get(work.slopes[6], sinking) < 0 and get(work.state, sinking) <= NEGATIVE * atol:
                return DRAINED, time, steps
            if not error <= 1 or sinking >= 0:
                step = taken * shrinkage(error)
                if not step > 4e-16 * time + 1e-100:
                    return (DRAINED if sinking >= 0 else STALLED), time, steps
                is_fresh, may_grow, spell = not error < math.inf, False, 0
                continue
            reached = end if taken == end - time else time + taken
            due = _count_due(outputs, recorded, reached)
            if due > recorded:
                record(outputs, work, system.lanes, first, last, time, taken, recorded, due)
            steps += 1
            if spell:
                spell = spell - 1 if taken > LAPSED * stretched else 0
            elif steps % CHECK_EVERY == 0:
                held, is_slow = stiffness(work, people, task.rtol), task.stops[-1] - time > task.most_steps * taken
                stiff, stretched = stiff + 1 if is_slow and held > 2 else 0, spell_step(taken, held)
                spell = SPELL if stretched and not is_slow else 0
            _accept(work)
            time, recorded, is_fresh, outputs.signals[1] = reached, due, False, reached
            if stiff >= STIFF_CHECKS:
                return STIFF, time, steps
            if system.history.longest > 0 and not keep(system.history, time):
                return HISTORY_FULL, time, steps
            factor = min(growth(error, last_error), 5.0 if may_grow and passes < MOST_PASSES - 2 else 1.0)
            step = max(taken * factor, step if taken < step else 0.0)
            last_error, may_grow = error, True
            if not step > 4e-16 * time:
                return STALLED, time, steps
    return SOLVED, time, steps


@inlined
def _count_due(outputs: Outputs, due: int, reached: float) -> int:
    while due < len(outputs.times) and outputs.times[due] <= reached:
        due += 1
    return due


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
        weights, now = row_of(work.pair, stage), time + work.pair[NODES, stage] * step
        if stage == 1:
            _advance(work, people, step, weights[:1])
        elif stage == 2:
            _advance(work, people, step, weights[:2])
        elif stage == 3:
            _advance(work, people, step, weights[:3])
        elif stage == 4:
            _advance(work, people, step, weights[:4])
        elif stage == 5:
            _advance(work, people, step, weights[:5])
        elif stage == 6:
            _advance(work, work.state.size, step, weights[:6])
        rates(system, now, work.trial if stage else work.state, work.slopes[stage], stage == 6)


@inlined
def _advance(work: Work, count: int, step: float, weights: tuple[float, ...]) -> None:
    for at in range(0, count, STRIDE):
        store(work.trial, at, load(work.state, at) + weighted(work.slopes, work.state.size, at, weights) * step)


@compiled
def _error(work: Work, step: float, rtol: float) -> float:
    worst = poison = splat(0.0)
    weights = row_of(work.pair, ERROR)
    for at in range(0, work.state.size, STRIDE):
        size = larger(magnitude(load(work.state, at)), magnitude(load(work.trial, at)))
        error = magnitude(weighted(work.slopes, work.state.size, at, weights)) / (size * rtol + load(work.atol, at))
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
