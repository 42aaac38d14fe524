"""`hdlss.datasets` and `hdlss.metrics`."""

import numpy as np
import pytest
from scipy import linalg

from hdlss import datasets, metrics
from support import assert_close

D = 27  # so d^(2/3) is 9, and the root of d rounds up to 6
LAGS = np.cbrt(np.abs(np.subtract.outer(np.arange(D), np.arange(D))))
MEAN = np.arange(D) < 9
COVARIANCES = {
    datasets.make_single_feature_spikes: np.diag([9, D**0.5, *np.ones(D - 2)]),
    datasets.make_block_spikes: np.eye(D)
    + linalg.block_diag(np.ones((9, 9)), np.ones((6, 6)), np.zeros((12, 12))),
    datasets.make_two_class_mixture: (0.3**LAGS + 0.4**LAGS) / 2 + np.outer(MEAN, MEAN),
    datasets.make_dense_spike: (np.eye(D) + 1) / 2,
}


@pytest.mark.parametrize("make", COVARIANCES)
def test_a_simulation_has_the_covariance_of_the_paper(make):
    draw, covariance = make(60_000, D, rng=0), COVARIANCES[make]
    assert_close(np.cov(draw.X.T), covariance, 0.03)
    assert_close(draw.components @ covariance, draw.eigenvalues[:, None] * draw.components)
    assert_close(draw.eigenvalues, np.linalg.eigvalsh(covariance)[::-1][: len(draw.eigenvalues)])
    assert_close(make(5, D, rng=1).X, make(5, D, rng=1).X, 0)


@pytest.mark.parametrize("name", ["step", "poly", "peak", "sing"])
def test_a_signal_is_sparse_in_wavelets_and_comes_back(name):
    curve = datasets.make_signal(name)
    coefficients = datasets.to_wavelets(curve)
    assert np.sum(coefficients**2) == pytest.approx(1)
    assert np.sort(coefficients**2)[-100:].sum() > 0.99
    assert_close(datasets.from_wavelets(coefficients), curve)


def test_metrics_are_their_definitions(library):
    first, second = np.random.default_rng(0).standard_normal((2, 4, 3, 9))
    sines = [np.sin(linalg.subspace_angles(a.T, b.T)[0]) for a, b in zip(first, second, strict=True)]
    assert_close(metrics.subspace_loss(library(first), second), np.square(sines), library.tolerance)
    distances = np.min([np.sum((first + sign * second) ** 2, axis=-1) for sign in (1, -1)], axis=0)
    assert_close(metrics.direction_error(library(first), second), distances, library.tolerance)


def test_metrics_of_single_vectors_and_unequal_dimensions():
    assert metrics.direction_error([0, -3], [0, 1], normalize=True) == 0
    assert metrics.subspace_loss([1, 1], [1, 0]) == pytest.approx(0.5)
    assert metrics.subspace_loss(np.eye(3)[:2], np.eye(3)[0]) == pytest.approx(1)
    with pytest.raises(ValueError, match="rows of one length"):
        metrics.subspace_loss([1, 1], [1, 0, 0])
