"""The right-hand side with time held still, and its exact derivatives.

States are shaped (compartment, place, member). Held still, a delayed trip sees the same state as an
instant one, so the zeros of `rates` are the equilibria whatever the travel times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epitransit.engine.codegen import Integral, Program, unknown
from epitransit.engine.kernels import kernel
from epitransit.engine.programs import Equations, moved, people_of
from epitransit.model.arrays import Floats, Ints
from epitransit.model.expressions import ONE, ZERO, Expr, apply, derivative, name, total
from epitransit.model.structure import Structure
from epitransit.model.values import Values

_SWITCH = "@infection"


class Blocks(NamedTuple):
    """A small matrix for each place or route: `values[k, item, member]` stands at `rows[k], columns[k]`."""

    rows: Ints
    columns: Ints
    values: Floats


class _Derivatives(NamedTuple):
    """A program whose outputs are the entries of some small matrices, less those that are always 0."""

    program: Program
    positions: Ints  # (output, 3): matrix, row, column

    def split(self, outputs: Floats) -> tuple[Blocks, Blocks]:
        matrix, rows, columns = self.positions.T
        first, second = (Blocks(rows[keep], columns[keep], outputs[keep]) for keep in (matrix == 0, matrix == 1))
        return first, second


class Dynamics:
    """The equations with all values as they stand at time `at`; by default at 0, without interventions."""

    def __init__(self, values: Values, at: float | None = None) -> None:
        self.values, self.scenario = values, values.scenario
        self.moment, self.time = values.moment(at), at or 0.0
        self.delayed = bool(values.travel_times.any())

    def rates(self, state: Floats) -> Floats:
        """Return the rate of change of every compartment."""
        routes, count = self.scenario.routes, len(state)
        in_place, on_trip = _rate_programs(self.scenario.structure, self.delayed)
        change = self.in_places(in_place, state)
        if len(routes):
            flows = self.on_routes(on_trip, state)
            for compartment in range(count):
                change[compartment] += self._arrive @ flows[count + compartment] - self._leave @ flows[compartment]
        return change

    def linearise(self, state: Floats, among: Sequence[int] | None = None) -> "Linearisation":
        """Return the derivatives at `state`, of and by the compartments at the positions `among` (all)."""
        return Linearisation(self, state, tuple(range(len(state)) if among is None else among))

    def in_places(self, program: Program, state: Floats) -> Floats:
        return self._run(program, list(self._for_all_members(state)))

    def on_routes(self, program: Program, state: Floats, *, infection: bool = True) -> Floats:
        """Return a trip program's outputs on every route, for that route's own traffic."""
        boarding = self._for_all_members(state[:, self.scenario.routes.origin])
        if not len(self.scenario.routes):
            return np.zeros((len(program.outputs), *boarding.shape[1:]))
        return self._run(program, [*boarding, np.full((1, 1), float(infection))]) * self.values.weights(self.moment)

    def _run(self, program: Program, state: list[Floats]) -> Floats:
        return kernel(program)(state, lambda slot: self.values.slot(slot, self.moment), self.time)

    def _for_all_members(self, state: Floats) -> Floats:
        return np.broadcast_to(state, (*state.shape[:2], max(state.shape[2], self.values.count)))

    @cached_property
    def _leave(self) -> sparse.csc_array:
        return self._incidence(self.scenario.routes.origin)

    @cached_property
    def _arrive(self) -> sparse.csc_array:
        return self._incidence(self.scenario.routes.destination)

    def _incidence(self, ends: Ints) -> sparse.csc_array:
        shape = (len(self.scenario.places), len(ends))
        return sparse.csc_array((np.ones(len(ends)), ends, np.arange(len(ends) + 1)), shape)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Derivatives at one state. In a sparse matrix, compartment k of place i is at `i * len(among) + k`."""

    dynamics: Dynamics
    state: Floats
    among: tuple[int, ...]

    @cached_property
    def in_places(self) -> tuple[Blocks, Blocks]:
        """The derivatives of the new infections, and of all else, in each place."""
        derivatives = _place_derivatives(self.dynamics.scenario.structure, self.among)
        return derivatives.split(self.dynamics.in_places(derivatives.program, self.state))

    @cached_property
    def on_routes(self) -> tuple[Blocks, Blocks]:
        """The derivatives of each route's departures, and of its arrivals, by the state at its origin."""
        return self._on_routes(infection=True)

    @cached_property
    def arrivals_without_infection(self) -> Blocks:
        return self._on_routes(infection=False)[1]

    def jacobian(self, member: int = 0) -> sparse.csr_array:
        """Return the derivative of `Dynamics.rates`."""
        routes, (departures, arrivals) = self.dynamics.scenario.routes, self.on_routes
        local = self.matrix(self.in_places[0], member=member) + self.matrix(self.in_places[1], member=member)
        leaving = self.matrix(departures, routes.origin, routes.origin, member)
        return local - leaving + self.matrix(arrivals, routes.destination, routes.origin, member)

    def matrix(
        self, blocks: Blocks, to: Ints | None = None, by: Ints | None = None, member: int = 0
    ) -> sparse.csr_array:
        """Sum `blocks` into a matrix, each at the rows of the place `to` and the columns of the place `by`."""
        count, places = len(self.among), np.arange(self.state.shape[1])
        rows = (places if to is None else to) * count + blocks.rows[:, None]
        columns = (places if by is None else by) * count + blocks.columns[:, None]
        entries = (blocks.values[:, :, member].ravel(), (rows.ravel(), columns.ravel()))
        return sparse.csr_array(entries, (len(places) * count,) * 2)

    def _on_routes(self, *, infection: bool) -> tuple[Blocks, Blocks]:
        derivatives = _trip_derivatives(self.dynamics.scenario.structure, self.among, self.dynamics.delayed)
        return derivatives.split(self.dynamics.on_routes(derivatives.program, self.state, infection=infection))


