"""Chooses the length of each step, and the Runge-Kutta pair that takes it.

Where travel is fast, stability holds the step down long after accuracy would let it grow. The solver then takes a
spell of longer steps with the stable pair. A spell ends at a rejection, at a stop, when accuracy
holds the step down again, or after `SPELL` steps.
"""

import math

from epitransit.engine.dense import row_of, weighted
from epitransit.engine.layout import Task, Work
from epitransit.engine.native import STRIDE, compiled, get, inlined, load, magnitude, put, splat, summed
from epitransit.engine.tableau import ACCURATE, ERROR, ERROR_GAP, NODES, STABLE

CHECK_EVERY = 8  # steps
SPELL = 128  # steps
LAPSED = 0.55  # of a spell's step: one that falls below this is clearly shorter than the accurate pair's was
STRETCH = 1.57  # of the step in a spell: just under the ratio of the pairs' limits


@compiled
def first_step(work: Work, people: int, task: Task) -> float:
    """Return a small share of the shortest time in which a compartment that is not empty changes."""
    fastest = 1 / task.stops[-1]
    for at in range(people):
        if get(work.state, at) > 0:
            fastest = max(fastest, abs(get(work.slopes, at)) / get(work.state, at))
    return max(task.rtol**0.2 / fastest, 1e-12 * task.stops[-1])


@inlined
def growth(error: float, last_error: float) -> float:
    """A proportional-integral controller: remembering the last error damps the swings of the step."""
    return 0.9 * max(error, 1e-8) ** -0.17 * max(last_error, 1e-4) ** 0.04


@inlined
def shrinkage(error: float) -> float:
    if error <= 1:  # accurate, but it went below 0
        return 0.5
    return max(0.1, 0.9 * error**-0.2) if error < math.inf else 0.25


@compiled
def stiffness(work: Work, people: int, rtol: float) -> float:
    """Return the step times the eigenvalue behind most of its error. The accurate pair's limit is 3.5.

    The error weighs the stages' slopes. The same weights on their states give a sum that is smaller by this factor.
    """
    size, slopes, states = work.state.size, splat(0.0), splat(0.0)
    for at in range(0, people, STRIDE):
        scale = 1.0 / (magnitude(load(work.trial, at)) * rtol + load(work.atol, at))
        error = weighted(work.slopes, size, at, row_of(work.pair, ERROR)) * scale
        gap = weighted(work.slopes, size, at, row_of(work.pair, ERROR_GAP)) * scale
        slopes, states = slopes + error * error, states + gap * gap
    return math.sqrt(summed(slopes) / summed(states))


@inlined
def spell_step(step: float, stiff: float) -> float:
    """Return the step for a spell if the accurate pair's has settled at its limit, or else 0."""
    return STRETCH * step * min(1.0, 3.5 / stiff) if 2.3 < stiff < 3.8 else 0.0


@inlined
def use_pair(work: Work, is_stable: bool) -> None:
    pair = STABLE if is_stable else ACCURATE
    if work.pair[NODES, 1] != pair[NODES, 1]:
        for at in range(pair.size):
            put(work.pair, at, get(pair, at))
