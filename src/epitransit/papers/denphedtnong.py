"""Denphedtnong, Chinviriyasit and Chinviriyasit: an SEIRS with no travel, some travel, and infection on trips."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import epitransit as et
from epitransit.model.scenario import Scenario
from epitransit.papers import sars
from epitransit.papers.drawing import by_compartment
from epitransit.papers.values import Value, example, stable_state, state_values

# Stable S, E, I and R: the reference, then the paper's.
FREE = ("5.000000 0.000000 0.000000 0.000000", "5 0 0 0")
ENDEMIC = ("4.218910 0.317404 0.190442 0.082801", "4.219 0.317 0.19 0.083")
# For each figure: its example, its parameters, the paper's R0, the reference R0, and the stable state.
CASES: dict[str, tuple[str, dict[str, float], str, str, tuple[str, ...]]] = {
    "2(a-d)": ("one-city-seirs", {"beta": 0.6}, "0.72", "0.720000", FREE),
    "2(e-h)": ("one-city-seirs", {"beta": 0.95}, "1.14", "1.140000", ENDEMIC),
    "3": ("two-city-seirs-partial", {"beta": 0.6}, "0.72", "0.720000", FREE),
    "4": ("two-city-seirs-partial", {"beta": 0.95}, "1.14", "1.140000", ENDEMIC),
    "5": ("two-city-seirs", {"beta": 0.6, "gamma": 0.09}, "0.82", "0.817200", FREE),
    "6": ("two-city-seirs", {"beta": 0.6, "gamma": 0.2}, "0.936", "0.936000", FREE),
    "7": ("two-city-seirs", {"beta": 0.6, "gamma": 1}, "1.8", "1.800000", ("2.429609 1.044505 0.626703 0.272480",)),
    "8": ("two-city-seirs", {"beta": 0.95, "gamma": 1}, "2.22", "2.220000", ("1.913242 1.254336 0.752602 0.327218",)),
}


def case(figure: str) -> Scenario:
    name, parameters, *_ = CASES[figure]
    return example(name).with_parameters(parameters)


def values() -> Iterator[Value]:
    for figure, (_, _, published, reference, state) in CASES.items():
        yield Value(f"Figure {figure}: R0", et.reproduction_number(case(figure)), published, reference)
        yield from state_values(f"Figure {figure}", case(figure), *state)

    crossings = et.threshold(case("7"), "gamma", 0, 1).values
    yield Value("gamma at which R0 = 1, for beta = 0.6 (7/27)", min(crossings, default=np.nan), f"{7 / 27:.6f}")
    states = [stable_state(case("8").with_parameters(gamma=gamma))["City 1"] for gamma in np.linspace(0, 1, 6)]
    steps = np.diff([[*state.values(), sum(state.values())] for state in states], axis=0)
    yield Value("As gamma rises, S* and N* fall", (steps[:, [0, 4]] < 0).all(), True)
    yield Value("As gamma rises, E*, I* and R* rise", (steps[:, 1:4] > 0).all(), True)

    misprint = "R* in (3.6) and (3.14) has one factor (b + alpha2) too many."
    for formula, figure, reference in (("3.6", "4", "0.082801"), ("3.14", "7", "0.272480")):
        people = stable_state(case(figure))["City 1"]
        as_printed = f"{0.1 * people['I']:.6f}"  # the two formulae make R* = d I*
        yield Value(f"Figure {figure}: R* by the formula in ({formula})", people["R"], as_printed, reference, misprint)
    yield from sars.values()


def figures() -> Iterator[tuple[str, Any]]:
    rows = {f"β = {CASES[half][1]['beta']}": (case(half), "City 1") for half in ("2(a-d)", "2(e-h)")}
    yield "figure-2", by_compartment("Denphedtnong and others, Figure 2: one city, R₀ = 0.72 and 1.14", rows)
    for figure in "345678":
        scenario, parameters = case(figure), CASES[figure][1]
        trips = f"γ = {parameters['gamma']}" if "gamma" in parameters else "only S and E travel"
        setting = f"β = {parameters['beta']}, {trips}, R₀ = {et.reproduction_number(scenario):.4g}"
        rows = {place: (scenario, place) for place in ("City 1", "City 2")}
        yield f"figure-{figure}", by_compartment(f"Denphedtnong and others, Figure {figure}: {setting}", rows)
    yield from sars.figures()
