import numpy as np
import pandas as pd
import pytest
from builders import BOTH_WAYS, command, scenario, two_cities

import epitransit as et


def leaking(places="AB", **tables):
    """A hundred infected people who never recover move from A to B at a rate of 0.01."""
    network = {"places": [{"id": name, "population": 1000} for name in places], "routes": BOTH_WAYS[:1]}
    model = {"compartments": ["S", "I"], "infected": ["I"]}
    return scenario(
        model=model,
        parameters={"travel_rate": 0.01},
        network=network,
        initial={"A": {"I": 100}},
        run={"duration": 50},
        **tables,
    )


def test_a_closure_delays_arrival_by_its_length_and_a_lasting_one_for_ever():
    brief = leaking("BA", interventions=[{"start": 0, "end": 12.5, "set": {"travel_rate": 0}}])
    result = et.compare(leaking(), brief, leaking().with_parameters(travel_rate=0), arrival_threshold=10)
    assert result["arrival_time"].values[0] == pytest.approx([0, -np.log(0.9) / 0.01], abs=1e-4)
    assert result["arrival_delay"].values[1] == pytest.approx([0, 12.5], abs=1e-4)
    assert result["median_arrival_delay"].values == pytest.approx([0, 12.5, np.inf], abs=1e-4)
    assert result["places_reached"].values.tolist() == [2, 2, 1]


def test_infections_averted_are_the_difference_of_two_runs():
    base, other = two_cities(), two_cities(parameters={"beta": 0.4, "gamma": 0})
    result = et.compare(base, other, names=["base", "masks"]).sel(scenario="masks")
    before, after = (et.simulate(each) for each in (base, other))
    averted = (after["S"].sum("place") - before["S"].sum("place"))[-1]
    assert result["total_infections_averted"] == pytest.approx(float(averted), rel=1e-5)
    assert result["infections_averted"].sum() == pytest.approx(float(averted), rel=1e-5)
    assert result["peak_infected"].values == pytest.approx((after["E"] + after["I"]).max("time").values, rel=1e-5)


def test_scenarios_that_cannot_be_compared_are_refused():
    with pytest.raises(et.InputError, match='place "C"'):
        et.compare(leaking(), leaking("ABC"))
    with pytest.raises(et.InputError, match="duration is 9"):
        et.compare(leaking(), leaking().with_run(duration=9))


def test_the_command_writes_tables_and_a_figure(tmp_path):
    found = command("compare", "screening", "screening-exit", "--out", tmp_path, "--json").json
    by_place = pd.read_csv(tmp_path / "compare_by_place.csv")
    assert by_place["infections_averted"].sum() == pytest.approx(found["scenarios"][1]["infections_averted"])
    assert found["scenarios"][1]["infections_averted"] > 0
    assert (tmp_path / "compare.png").stat().st_size > 10_000
    assert "screening-exit" in command("compare", "screening", "screening-exit").out
