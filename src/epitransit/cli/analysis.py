"""`analyze`, `threshold`, `branch` and `routes`: what can be said of a scenario beyond one run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from epitransit.cli.common import (
    AtOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    open_scenario,
    parameter_range,
    progress,
    remark,
    say,
    say_json,
    say_table,
)

if TYPE_CHECKING:
    from epitransit.analysis.presentation import Presentable

RangeArgument = Annotated[
    str, typer.Argument(metavar="NAME=LOW:HIGH", help="A parameter and its range, such as gamma=0:1.")
]


def analyze(
    source: ScenarioArgument,
    symbolic: Annotated[bool, typer.Option("--symbolic", help="Also derive R0 and equilibria as formulae.")] = False,
    at: AtOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """R0, the early growth rate, and equilibria with their stability."""
    import epitransit as et

    scenario = open_scenario(source, settings)
    with progress("Analysing"):
        analysis = et.analyze(scenario, at=at)
        formulae = et.symbolic(scenario, at=at) if symbolic else None
    if as_json:
        added: dict[str, Any] = {"symbolic": formulae.to_dict()} if formulae else {}
        say_json(vars(analysis) | added)
        return
    if formulae:
        say(str(formulae), "")
    _present(analysis)


def threshold(
    source: ScenarioArgument,
    span: RangeArgument,
    at: AtOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """The values of a parameter at which R0 crosses 1."""
    import epitransit as et

    scenario = open_scenario(source, settings)
    with progress("Searching"):
        found = et.threshold(scenario, *parameter_range(span), at=at)
    for note in found.notes:
        remark(f"Note: {note}")
    if as_json:
        say_json({"parameter": found.parameter, "values": found.values})
    else:
        say(found.verdict)


def _present(result: Presentable) -> None:
    sections = result.sections()
    for section, following in zip(sections, [*sections[1:], None], strict=True):
        if isinstance(section, str):
            say(section)
        else:
            say_table(*section)
        is_heading = isinstance(section, str) and not section.endswith(".")
        if following and not is_heading:
            say("")
