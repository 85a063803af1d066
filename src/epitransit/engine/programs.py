"""The model's equations as programs for kernels: what happens in a place, at boarding, and on a trip."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from epitransit.engine.codegen import Integral, Program, unknown
from epitransit.model.disease import IN_TRANSIT, Flow, Formula, Model
from epitransit.model.expressions import ONE, TIME, ZERO, Expr, apply, name, number, substitute, total
from epitransit.model.structure import CONTEXTS, TRAVEL_TIME, Structure

# Head counts by compartment, and `N`.
People = dict[str, Expr]

CARRIED = ("infections_in_transit", "importations", IN_TRANSIT)
LEAVING = ":leaving"  # a slot that the solver fills; it sorts before all others


def people_of(model: Model, *, clamped: bool) -> People:
    """Return the kernel's state. Solvers clamp it, lest a rounding error below 0 grow into a negative epidemic."""
    counts = {c: apply("if_less", name(c), ZERO, ZERO, name(c)) if clamped else name(c) for c in model.compartments}
    return counts | {"N": total(counts.values())}


def moved(people: People, flows: Sequence[Flow], amounts: Sequence[Expr]) -> People:
    """Return `people` after each flow has moved its amount."""
    after = dict(people)
    for flow, amount in zip(flows, amounts, strict=True):
        after[flow.source or "N"] += -amount if flow.source else amount
        after[flow.target or "N"] += amount if flow.target else -amount
    return after


def new_infections(flows: Iterable[Flow], amounts: Iterable[Expr]) -> Expr:
    return total(amount for flow, amount in zip(flows, amounts, strict=True) if flow.is_infection)


class Trip(NamedTuple):
    """A trip on a route of weight 1. `amounts` go with `Model.trip_flows`."""

    boarding: People
    arriving: People
    amounts: list[Expr]
    integral: Integral | None


@dataclass(frozen=True)
class Equations:
    """Spells out a structure's formulas. A trip sets out at `departure` and ends at `arrival`."""

    structure: Structure
    departure: Expr = TIME
    arrival: Expr = TIME
    smooth: bool = False
    trip_infection: Expr = ONE  # multiplies the new infections on trips

    def rates(self, formulas: Iterable[Formula], people: Mapping[str, Expr]) -> list[Expr]:
        return [self._rate(formula, formula.rate, people) for formula in formulas]

    def departure_rates(self, people: People) -> list[Expr]:
        rules = zip(self.structure.model.travel, self.structure.departure_rates, strict=True)
        return [self._rate(rule, rate, people) for rule, rate in rules]

    def boarding(self, people: People) -> People:
        rates = zip(self.structure.model.compartments, self.departure_rates(people), strict=True)
        travellers = {compartment: rate * people[compartment] for compartment, rate in rates}
        return travellers | {"N": total(travellers.values())}

    def trip(self, people: People, *, takes_time: bool, trace: float = 0) -> Trip:
        """`trace` adds that share of the travellers to each compartment, so that none is quite empty."""
        model, boarding = self.structure.model, self.boarding(people)
        boarding |= {c: boarding[c] + number(trace) * boarding["N"] for c in model.compartments}
        once = self.rates(model.per_trip, boarding)
        on_board = moved(boarding, model.per_trip, once)
        during, integral = [ZERO] * len(model.on_board), None
        if takes_time and model.on_board:
            # The unknowns are how many each flow has moved, so nobody is lost whatever the error.
            during = [unknown(at) for at in range(len(model.on_board))]
            floor = total(on_board[c] for c in model.infected) + number(1e-15) * boarding["N"]
            on_board = moved(on_board, model.on_board, during)
            integral = Integral(tuple(self.rates(model.on_board, on_board)), (floor,) * len(during), name(TRAVEL_TIME))
        last = self.rates(model.on_arrival, on_board)
        return Trip(boarding, moved(on_board, model.on_arrival, last), once + during + last, integral)

    def _rate(self, formula: Formula, rate: Expr, people: Mapping[str, Expr]) -> Expr:
        context = CONTEXTS[formula.table]
        time = {"place": TIME, "origin": self.departure, "destination": self.arrival}[context]
        spelled = substitute(self.structure.in_slots(rate, context, time, smooth=self.smooth), people)
        is_switched = isinstance(formula, Flow) and formula.is_infection and context != "place"
        return spelled * self.trip_infection if is_switched else spelled


class SolverPrograms(NamedTuple):
    """The parts of the right-hand side. `rows` names the solver's state, those that trips feed first.

    Where a place's routes differ only in weight, `place` does all three parts at once: it takes off the
    departures for the summed weights in `LEAVING`, and gives an instant trip's arrivals as `more`.
    """

    rows: tuple[str, ...]
    place: Program
    boarding: Program
    trip: Program


@cache
def solver_programs(
    structure: Structure, wanted: frozenset[str], has_routes: bool, delayed: bool, is_alone: bool
) -> SolverPrograms:
    """Return the programs that integrate the compartments and, of all else, only what is `wanted`.

    Arrivals are packed for a member that `is_alone`, whose vectors then run across a route's compartments.
    """
    model, compartments = structure.model, structure.model.compartments
    people, now = people_of(model, clamped=True), Equations(structure)
    flows = now.rates(model.flows, people)
    in_place = moved(dict.fromkeys(people, ZERO), model.flows, flows)
    in_place["infections"] = new_infections(model.flows, flows)
    counters = [counter.name for counter in model.counters]
    in_place |= zip(counters, now.rates(model.counters, people), strict=True)
    fed = (*compartments, *(row for row in CARRIED if row in wanted))
    rows = (*fed, *(row for row in ("infections", *counters) if row in wanted))
    if not has_routes:
        idle = Program(compartments, ())
        return SolverPrograms(rows, Program(compartments, tuple(in_place.get(row, ZERO) for row in rows)), idle, idle)

    trip = Equations(structure, TIME - name(TRAVEL_TIME) if delayed else TIME).trip(people, takes_time=delayed)
    carried = trip.arriving | {
        "infections_in_transit": new_infections(model.trip_flows, trip.amounts),
        "importations": total(trip.arriving[c] for c in model.infected),
        IN_TRANSIT: -trip.boarding["N"],
    }
    arrivals, boarding = tuple(carried[row] for row in fed), now.boarding(people)
    in_place |= {c: in_place[c] - name(LEAVING) * boarding[c] for c in compartments}
    return SolverPrograms(
        rows,
        Program(
            compartments,
            tuple(in_place.get(row, ZERO) for row in rows),
            more=() if delayed else arrivals,
            is_packed=is_alone,
        ),
        Program(compartments, tuple(boarding[row] for row in (*compartments, "N"))),
        Program(compartments, (), trip.integral, arrivals, is_packed=is_alone),
    )
