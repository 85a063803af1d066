"""Checks of a whole scenario: that every name has a meaning, and every number a possible value."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epitransit.model import limits
from epitransit.model.arrays import Flags, Floats
from epitransit.model.disease import Flow, Formula, Model
from epitransit.model.errors import InputError, Problems, did_you_mean
from epitransit.model.expressions import Expr, name, total
from epitransit.model.parameters import Target
from epitransit.model.structure import CONTEXTS, Context, slot
from epitransit.model.values import Moment, Values

if TYPE_CHECKING:
    from epitransit.model.scenario import Scenario

SEASON_SAMPLES = 97  # a prime, so that the samples do not fall in step with a season


class Fault(NamedTuple):
    kind: str
    where: Flags  # (places or routes, members)
    describe: Callable[[int, int], str]


def check(scenario: Scenario, problems: Problems | None = None) -> None:
    """Raise an `InputError` with every fault, those already in `problems` too."""
    problems = Problems() if problems is None else problems
    check_names(scenario, problems)
    problems.raise_if_any()
    _check_schedule(scenario, problems)
    problems.raise_if_any()
    for fault in _faults(scenario.values):
        items = np.flatnonzero(fault.where[:, 0]).tolist()
        problems.add_many((fault.describe(item, 0) for item in items), len(items), fault.kind)
    problems.raise_if_any()


def member_faults(values: Values) -> dict[int, str]:
    """Return the first fault of each member that has one. Members must share their interventions' times."""
    found: dict[int, str] = {}
    for fault in _faults(values):
        for column in np.flatnonzero(fault.where.any(axis=0)).tolist():
            message = fault.describe(int(fault.where[:, column].argmax()), column)
            for member in [column] if fault.where.shape[1] > 1 else range(values.count):
                found.setdefault(int(member), message)
    return found


def check_names(scenario: Scenario, problems: Problems) -> None:
    known, people = scenario.parameter_names, scenario.model.people
    for where, expr, allowed in expressions(scenario):
        for used in sorted(expr.names - known - allowed):
            if used in people or used == "t":
                problems.add(f'{where}: "{used}" cannot be used here. Use numbers and parameters.')
            elif used == "distance":
                problems.add(f'{where}: "distance" needs coordinates. Give the places "lat" and "lon".')
            else:
                hint = did_you_mean(used, known | allowed)
                problems.add(
                    f'{where}: "{used}" is not defined.{hint} Give it a value in [parameters].',
                    "unknown names",
                )
    with problems.at("[parameters]"):
        scenario.parameters.order  # noqa: B018 (raises on a circle)


def expressions(scenario: Scenario) -> Iterator[tuple[str, Expr, frozenset[str]]]:
    """Yield each expression, with its place in the file and the names besides parameters that it may use."""
    for formula in scenario.model.formulas:
        yield formula.label, formula.rate, scenario.model.people | {"t"}
    for parameter, definition in scenario.parameters.definitions.items():
        yield f"[parameters] {parameter}", definition, frozenset("t")
    for row, at, expr in scenario.initial.expressions:
        yield f"[initial] {scenario.places.ids[at[0]]}, {scenario.model.variables[row]}", expr, frozenset()
    for intervention in scenario.interventions:
        for expr in (
            intervention.start,
            intervention.end,
            *(change.value for change in intervention.changes),
        ):
            yield intervention.label, expr, frozenset()


def _check_schedule(scenario: Scenario, problems: Problems) -> None:
    inputs, run = scenario.parameters.inputs, scenario.run
    changing = {"t", *scenario.routes.stepped}.union(*(each.parameters for each in scenario.interventions))
    if culprits := inputs("travel_time") & changing:
        problems.add(
            f'travel_time cannot change during a run, but "{min(culprits)}" does. For a slower trip, '
            'add a second route with its own "mode", and open and close the two.'
        )
    by_place = {*scenario.places.parameters, *(target.name for target, _ in scenario.parameters.local)}
    for intervention in scenario.interventions:
        if culprits := inputs(*intervention.start.names, *intervention.end.names) & (by_place | {"t"}):
            problems.add(f'{intervention.label}: start and end must each be one time, but "{min(culprits)}" varies.')
        if any("t" in inputs(*change.value.names) for change in intervention.changes):
            problems.add(f"{intervention.label}: a value cannot depend on t. Put t in [parameters], and multiply.")
    if run.start and run.duration > (datetime.date.max - run.start).days:
        problems.add("[run]: with a start date the run would end after the year 9999. Shorten it, or remove start.")
    if run.duration / run.output_step > limits.OUTPUT_TIMES:
        problems.add(
            f"[run]: duration / output_step gives {run.duration / run.output_step:.3g} outputs; "
            f"the limit is {limits.OUTPUT_TIMES:,}. Raise output_step."
        )


