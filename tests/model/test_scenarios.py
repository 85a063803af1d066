import copy
import pickle
import random
import tomllib

import numpy as np
import pandas as pd
import pytest
from builders import BOTH_WAYS, SEIR, scenario, two_cities

import epitransit as et
from epitransit.files.scenarios import EXAMPLES, example_names, read_scenario, scenario_text

STARTER = (EXAMPLES / "starter.toml").read_text()


def same_run(first, second):
    return et.simulate(first).equals(et.simulate(second))


def test_a_file_and_python_objects_give_the_same_scenario():
    tables = tomllib.loads(STARTER)
    tables["network"] = {table: pd.DataFrame(rows) for table, rows in tables["network"].items()}
    assert same_run(et.build(**tables), et.load("starter"))


def test_a_graph_can_be_the_network_and_comes_back():
    networkx = pytest.importorskip("networkx")
    graph = networkx.Graph([("A", "B", {"travellers": 200})])
    networkx.set_node_attributes(graph, 1e4, "population")
    built = two_cities(network=graph)
    assert same_run(built, two_cities())
    assert same_run(two_cities(network=et.to_networkx(built)), built)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_survives_windows_editors(tmp_path, encoding):
    (tmp_path / "saved.toml").write_text(STARTER.replace("three", "thrée"), encoding, newline="\r\n")
    saved = et.load(tmp_path / "saved.toml")
    assert "thrée" in saved.title
    assert same_run(saved, et.load("starter"))


def test_a_scenario_in_a_guessed_code_page_says_so(tmp_path):
    (tmp_path / "western.toml").write_text(STARTER.replace("three", "thrée"), "cp1252")
    assert any("read as cp1252" in note for note in et.load(tmp_path / "western.toml").provenance.notes)
    (tmp_path / "russian.toml").write_text(STARTER.replace("three", "трёх небольших"), "cp1251")
    with pytest.warns(et.EpitransitWarning, match="save it as UTF-8"):
        et.load(tmp_path / "russian.toml")


def test_a_scenario_copied_from_a_web_page_may_have_no_break_spaces(tmp_path):
    (tmp_path / "copied.toml").write_text(STARTER.replace(" = ", "\xa0=\xa0"), "utf-8")
    assert same_run(et.load(tmp_path / "copied.toml"), et.load("starter"))


@pytest.mark.parametrize("name", example_names())
def test_every_example_loads_without_a_warning(name):
    # The papers' two cities start unequal, and travel evens them out.
    assert [w for w in read_scenario(name).warnings if not (name.startswith("two-city") and "drift" in w)] == []


@pytest.mark.parametrize("preset", ["sis", "sir", "sirs", "seis", "seir", "seirs", "siqs"])
def test_presets_share_their_parameter_names(preset):
    periods = {"latent_period": 2, "infectious_period": 4, "immune_period": 90, "quarantine_period": 7}
    built = two_cities(
        model={"preset": preset},
        parameters=periods | {"transmission_rate": 0.5, "trip_transmission": 0.5, "share_detected": 0},
    )
    assert et.reproduction_number(built) == pytest.approx((0.5 + 0.5 * 0.02) * 4)


def test_a_presets_entries_can_be_replaced_and_added_to():
    flows = {"recovery": "I -> R: I / 2", "death": "I ->: I / 2"}
    built = two_cities(model={"preset": "sir", "flows": flows}, parameters={"transmission_rate": 3})
    assert et.reproduction_number(built) == pytest.approx(3)


def test_a_cell_beats_the_default_and_a_setting_beats_the_cell():
    places = [{"id": "01001", "population": 1, "beta": 0.1}, {"id": "NA", "population": 1}]
    built = two_cities(network={"places": places}, initial={}, parameters={"twice": "2 * beta"})

    def twice(each):
        return np.broadcast_to(each.values.parameter("twice", "place")[:, 0], 2).tolist()

    assert built.places.ids == ("01001", "NA")
    assert twice(built) == [0.2, 1.2]
    assert twice(built.with_parameters(beta=1)) == [2, 2]
    assert twice(built.with_parameters({"beta[NA]": 4}, beta=1)) == [2, 8]
    assert twice(built.with_parameters({"beta[NA]": 4}).with_parameters(beta="gamma")) == [1, 1]
    assert twice(built) == [0.2, 1.2]


