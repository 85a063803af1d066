"""The `[initial]` table: who is in which compartment at time 0."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitransit.model.arrays import Floats, Ints
from epitransit.model.disease import Model
from epitransit.model.errors import InputError, Problems, did_you_mean
from epitransit.model.expressions import Expr
from epitransit.model.network import Places
from epitransit.model.parameters import EVERYWHERE, find_place
from epitransit.model.parser import parse


@dataclass(frozen=True, eq=False)
class Initial:
    numbers: Floats  # (variable, place); NaN where no number was given
    expressions: tuple[tuple[int, Ints, Expr], ...]  # variable, its places, and the expression


def build_initial(table: Mapping[Any, Any], model: Model, places: Places, problems: Problems) -> Initial:
    numbers = np.full((len(model.variables), len(places)), np.nan)
    formulas: dict[tuple[int, Expr], int] = {}
    formula = np.full(numbers.shape, -1, dtype=np.int32)
    # "*" goes first, so that a place's own entry wins.
    for key, entries in sorted(table.items(), key=lambda entry: entry[0] != EVERYWHERE):
        with problems.at(f"[initial] {key}"):
            if not isinstance(entries, Mapping):
                example = f"{places.ids[0]} = {{ {model.compartments[-1]} = 10 }}"
                raise InputError(f"give each place a table, such as {example}.")
            at = slice(None) if key == EVERYWHERE else find_place(str(key), places)
            for variable, value in entries.items():
                with problems.at(f"[initial] {key}, {variable}"):
                    row, expr = _variable(str(variable), model), parse(value)
                    is_number = expr.op == "number"
                    numbers[row, at] = expr.value if is_number else np.nan
                    formula[row, at] = -1 if is_number else formulas.setdefault((row, expr), len(formulas))
    computed = ((row, np.flatnonzero(formula[row] == label), expr) for (row, expr), label in formulas.items())
    return Initial(numbers, tuple(entry for entry in computed if len(entry[1])))


def _variable(variable: str, model: Model) -> int:
    if variable not in model.variables:
        hint = did_you_mean(variable, model.variables) or f" There are {', '.join(model.variables)}."
        raise InputError(f"this is not a compartment or a counter.{hint}")
    return model.variables.index(variable)
