import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from builders import SEIR, command, random_network, scenario, two_cities
from scipy.optimize import brentq

import epitransit as et

ON_BOARD = SEIR | {"on_board": {"infection_on_board": "S -> E: crowding * S * I / N"}}
EVERYTHING = [*"SEIR", "infections", "infections_in_transit", "importations", "in_transit"]


def busy_network(**parameters):
    interventions = [
        {"start": "lockdown", "end": "lockdown + 9", "multiply": {"beta": "relief"}, "places": ["p0", "p1"]},
        {"start": 11, "end": 17, "multiply": {"travel_rate": 0}, "origins": ["p0"]},
    ]
    defaults = {"crowding": 1, "lockdown": 20, "relief": 0.5, "seeds": 10}
    tables = {
        "network": random_network(3, 5, 11),
        "initial": {"p0": {"I": "seeds"}},
        "run": {"duration": 40, "rtol": 1e-9},
    }
    return two_cities(model=ON_BOARD, parameters=defaults | parameters, interventions=interventions, **tables)


@pytest.mark.parametrize(
    ("count", "travel_time", "ranges"),
    [
        (37, 0, {"beta": (0.3, 1), "beta[p2]": (0, 1), "seeds": (1, 50), "relief": (0, 1), "gamma[p0]": (0, 1)}),
        (3, 0, {"travel_rate": (0, 0.1)}),
        (17, 0.7, {"crowding": (0, 3), "travel_rate[p1]": (0, 0.1), "seeds": (1, 50)}),
        (4, 0, {"travel_time": (0.1, 2), "lockdown": (5, 30)}),
        (1, 0.2, {"beta": (0.3, 1)}),
    ],
)
def test_members_equal_single_runs(count, travel_time, ranges):
    random, built = np.random.default_rng(count), busy_network(travel_time=travel_time)
    sets = pd.DataFrame({name: random.uniform(*bounds, count) for name, bounds in ranges.items()})
    swept = et.sweep(built, sets, record=EVERYTHING, summaries=["r0", "peak_infected", "peak_time", "infections"])
    for member in {0, count // 2, count - 1}:
        alone = built.with_parameters(sets.iloc[member].to_dict())
        single, ours = et.simulate(alone, record=EVERYTHING), swept.isel(member=member)
        for variable in EVERYTHING:
            label = "infections_over_time" if variable == "infections" else variable
            assert ours[label].values == pytest.approx(single[variable].values, rel=1e-6, abs=1e-5)
        infected = (single["E"] + single["I"]).sum("place")
        expected = [
            et.reproduction_number(alone),
            infected.max(),
            infected.idxmax("time"),
            single["infections"][-1].sum(),
        ]
        assert [float(ours[name]) for name in ("r0", "peak_infected", "peak_time", "infections")] == pytest.approx(
            np.array(expected), rel=1e-6
        )


def test_a_grid_has_a_dimension_for_each_parameter_and_the_final_size_of_an_sir():
    built = scenario(
        model={"preset": "sir"},
        parameters={"transmission_rate": 1, "infectious_period": 1},
        network={"places": [{"id": "A", "population": 1e6}]},
        initial={"A": {"I": 1}},
        run={"duration": 400},
    )
    swept = et.sweep(built, {"transmission_rate": [1.5, 2, 3], "infectious_period": [1, 2]})
    assert swept["attack_rate"].dims == ("transmission_rate", "infectious_period")
    assert swept["r0"].values == pytest.approx(np.outer([1.5, 2, 3], [1, 2]))
    sizes = [brentq(lambda z, r0=r0: z - 1 + np.exp(-r0 * z), 0.1, 1) for r0 in swept["r0"].values.flat]
    assert swept["attack_rate"].values.ravel() == pytest.approx(sizes, rel=1e-5)
    assert et.sweep(built, {"transmission_rate": [4, 5]}, summaries=["r0"])["r0"].values == pytest.approx([4, 5])


def test_the_endemic_prevalence_of_an_sis_is_one_less_the_inverse_of_r0():
    built = two_cities(
        model={"preset": "sis"}, parameters={"transmission_rate": 1, "infectious_period": 1}, run={"duration": 2}
    )
    swept = et.sweep(built, {"transmission_rate": [0.5, 1.25, 4]})
    assert swept["endemic_prevalence"].values == pytest.approx([0, 0.2, 0.75], abs=1e-8)
    assert (swept["final_prevalence"][1:] < 0.3).all()  # the run itself is still far from it


def test_a_member_that_fails_is_marked_and_spoils_no_other():
    model = SEIR | {"flows": SEIR["flows"] | {"runaway": "-> I: growth * I^2"}}
    built = two_cities(model=model, parameters={"growth": 0})
    sets = pd.DataFrame(
        {"growth": [0, 1, 0, 0, 0], "gamma": [0.5, 0.5, 7, 0, 0.1], "travel_rate": [0.02, 0.02, 0.02, 1e6, 0.02]}
    )
    with pytest.warns(et.EpitransitWarning, match="2 of 5 runs failed"):
        swept = et.sweep(built, sets, record=["I"], summaries=["peak_infected"])
    reasons = swept["failure"].values
    assert ("runaway blows up" in reasons[1], "7 times as many S" in reasons[2]) == (True, True)
    assert swept["I"][1:3].isnull().all() and swept["peak_infected"][1:3].isnull().all()  # noqa: PT018
    for member in (0, 3, 4):  # the second of these is stiff
        alone = et.simulate(built.with_parameters(sets.iloc[member].to_dict()))
        assert (reasons[member], swept["I"][member].values) == (
            "",
            pytest.approx(alone["I"].values, rel=1e-4, abs=1e-6),
        )
        assert swept["peak_infected"][member] == pytest.approx(
            float((alone["E"] + alone["I"]).sum("place").max()), rel=1e-4
        )


GRID = {"beta": np.linspace(0.2, 1, 90), "gamma": np.linspace(0, 1, 71)}


def test_results_do_not_depend_on_the_number_of_threads():
    one, three = (et.sweep(two_cities(), GRID, record=["I"], summaries=["r0", "infections"], threads=n) for n in (1, 3))
    assert one.identical(three)


def test_a_cluster_gives_the_threads_result_even_when_a_worker_is_stopped():
    distributed = pytest.importorskip("distributed")
    built, grid = two_cities(), GRID | {"travel_rate": [0.01, 0.02, 0.03, 0.04]}
    chance = {"stochastic": True, "replicates": 40, "seed": 3}
    expected = et.sweep(built, grid), et.simulate(built, **chance)  # first, so that the workers find the solvers built
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        stopped_at = []

        def stop_a_worker(done):
            if not stopped_at:
                stopped_at.append(done)
                cluster.workers[0].auto_restart = False
                cluster.workers[0].process.process._process.kill()

        assert et.sweep(built, grid, client=client, progress=stop_a_worker).identical(expected[0])
        assert stopped_at[0] < 0.2
        assert et.simulate(built, **chance, client=client).identical(expected[1])


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_a_sweep_that_is_interrupted_then_killed_then_resumed_equals_an_unbroken_one(tmp_path):
    arguments = [
        "sweep",
        "starter",
        "beta=0.2:1:150",
        "gamma=0:1:150",
        "--no-report",
        "--summary",
        "r0,infections",
        "--out",
    ]
    assert command(*arguments, tmp_path / "whole").status == 0
    blocks = tmp_path / "broken" / "unfinished-sweep"
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        before = len(list(blocks.glob("*.npz")))
        process = subprocess.Popen(
            [sys.executable, "-m", "epitransit", *arguments, tmp_path / "broken", "--threads", "1", "--resume"],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        while len(list(blocks.glob("*.npz"))) < before + 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode != 0
        assert not (tmp_path / "broken/sweep.csv").exists()
        assert stop == signal.SIGKILL or not list(blocks.parent.glob(".epitransit-*"))
    changed = command(*arguments, tmp_path / "broken", "--resume", "--set", "latent_period=2")
    assert (changed.status, "have changed" in changed.err) == (2, True)
    next(blocks.glob("*.npz")).write_bytes(b"damaged")
    assert command(*arguments, tmp_path / "broken", "--resume").status == 0
    assert (tmp_path / "broken/sweep.csv").read_bytes() == (tmp_path / "whole/sweep.csv").read_bytes()
    assert not blocks.exists()
    assert command(*arguments, tmp_path / "broken", "--resume", "--set", "latent_period=2").status == 2


def test_resuming_takes_finished_blocks_from_disk(tmp_path, monkeypatch):
    first = et.sweep(two_cities(), {"beta": [0.3, 0.4]}, record=["I"], checkpoint=tmp_path)
    monkeypatch.delattr("epitransit.studies.sweeps.solve")
    assert et.sweep(two_cities(), {"beta": [0.3, 0.4]}, record=["I"], checkpoint=tmp_path, resume=True).identical(first)


@pytest.mark.parametrize(
    "axes", [["beta=0.1:0.9:5"], ["beta=0.1,0.5", "gamma=0:1:3"], ["beta=0.1,0.5", "gamma=0,1", "beta[Hill]=1,2"]]
)
def test_the_command_writes_a_table_and_a_figure_that_open_again(tmp_path, axes):
    summary = command("sweep", "starter", *axes, "--out", tmp_path, "--record", "I", "--json").json
    table, names = pd.read_csv(tmp_path / "sweep.csv"), [axis.split("=")[0] for axis in axes]
    assert list(table)[: len(axes) + 4] == [*names, "r0", "peak_infected", "peak_time", "infections"]
    assert (summary["runs"], summary) == (len(table), json.loads((tmp_path / "summary.json").read_text()))
    assert table["r0"].iloc[-1] == pytest.approx(
        et.reproduction_number(et.load("starter").with_parameters(table[names].iloc[-1].to_dict()))
    )
    assert et.open_results(tmp_path)["I"].dims == (*names, "time", "place")
    assert (tmp_path / "sweep.png").stat().st_size > 10_000


def test_a_table_of_sets_reads_as_a_spreadsheet_saves_it(tmp_path):
    (tmp_path / "sets.csv").write_text("Beta;beta[Hill];Remarks\n0,3;0,1;as in 2020\n0,5;0,25;\n", "utf-16")
    assert command("sweep", "starter", "--table", tmp_path / "sets.csv", "--out", tmp_path, "--no-report").status == 0
    assert pd.read_csv(tmp_path / "sweep.csv")[["beta", "beta[Hill]"]].values.tolist() == [[0.3, 0.1], [0.5, 0.25]]


@pytest.mark.parametrize(
    ("rows", "message"), [("beta,gama\n0.3,0.1\n", 'Did you mean "gamma"'), ("beta,gamma\n", "Add a row")]
)
def test_a_wrong_table_of_sets_is_refused(tmp_path, rows, message):
    (tmp_path / "sets.csv").write_text(rows)
    finished = command("sweep", "starter", "--table", tmp_path / "sets.csv", "--out", tmp_path / "out")
    assert (finished.status, message in finished.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give either"),
        (["bta=0,1"], 'Did you mean "beta"'),
        (["beta=0:1"], "from, to, and a count"),
        (["beta=0:1:2.5"], "from, to, and a count"),
        (["beta=a,b"], "not a number"),
        (["beta=1,1"], "repeated"),
        (["beta=1", "beta=2"], "given twice"),
        (["beta=0:1:1e6", "gamma=0:1:1e6"], "limit is"),
        (["beta=1", "--summary", "peak"], "no summary"),
    ],
)
def test_a_wrong_sweep_is_refused(tmp_path, arguments, message):
    finished = command("sweep", "starter", *arguments, "--out", tmp_path / "out")
    assert (finished.status, message in finished.err, (tmp_path / "out").exists()) == (2, True, False)


def test_where_nobody_recovers_everyone_is_infected_in_the_end():
    model = SEIR | {"flows": SEIR["flows"] | {"recovery": "I -> R: delta * I"}}
    result = et.sweep(two_cities(model=model, parameters={"delta": 0}), {"delta": [0, 0.2]})
    assert result["endemic_prevalence"].values == pytest.approx([1, 0])


@pytest.mark.parametrize("function", ["simulate", "reproduction_number", "analyze", "routes", "sensitivity"])
def test_a_name_in_place_of_a_scenario_is_explained(function):
    with pytest.raises(et.InputError, match=r"epitransit\.load"):
        getattr(et, function)("starter")
