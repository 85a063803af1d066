"""The examples for open questions. Their pages show more numbers, and the tests of the docs hold those."""

import numpy as np
import pytest

import epitransit as et
from epitransit.files.scenarios import read_scenario

SCREENING = ["screening", "screening-exit", "screening-entry", "screening-closure"]


@pytest.mark.parametrize(
    "example", ["unequal-cities", "gravity-traffic", "media-awareness", "media-travel", "seis-deaths", *SCREENING]
)
def test_an_open_question_loads_without_warnings_and_says_that_it_is_one(example):
    scenario = read_scenario(example)
    assert scenario.warnings == ()
    assert scenario.title.startswith("Open question: ")


def test_unequal_cities_have_the_r0_of_their_two_by_two_matrices():
    leaving = 10_000 / np.array([1_000_000, 50_000])
    moves = np.array([[0, leaving[1]], [leaving[0], 0]])
    generations = (0.19 * np.eye(2) + 0.4 * moves) @ np.linalg.inv(np.diag(0.2 + leaving) - moves)
    assert et.reproduction_number(et.load("unequal-cities")) == pytest.approx(max(np.linalg.eigvals(generations)))


def test_without_deaths_the_seis_is_the_papers():
    assert et.reproduction_number(et.load("seis-deaths").with_parameters(v=0)) == pytest.approx(2.177778)


def test_late_news_makes_waves_and_prompt_news_does_not():
    def swing(lag):
        scenario = et.load("media-awareness").with_parameters(lag=lag).with_run(duration=4000)
        late = et.simulate(scenario, record=["I"])["I"].sum("place")[-300:]
        return float(late.max() / late.min())

    assert swing(2) == pytest.approx(1, abs=1e-3)
    assert swing(15) > 5


@pytest.mark.parametrize("example", SCREENING[1:])
def test_a_screening_variant_is_the_baseline_and_one_intervention(example):
    base, variant = (dict(et.load(name).provenance.document, title="") for name in ("screening", example))
    assert len(variant.pop("interventions")) == 1
    assert variant == base


def test_exit_screening_alone_stops_the_infectious_infecting_fellow_travellers():
    base = et.load("screening")
    at_exit, at_entry = (
        et.simulate(base.with_parameters({share: 1}))["infections_in_transit"][-1].sum()
        for share in ("found_on_exit", "found_on_entry")
    )
    assert at_exit == 0
    assert at_entry > 1000
