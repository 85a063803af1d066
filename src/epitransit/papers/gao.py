"""Gao and Ruan: an SIS in unlike cities, where news of cases lowers transmission."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

import epitransit as et
from epitransit.model.scenario import Scenario
from epitransit.papers.drawing import LINES, panels
from epitransit.papers.values import Value, example, stable_state

CITIES, OUT, BACK = ("City 1", "City 2"), "City 1->City 2", "City 2->City 1"
PANELS: dict[str, dict[str, float]] = {"a": {}, "b": {"v[City 2]": 0.03, f"n[{OUT}]": 0.02, f"n[{BACK}]": 0.04}}
# The stable I1 and I2, for each b1.
REFERENCES = {
    "a": {0: "515.1915 475.7669", 0.025: "220.7334 254.1476", 0.05: "115.5419 158.5073"},
    "b": {0: "680.7522 698.9113", 0.025: "542.3972 780.5417", 0.05: "429.5548 837.5194"},
}
# When the infected do not travel: I1 and I2 at each equilibrium, in order of I1, and whether it is stable.
FOUR = (("0.0000 0.0000", False), ("0.0000 692.4867", False), ("486.5817 500.2621", True), ("1705.2028 0.0000", False))
B1 = np.linspace(0, 0.05, 21)


def case(panel: str, b1: float = 0.025) -> Scenario:
    return example("two-city-media").with_parameters(PANELS[panel] | {"b[City 1]": b1})


@cache
def stable_infected(panel: str) -> tuple[Any, Any]:
    """Return the number infected, and their share, by b1 and city."""
    states = np.array([[list(people.values()) for people in stable_state(case(panel, b1)).values()] for b1 in B1])
    return states[:, :, 1], states[:, :, 1] / states.sum(axis=2)


def values() -> Iterator[Value]:
    yield from _reproduction_numbers()
    for panel, references in REFERENCES.items():
        for b1, numbers in references.items():
            state = stable_state(case(panel, b1))
            for city, reference in zip(CITIES, numbers.split(), strict=True):
                yield Value(f"Figure 1({panel}), b1 = {b1}: stable I in {city}", state[city]["I"], reference=reference)
    (in_a, _), (in_b, shares) = (np.diff(stable_infected(panel), axis=1) for panel in "ab")
    yield Value("Figure 1(a): I1* and I2* fall as b1 rises", (in_a < 0).all(), True)
    yield Value("Figure 1(b): I1* falls and I2* rises", (in_b * [-1, 1] > 0).all(), True)
    yield Value("Figure 1(b): the share infected falls in both", (shares < 0).all(), True)
    slowest = max(-1 / each.leading_eigenvalue.real for each in et.analyze(case("a")).equilibria)
    yield Value("Figure 1(a), b1 = 0.025: slowest time scale, in 1000 days", slowest / 1000, reference="26")

    found = et.analyze(case("a").with_parameters({"n": 0, "a[City 1]": 0.15})).equilibria
    yield Value("Remark 3.9: equilibria, with I staying home", len(found), "4")
    ordered = sorted(found, key=lambda each: [round(each.state[city]["I"]) for city in CITIES])
    for number, (equilibrium, (numbers, is_stable)) in enumerate(zip(ordered, FOUR, strict=False), 1):
        for city, reference in zip(CITIES, numbers.split(), strict=True):
            yield Value(f"Equilibrium {number}: I in {city}", equilibrium.state[city]["I"], reference=reference)
        yield Value(f"Equilibrium {number}: is stable", bool(equilibrium.stable), reference=is_stable)


def _reproduction_numbers() -> Iterator[Value]:
    analysis = et.analyze(case("a"))
    yield Value("R0 of City 1 alone", analysis.r0_isolated["City 1"], "0.9088", "0.908793")
    yield Value("R0 of City 2 alone", analysis.r0_isolated["City 2"], "2.1991", "2.199120")
    yield Value("Figure 1(a): R0", analysis.r0, "1.6208", "1.620812")
    yield Value("Figure 1(b): R0", et.reproduction_number(case("b")), reference="1.999235")
    changed = case("a").with_parameters({"b": 0.09, f"m[{OUT}]": 0.7, "A": 3})
    is_same = abs(et.reproduction_number(changed) - analysis.r0) < 1e-9
    yield Value("R0 does not depend on A, b or the travel of S", is_same, True)

    # Proposition 2.2. Its other lower bound counts the infected who leave a city as removed.
    alone, is_within = analysis.r0_isolated.values(), []
    for out, back in 10 ** np.random.default_rng(0).uniform(-3, 1, (20, 2)):
        r0 = et.reproduction_number(case("a").with_parameters({f"n[{OUT}]": out, f"n[{BACK}]": back}))
        leaky = case("a").with_parameters({"n": 0, "v[City 1]": 0.02 + out, "v[City 2]": 0.05 + back})
        is_within.append(max(min(alone), et.reproduction_number(leaky)) <= r0 <= max(alone))
    yield Value("Proposition 2.2 bounds R0, at 20 random travel rates", all(is_within), True)


def figures() -> Iterator[tuple[str, Any]]:
    figure, (row,) = panels("Gao and Ruan, Figure 1: more media coverage in City 1", 1, 2, sharey=True)
    for axes, panel in zip(row, PANELS, strict=True):
        for city, infected, line in zip(CITIES, stable_infected(panel)[0].T, LINES[1:], strict=True):
            axes.plot(B1, infected, label=city, **line)
        axes.set(title=f"({panel}) R₀ = {et.reproduction_number(case(panel)):.4f}", xlabel="b₁")
    row[0].set(ylabel="infected at the stable equilibrium", ylim=0)
    row[0].legend(frameon=False)
    yield "figure-1", figure