def check_result_size(values: float, remedy: str) -> None:
    if values > limits.RESULT_VALUES:
        raise InputError(
            f"The result would hold {values:,.0f} numbers; the limit is {limits.RESULT_VALUES:,}. {remedy}"
        )


def check_reach(scenario: Scenario, target: Target) -> None:
    """Refuse a value for routes that no trip reads, since it would change nothing."""
    if target.routes is not None and target.name in used_only_in_places(scenario):
        raise InputError(f'"{target.name}" is used only in places, not on routes. Write {target.name}[PLACE].')


def used_only_in_places(scenario: Scenario) -> frozenset[str]:
    used = used_parameters(scenario)
    return used["place"] - used["origin"] - used["destination"]


def used_parameters(scenario: Scenario) -> dict[Context, frozenset[str]]:
    """Return the parameters that the run reads in each context, directly or through others."""
    used: dict[Context, set[str]] = {"place": set(), "origin": set(), "destination": set()}
    used["place"].update(*(expr.names for *_, expr in scenario.initial.expressions))
    used["origin"].add("travel_time")
    for formula in scenario.model.formulas:
        used[CONTEXTS[formula.table]] |= scenario.model.parameters_of(formula)
    contexts = used if len(scenario.routes) else {"place": used["place"]}
    return {context: scenario.parameters.inputs(*names) - {"t"} for context, names in contexts.items()}  # type: ignore[misc]


def _faults(values: Values) -> Iterator[Fault]:
    """Yield the faults that occur. For a single member, skip the checks that would only echo an earlier fault."""
    echoes = {
        _initial_faults: (_undefined_faults, _flow_faults, _travel_faults),
        _undefined_faults: (_flow_faults, _travel_faults, _trip_faults),
    }
    skipped: set[object] = set()
    for search in (_period_faults, _initial_faults, _undefined_faults, _flow_faults, _travel_faults, _trip_faults):
        if search in skipped:
            continue
        with np.errstate(all="ignore"):
            found = [fault for fault in search(values) if fault.where.any()]
        yield from {fault.kind: fault for fault in reversed(found)}.values()
        if found and values.count == 1:
            skipped.update(echoes.get(search, ()))


def _spans(values: Values, earliest: float = 0.0) -> list[tuple[Moment, float, float]]:
    """Return each moment with its period: that without interventions, those of the run, then those before it."""
    duration = values.scenario.run.duration
    periods = list(pairwise([0.0, *values.changes(0, duration), duration]))
    periods += pairwise([earliest, *values.changes(earliest, 0), 0.0]) if earliest < 0 else ()
    spans = [(values.moment(start), start, end) for start, end in periods]
    return spans if spans[0][0] == values.moment() else [(values.moment(), 0.0, 0.0), *spans]


def _samples(values: Values, exprs: list[Expr], context: Context) -> Iterator[tuple[Moment, float]]:
    """Yield the moments and times at which `exprs` may take different values."""
    scenario = values.scenario
    inputs = scenario.parameters.inputs(*(used for expr in exprs for used in expr.names))
    if not values.differ(inputs) and not (context == "origin" and values.differ(["travel_time"])):
        return
    earliest = values.earliest_departure if context == "origin" else 0.0
    may_change = inputs & scenario.routes.stepped.union(*(each.parameters for each in scenario.interventions))
    times = np.linspace(0, scenario.run.duration, SEASON_SAMPLES if "t" in inputs else 0)
    times = np.union1d(times, np.linspace(earliest, 0, 8 if len(times) else 0))
    for moment, start, end in islice(_spans(values, earliest), None if may_change or len(times) else 1):
        for time in (start, *times[(times > start) & (times <= end)]):
            yield moment, float(time)


