"""`compare`, `sweep` and `sensitivity`: questions that take several runs."""

from __future__ import annotations

import json
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epitransit.cli.common import (
    FileFormat,
    FormatOption,
    JsonOption,
    NoReportOption,
    OptionalOut,
    OutOption,
    ScenarioArgument,
    SchedulerOption,
    SetOption,
    ThreadsOption,
    assignment,
    open_scenario,
    parameter_range,
    progress,
    say,
    say_json,
    say_table,
    typed_number,
)
from epitransit.model import limits
from epitransit.model.errors import ComputationError, InputError

if TYPE_CHECKING:
    import xarray as xr

    from epitransit.model.scenario import Scenario

UNFINISHED = "unfinished-sweep"  # the folder of finished blocks, until the whole sweep is written


def compare(
    base: Annotated[str, typer.Argument(metavar="BASE", help="The scenario that the others are measured against.")],
    others: Annotated[
        list[str], typer.Argument(metavar="OTHER...", help="Scenarios with the same places and duration.")
    ],
    out: OptionalOut = None,
    settings: SetOption = None,
    threshold: Annotated[
        float, typer.Option("--arrival-threshold", help="Infected people that count as arrival.")
    ] = 1.0,
    as_json: JsonOption = False,
) -> None:
    """Show the infections averted, the peak, and the delay of arrival, in total and by place."""
    from epitransit.display.comparison import comparison_figure, comparison_tables
    from epitransit.files.outputs import output_folder, write_csv
    from epitransit.studies import comparison

    scenarios = [open_scenario(source, settings) for source in (base, *others)]
    inputs = [path for scenario in scenarios for path in scenario.provenance.hashes]
    with output_folder(out, inputs) if out else nullcontext() as staging:
        with progress("Simulating") as tell:
            result = comparison.compare(*scenarios, arrival_threshold=threshold, progress=tell)
        totals, by_place = comparison.as_frames(result)
        if staging:
            from epitransit.display.style import save

            write_csv(totals, staging / "compare.csv")
            write_csv(by_place, staging / "compare_by_place.csv")
            save(comparison_figure(result), staging / "compare.png")
    if as_json:
        say_json({"scenarios": totals.to_dict("records"), "places": by_place.to_dict("records")} | result.attrs)
        return
    for heading, headers, rows, left in comparison_tables(totals, by_place):
        say(heading)
        say_table(headers, rows, left)
        say("")
    say(
        f"Wrote in {out}: compare.csv, compare_by_place.csv, compare.png"
        if out
        else "Add --out DIR for the figure, and every place."
    )


def sweep(
    source: ScenarioArgument,
    out: OutOption,
    axes: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME=VALUES...", help="beta=0.2:1:64 (from, to, count) or gamma=0,0.5,1"),
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--table", help="A file with a parameter set in each row, in place of a grid.")
    ] = None,
    record: Annotated[
        list[str] | None, typer.Option(metavar="VARIABLES", help="Keep these trajectories too, such as S,I.")
    ] = None,
    summaries: Annotated[
        list[str] | None, typer.Option("--summary", metavar="NAMES", help="Only these summaries.")
    ] = None,
    settings: SetOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on with a sweep that was stopped.")] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    no_report: NoReportOption = False,
    file_format: FormatOption = FileFormat.csv,
    as_json: JsonOption = False,
) -> None:
    """Run a grid or a table of parameter sets, and write each one's summaries."""
    from epitransit.files.outputs import output_folder, write_json
    from epitransit.files.results import check_format, result_files, write_sweep
    from epitransit.studies import checkpoints, execution, sweeps

    scenario = open_scenario(source, settings)
    sets = _parameter_sets(scenario, axes or [], table)
    job = sweeps.plan(scenario, sets, _listed(record), _listed(summaries) or sweeps.SUMMARIES)
    check_format(file_format)
    if resume and not (out / UNFINISHED).exists() and _earlier_fingerprint(out) not in (None, job.fingerprint):
        raise checkpoints.changed_since(out)
    inputs = [*scenario.provenance.hashes, *([table] if table else [])]
    with output_folder(out, inputs, [*result_files(out), "sweep.png"]) as staging:
        with execution.connected(scheduler) as client, progress("Sweeping") as tell:
            result = job.run(threads, client, checkpoints.Checkpoint(out / UNFINISHED, job.fingerprint), resume, tell)
        summary = job.described(result)
        if summary["failed"] == summary["runs"]:
            checkpoints.discard(out / UNFINISHED)
            raise ComputationError(f"Every run failed. The first: {result['failure'].values.flat[0]}")
        with progress("Writing the results"):
            write_sweep(result, staging, file_format)
            write_json(summary, staging / "summary.json")
            if not no_report:
                _draw_sweep(result, staging / "sweep.png")
        written = sorted(file.name for file in staging.iterdir())
    checkpoints.discard(out / UNFINISHED)
    if as_json:
        say_json(summary)
    else:
        _tell_sweep(summary, f"Wrote in {out}: {', '.join(written)}")


def _draw_sweep(result: xr.Dataset, path: Path) -> None:
    from epitransit.display.style import save
    from epitransit.display.sweep import sweep_figure

    if figure := sweep_figure(result):
        save(figure, path)


