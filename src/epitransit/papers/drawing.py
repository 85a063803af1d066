"""The few kinds of panel that the papers' figures are made of."""

from typing import TYPE_CHECKING, Any

import epitransit as et
from epitransit.display.palette import BLUE, INK, VERMILION, compartment_colours
from epitransit.model.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For lines that are not compartments, told apart by their dashes too.
LINES: tuple[dict[str, Any], ...] = (
    {"color": INK, "linestyle": "-"},
    {"color": BLUE, "linestyle": "--"},
    {"color": VERMILION, "linestyle": "-."},
)


def panels(title: str, rows: int, columns: int, **shared: Any) -> tuple["Figure", Any]:
    """Return a figure and its grid of axes."""
    from epitransit.display import style  # only here, since the values need no matplotlib

    figure = style.new_figure((max(8, 2.8 * columns + 2.4), 2.3 * rows + 1.5))
    figure.suptitle(title, fontsize=13)
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        style.axes(axes).margins(x=0)
    return figure, grid


def by_place(title: str, scenario: Scenario, time: str = "time") -> "Figure":
    """Draw a panel for each place, with a curve for each compartment."""
    result = et.simulate(scenario)
    figure, (row,) = panels(title, 1, len(scenario.places), sharey=True)
    for axes, place in zip(row, scenario.places.ids, strict=True):
        for compartment, colour in compartment_colours(scenario.model).items():
            axes.plot(result.time, result[compartment].sel(place=place), color=colour, label=compartment)
        axes.set(title=place, xlabel=time)
    row[0].set(ylabel="people", ylim=0)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def by_compartment(title: str, rows: dict[str, tuple[Scenario, str]]) -> "Figure":
    """Draw a row of panels for each scenario and place, with a panel for each compartment."""
    first, _ = next(iter(rows.values()))
    figure, grid = panels(title, len(rows), len(first.model.compartments), sharex=True, sharey="col")
    for row, (label, (scenario, place)) in zip(grid, rows.items(), strict=True):
        result = et.simulate(scenario).sel(place=place)
        for axes, (compartment, colour) in zip(row, compartment_colours(scenario.model).items(), strict=True):
            axes.plot(result.time, result[compartment], color=colour)
            axes.set_title(f"{compartment}, {label}")
        row[0].set_ylabel("people")
    for axes in grid[-1]:
        axes.set(xlabel="time", ylim=-0.02 * axes.get_ylim()[1])
    return figure