def test_a_changed_scenario_can_be_written_and_read_again(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/places.csv").write_text("id,population,beta\nA,1000,0.7\nB,500,\n")
    routes = pd.DataFrame([route | {"travellers": 20} for route in BOTH_WAYS])
    changed = two_cities(network={"places": tmp_path / "in/places.csv", "routes": routes})
    changed = changed.with_parameters({"beta": 0.4, "beta[B]": 0.9, "travel_rate": 0.01, "gamma[A->B]": 1}).with_run(
        duration=9
    )
    (tmp_path / "again.toml").write_text(scenario_text(changed, tmp_path))
    assert '"in/places.csv"' in (tmp_path / "again.toml").read_text()
    assert same_run(read_scenario(tmp_path / "again.toml"), changed)
    assert same_run(pickle.loads(pickle.dumps(changed)), changed)


def test_the_rest_of_a_population_is_susceptible_and_a_place_without_one_has_its_sum():
    places = [{"id": "A", "population": 100}, {"id": "B"}, {"id": "C", "population": 10, "seeds": 4}]
    initial = {"*": {"E": "seeds"}, "A": {"I": 5}, "B": {"S": "100 * beta", "E": 2}}
    built = two_cities(network={"places": places}, initial=initial, parameters={"seeds": 1})
    assert built.values.initial[:, :, 0].T.tolist() == [[94, 1, 5, 0], [60, 2, 0, 0], [6, 4, 0, 0]]


def test_distance_is_the_great_circle():
    places = [{"id": "A", "population": 1e4, "lat": 0, "lon": 0}, {"id": "B", "population": 1e4, "lat": 90, "lon": 0}]
    built = two_cities(network={"places": places, "routes": BOTH_WAYS}, parameters={"travel_time": "distance / 10000"})
    assert built.values.travel_times == pytest.approx(1, rel=1e-3)  # the metre's old definition


def with_flow(table, text):
    return {"model": SEIR | {table: SEIR.get(table, {}) | {"extra": text}}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"titel": "x"}, 'unknown key "titel". Did you mean "title"'),
        ({"format": 2}, "Upgrade"),
        ({"run": {"duraton": 5}}, 'Did you mean "duration"'),
        ({"run": {"duration": -1}}, "greater than 0"),
        ({"run": {"duration": 5, "history": "uninfectd"}}, 'Did you mean "uninfected"'),
        ({"run": {"duration": 1e9}}, "Raise output_step"),
        ({"model": {"preset": "sier"}}, "There are"),
        ({"model": SEIR | {"infected": ["S"]}}, "susceptible"),
        ({"model": SEIR | {"compartments": [*"SEIRN"]}}, '"N" already has a meaning'),
        ({"model": SEIR | {"counters": {"infections": "I"}}}, "uses itself"),
        ({"model": SEIR | {"compartments": [f"c{at}" for at in range(999)]}}, "limit is 200"),
        (with_flow("flows", "S -> X: 1"), '"X" is not a compartment'),
        (with_flow("flows", "S to I"), "SOURCE -> TARGET"),
        (with_flow("flows", "S -> I: betta * S"), 'Did you mean "beta"'),
        (with_flow("per_trip", "S -> E: gamma * S * I"), "must scale with the number of travellers"),
        (with_flow("on_board", "S -> E: min(S, 5)"), "must scale"),
        (with_flow("per_trip", "S -> R: 0.6 * S"), "1.1 times as many S"),
        (with_flow("on_arrival", "I -> R: -0.1 * I"), "can be negative"),
        ({"parameters": {"gamma": 1.01}}, "1.01 times as many S"),
        ({"parameters": {"gamma": "0.9 + 0.2 * sin(t)"}}, "times as many S"),
        ({"parameters": {"beta": "gamma", "gamma": "beta"}}, "in a circle"),
        ({"parameters": {"beta": "I / N"}}, "cannot be used here"),
        ({"parameters": {"beta": "1 / (gamma - 0.5)"}}, "beta: this is not a finite number"),
        ({"parameters": {"I": 1}}, "has this name"),
        ({"parameters": {"travel_time": -1}}, "travel_time is -1"),
        ({"parameters": {"travel_time": "t"}}, "cannot change"),
        ({"parameters": {"travel_time": "distance"}}, "needs coordinates"),
        ({"initial": {"A": {"I": 2e4}}}, "add up to 20000"),
        ({"initial": {"A": {"S": 5, "I": 1}}}, "add up to 6"),
        ({"initial": {"A": {"I": -1}}}, "0 or more"),
        ({"initial": {"A": {"I": "sqrt(-beta)"}}}, "not a finite number"),
        ({"initial": {"A": {"i": 1}}}, 'Did you mean "I"'),
        ({"initial": {"Z": {"I": 1}}}, 'place "Z" is not in'),
    ],
)
def test_a_wrong_scenario_is_refused_with_its_cause(tables, message):
    with pytest.raises(et.InputError, match=message):
        two_cities(**tables)