def _item(values: Values, context: Context, numbers: np.ndarray, item: int) -> str:
    scenario = values.scenario
    if len(numbers) == 1:
        return ""
    return f' in "{scenario.places.ids[item]}"' if context == "place" else f" on route {scenario.route_label(item)}"


def _when(time: float) -> str:
    if time < 0:
        return f" at time {time:g}, when a trip that is under way at time 0 set out (max(t, 0) would avoid that)"
    return f" from time {time:g}" if time else ""


def _period_faults(values: Values) -> Iterator[Fault]:
    for intervention, (start, end) in zip(values.scenario.interventions, values.periods, strict=True):

        def describe(_: int, member: int, label: str = intervention.label, a: Floats = start, b: Floats = end) -> str:
            return f"{label}: it ends at {b[member]:g}, not after its start at {a[member]:g}. Swap or mend them."

        yield Fault(intervention.label, ~(end > start)[None], describe)


def _initial_faults(values: Values) -> Iterator[Fault]:
    if not values.differ(["N"]):
        return
    scenario, given, state = values.scenario, values.given_initial, values.initial
    ids, population = scenario.places.ids, scenario.places.population[:, None]
    impossible = (given < 0) | np.isinf(given)

    def describe_value(place: int, member: int) -> str:
        row = int(impossible[:, place, member].argmax())
        value = given[row, place, member]
        shown = f"{value:g}" if np.isfinite(value) else "not a finite number"
        return f"[initial] {ids[place]}, {scenario.model.variables[row]}: this is {shown}. It must be 0 or more."

    def describe_sum(place: int, member: int) -> str:
        placed = np.nansum(given[: len(scenario.model.compartments), place, member])
        return (
            f"[initial] {ids[place]}: these add up to {placed:.12g} people, but the population is "
            f"{population[place, 0]:.12g}. Mend either, or leave {scenario.model.compartments[0]} out to get the rest."
        )

    yield Fault("impossible initial values", np.atleast_2d(impossible.any(axis=0)), describe_value)
    mismatched = (state[0] < 0) | (abs(values.population - population) > 1e-9 * population)
    yield Fault("places that do not add up", mismatched & ~impossible.any(axis=0), describe_sum)


def _undefined_faults(values: Values) -> Iterator[Fault]:
    scenario, seen = values.scenario, set()
    needed = used_parameters(scenario)
    read = {used for formula in scenario.model.formulas for used in formula.rate.names} | {"travel_time"}
    read.update(*(definition.names for _, definition in scenario.parameters.varying))
    read = {parameter for parameter in read if values.differ([parameter])}
    for moment, start, _ in _spans(values):
        for context, parameters in needed.items():
            for parameter in sorted(parameters & read):
                numbers = values.slot(slot(context, parameter), moment)
                if id(numbers) not in seen:
                    seen.add(id(numbers))
                    yield _undefined(values, parameter, context, numbers, start)


def _undefined(values: Values, parameter: str, context: Context, numbers: Floats, time: float) -> Fault:
    def describe(item: int, _: int) -> str:
        where = _item(values, context, numbers, item) + _when(time)
        if parameter in values.scenario.parameters.definitions:
            return f"[parameters] {parameter}: this is not a finite number{where}. Check what it is computed from."
        if parameter == "travel_rate":
            return f'No traffic is given{where}. Give the routes "travellers", or [parameters] a "travel_rate".'
        table = "places" if context == "place" else "routes"
        return f'Parameter "{parameter}" has no value{where}. Give it one in the {table} or in [parameters].'

    return Fault(f'places or routes without "{parameter}"', ~np.isfinite(numbers), describe)


def _flow_faults(values: Values) -> Iterator[Fault]:
    """Try the flows on the initial state, with a trace in each empty compartment, which finds a period of 0."""
    if values.members:  # the solver will name the flow, at no cost to those that are sound
        return
    model = values.scenario.model
    people = values.initial[: len(model.compartments)] + 1e-9 * values.population
    for formula in (*model.flows, *model.counters):
        yield _infinite(values, formula, values.evaluate(formula.rate, "place", values.moment(0.0), 0.0, people))


