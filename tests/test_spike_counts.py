"""The five rules for the number of spikes."""

import numpy as np
import pytest

import hdlss
import literal
from support import COMPLETE_DATA, spiked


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
    ratios = values[:-1] / values[1:]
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
    assert np.mean(hdlss.count_spikes(X) == count) >= 0.9


@pytest.mark.parametrize("n_samples", [10, 30])
def test_a_dominant_spike_does_not_hide_itself(n_samples):
    X = hdlss.datasets.make_dense_spike(n_samples, 500, gaussian=True, rng=0).X
    X += 5 * X.mean(axis=1, keepdims=True)
    assert (tracy_widom(X), hdlss.count_spikes(X)) == (0, 1)


def test_cross_data_warns_for_few_samples():
    with pytest.warns(hdlss.HdlssWarning, match="20 samples or fewer"):
        hdlss.count_spikes(spiked(20), "cross_data")
