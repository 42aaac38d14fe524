"""The rules for the number of spikes, and the warning that there is none."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import hdlss
import literal
from hdlss.warnings import NoSignalWarning
from support import COMPLETE_DATA, DECOMPOSITIONS, spiked


def tracy_widom(X, start=0):
    values = literal.pca(X, len(X) - 1)[0]
    for count in range(start, len(values) - 1):
        rest = values[count:]
        m, s1, s2 = len(rest), rest.sum(), np.sum(rest**2)
        e = (m + 2) * s1**2 / (m * s2 - s1**2)
        a = np.sqrt(e - 0.5) + np.sqrt(m - 0.5)
        if (m * rest[0] / s1 - a**2 / e) / (a / e * np.cbrt((e - 0.5) ** -0.5 + (m - 0.5) ** -0.5)) <= 2.0234:
            return count
    return None


def ratio(X):
    values = literal.pca(X, len(X) - 1)[0]
    ratios = (values[:-1] / values[1:])[: len(values) // 2]
    return np.argmax(ratios) + 1 if ratios.max() >= np.sqrt(len(X)) else 0


def cross_data(X):
    n = len(X)
    squares = literal.cross_data_pca(X, n // 2 - 1, np.arange(n) % 2 == 0)[0] ** 2
    for j in range(n // 2 - 2):
        if squares[j + 1 :].sum() / squares[j:].sum() * (1 + (j + 1) * np.sqrt(np.log(n) / n)) > 1:
            return j
    return n // 2 - 2


def diagonal(X):
    (noise, selected), n, log = literal.diagonal_set(X, fewest=0), len(X), np.log(max(X.shape))
    size = selected.sum()
    level = (1 + np.sqrt(size / n) + np.sqrt((6 * log + 2 * size * (log + 1)) / n)) ** 2
    return np.sum(literal.pca(X[:, selected], n)[0] / noise > level) if size else 0


RULES = {
    "tracy_widom": tracy_widom,
    "ratio": ratio,
    "cross_data": cross_data,
    "diagonal": diagonal,
    "spiked": lambda X: len(literal.rescaled_spikes(X)[0]),
}


@pytest.mark.parametrize("method", RULES)
@pytest.mark.parametrize("data", ["spiked", "noise", *COMPLETE_DATA])
def test_equals_the_literal_rule(real_data, data, method):
    made = {"spiked": spiked(40), "noise": spiked(40)[:, 16:]}
    X = made[data] if data in made else real_data(data)[0]
    count = hdlss.count_spikes(X, method, first_half=np.arange(len(X)) % 2 == 0)
    if method == "tracy_widom" and data in ("spiked", "gasoline"):
        # Dominant spikes, which the plain test misses. It finds no more once they are set aside.
        assert tracy_widom(X) == 0
        assert count == tracy_widom(X, start=count) == {"spiked": 2, "gasoline": 4}[data]
    else:
        assert count == RULES[method](X)


def test_two_spikes_in_the_european_genotypes(real_data):
    assert hdlss.count_spikes(real_data("hapmap3_ceu_tsi")[0], standardize=True) == 2


@pytest.mark.parametrize("shape", [(20, 1000), (60, 300), (100, 40)], ids=str)
@pytest.mark.parametrize("noise", ["white", "unequal", "correlated"])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_tracy_widom_is_usually_right(shape, noise, count):
    X = np.random.default_rng(0).standard_normal((100, *shape))
    if noise == "unequal":
        X *= np.linspace(0.7, 1.3, shape[1])
    if noise == "correlated":
        X = (X + 0.3 * np.roll(X, 1, axis=-1)) / np.hypot(1, 0.3)
    X[..., :count] *= np.sqrt(shape[1] * np.array([0.6, 0.45, 0.3]))[:count]
    assert np.mean(hdlss.count_spikes(X, "tracy_widom") == count) >= 0.9


@pytest.mark.parametrize("n_samples", [10, 30])
def test_a_dominant_spike_does_not_hide_itself(n_samples):
    X = hdlss.datasets.make_dense_spike(n_samples, 500, gaussian=True, rng=0).X
    X += 5 * X.mean(axis=1, keepdims=True)
    assert (tracy_widom(X), hdlss.count_spikes(X)) == (0, 1)


def test_cross_data_warns_for_few_samples():
    with pytest.warns(hdlss.HdlssWarning, match="20 samples or fewer"):
        hdlss.count_spikes(spiked(20), "cross_data")


def test_the_ratio_rule_ignores_a_gap_among_the_smallest_eigenvalues():
    X = spiked(40)
    X[1] = X[0] + 1e-3 * X[2, ::-1]
    assert hdlss.count_spikes(X, "ratio") == 2


def test_the_papers_tuning_constants():
    X = spiked(40)
    values = literal.pca(X, 3)[0]
    gap = values[1] / values[2]
    assert [hdlss.count_spikes(X, "ratio", min_ratio=gap * factor) for factor in (0.99, 1.01)] == [2, 0]
    test = hdlss.lfd_test(X, np.arange(40) % 2, method="asymptotic", min_ratio=1.01 * gap)
    assert test.n_spikes == 0
    noise, selected = literal.diagonal_set(X)
    levels = literal.pca(X[:, selected], 3)[0] / noise
    ratio = (levels[0] - 1) / (levels[1] - max(levels[2], 1))
    for method in (hdlss.iterative_thresholding_pca, hdlss.diagonal_thresholding_pca, hdlss.augmented_pca):
        assert [method(X, "auto", max_gap_ratio=ratio + e).n_components for e in (-1e-6, 1e-6)] == [1, 2]


@pytest.mark.parametrize("method", RULES)
@pytest.mark.parametrize("spread", [30, 1e2, 1e3, 1e4, 1e5])
def test_float32_counts_as_float64_does_or_refuses(method, spread):
    X = np.random.default_rng(0).standard_normal((60, 1000))
    X[:, :5] *= [spread, 25, 22, 19, 16]
    try:
        single = hdlss.count_spikes(X.astype(np.float32), method)
    except ValueError:
        assert (method, spread > 100) == ("diagonal", True)
    else:
        assert single == hdlss.count_spikes(X, method)


def noise_of(kind, seed, shape=(30, 2000)):
    rng = np.random.default_rng(seed)
    white = rng.standard_normal(shape)
    return {
        "white": white,
        "correlated": lfilter([1], [1, -0.7], white),
        "unequal": white * rng.uniform(0.5, 2, shape[1]),
    }[kind]


# `pca` describes the sample, whatever it holds.
@pytest.mark.parametrize("name", [name for name in DECOMPOSITIONS if name != "pca"])
@pytest.mark.parametrize("kind", ["white", "correlated", "unequal"])
@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_every_method_warns_of_pure_noise(name, kind):
    for seed in range(3):
        with pytest.warns(NoSignalWarning):
            DECOMPOSITIONS[name](noise_of(kind, seed), 1)


@pytest.mark.parametrize("data", [*COMPLETE_DATA, "lung", "su", "covid19"])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_real_data_is_not_taken_for_noise(real_data, data):
    X = real_data(data)[0]
    for standardize in (False, True):
        with warnings.catch_warnings(action="error", category=NoSignalWarning):
            assert (
                hdlss.automatic_sparse_pca(X, 1, standardize=standardize, assume="not_counts").eigenvalues > 0
            )
