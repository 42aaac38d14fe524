"""`diagnose`, components that a few samples make up, and calibrated scores."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import hdlss
from hdlss.warnings import DominantSampleWarning
from support import DECOMPOSITIONS, EXPRESSION_DATA, assert_close, assert_same, jax, spiked

NAMES = [f"<s{i}>" for i in range(30)]


def flawed():
    data = spiked(30, 2000)
    data[4] += 2 * np.random.default_rng(1).standard_normal(2000)
    data[20] = data[9] + 0.01 * np.random.default_rng(2).standard_normal(2000)
    data[11, ::4] = np.nan
    return data


def test_the_findings_as_a_summary_a_table_and_a_plot():
    found = hdlss.diagnose(flawed(), sample_names=NAMES)
    assert (np.flatnonzero(found.outlier).tolist(), found.duplicates) == ([4], [(9, 20)])
    assert found.noise_level[4] == pytest.approx(5, rel=0.15)
    assert_close(found.missing_share, 0.25 * (np.arange(30) == 11))
    for text in ("Outliers:     '<s4>'", "'<s9>' and '<s20>'", "25.00%, in '<s11>'"):
        assert text in str(found)
    assert "&lt;s4&gt;" in found._repr_html_()
    assert found.sample_table().loc["<s20>", "duplicate_of"] == "<s9>"
    ax = hdlss.plot.diagnosis(found, ax=Figure().subplots())
    assert {text.get_text() for text in ax.texts} == {"<s4>", "<s9>", "<s20>"}
    dropped = hdlss.diagnose(flawed(), weights=np.arange(30) != 2)
    assert (np.flatnonzero(dropped.outlier).tolist(), dropped.duplicates) == ([4], [(9, 20)])


@pytest.mark.parametrize(
    ("name", "pairs"), [("su", [(35, 50)]), ("gasoline", []), ("colon", []), ("hapmap3_ceu_tsi", [])]
)
def test_duplicates_in_real_data(real_data, name, pairs):
    assert hdlss.diagnose(real_data(name)[0]).duplicates == pairs


@pytest.mark.parametrize("name", DECOMPOSITIONS)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.NoSignalWarning")
def test_every_decomposition_names_a_sample_that_makes_up_a_component(name):
    data = spiked()
    data[[6, 7] if name == "cross_data_pca" else 6, 100:130] += 40
    options = {"first_half": np.arange(30) % 2 == 0} if name == "cross_data_pca" else {}
    with pytest.warns(DominantSampleWarning, match="'<s6>'.* of component 0"):
        DECOMPOSITIONS[name](data, sample_names=NAMES, **options)


@pytest.mark.parametrize("calibrate", [False, True])
def test_such_a_component_does_not_inflate_new_samples(calibrate):
    data = np.random.default_rng(0).standard_normal((60, 5000))
    data[3] *= 2
    with pytest.warns(DominantSampleWarning):
        fit = hdlss.bias_adjusted_pca(data[:40], 1, calibrate=calibrate)
    assert fit.raw_shrinkage[0] < 0.3
    assert_close(fit.transform(data[40:]), fit.transform(data[40:], adjust=False))


def test_relatives_are_named_and_sound_data_is_silent(real_data):
    with pytest.warns(DominantSampleWarning, match=r"rows \d+, \d+ make up 8.% of component 1"):
        hdlss.pca(real_data("hapmap3_ceu_tsi")[0], standardize=True)
    for name in EXPRESSION_DATA:
        assert hdlss.pca(real_data(name)[0], 3).n_components == 3  # a warning would be an error


@pytest.mark.parametrize("n_samples", [5, 8, 12, 20])
def test_few_normal_samples_seldom_draw_the_warning(n_samples, recwarn):
    warnings.simplefilter("always")
    rng = np.random.default_rng(0)
    for _ in range(300):
        hdlss.pca(rng.standard_normal((n_samples, 50)), 2)
    assert len(recwarn) <= 6


@pytest.mark.parametrize("name", DECOMPOSITIONS)
@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_calibrated_scores_have_the_training_spread(name):
    draw = hdlss.datasets.make_spiked(660, np.arange(3000) < 300, 100, rng=0).X
    fit = DECOMPOSITIONS[name](draw[:60], 1, calibrate=True)
    # Over the factor's own spread, which sixty samples know only roughly.
    truth = draw[:, :300].sum(axis=1)
    spread = fit.transform(draw[60:]).std() / fit.scores.std() * truth[:60].std() / truth[60:].std()
    assert 0.85 < spread < 1.2
    assert_close(fit.transform(draw[:5], adjust=False) / fit.calibration, fit.transform(draw[:5]))
    assert_close(fit.components, DECOMPOSITIONS[name](draw[:60], 1).components)


def test_calibration_equals_real_refits():
    # Weak and dense, so that the refits differ and the factors are not capped at one.
    directions = np.random.default_rng(1).standard_normal((2, 900))
    data = hdlss.datasets.make_spiked(30, directions, [60, 30], rng=0).X
    fit, fold = (
        hdlss.automatic_sparse_pca(data, calibrate=True),
        np.random.default_rng(0).permutation(30) % 10,
    )
    held_out, in_sample = 0, 0
    for out in fold == np.arange(10)[:, None]:
        refit, target = (
            hdlss.automatic_sparse_pca(data[~out]),
            fit.scores[~out] - fit.scores[~out].mean(axis=0),
        )
        mapping = np.linalg.lstsq(refit.scores, target)[0]
        held_out += np.sum((refit.transform(data[out]) @ mapping) ** 2, axis=0)
        in_sample += (
            np.sum(fit.scores[out] ** 2, axis=0)
            * np.sum((refit.scores @ mapping) ** 2, axis=0)
            / np.sum(target**2, axis=0)
        )
    assert_close(fit.calibration, np.sqrt(held_out / in_sample))


def test_calibration_is_saved_and_refuses_too_few_samples(tmp_path):
    fit = hdlss.thresholded_pca(spiked(30, 900), calibrate=True)
    fit.save(tmp_path / "fit")
    assert_close(hdlss.load(tmp_path / "fit").transform(spiked(5, 900)), fit.transform(spiked(5, 900)), 0)
    with pytest.raises(ValueError, match="calibrate=True refits"):
        hdlss.pca(spiked(), 28, calibrate=True)


def test_calibration_under_jit():
    with jax.enable_x64():
        assert_same(
            jax.jit(lambda X: hdlss.pca(X, calibrate=True))(spiked()), hdlss.pca(spiked(), calibrate=True)
        )


def test_dense_clusters_predict_new_samples_in_lee_s_design():
    rng = np.random.default_rng(0)
    means, classes = rng.choice([-0.3, 0, 0.3], (3, 5000)), np.repeat([0, 1, 2], [50, 30, 20])
    training, new = means[classes] + 2 * rng.standard_normal((2, 100, 5000))
    assert adjusted_rand_score(classes, hdlss.cluster(training, 3, omega=None).predict(new)) > 0.95


def test_noise_levels_do_not_hang_on_an_eigenvalue_that_float32_cannot_resolve():
    X, sheet = spiked(24, 20).astype(np.float32), {"batch": np.arange(24) // 8}
    single, double = (hdlss.diagnose(X.astype(kind), covariates=sheet) for kind in (np.float32, np.float64))
    assert_close(single.noise_level, double.noise_level, 1e-3)
