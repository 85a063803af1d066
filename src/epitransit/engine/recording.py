"""Takes what was asked for out of each step: trajectories, and the peak of infection."""

from epitransit.engine.dense import polynomial, stored, value_at
from epitransit.engine.layout import Outputs, Work
from epitransit.engine.native import (
    STRIDE,
    compiled,
    get,
    inlined,
    larger,
    load,
    part,
    put,
    scatter,
    splat,
    store,
    summed,
)
from epitransit.engine.tableau import TERMS


@compiled
def record(
    outputs: Outputs,
    work: Work,
    lanes: int,
    first: int,
    last: int,
    time: float,
    step: float,
    begin: int,
    end: int,
) -> None:
    """Record the output times from `begin` to before `end`, which lie in this step."""
    out, times, width, speed = outputs.trajectories, outputs.times, work.state.shape[1], 1 / step
    places = outputs.final.shape[1]
    run = len(times) * places
    # A vector holds four places of a single member, or one place of four members.
    across, stride, real = (places, 1, places) if lanes == 1 else (lanes, run, last - first + 1)
    for variable in range(len(outputs.rows)):
        floor, row = outputs.floors[variable], outputs.rows[variable] * width
        for lane in range(0, real, STRIDE):
            for place in range(1 if lanes == 1 else places):
                terms = polynomial(work, row + place * across + lane, step)
                base = (variable * out.shape[1] + outputs.offset + first) * run + lane * stride + place
                for moment in range(begin, end):
                    value, at = (
                        larger(value_at(terms, (get(times, moment) - time) * speed), floor),
                        base + moment * places,
                    )
                    if lane + STRIDE > real:
                        for each in range(real - lane):
                            put(out, at + each * stride, part(value, each))
                    elif lanes == 1:
                        store(out, at, value)
                    else:
                        scatter(out, at, stride, value)
    if len(outputs.infected):
        _sum_infected(outputs, work, lanes, step)
        _raise_peaks(outputs, lanes, first, time, speed, begin, end)


@inlined
def _sum_infected(outputs: Outputs, work: Work, lanes: int, step: float) -> None:
    sums, width = outputs.sums, work.state.shape[1]
    span = sums.shape[1]
    for lane in range(0, span, STRIDE):
        for term in range(TERMS):
            store(sums, term * span + lane, splat(0.0))
        for row in outputs.infected:
            for column in range(lane, width, span):
                terms = polynomial(work, row * width + column, step)
                for term in range(TERMS):
                    store(sums, term * span + lane, load(sums, term * span + lane) + terms[term])
    if lanes == 1:
        for term in range(TERMS):
            sums[term, 0] = summed(load(sums, term * span))


@inlined
def _raise_peaks(outputs: Outputs, lanes: int, first: int, time: float, speed: float, begin: int, end: int) -> None:
    for lane in range(0, lanes, STRIDE):
        terms = stored(outputs.sums, lane, outputs.sums.shape[1])
        for moment in range(begin, end):
            heights = value_at(terms, (outputs.times[moment] - time) * speed)
            for each in range(STRIDE):
                member = first + lane + each
                if each < lanes and part(heights, each) > get(outputs.peaks, member):
                    put(outputs.peaks, member, part(heights, each))
                    put(outputs.peaks, outputs.peaks.shape[1] + member, get(outputs.times, moment))
