"""Ma's method: its options, and cells of its Table 1."""

import numpy as np
import pytest

import hdlss
import literal
from hdlss import datasets
from hdlss._linalg.thresholds import THRESHOLDINGS
from support import assert_close, spiked

X = spiked(60) + np.random.default_rng(1).standard_normal((60, 1)) * np.linspace(0, 0.6, 200)


@pytest.mark.parametrize("rule", ["hard", "soft", "scad", "callable"])
def test_each_thresholding_is_the_literal_one(rule):
    def garrote(values, level):
        return np.where(np.abs(values) > level, values - level**2 / values, 0)

    fit = hdlss.iterative_thresholding_pca(X, thresholding=garrote if rule == "callable" else rule)
    _, components, steps = literal.iterative_thresholding_pca(X, 2, getattr(literal, rule, garrote))
    assert_close(fit.components, components)
    assert (fit.n_iterations, fit.converged) == (steps, True)


@pytest.mark.parametrize("rule", THRESHOLDINGS)
def test_each_rule_has_its_formula_on_every_branch(rule):
    values = np.linspace(-9, 9, 181)
    assert_close(THRESHOLDINGS[rule](values, np.array(2.0)), getattr(literal, rule)(values, 2.0))


def test_the_theoretical_rule_takes_the_steps_of_its_formula():
    noise, selected = literal.diagonal_set(X)
    first, second, third = np.maximum(literal.pca(X[:, selected], 3)[0] / noise, 1)
    steps = (
        1.1 * first / (second - third) * ((1 + 1 / np.log(2)) * np.log(60) + np.log((first - 1) ** 2 / first))
    )
    fit = hdlss.iterative_thresholding_pca(X, stopping="theoretical")
    assert fit.n_iterations == np.ceil(steps)
    assert_close(fit.components, literal.iterative_thresholding_pca(X, 2, steps=np.ceil(steps))[1])


def test_init_is_the_start_and_stopping_early_is_reported():
    init = np.eye(200)[[3, 12]] + 0.01
    with pytest.warns(hdlss.HdlssWarning, match="did not converge in 1 "):
        fit = hdlss.iterative_thresholding_pca(X, init=init, max_iterations=1)
    assert not fit.converged
    assert_close(fit.components, literal.iterative_thresholding_pca(X, 2, steps=1, init=init)[1])


def test_a_given_noise_variance_is_in_the_units_of_the_data():
    fit = hdlss.diagonal_thresholding_pca(10 * X, noise_variance=60)
    assert_close(fit.components, literal.diagonal_thresholding_pca(X, 2, noise=0.6)[1])


def test_auto_stops_at_the_last_clear_gap():
    data = datasets.make_spiked(400, np.eye(3, 300), [3000, 400, 30], rng=0).X
    assert hdlss.count_spikes(data, "diagonal") == 3
    assert hdlss.iterative_thresholding_pca(data, "auto").n_components == 2


@pytest.mark.filterwarnings("ignore:Few features")
@pytest.mark.parametrize(
    ("signal", "spike", "published"),
    [
        ("peak", 100, (0.0019, 0.0032, 0.0016)),
        ("peak", 2, (0.0927, 0.1887, 0.1176)),
        ("sing", 10, (0.0161, 0.0233, 0.0154)),
    ],
)
def test_published_losses(signal, spike, published):
    truth, losses = datasets.to_wavelets(datasets.make_signal(signal)), []
    for seed in range(12):
        data = datasets.make_spiked(1024, truth, spike, rng=seed).X
        fits = [hdlss.iterative_thresholding_pca(data, 1)]
        fits += [hdlss.augmented_pca(data, 1, rule=rule) for rule in ("covariance", "correlation")]
        losses.append([hdlss.metrics.subspace_loss(fit.components, truth) for fit in fits])
    np.testing.assert_allclose(np.mean(losses, axis=0), published, rtol=0.3)
