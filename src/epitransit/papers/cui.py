"""The two-city SIS of Cui, Takeuchi and Saito, as Zhang, Liu and Teng quote it. The values are illustrative."""

from collections.abc import Iterator
from typing import Any

import epitransit as et
from epitransit.papers.values import Value, example, state_values


def values() -> Iterator[Value]:
    scenario, screened = example("two-city-sis"), example("two-city-siqs")
    yield Value("R0", et.reproduction_number(scenario), reference="1.500000")
    yield from state_values("Endemic", scenario, "2.500000 1.250000")
    # (beta + (1 - theta) gamma alpha) / (c + d + theta alpha)
    yield Value("R0 with entry screening (SIQS), theta = 0.1", et.reproduction_number(screened), reference="1.264706")


def figures() -> Iterator[tuple[str, Any]]:
    """The model is taken at second hand, with no figure to redraw."""
    return iter(())
