"""Chen, Yan and Xiang: an SIR that more travel alone makes endemic."""

from collections.abc import Iterator
from typing import Any

import epitransit as et
from epitransit.papers.drawing import by_place
from epitransit.papers.values import Value, example, stable_state, state_values

FIRST = {"b": 0.2, "d": 0.2, "beta": 0.6, "gamma": 0.5, "alpha": 0.3}
SECOND = FIRST | {"alpha": 0.8}


def margin(b: float, d: float, beta: float, gamma: float, alpha: float) -> float:
    """The endemic state is proved globally stable where this is positive: condition (52)."""
    gap = abs(beta - gamma * alpha)
    return b + 2 * alpha - max(9 / 2 * gap, d / 2 + gap)


def values() -> Iterator[Value]:
    first, second = (example("two-city-sir").with_parameters(parameters) for parameters in (FIRST, SECOND))
    yield Value("Figure 1: R0", et.reproduction_number(first), "0.9375", "0.937500")
    yield from state_values("Figure 1", first, "5.000000 0.000000 0.000000", "5 0 0")
    yield Value("Figure 2: R0", et.reproduction_number(second), "1.2500", "1.250000")
    yield from state_values("Figure 2", second, "3.333333 0.416667 0.416667")
    yield Value("Figure 2: margin of the sufficient condition (52)", margin(**SECOND), "0.9000", "0.900000")

    misprint = "The text before (62) has alpha = 0.3. Its R0, its margin and Figure 2 all have 0.8."
    yield Value("(62): R0 at the text's alpha", et.reproduction_number(first), "1.2500", "0.937500", misprint)
    S, I, _ = stable_state(second)["City 2"].values()
    total = et.simulate(second.with_run(duration=200, rtol=1e-10))["infections"].sel(place="City 2")
    misprint = "In (2), city 2's S equation divides by S + I. Every other term divides by S + I + R."
    rate, as_printed = (total.sel(time=200) - total.sel(time=199)).item(), SECOND["beta"] * S * I / (S + I)
    yield Value("Figure 2: steady rate of infection in city 2", rate, f"{as_printed:.6f}", "0.200000", misprint)


def figures() -> Iterator[tuple[str, Any]]:
    for number, parameters in enumerate((FIRST, SECOND), 1):
        scenario = example("two-city-sir").with_parameters(parameters)
        setting = f"α = {parameters['alpha']}, R₀ = {et.reproduction_number(scenario):.4g}"
        yield f"figure-{number}", by_place(f"Chen, Yan and Xiang, Figure {number}: {setting}", scenario)
