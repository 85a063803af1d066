"""Runs compiled work beside the main thread, which stays free to show progress and to hear Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from epitransit.model.arrays import Floats

T = TypeVar("T")
Progress = Callable[[float], None]  # is told the share that is done

HEARTBEAT = 0.1  # seconds


def watched(work: Callable[[], T], signals: Floats, tick: Callable[[], None]) -> T:
    """Return `work()`, calling `tick` while it lasts. An interrupt sets `signals[0]`, which stops the solvers."""
    with ThreadPoolExecutor(1) as pool:
        try:
            future = pool.submit(work)
            while not wait([future], HEARTBEAT).done:
                tick()
        except BaseException:
            signals[0] = 1
            raise
    return future.result()
