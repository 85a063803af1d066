import numpy as np
import pytest
from builders import command, scenario

import epitransit as et
from epitransit.studies.sensitivity import partial_rank_correlations

pytest.importorskip("SALib")


def with_r0(formula, **parameters):
    flows = {"infection": f"S -> I: ({formula}) * S * I / N", "recovery": "I -> S: I"}
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows}
    return scenario(
        model=model, parameters=parameters, network={"places": [{"id": "A", "population": 100}]}, run={"duration": 1}
    )


def test_sobol_indices_match_those_of_the_ishigami_function():
    built = with_r0("20 + sin(x) + 7 * sin(y)^2 + 0.1 * z^4 * sin(x)", x=1, y=1, z=1)
    found = et.sensitivity(built, dict.fromkeys("xyz", (-np.pi, np.pi)), summaries=["r0"], samples=8192).sel(
        summary="r0"
    )
    of_x, of_y, of_xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225
    variance = of_x + of_y + of_xz
    assert found["sobol_first"].values == pytest.approx(np.array([of_x, of_y, 0]) / variance, abs=0.01)
    assert found["sobol_total"].values == pytest.approx(np.array([of_x + of_xz, of_y, of_xz]) / variance, abs=0.01)


def test_elasticities_of_a_product_of_powers_are_its_exponents():
    found = et.sensitivity(with_r0("a^2 * b / sqrt(c)", a=1.3, b=0.7, c=2))["r0_elasticity"]
    assert found.to_series().to_dict() == pytest.approx({"a": 2, "b": 1, "c": -0.5}, abs=1e-12)


def test_partial_rank_correlations_match_the_inverse_of_spearmans_matrix():
    from scipy.stats import spearmanr

    random = np.random.default_rng(0)
    sets = random.uniform(size=(300, 3))
    outcomes = np.exp(3 * sets[:, 0]) - 5 * sets[:, 1] + random.normal(size=300)
    inverse = np.linalg.inv(spearmanr(sets, outcomes).statistic)
    assert partial_rank_correlations(sets, outcomes) == pytest.approx(
        -inverse[-1, :3] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:3])
    )


def test_the_command_repeats_and_refuses_ranges_in_which_runs_fail(tmp_path):
    arguments = ["sensitivity", "starter", "beta=0.3:0.8", "gamma=0:1", "--samples", 32, "--json"]
    found = command(*arguments, "--out", tmp_path).json
    assert found == command(*arguments).json
    assert found["indices"]["r0"]["beta"]["partial_rank_correlation"] > 0.99
    assert {file.name for file in tmp_path.iterdir()} == {"sensitivity.csv", "sensitivity.png"}
    failed = command("sensitivity", "starter", "gamma=0:2", "--samples", 8)
    assert (failed.status, "Narrow the ranges" in failed.err) == (1, True)
