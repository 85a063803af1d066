"""Denphedtnong, Chinviriyasit and Chinviriyasit, section 4.2: SARS in Hong Kong in 2003, and in a second city."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import epitransit as et
from epitransit.display.palette import VERMILION
from epitransit.papers.drawing import LINES, by_place, panels
from epitransit.papers.values import Value, example

# Cumulative cases in Hong Kong, as the World Health Organization reported them, about a week apart.
REPORTED = {"03-17": 95, "03-24": 260, "03-31": 530, "04-07": 883, "04-14": 1190, "04-21": 1402, "04-26": 1527}
ROUND = "The paper's text gives round figures for its plot. Its own equations and parameters give these."
# For each gamma: the peak of I and its day, each as published, as reference, and why they differ.
PEAKS = {
    0: (("130", "132.15", ROUND), ("22", "22.12", None)),
    0.2: (("150", "166.57", ROUND), ("20", "19.23", ROUND)),
    1: (("240", "242.32", ROUND), ("10", "13.45", ROUND)),
}


def values() -> Iterator[Value]:
    city = example("one-city-sars")
    yield Value("SARS: diagnosed by day 40", et.simulate(city)["diagnosed"].sel(time=40).item(), reference="1581")
    for gamma, (height, day) in PEAKS.items():
        pair = example("two-city-sars").with_parameters(gamma=gamma).with_run(duration=30, output_step=0.002, rtol=1e-9)
        infectious = et.simulate(pair, record=["I"])["I"].sel(place="City 1")
        yield Value(f"SARS, gamma = {gamma}: peak of I", infectious.max().item(), *height)
        yield Value(f"SARS, gamma = {gamma}: day of the peak", infectious.idxmax().item(), *day)

    r0, misprint = et.reproduction_number(city), "R0 = 2.7 needs beta = 0.697. The paper has 0.679, which is kept here."
    yield Value("SARS: R0", r0, "2.7", "2.632", misprint)
    yield Value("SARS: beta that gives R0 = 2.7", 0.679 * 2.7 / r0, "0.679", "0.697", misprint)
    start = et.simulate(city.with_parameters(beta=0, b=0).with_run(duration=1))["E"].squeeze("place")
    misprint = "The captions of Figures 9 and 12 have c = 1/64. The text and (4.19) have 1/6.4."
    yield Value("SARS: days of incubation", 1 / np.log(start[0] / start[1]).item(), "64", "6.4", misprint)
    misprint = "The paper counts 54 days between two dates that are 40 days apart."
    yield Value("SARS: days from 17 March to 26 April", city.time_of("2003-04-26"), "54", "40", misprint)


def figures() -> Iterator[tuple[str, Any]]:
    city, days = example("one-city-sars").with_run(output_step=0.1), "days from 17 March 2003"
    yield "figure-9", by_place("Denphedtnong and others, Figure 9: SARS in one city", city, days)

    figure, ((axes,),) = panels("Denphedtnong and others, Figure 10: SARS in Hong Kong", 1, 1)
    result, times = et.simulate(city), [city.time_of(f"2003-{date}") for date in REPORTED]
    axes.plot(result.time, result["diagnosed"], label="the model, with the paper's parameters", **LINES[0])
    axes.plot(times, list(REPORTED.values()), "o", color=VERMILION, clip_on=False, label="reported by WHO")
    axes.set(xlabel=days, ylabel="cumulative cases", ylim=0)
    axes.legend(frameon=False)
    yield "figure-10", figure

    runs = {gamma: et.simulate(example("two-city-sars").with_parameters(gamma=gamma)) for gamma in PEAKS}
    for number, variable, label in ((11, "diagnosed", "cumulative cases"), (12, "I", "infectious people")):
        figure, (row,) = panels(f"Denphedtnong and others, Figure {number}: SARS in two cities", 1, 2, sharey=True)
        for axes, place in zip(row, ("City 1", "City 2"), strict=True):
            for (gamma, run), line in zip(runs.items(), LINES, strict=True):
                axes.plot(run.time, run[variable].sel(place=place), label=f"γ = {gamma}", **line)
            axes.set(title=place, xlabel="days")
        row[0].set(ylabel=label, ylim=0)
        row[1].legend(frameon=False)
        yield f"figure-{number}", figure