def _infinite(values: Values, formula: Formula, rates: Floats) -> Fault:
    def describe(item: int, _: int) -> str:
        where, parameters = _item(values, "place", rates, item), sorted(values.scenario.model.parameters_of(formula))
        return f'{formula.label}: "{formula.text}" is infinite{where}. Check {", ".join(parameters) or "it"} for a 0.'

    return Fault(f"places in which {formula.name} is infinite", np.isinf(rates), describe)


def _negative(values: Values, what: str, numbers: Floats, time: float) -> Fault:
    def describe(item: int, member: int) -> str:
        where = _item(values, "origin", numbers, item) + _when(time)
        return f"{what} is {numbers[item, member]:g}{where}. It must be 0 or more."

    return Fault(f"routes with an impossible {what}", ~(numbers >= 0) | np.isinf(numbers), describe)


def _travel_faults(values: Values) -> Iterator[Fault]:
    scenario = values.scenario
    if not len(scenario.routes):
        return
    if values.differ(["travel_time"]):
        yield _negative(values, "travel_time", values.travel_times, 0.0)
    for rate, rule in {rule.rate: rule for rule in scenario.model.travel}.items():
        compartments = len(scenario.model.compartments)
        people = values.initial[:compartments, scenario.routes.origin] if rate.names & scenario.model.people else ()
        for moment, time in _samples(values, [rate], "origin"):
            what = "travel_rate" if rate is name("travel_rate") else rule.label
            yield _negative(values, what, values.evaluate(rate, "origin", moment, time, people), time)


def _trip_faults(values: Values) -> Iterator[Fault]:
    """Try the trip's flows on extreme mixes of travellers, which is where they take too many."""
    model = values.scenario.model
    if not len(values.scenario.routes):
        return
    for flows in (model.per_trip, model.on_board, model.on_arrival):
        for source in dict.fromkeys(str(flow.source) for flow in flows):
            leaving = tuple(flow for flow in flows if flow.source == source)
            mixes, context = _mixes(model, leaving), CONTEXTS[leaving[0].table]
            for moment, time in _samples(values, [flow.rate for flow in leaving], context):
                shares = [values.evaluate(flow.rate / name(source), context, moment, time, mixes) for flow in leaving]
                for flow, share in zip(leaving, shares, strict=True):
                    yield _backwards(values, flow, share.min(axis=0), time)
                if leaving[0].table != "on_board":
                    yield _overdrawn(values, leaving, np.max(sum(shares), axis=0), time)


@cache
def _mixes(model: Model, flows: tuple[Flow, ...]) -> Floats:
    """Return travellers with the flows' source rare, common or alone, shaped (compartment, mix, 1, 1)."""
    alone = dict(zip(model.compartments, np.eye(len(model.compartments)), strict=True))
    source = alone[str(flows[0].source)]
    named = total(flow.rate for flow in flows).names
    others = [alone[c] for c in model.compartments if c in named and c != flows[0].source]
    others += [alone[c] for c in model.compartments if c not in named][:1]
    others.append(np.mean(list(alone.values()), axis=0))
    mixes = [source, *(share * source + (1 - share) * other for other in others for share in (1e-13, 0.5))]
    return np.array(mixes).T[:, :, None, None]


def _backwards(values: Values, flow: Flow, least: Floats, time: float) -> Fault:
    def describe(item: int, _: int) -> str:
        where = _item(values, "origin", least, item) + _when(time)
        return f'{flow.label}: "{flow.text}" can be negative or undefined{where}. Check its parameters.'

    return Fault(f"routes on which {flow.name} is negative", ~(least >= -1e-12) | np.isinf(least), describe)


def _overdrawn(values: Values, flows: tuple[Flow, ...], most: Floats, time: float) -> Fault:
    def describe(item: int, member: int) -> str:
        names, source = " + ".join(flow.name for flow in flows), flows[0].source
        parameters = ", ".join(sorted(values.scenario.model.parameters_of(*flows))) or "the flow"
        return (
            f"[model.{flows[0].table}] {names}: this can take {most[item, member]:.4g} times as many {source} as "
            f"are travelling{_item(values, 'origin', most, item)}{_when(time)}. Lower {parameters} until that is "
            "at most 1; for a rate per time unit, use [model.on_board]."
        )

    return Fault(f"routes on which {flows[0].name} takes too many", most > 1 + 1e-9, describe)