@cache
def _rate_programs(structure: Structure, delayed: bool) -> tuple[Program, Program]:
    model = structure.model
    people, equations, compartments = (
        people_of(model, clamped=False),
        Equations(structure),
        model.compartments,
    )
    change = moved(dict.fromkeys(people, ZERO), model.flows, equations.rates(model.flows, people))
    trip = equations.trip(people, takes_time=delayed)
    ends = tuple(end[c] for end in (trip.boarding, trip.arriving) for c in compartments)
    return Program(compartments, tuple(change[c] for c in compartments)), Program(
        (*compartments, _SWITCH), ends, trip.integral
    )


@cache
def _place_derivatives(structure: Structure, among: tuple[int, ...]) -> _Derivatives:
    model = structure.model
    people = people_of(model, clamped=False)
    rates = Equations(structure, smooth=True).rates(model.flows, people)
    parts = []
    for is_infection in (True, False):
        amounts = [
            rate if flow.is_infection == is_infection else ZERO for flow, rate in zip(model.flows, rates, strict=True)
        ]
        change = moved(dict.fromkeys(people, ZERO), model.flows, amounts)
        parts.append([change[model.compartments[at]] for at in among])
    return _derivatives(model.compartments, parts, [{model.compartments[at]: ONE} for at in among], None)


@cache
def _trip_derivatives(structure: Structure, among: tuple[int, ...], delayed: bool) -> _Derivatives:
    model = structure.model
    equations = Equations(structure, smooth=True, trip_infection=name(_SWITCH))
    trip = equations.trip(people_of(model, clamped=False), takes_time=delayed)
    directions = [{model.compartments[at]: ONE} for at in among]
    integral = trip.integral
    if integral:
        # The variational equations ride along: one more copy of the unknowns for each direction.
        rates, floors = list(integral.rates), list(integral.floors)
        for direction in directions:
            size = total(apply("abs", derivative(trip.boarding[c], direction)) for c in model.compartments)
            direction |= {unknown(at).value: unknown(len(rates) + at) for at in range(len(integral.rates))}
            rates += [derivative(rate, direction) for rate in integral.rates]
            floors += [size] * len(integral.rates)
        integral = Integral(tuple(rates), tuple(floors), integral.duration)
    parts = [[end[model.compartments[at]] for at in among] for end in (trip.boarding, trip.arriving)]
    return _derivatives((*model.compartments, _SWITCH), parts, directions, integral)


def _derivatives(
    state: tuple[str, ...],
    parts: list[list[Expr]],
    directions: list[dict[str, Expr]],
    integral: Integral | None,
) -> _Derivatives:
    entries = {
        (matrix, row, column): slope
        for matrix, exprs in enumerate(parts)
        for row, expr in enumerate(exprs)
        for column, direction in enumerate(directions)
        if (slope := derivative(expr, direction)) is not ZERO
    }
    positions = np.array(list(entries), dtype=np.int64).reshape(-1, 3)
    return _Derivatives(Program(state, tuple(entries.values()), integral), positions)
