"""A computed value beside what it should be, and the verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import epitransit as et
from epitransit.files.scenarios import example_files
from epitransit.model.scenario import Scenario


@dataclass(frozen=True)
class Value:
    """`published` is what the paper prints or claims. `reference` was found independently of epitransit.

    Both are numbers as text, whose digits say how exact they are, or the truth of a claim. A `reason` says why
    the paper's value is known to differ; the reference must still be met.
    """

    quantity: str
    computed: Any  # a number, or whether the claim holds
    published: str | bool | None = None
    reference: str | bool | None = None
    reason: str | None = None

    @property
    def verdict(self) -> str:
        """Return "agrees", "differs" (from the paper, for the reason given) or "off"."""
        meets_reference = self.reference is None or _rounds_to(self.computed, self.reference)
        meets_paper = self.published is None or _rounds_to(self.computed, self.published, or_cut_short=True)
        if self.reason is None:
            return "agrees" if meets_reference and meets_paper else "off"
        return "differs" if self.reference is not None and meets_reference and not meets_paper else "off"

    def to_dict(self) -> dict[str, Any]:
        return {
            "quantity": self.quantity,
            "published": float(self.published) if isinstance(self.published, str) else self.published,
            "reference": float(self.reference) if isinstance(self.reference, str) else self.reference,
            "computed": float(self.computed) if self.is_number else bool(self.computed),
            "verdict": self.verdict,
            "reason": self.reason,
        }

    @property
    def is_number(self) -> bool:
        return isinstance(self.published, str) or isinstance(self.reference, str)


def _rounds_to(computed: float | bool, expected: str | bool, *, or_cut_short: bool = False) -> bool:
    if isinstance(expected, bool):
        return bool(computed) == expected
    excess = (computed - float(expected)) * 10 ** len(expected.partition(".")[2])  # in units of the last digit
    return bool(-0.51 <= excess < (1 if or_cut_short else 0.51))


def example(name: str) -> Scenario:
    """Load an example, and never a user's own file or folder of the same name."""
    return et.load(example_files(name)[0])


def stable_state(scenario: Scenario) -> Mapping[str, Mapping[str, float]]:
    """Return the only stable equilibrium, by place and compartment; or NaN throughout, which no value will match."""
    stable = [each.state for each in et.analyze(scenario).equilibria if each.stable]
    nothing = dict.fromkeys(scenario.model.compartments, float("nan"))
    return stable[0] if len(stable) == 1 else dict.fromkeys(scenario.places.ids, nothing)


def state_values(label: str, scenario: Scenario, reference: str, published: str = "") -> Iterator[Value]:
    """Compare the stable state of identical cities with numbers that are listed in the order of the compartments."""
    state, compartments = stable_state(scenario), scenario.model.compartments
    for compartment, expected, text in zip_longest(compartments, reference.split(), published.split()):
        worst = max((people[compartment] for people in state.values()), key=lambda count: abs(count - float(expected)))
        yield Value(f"{label}: stable {compartment}", worst, text, expected)
