"""A disease, a network and a run: the one description that every question starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from epitransit.model import checks
from epitransit.model.advice import advice
from epitransit.model.arrays import Floats
from epitransit.model.disease import Model
from epitransit.model.errors import InputError, Problems
from epitransit.model.initial import Initial
from epitransit.model.interventions import Intervention, read_time
from epitransit.model.network import ColumnUse, Places, Routes
from epitransit.model.parameters import EVERYWHERE, Parameters, Target, find_target, is_selective, split_spelling
from epitransit.model.schema import RunSettings, checked
from epitransit.model.structure import Structure
from epitransit.model.traffic_models import great_circle_km
from epitransit.model.values import Values


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where a scenario came from, and what was noticed on reading it."""

    document: Mapping[str, Any]  # as written, and with later changes, so that it can be written again
    path: Path | None = None
    hashes: Mapping[Path, str] = field(default_factory=dict)
    columns: tuple[ColumnUse, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """An immutable, validated scenario. Make one with `epitransit.load` or `epitransit.build`."""

    title: str
    model: Model
    parameters: Parameters
    places: Places
    routes: Routes
    initial: Initial
    run: RunSettings
    interventions: tuple[Intervention, ...]
    provenance: Provenance

    def with_parameters(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> "Scenario":
        """Return a copy with other values: `beta=0.3` everywhere, or `{"beta[Wuhan]": 0.3}` in one place."""
        problems = Problems()
        parameters, written = self.parameters, dict(self.provenance.document.get("parameters", {}))
        # A value for everywhere goes first, so that one for a place, given with it, is not lost.
        given = sorted({**(changes or {}), **named}.items(), key=lambda entry: is_selective(entry[0]))
        for spelling, value in given:
            with problems.at(spelling):
                target = self.target(spelling)
                parameters = parameters.setting(target, value)
                _write_setting(written, self, spelling, target, value)
        problems.raise_if_any()
        changed = self._rewritten("parameters", written, parameters=parameters)
        checks.check(changed)
        return changed

    def with_run(self, **settings: Any) -> "Scenario":
        """Return a copy with other `[run]` settings, such as `duration=100` or `rtol=1e-10`."""
        if settings.get("start", self.run.start) != self.run.start and self.run.start is not None:
            raise InputError("[run] start fixes what every date means. Change it in the scenario itself.")
        run = checked(RunSettings, self.run.model_dump(exclude_unset=True) | settings, "[run]")
        changed = self._rewritten("run", run.model_dump(exclude_unset=True, exclude_none=True), run=run)
        checks.check(changed)
        return changed

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is allowed, but probably not what was meant."""
        return (*self.provenance.warnings, *advice(self))

    @cached_property
    def parameter_names(self) -> frozenset[str]:
        names = {*self.parameters.definitions, *self.places.parameters, *self.routes.parameters}
        return frozenset(names | {"travel_rate"} | ({"distance"} if self.places.lat is not None else set()))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.model, self.parameters.varying)

    @cached_property
    def values(self) -> Values:
        return Values(self)

    @cached_property
    def distances(self) -> Floats | None:
        lat, lon, origin, destination = (
            self.places.lat,
            self.places.lon,
            self.routes.origin,
            self.routes.destination,
        )
        if lat is None or lon is None:
            return None
        return great_circle_km(lat[origin], lon[origin], lat[destination], lon[destination])

    @cached_property
    def output_times(self) -> Floats:
        """Every `output_step` from 0, and the end of the run."""
        step, duration = self.run.output_step, self.run.duration
        count = max(1, int(np.ceil(duration / step - 1e-9)))
        # Dividing gives 0.3 where multiplying gives 0.30000000000000004.
        times = np.arange(count) / (1 / step) if (1 / step).is_integer() else np.arange(count) * step
        return np.append(times, duration)

    def target(self, spelling: str) -> Target:
        target = find_target(spelling, self.parameter_names, self.places, self.routes)
        checks.check_reach(self, target)
        return target

    def time_of(self, when: Any) -> float:
        """Return the time of the run that a number, a date or the text of either stands for."""
        time = read_time(when, self.run.start)
        if time.op != "number":
            raise InputError(f'"{when}" is not a time. Give a number, or a date such as 2020-01-31.')
        return float(time.value)

    def route_label(self, route: int) -> str:
        ids, routes = self.places.ids, self.routes
        mode = f" ({routes.modes[route]})" if routes.modes and routes.modes[route] else ""
        return f"{ids[routes.origin[route]]} -> {ids[routes.destination[route]]}{mode}"

    def _rewritten(self, table: str, written: Mapping[str, Any], **fields: Any) -> "Scenario":
        document = {**self.provenance.document, table: written}
        return replace(self, provenance=replace(self.provenance, document=document), **fields)

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.__dataclass_fields__}  # not what is cached

    def __repr__(self) -> str:
        compartments = ", ".join(self.model.compartments)
        return f"<Scenario {self.title!r}: {compartments}; {len(self.places):,} places, {len(self.routes):,} routes>"


def _write_setting(written: dict[str, Any], scenario: Scenario, spelling: str, target: Target, value: Any) -> None:
    """Put a change into a `[parameters]` table, spelled so that it means the same when read again."""
    if target.is_everywhere:
        for key in [key for key in written if key != target.name and split_spelling(key)[0] == target.name]:
            del written[key]
        in_tables = (*scenario.places.parameters, *scenario.routes.parameters, "distance")
        has_column = target.name in in_tables or (
            target.name == "travel_rate" and scenario.routes.travellers is not None
        )
        spelling = f"{target.name}[{EVERYWHERE}]" if has_column else target.name
    else:
        written.pop(spelling, None)
    written[spelling] = value if isinstance(value, str) else float(value)