def _tell_sweep(summary: dict[str, Any], last: str) -> None:
    from epitransit.model.wording import amount, counted

    say(f"{counted(summary['runs'], 'run')}, {summary['failed']:,} failed", "")
    say_table(
        ["summary", "least", "greatest"], [(name, *map(amount, ends)) for name, ends in summary["ranges"].items()]
    )
    say("", last)


def _listed(options: list[str] | None) -> list[str]:
    return [name.strip() for option in options or () for name in option.split(",") if name.strip()]


def _parameter_sets(scenario: Scenario, axes: list[str], table: Path | None) -> Any:
    from epitransit.files.tables import read_table
    from epitransit.model.table import TableOptions
    from epitransit.studies.parameter_sets import sets_in

    if bool(axes) == (table is not None):
        raise InputError("Give either parameters to sweep, such as beta=0.2:1:64, or a --table of parameter sets.")
    if table is not None:
        return sets_in(scenario, read_table(table, TableOptions()))
    return _once_each([_axis(text) for text in axes])


def _once_each(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in entries]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{repeated[0]} is given twice. Remove one.")
    return dict(entries)


def _axis(text: str) -> tuple[str, Any]:
    import numpy as np

    name, values = assignment(text, "beta=0.2:1:64")
    if ":" not in values:
        return name, [typed_number(value, text) for value in values.split(",")]
    low, high, count = [*(typed_number(part, text) for part in values.split(":")), 0][:3]
    if values.count(":") != 2 or count != int(count) or not 2 <= count <= limits.OUTPUT_TIMES:
        raise InputError(
            f'"{text}" should give from, to, and a count of 2 to {limits.OUTPUT_TIMES:,}, such as {name}=0:1:21.'
        )
    # Rounding turns 0.30000000000000004 into the 0.3 that was meant.
    return name, [float(f"{value:.15g}") for value in np.linspace(low, high, int(count))]


def _earlier_fingerprint(folder: Path) -> str | None:
    with suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / "summary.json").read_bytes()).get("fingerprint")
    return None


def sensitivity(
    source: ScenarioArgument,
    ranges: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=LOW:HIGH]...", help="Ranges to draw from, such as beta=0.2:1.")
    ] = None,
    summaries: Annotated[
        list[str] | None, typer.Option("--summary", metavar="NAMES", help="By default r0,peak_infected,attack_rate.")
    ] = None,
    samples: Annotated[int, typer.Option(help="A power of 2; there are (parameters + 2) runs for each.")] = 1024,
    seed: Annotated[int, typer.Option(help="For the sample.")] = 0,
    out: OptionalOut = None,
    settings: SetOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give the elasticities of R0; with ranges, Sobol indices and partial rank correlations too."""
    from epitransit.files.outputs import output_folder, write_csv
    from epitransit.studies import execution
    from epitransit.studies import sensitivity as study

    scenario = open_scenario(source, settings)
    bounds = _once_each([(name, (low, high)) for name, low, high in map(parameter_range, ranges or [])])
    if summaries and not bounds:
        raise InputError("--summary needs ranges to draw from, such as beta=0.2:1. Give some, or leave it out.")
    wanted: dict[str, Any] = {"summaries": _listed(summaries)} if summaries else {}
    with output_folder(out, scenario.provenance.hashes, ["sensitivity.png"]) if out else nullcontext() as staging:
        with execution.connected(scheduler) as client, progress("Sampling") as tell:
            result = study.sensitivity(
                scenario, bounds, **wanted, samples=samples, seed=seed, threads=threads, client=client, progress=tell
            )
        if staging:
            from epitransit.display.style import save
            from epitransit.display.sweep import sensitivity_figure

            write_csv(result.to_dataframe().reset_index(), staging / "sensitivity.csv")
            save(sensitivity_figure(result), staging / "sensitivity.png")
    _tell_sensitivity(result, as_json)


def _tell_sensitivity(result: xr.Dataset, as_json: bool) -> None:
    elasticities = result["r0_elasticity"].to_series().to_dict()
    indices = {
        summary: result.drop_vars("r0_elasticity").sel(summary=summary, drop=True).to_dataframe().to_dict("index")
        for summary in (result["summary"].values.tolist() if "summary" in result.dims else ())
    }
    if as_json:
        say_json({"elasticities": elasticities, "indices": indices} | result.attrs)
        return
    say("Elasticity of R0: the % by which it changes when a parameter rises by 1%")
    say_table(["parameter", "elasticity"], [(name, f"{value + 0.0:+.4g}") for name, value in elasticities.items()])
    for summary, rows in indices.items():
        say("", f"{summary}, from {result.attrs['runs']:,} runs (± is the 95% margin)")
        say_table(
            ["parameter", "Sobol first", "Sobol total", "partial rank correlation"],
            [
                (
                    name,
                    *(f"{row[index]:.3f} ± {row[index + '_margin']:.3f}" for index in ("sobol_first", "sobol_total")),
                    f"{row['partial_rank_correlation']:+.3f}",
                )
                for name, row in rows.items()
            ],
        )
