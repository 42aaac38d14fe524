"""Intervals for an eigenvalue and for its share."""

import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import hdlss
import literal
from hdlss.warnings import HeavyTailsWarning, MixedComponentsWarning, NoSignalWarning
from support import COMPLETE_DATA, assert_close, spiked

X = spiked()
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
    result = hdlss.contribution_ratio_interval(library(data[groups == group]), standardize=True)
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
        result = hdlss.contribution_ratio_interval(data, confidence_level=level, shortest=shortest)
        assert_close([result.low, result.high], ends(tail), 1e-5)
    result = hdlss.eigenvalue_interval(data, confidence_level=level)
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


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("data", ["unequal", *COMPLETE_DATA])
def test_the_heteroscedastic_interval_is_the_literal_one(real_data, data):
    data = X * np.geomspace(0.5, 2, 30)[:, None] if data == "unequal" else real_data(data)[0]
    n, K = len(data), literal.centre(data) @ literal.centre(data).T
    P, residual = np.eye(n) - 1 / n, np.diag(K)
    for _ in range(51):
        energies = np.maximum(0, (residual - residual.sum() / (n * (n - 1))) * n / (n - 2))
        values, vectors = np.linalg.eigh(K - P @ np.diag(energies) @ P)
        residual = np.diag(K) - values[-1] * vectors[:, -1] ** 2
    value, kappa = values[-1] / (n - 1), energies.mean()
    bounds = np.array(stats.f.interval(0.95, n - 1, 2 * n * kappa**2 / energies.var(ddof=1)))
    result = hdlss.contribution_ratio_interval(data, method="heteroscedastic", shortest=False)
    assert_close(result.noise_levels, energies, 1e-4)
    assert_close([result.high, result.low], value / (bounds * kappa + value), 5e-4)
    shortest = hdlss.contribution_ratio_interval(data, method="heteroscedastic")
    assert shortest.high - shortest.low <= result.high - result.low
    high = hdlss.eigenvalue_interval(data, method="heteroscedastic").high
    assert_close(high, value * (n - 1) / stats.chi2.ppf(0.025, n - 1), 1e-4)


@simulation
@pytest.mark.parametrize(("d", "published"), [(100, 0.963), (500, 0.963)])
def test_published_coverage(d, published):
    batches, value = simulated(10, d, "independent t")
    results = (hdlss.contribution_ratio_interval(batch, shortest=False) for batch in batches)
    assert coverage(results, value / (value + d - 1)) == pytest.approx(published, abs=0.02)


@simulation
@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "multivariate t"])
@pytest.mark.parametrize(("n", "d"), [(10, 100), (10, 1000), (30, 300)])
def test_heteroscedastic_coverage(n, d, noise):
    batches, value = simulated(n, d, noise, runs=1000)
    results = (
        hdlss.contribution_ratio_interval(batch, method="heteroscedastic", shortest=False)
        for batch in batches
    )
    # From 93 to 97 %, and two standard errors.
    assert coverage(results, value / (value + d - 1)) == pytest.approx(0.95, abs=0.02 + 0.014)


@pytest.mark.filterwarnings("ignore::hdlss.warnings.HeavyTailsWarning")
def test_the_default_warns_when_samples_differ_in_noise_level():
    data = np.random.default_rng(0).standard_normal((10, 2500))
    data[:, 0] *= 25
    hdlss.eigenvalue_interval(data)
    data[3, 1:] *= 2
    for interval in (hdlss.eigenvalue_interval, hdlss.contribution_ratio_interval):
        with pytest.warns(hdlss.HdlssWarning, match="method='heteroscedastic'"):
            interval(data)


def with_scores(scores, spikes, d=200):
    data = np.random.default_rng(1).standard_normal((*scores.shape[:-1], d), np.float32)
    data[..., : len(spikes)] = scores * np.sqrt(spikes)
    return data


@pytest.mark.parametrize("component", [0, 1])
def test_the_kurtosis_and_later_intervals_are_the_literal_ones(component):
    values, directions = literal.noise_reduced_pca(X, 2)
    n, value = 30 - component, values[component]
    pivot, kurtosis = value * 29 / (n - 1), stats.kurtosis(X @ directions[component], fisher=False)
    half = stats.t.ppf(0.95, n - 1) * np.sqrt((kurtosis - 1 + 2 / n) / n)
    result = hdlss.eigenvalue_interval(X, method="kurtosis", component=component, confidence_level=0.9)
    assert_close([result.low, result.high], pivot * np.exp([-half, half * (1 + 4 / np.sqrt(n))]))
    assert_close(result.estimate, value)
    if not component:
        share = hdlss.contribution_ratio_interval(X, method="kurtosis", confidence_level=0.9)
        assert_close(
            [share.low, share.high], [end / (end + result.kappa) for end in (result.low, result.high)]
        )
    with warnings.catch_warnings(action="ignore", category=HeavyTailsWarning):
        result = hdlss.eigenvalue_interval(X, component=component)
    assert_close([result.high, result.low], 29 * value / np.array(stats.chi2.interval(0.95, n - 1)))


@simulation
def test_the_kurtosis_interval_covers_skewed_scores():
    data = with_scores(np.random.default_rng(0).exponential(size=(1000, 20, 1)), [200])
    assert coverage([hdlss.eigenvalue_interval(data)], 200) < 0.8
    assert 0.92 <= coverage([hdlss.eigenvalue_interval(data, method="kurtosis")], 200) < 0.97


def test_the_default_warns_of_heavy_tails_but_seldom_of_normal_scores():
    rng = np.random.default_rng(0)
    with pytest.warns(HeavyTailsWarning, match="method='kurtosis'"):
        hdlss.contribution_ratio_interval(with_scores(rng.exponential(size=(100, 1)), [200]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for data in with_scores(rng.standard_normal((300, 20, 1)), [200]):
            hdlss.eigenvalue_interval(data)
    assert len(caught) <= 6


@simulation
@pytest.mark.slow
@pytest.mark.parametrize("component", [1, 2])
def test_separate_later_components_are_covered(component):
    spikes = [3200, 800, 200]
    data = with_scores(np.random.default_rng(0).standard_normal((1000, 20, 3)), spikes)
    found = coverage([hdlss.eigenvalue_interval(data, component=component)], spikes[component])
    assert found == pytest.approx(0.95, abs=0.025)


def test_a_later_component_that_is_noise_or_mixed_is_in_doubt():
    with pytest.warns(NoSignalWarning, match="Component 2"):
        hdlss.eigenvalue_interval(X, component=2, method="kurtosis")
    tied = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 2)))[0] * 30**0.5
    with pytest.warns(MixedComponentsWarning, match="Component 1"):
        hdlss.eigenvalue_interval(with_scores(tied, [200, 190]), component=1, method="kurtosis")
    with pytest.raises(ValueError, match="first component alone"):
        hdlss.eigenvalue_interval(X, component=1, method="cross_data")
