"""Intervals for an eigenvalue and for its share."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import hdlss
import literal
from support import COMPLETE_DATA, assert_close, spiked

X = spiked()
PAPERS = {"method": "noise_reduction"}
# In a batch of thousands, some problem always draws a warning.
simulation = pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")


def simulated(n, d, noise, runs=1500):
    """Section 4.2 of Ishii, Yata and Aoshima: batches of data, and the first eigenvalue."""
    rng, batch = np.random.default_rng(0), 100

    def draw():
        data = rng.standard_normal((batch, n, d), np.float32)
        if noise != "normal":
            data[..., 1:] /= np.sqrt(
                rng.chisquare(5, (batch, n, 1 if noise == "multivariate t" else d - 1)) / 3
            )
        data[..., 0] *= d ** (1 / 3)
        return data

    return (draw() for _ in range(runs // batch)), d ** (2 / 3)


def coverage(results, truth):
    return np.mean([(result.low <= truth) & (truth <= result.high) for result in results])


@pytest.mark.parametrize(
    ("group", "eigenvalue", "kappa", "ends"),
    [("tumor", 921.752, 1078.248, (0.3601, 0.5797)), ("normal", 867.879, 1132.121, (0.3038, 0.5995))],
)
def test_published_colon_intervals(real_data, library, group, eigenvalue, kappa, ends):
    data, groups = real_data("colon")
    result = hdlss.contribution_ratio_interval(library(data[groups == group]), standardize=True, **PAPERS)
    assert (round(float(result.low), 4), round(float(result.high), 4)) == ends
    assert (float(result.eigenvalue), float(result.kappa)) == pytest.approx((eigenvalue, kappa), abs=2e-3)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("data", ["small", "tall", *COMPLETE_DATA])
def test_noise_reduction_intervals_are_the_literal_ones(real_data, data, level):
    data = {"small": X[:4], "tall": X[:, :12]}[data] if data in ("small", "tall") else real_data(data)[0]
    value, law = (
        literal.noise_reduced_pca(data, 1)[0][0],
        stats.chi2(len(data) - 1, scale=1 / (len(data) - 1)),
    )
    kappa = data.var(axis=0, ddof=1).sum() - value

    def ends(lower_tail):
        return value / (law.ppf([lower_tail + level, lower_tail]) * kappa + value)

    best = optimize.minimize_scalar(
        lambda tail: np.ptp(ends(tail)), bounds=(0, 1 - level), options={"xatol": 1e-13}
    )
    for shortest, tail in [(True, best.x), (False, (1 - level) / 2)]:
        result = hdlss.contribution_ratio_interval(data, confidence_level=level, shortest=shortest, **PAPERS)
        assert_close([result.low, result.high], ends(tail), 1e-5)
    result = hdlss.eigenvalue_interval(data, confidence_level=level, **PAPERS)
    assert_close([result.high, result.low], value / np.array(law.interval(level)))


def test_the_cross_data_interval_and_its_bias_correction():
    half, rng = np.arange(30) < 12, np.random.default_rng(0)
    singular = literal.cross_data_pca(X, 2, half)[0]
    c = 2 * special.gamma(6) * special.gamma(9) / (special.gamma(5.5) * special.gamma(8.5))
    corrected = singular * [np.sqrt(11 * 17) / c, 1]
    assert_close(hdlss.cross_data_pca(X, first_half=half, bias_correction=True).eigenvalues, corrected)
    result = hdlss.eigenvalue_interval(X, method="cross_data", first_half=half)
    pivots = np.sqrt(rng.chisquare(11, 10**6) * rng.chisquare(17, 10**6) / (11 * 17))
    assert_close(result.estimate, corrected[0])
    assert_close([result.high, result.low], singular[0] / np.quantile(pivots, [0.025, 0.975]), 3e-3)


@simulation
@pytest.mark.parametrize(("d", "published"), [(100, 0.963), (500, 0.963)])
def test_published_coverage(d, published):
    batches, value = simulated(10, d, "independent t")
    results = (hdlss.contribution_ratio_interval(batch, shortest=False, **PAPERS) for batch in batches)
    assert coverage(results, value / (value + d - 1)) == pytest.approx(published, abs=0.02)


@simulation
@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "multivariate t"])
@pytest.mark.parametrize(("n", "d"), [(10, 100), (10, 1000), (30, 300)])
def test_robust_coverage(n, d, noise):
    batches, value = simulated(n, d, noise, runs=1000)
    results = (hdlss.contribution_ratio_interval(batch) for batch in batches)
    assert coverage(results, value / (value + d - 1)) >= 0.94


def with_scores(scores, spikes, d=200):
    data = np.random.default_rng(1).standard_normal((*scores.shape[:-1], d), np.float32)
    data[..., : len(spikes)] = scores * np.sqrt(spikes)
    return data


def test_a_later_interval_has_a_degree_of_freedom_less_for_each_earlier_one():
    values = np.linalg.eigvalsh(np.cov(X.T))[::-1]
    value = values[1] - values[2:].sum() / 27
    result = hdlss.eigenvalue_interval(X, component=1, **PAPERS)
    assert_close([result.high, result.low], 29 * value / np.array(stats.chi2.interval(0.95, 28)))
    with pytest.raises(ValueError, match="first component alone"):
        hdlss.eigenvalue_interval(X, component=1, method="cross_data")


@simulation
@pytest.mark.slow
@pytest.mark.parametrize("component", [1, 2])
def test_separate_later_components_are_covered(component):
    spikes = [3200, 800, 200]
    data = with_scores(np.random.default_rng(0).standard_normal((1000, 20, 3)), spikes)
    found = coverage([hdlss.eigenvalue_interval(data, component=component)], spikes[component])
    assert found >= 0.93