def test_routes_with_no_traffic_given_are_refused():
    with pytest.raises(et.InputError, match="No traffic is given"):
        scenario(
            model={"compartments": ["S", "I"], "infected": ["I"]},
            network={"places": [{"id": "A"}, {"id": "B"}], "routes": BOTH_WAYS},
            run={"duration": 1},
        )


def test_every_problem_is_reported_at_once():
    network = {"places": [{"id": "A", "population": 5}], "routes": BOTH_WAYS}
    with pytest.raises(et.InputError) as raised:
        two_cities(
            **with_flow("flows", "S -> I: oops * S"), network=network, run={"duration": "long"}, initial={"C": {"I": 1}}
        )
    assert [
        sum(word in problem for problem in raised.value.problems) > 0 for word in ("oops", '"B"', "duration", '"C"')
    ] == [True] * 4


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (with_flow("on_board", "E -> I: E"), "no route has a travel_time"),
        ({"parameters": {"travel_tim": 1}}, 'Did you mean "travel_time"'),
        ({"parameters": {"beta": -1}}, "runs backwards"),
        ({"parameters": {"travel_rate[A->B]": 0}}, "2 populations drift by over 10% during the run (A +70%, B -70%)"),
        ({"parameters": {"travel_rate": 1e5, "travel_rate[A->B]": 3e5}}, "2 populations drift"),
    ],
)
def test_what_is_probably_not_meant_gets_a_warning(tables, message):
    assert [
        message in warning.replace("B -70%, A +70%", "A +70%, B -70%") for warning in two_cities(**tables).warnings
    ] == [True]


def test_a_scenario_with_any_value_anywhere_is_built_or_refused():
    document = tomllib.loads(STARTER) | {
        "interventions": [{"start": 5, "end": 9, "set": {"beta": 0}, "places": ["Hill"]}]
    }
    junk = [
        None,
        True,
        -1,
        0,
        1e308,
        np.nan,
        np.inf,
        10**400,
        "",
        "x",
        "S",
        "t",
        "1/0",
        "a\0b",
        [],
        [[]],
        [1],
        ["x"],
        {},
        {"x": 1},
        {1: 2},
        [{}],
    ]
    draw, refused = random.Random(0), 0

    def slots(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from slots(node[key])

    for _ in range(700):
        tables = copy.deepcopy(document)
        node, key = draw.choice(list(slots(tables)))
        node[key] = copy.deepcopy(draw.choice(junk))
        try:
            scenario(**tables)
        except et.InputError:
            refused += 1
    assert 400 < refused < 700


def test_a_value_for_a_route_is_refused_if_only_places_use_it():
    with pytest.raises(et.InputError, match=r"used only in places.*beta\[PLACE\]"):
        two_cities().with_parameters({"beta[A->B]": 0.1})


def test_a_value_for_one_place_survives_one_for_everywhere_given_with_it():
    both = two_cities().with_parameters({"beta[A]": 1, "beta[*]": 0.25, "travel_rate": 0})
    assert et.reproduction_number(both) == pytest.approx(1 * 4)


def test_a_period_of_zero_is_refused_before_any_run():
    with pytest.raises(et.InputError, match=r"recovery.*is infinite.*infectious_period"):
        et.load("starter").with_parameters(infectious_period=0)


def test_a_run_cannot_outlast_the_calendar():
    with pytest.raises(et.InputError, match="year 9999"):
        two_cities(run={"duration": 4e6, "output_step": 1e5, "start": "2027-01-01"})
