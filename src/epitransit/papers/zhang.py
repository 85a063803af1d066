"""Zhang, Liu and Teng: an SEIS in which travellers are infected, and turn infectious, on the way."""

from collections.abc import Iterator
from typing import Any

import epitransit as et
from epitransit.papers.drawing import by_place
from epitransit.papers.values import Value, example, stable_state, state_values

FIRST = {"b": 0.2, "d": 0.2, "beta": 0.8, "alpha": 0.4, "gamma1": 0.8, "gamma2": 1, "epsilon": 0.3}
SECOND = FIRST | {"b": 0.4, "d": 0.044, "epsilon": 0.5}
AS_CAPTIONED = FIRST | {"alpha": 0.1}


def eta(b: float, d: float, beta: float, alpha: float, gamma1: float, gamma2: float, epsilon: float) -> float:
    """The endemic state is proved globally stable where this is negative: condition (6.5)."""
    gap, mixed, leaving = abs(beta - gamma1 * alpha), beta + epsilon - (gamma1 + gamma2) * alpha, b + d + 2 * alpha
    left = gap * (9 * gap + 4 * leaving + 6 * abs(mixed))
    return left - 4 * leaving * (b + epsilon + (2 - gamma2) * alpha) + mixed**2


def values() -> Iterator[Value]:
    first, second, captioned = (example("two-city-seis").with_parameters(p) for p in (FIRST, SECOND, AS_CAPTIONED))
    yield Value("Figure 1: R0", et.reproduction_number(first), "2.1778", "2.177778")
    yield Value("Figure 1: eta of (6.5)", eta(**FIRST), "1.2964", "1.2964")
    yield from state_values("Figure 1", first, "2.295918 0.983302 1.720779")
    yield Value("Figure 2: R0", et.reproduction_number(second), "1.7463", "1.746362")
    yield Value("Figure 2: eta of (6.5)", eta(**SECOND), "0", "0.00008")
    yield from state_values("Figure 2", second, "1.431548 0.352971 0.715482")
    for label, parameters, scenario in (("Figure 1", FIRST, first), ("Figure 2", SECOND, second)):
        end, state = et.simulate(scenario.with_run(duration=200)).isel(time=-1), stable_state(scenario)
        settles = all(abs(end[c].sel(place=at) - count) < 1e-4 for at in state for c, count in state[at].items())
        yield Value(f"{label}: the sufficient condition, eta < 0, holds", eta(**parameters) < 0, False)
        yield Value(f"{label}: the run settles all the same", settles, True)

    misprint = "The caption of Figure 1 has alpha = 0.1. Its R0 and its eta both need 0.4."
    yield Value("Figure 1: R0 at the caption's alpha", et.reproduction_number(captioned), "2.1778", "1.4667", misprint)
    people = stable_state(first)["City 1"]
    as_printed = (FIRST["b"] + FIRST["d"]) / (FIRST["epsilon"] + FIRST["gamma2"] * FIRST["alpha"] * people["I"])
    misprint = "(2.2) has I* in the denominator. E* is (b + d) I* / (epsilon + gamma2 alpha)."
    yield Value("Figure 1: E* by the formula in (2.2)", people["E"], f"{as_printed:.6f}", "0.983302", misprint)


def figures() -> Iterator[tuple[str, Any]]:
    for number, parameters in enumerate((FIRST, SECOND), 1):
        scenario = example("two-city-seis").with_parameters(parameters)
        title = f"Zhang, Liu and Teng, Figure {number}: α = 0.4, R₀ = {et.reproduction_number(scenario):.4f}"
        yield f"figure-{number}", by_place(title, scenario)
