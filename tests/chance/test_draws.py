import numpy as np
import pytest
from scipy import stats

from epitransit.engine.chance.draws import binomial, poisson, streams
from epitransit.engine.native import _OPTIONS
from epitransit.studies.bands import QUANTILES, Bands


@pytest.fixture(scope="module")
def sample():
    import numba

    @numba.njit(**_OPTIONS)
    def fill(stream, out, count, chance):
        for at in range(len(out)):
            out[at] = binomial(stream, count, chance) if chance >= 0 else poisson(stream, count)

    def draw(count, chance=-1.0):
        out = np.empty(400_000)
        fill(streams(0, range(1))[0], out, float(count), chance)
        return out

    return draw


def fits(drawn, law):
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
    edges = edges[law.sf(edges) > 0]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(drawn)
    return stats.chisquare(np.bincount(np.searchsorted(edges, drawn), minlength=len(expected)), expected).pvalue > 1e-3


def test_binomial_and_poisson_draws_have_their_distributions(sample):
    cases = [
        (1, 0.3),
        (7, 0.9),
        (40, 0.5),
        (51, 0.5),
        (1000, 1e-4),
        (1000, 0.03),
        (1e5, 0.4),
        (1e9, 2e-8),
        (1e12, 1e-6),
    ]
    assert [case for case in cases if not fits(sample(*case), stats.binom(*case))] == []
    assert [mean for mean in (0.01, 3, 24.9, 25, 300, 1e9) if not fits(sample(mean), stats.poisson(mean))] == []
    assert not fits(sample(1000, 0.0301), stats.binom(1000, 0.03))


def test_bands_without_the_replicates_have_nearly_the_right_ranks():
    random, size = np.random.default_rng(0), (3000, 50)
    extinct_or_large = np.where(random.random(size) < 0.4, 0, random.normal(1e6, 1e4, size))
    untouched_or_not = np.where(random.random(size) < 0.6, 5000, random.integers(0, 900, size))
    values = np.hstack(
        [random.poisson(2, size), random.lognormal(9, 2, size), extinct_or_large, untouched_or_not]
    ).astype(np.int64)
    bands = Bands(values[:100])
    bands.add(values[100:])
    for quantile, found in zip(QUANTILES, bands.quantiles(), strict=True):
        missed = np.maximum((values < found).mean(axis=0) - quantile, quantile - (values <= found).mean(axis=0))
        assert missed.max() < 0.025
        assert np.maximum(missed, 0).mean() < 0.003
    assert (
        Bands(values[:100]).quantiles() == np.quantile(values[:100], QUANTILES, axis=0, method="inverted_cdf")
    ).all()
