"""Timing at equal measured error, and verdicts against targets."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

TOLERANCES = [scale * 10.0**-power for power in range(2, 11) for scale in (1, 0.5, 0.2)]


class Timing(NamedTuple):
    name: str
    seconds: float
    work: Callable


def fastest(work, repeats=5, budget=3.0):
    """The shortest of several timings, stopping early once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def at_error(name, solver, error_of, target, repeats=7):
    """Time `solver(tolerance)()` at the loosest tolerance that meets the target. Finding it warms the solver up."""
    for tolerance in TOLERANCES:
        work = solver(tolerance)
        if (error := error_of(work())) <= target:
            timing = Timing(name, fastest(work, repeats), work)
            print(f"  {name:<42} {timing.seconds * 1e3:10.2f} ms   error {error:.1e}   at tolerance {tolerance:.0e}")
            return timing
    raise RuntimeError(f"{name} never reached an error of {target}")


def ratio(slower, faster, rounds=7):
    """The median ratio of two timings taken in turn, so that a machine whose speed drifts slows both alike."""
    return statistics.median(fastest(slower, 2, budget=1) / fastest(faster, 2, budget=1) for _ in range(rounds))


def verdict(claim, value, *, at_least=None, at_most=None):
    is_met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:,}" if at_most is None else f"at most {at_most:,}"
    print(f"  {claim}: {value:,.2f} (target: {target}) {'met' if is_met else 'MISSED'}")
    return is_met
