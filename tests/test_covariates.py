"""Covariates and weights, against a regression written the slow way."""

import functools

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.metrics import adjusted_rand_score

import hdlss
from support import (
    ANALYSES,
    DECOMPOSITIONS,
    ESTIMATES,
    MEAN_TESTS,
    arrays_of,
    assert_close,
    assert_same,
    jax,
    spiked,
    torch,
)

N, RNG = 40, np.random.default_rng(1)
SHEET = pd.DataFrame(
    {"batch": np.array(list("abc"))[np.arange(N) % 3], "age": RNG.uniform(20, 70, N)},
    [f"s{i}" for i in range(N)],
)
Z = np.c_[pd.get_dummies(SHEET.batch).to_numpy(float), (SHEET.age - 45) / 15]
CLEAN = spiked(N)
X = CLEAN + 3 * Z @ RNG.standard_normal((4, 200))
WEIGHTS = RNG.uniform(0.5, 2, N)
MODELS = {
    "covariates": {"covariates": SHEET},
    "weights": {"covariates": SHEET, "weights": WEIGHTS},
    "auto": {"covariates": SHEET, "weights": "auto"},
}
SOME = [
    "automatic_sparse_pca",
    "bias_adjusted_pca",
    "cross_data_pca",
    "iterative_thresholding_pca",
    "papers_interval",
]


def regression(data, weights, design=Z):
    """The residuals, and the covariance X' w R w X / tr(w R w)."""
    root = np.sqrt(weights)[:, None]
    residuals = data - design @ np.linalg.lstsq(root * design, root * data)[0]
    remove = np.eye(len(data)) - root * design @ np.linalg.pinv(root * design)
    return residuals, (root * residuals).T @ (root * residuals) / np.trace(root * remove * root.T)


def rotated(data, weights):
    """As many plain samples as have the same covariance and degrees of freedom."""
    root = np.sqrt(weights)[:, None]
    basis = scipy.linalg.null_space((root * Z).T)
    return (
        scipy.linalg.helmert(N - 3).T
        @ basis.T
        @ (root * data)
        * np.sqrt((N - 4) / np.sum((root * basis) ** 2))
    )


# The others split, leave out or cluster the samples, which a rotation mixes.
ROTATABLE = [
    name
    for name in ESTIMATES
    if not any(
        word in name
        for word in (
            "cross",
            "clus",
            "k_means",
            "ratio_int",
            "value_int",
            "bias",
            "diagnose",
            "dimension",
            "covar",
        )
    )
]


@pytest.mark.filterwarnings("ignore::hdlss.warnings.UnequalNoiseWarning")
@pytest.mark.parametrize("name", ROTATABLE)
@pytest.mark.parametrize("weighted", [False, True])
def test_equals_plain_samples_with_those_degrees_of_freedom(name, weighted):
    found = arrays_of(ANALYSES[name](X, covariates=SHEET, weights=WEIGHTS if weighted else None))
    for field, expected in arrays_of(ANALYSES[name](rotated(X, WEIGHTS if weighted else np.ones(N)))).items():
        if field not in ("scores", "mean"):
            assert_close(found[field], expected, 1e-7, field)


@pytest.mark.parametrize("width", [200, 20])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_pca_is_that_of_the_literal_residuals(width, standardize, weighted):
    data, weights = X[:, :width], WEIGHTS if weighted else np.ones(N)
    residuals, covariance = regression(data, weights)
    scale = np.sqrt(np.diag(covariance)) if standardize else np.ones(width)
    fit = hdlss.pca(data, covariates=SHEET, weights=weights if weighted else None, standardize=standardize)
    assert_close(fit.scale, scale)
    assert_close(fit.eigenvalues, np.linalg.eigvalsh(covariance / np.outer(scale, scale))[:-3:-1])
    assert_close(fit.scores, residuals / scale @ fit.components.T)


def test_weights_alone_are_numpy_s_aweights():
    fit = hdlss.pca(CLEAN, weights=pd.Series(WEIGHTS, SHEET.index)[::-1], sample_names=SHEET.index)
    assert_close(fit.eigenvalues, np.linalg.eigvalsh(np.cov(CLEAN.T, aweights=WEIGHTS))[:-3:-1])
    assert_close(fit.mean, np.average(CLEAN, 0, WEIGHTS))
    assert_close(fit.sample_table()["weight"].to_numpy(), WEIGHTS)


def test_the_jackknife_equals_refits_of_the_regression():
    fit, left_out = hdlss.bias_adjusted_pca(X, **MODELS["weights"]), []
    for row in range(N):
        others = np.arange(N) != row
        refit = hdlss.pca(X[others], covariates=SHEET[others], weights=WEIGHTS[others])
        left_out.append(refit.transform(X[[row]], covariates=SHEET.iloc[[row]])[0])
    assert_close(fit.raw_shrinkage, np.sqrt(WEIGHTS @ np.square(left_out) / (WEIGHTS @ fit.scores**2)))


@pytest.mark.parametrize("width", [200, 20])
def test_each_cross_data_half_has_its_own_regression(width):
    half = np.arange(N) < 18
    first, second = (regression(X[rows, :width], WEIGHTS[rows], Z[rows])[1] for rows in (half, ~half))
    fit = hdlss.cross_data_pca(X[:, :width], first_half=half, **MODELS["weights"])
    assert_close(fit.eigenvalues, np.sqrt(np.sort(np.linalg.eigvals(first @ second).real)[:-3:-1]))


@pytest.mark.parametrize("name", ESTIMATES)
def test_float32_with_effects_a_thousand_times_the_noise(name):
    narrow = (CLEAN + 1000 * Z @ np.random.default_rng(0).standard_normal((4, 200))).astype(np.float32)
    assert_same(
        ANALYSES[name](narrow, covariates=SHEET), ANALYSES[name](narrow.astype(float), covariates=SHEET), 2e-3
    )


@pytest.mark.parametrize("name", DECOMPOSITIONS)
@pytest.mark.parametrize("model", MODELS)
def test_transform_of_the_training_data_gives_the_scores_also_after_saving(name, model, tmp_path):
    fit = DECOMPOSITIONS[name](X, sample_names=SHEET.index, **MODELS[model])
    fit.save(tmp_path / "fit")
    loaded = hdlss.load(tmp_path / "fit")
    assert_same(loaded, fit, 0)
    assert loaded.design.readings == {"batch": "labels", "age": "quantity"}
    table = pd.DataFrame(X, SHEET.index)
    assert_close(loaded.transform(table[:7], covariates=SHEET.iloc[::-1, ::-1], adjust=False), fit.scores[:7])
    assert_close(loaded.transform(table.iloc[7], covariates=SHEET.iloc[7], adjust=False), fit.scores[7:8])


@pytest.mark.parametrize(
    "covariates",
    [
        SHEET.sample(frac=1, random_state=0),
        SHEET.assign(months=np.float32(12 * SHEET.age), site=SHEET.batch == "a", study=1.5),
        SHEET.assign(batch=pd.Categorical(np.arange(N) % 3 / 2)),
        SHEET.assign(batch=np.arange(N) % 3, age=SHEET.age + 1e9),
        pl.DataFrame(SHEET.to_dict("list")),
        SHEET.to_dict("list"),
        SHEET.to_numpy(),
        SHEET.to_numpy().tolist(),
        [SHEET.batch[::-1], SHEET.age],
        Z,
    ],
    ids=lambda covariates: type(covariates).__name__,
)
def test_every_form_of_one_design(covariates):
    fit = hdlss.noise_reduced_pca(X, covariates=covariates, sample_names=SHEET.index)
    assert_same(fit, hdlss.noise_reduced_pca(X, covariates=SHEET), 1e-6, ignore=["coefficients"])


@pytest.mark.parametrize(
    ("column", "reading"),
    [
        (np.arange(N) % 10, "labels"),
        (np.arange(N) // 2, "labels"),
        (np.arange(N) % 39, "quantity"),
        (np.arange(N) % 2.0, "quantity"),
    ],
)
def test_how_numbers_are_read(column, reading):
    assert hdlss.pca(CLEAN, covariates=column).design.readings == {"0": reading}


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("model", MODELS)
def test_libraries_and_batches_agree(library, name, model):
    batch = np.stack([X, X + spiked(N, seed=1)])
    found = ANALYSES[name](library(batch), **MODELS[model])
    assert_same(found[1], ANALYSES[name](batch[1], **MODELS[model]), library.tolerance)


@pytest.mark.parametrize(
    "store", [scipy.sparse.csr_array, functools.partial(dask.array.from_array, chunks=70)]
)
@pytest.mark.parametrize(
    "weights", [None, "auto", WEIGHTS * (np.arange(N) != 4)], ids=["none", "auto", "zero"]
)
@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_storages_agree(store, weights):
    data = np.c_[X[:, :16], np.random.default_rng(0).poisson(0.02, (N, 2000))]
    for name in ("bias_adjusted_pca", "empirical_bayes_pca"):
        run = functools.partial(
            ANALYSES[name], covariates=SHEET, weights=weights, standardize=name == "bias_adjusted_pca"
        )
        assert_same(fit := run(store(data)), run(data), 1e-7)
        assert_close(fit.transform(store(data), covariates=SHEET, adjust=False), fit.scores)


@pytest.mark.parametrize("name", ESTIMATES)
@pytest.mark.parametrize("width", [200, 30])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.FewFeaturesWarning")
def test_a_weight_of_zero_drops_a_sample_whatever_it_holds(name, width):
    data, kept = X[:, :width].copy(), np.arange(N) % 19 != 0
    data[0], data[19, 3] = 1e30, np.nan
    found = arrays_of(
        ANALYSES[name](data, covariates=SHEET, weights=1.0 * kept, standardize=width == 200 and name == "pca")
    )
    for field, expected in arrays_of(
        ANALYSES[name](data[kept], covariates=SHEET[kept], standardize=width == 200 and name == "pca")
    ).items():
        assert_close(
            found[field][kept] if found[field].shape[:1] == (N,) else found[field], expected, 1e-7, field
        )


def test_a_dropped_sample_is_scored_as_a_new_one():
    fit = hdlss.automatic_sparse_pca(X, covariates=SHEET, weights=WEIGHTS * (np.arange(N) > 2))
    assert_close(fit.scores, fit.transform(X, covariates=SHEET))


def test_the_noise_levels_of_the_leukaemias(real_data):
    data = real_data("all_leukemia")[0]
    levels = hdlss.diagnose(data).noise_level
    np.testing.assert_allclose(
        [levels.min(), *levels[[82, 90, 111]]], [0.3908, 1.7141, 1.8344, 2.3995], atol=1e-4
    )
    assert_close(hdlss.pca(data, weights="auto").weights, 1 / np.maximum(levels, 1))


def test_automatic_weights_mend_one_noisy_sample():
    rng, classes = np.random.default_rng(0), np.arange(40) % 2
    data = rng.standard_normal((40, 20_000)) * np.where(np.arange(40) == 5, 1.5, 1)[:, None]
    data[:, :250] += 2 * classes[:, None] - 1
    with pytest.warns(hdlss.warnings.DominantSampleWarning, match="row 5 makes up 9"):
        assert hdlss.noise_reduced_pca(data, 1).eigenvalues[0] > 2 * 250
    assert 0.9 < hdlss.noise_reduced_pca(data, 1, weights="auto").eigenvalues[0] / 250 < 1.15
    assert adjusted_rand_score(classes, hdlss.cluster(data, weights="auto").labels) == 1


def test_duplicates_do_not_break_automatic_weights():
    fit = hdlss.pca(CLEAN[[*range(N), 0, 0, 7]], weights="auto")
    assert (fit.weights[[0, 7, -1]] == 1).all()
    assert_close(fit.eigenvalues, hdlss.pca(CLEAN[[*range(N), 0, 0, 7]]).eigenvalues, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"covariates": SHEET.assign(age=SHEET.age.mask(SHEET.index == "s3"))},
            "'age' of covariates has a missing value at row 3.*'s3'",
        ),
        ({"covariates": SHEET.assign(age=np.inf)}, "'age' of covariates is infinite"),
        (
            {"covariates": SHEET.assign(patient=SHEET.index)},
            "leave 0 degrees of freedom.*'patient', read as labels",
        ),
        ({"covariates": SHEET[1:]}, "no entry for 1 of the samples: 's0'"),
        ({"covariates": np.arange(N) // 2, "n_components": 21}, "the covariates take 19"),
        ({"weights": np.r_[-1, WEIGHTS[1:]]}, "not negative.*'s0'"),
        ({"weights": np.r_[WEIGHTS[1:], np.nan]}, "finite.*'s39'"),
        ({"weights": 0 * WEIGHTS}, "at least 2"),
        ({"weights": "equal"}, "'auto'"),
    ],
)
def test_bad_models_of_the_samples(options, message):
    with pytest.raises(ValueError, match=message):
        hdlss.pca(X, sample_names=SHEET.index, **options)


def test_combinations_with_no_sound_meaning():
    with pytest.raises(ValueError, match="weights='auto' needs at least 50 features"):
        hdlss.pca(X[:, :9], weights="auto")
    with pytest.raises(ValueError, match="explain all of X"):
        hdlss.pca(X - CLEAN, covariates=SHEET)
    with pytest.raises(ValueError, match="keeps pairs"):
        hdlss.cross_data_pca(X, covariates=np.arange(N) // 2, first_half=np.arange(N) % 2 == 0)
    for test in MEAN_TESTS.values():
        for options in ({"covariates": SHEET}, {"weights": "auto"}):
            with pytest.raises(ValueError, match="manova"):
                test(X, np.arange(N) % 2, **options)


def test_transform_refuses_covariates_that_it_cannot_use():
    fit = hdlss.pca(X, covariates=SHEET.assign(site=SHEET.batch == "a"))
    for covariates, message in [
        (None, "removed the covariates 'batch', 'age', 'site'"),
        (SHEET, "lacks the columns 'site'"),
        (SHEET.assign(site=False, batch="z"), "labels 'z', which the fit has not seen"),
        (SHEET.assign(site=True), "combination"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.transform(X, covariates=covariates)
    with pytest.raises(ValueError, match="takes none"):
        hdlss.pca(X).transform(X, covariates=SHEET)


def test_an_estimator_takes_covariates_with_its_data():
    model = hdlss.estimators.AutomaticSparsePCA(weights="auto")
    assert_close(model.fit_transform(X, covariates=SHEET), model.transform(X, covariates=SHEET))
    assert_same(model.result_, hdlss.automatic_sparse_pca(X, **MODELS["auto"]))


@pytest.mark.parametrize("name", SOME)
def test_jit(name):
    run = functools.partial(ANALYSES[name], **MODELS["auto"])
    with jax.enable_x64():
        assert_same(jax.jit(run)(X), run(X), 1e-7)


def test_new_covariates_may_be_traced_and_the_training_ones_may_not():
    with jax.enable_x64():
        fit = hdlss.pca(jax.numpy.asarray(X), covariates=Z)
        assert_close(jax.jit(lambda fit, X, Z: fit.transform(X, covariates=Z))(fit, X, Z), fit.scores)
        with pytest.raises(ValueError, match="close over"):
            jax.jit(lambda X, Z: hdlss.pca(X, covariates=Z))(X, Z)


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "bias_adjusted_pca", "cross_data_pca"])
@pytest.mark.parametrize(
    "options",
    [MODELS["auto"], {**MODELS["weights"], "standardize": True, "calibrate": True}],
    ids=["auto", "calibrated"],
)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.NoSignalWarning")
def test_gradcheck(name, options):
    def function(data):
        fit = DECOMPOSITIONS[name](data, **options)
        return fit.eigenvalues, fit.components, fit.transform(data + 1, covariates=SHEET)

    assert torch.autograd.gradcheck(function, torch.tensor(X, requires_grad=True), fast_mode=True)


def test_torch_compiles_automatic_weights_as_one_graph_and_the_rest_in_several():
    torch.compiler.reset()
    for options, whole in [({"weights": "auto"}, True), (MODELS["weights"], False)]:
        run = functools.partial(hdlss.automatic_sparse_pca, **options)
        assert_same(
            torch.compile(lambda X, run=run: run(X), fullgraph=whole, backend="eager")(torch.tensor(X)),
            run(X),
            1e-7,
        )


def test_a_projection_keeps_the_design_in_its_state():
    numbers = np.c_[np.arange(N) % 3, SHEET.age]
    fit = hdlss.pca(X, covariates={"batch": np.arange(N) % 3, "age": SHEET.age}, calibrate=True)
    module, inputs = (
        torch.nn.Sequential(hdlss.nn.Projection(200, 2)).double(),
        (torch.tensor(X), torch.tensor(numbers)),
    )
    module.load_state_dict(torch.nn.Sequential(hdlss.nn.Projection.from_fit(fit)).state_dict())
    for run in (module[0], torch.export.export(module[0], inputs).module()):
        assert_close(run(*inputs), fit.transform(X, covariates=numbers))
    with pytest.raises(ValueError, match="removed the covariates"):
        module(inputs[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_samples", [30, 33, 47])
def test_a_feature_that_the_covariates_explain_gets_no_scale(dtype, n_samples):
    data, batch = spiked(n_samples).astype(dtype), np.arange(n_samples) % 3
    batch[7] = 3
    data[:, 20], data[:, 21] = batch == 3, 1.7 * batch
    fit = hdlss.pca(data, covariates=batch, standardize=True)
    assert not fit.components[:, 20:22].any()
    assert (fit.scale[20:22] == 1).all()


def test_a_sample_in_other_units_does_not_round_the_others_noise_away():
    data = spiked().astype(np.float32)
    data[5] *= 2e4
    found, expected = hdlss.diagnose(data), hdlss.diagnose(data.astype(float))
    assert not found.duplicates
    np.testing.assert_allclose(found.noise_level, expected.noise_level, rtol=1e-3)


def test_samples_of_tiny_weight_and_of_none_are_scored_as_by_transform():
    data, weights = spiked(), np.r_[0, 0, 1e-40, 1e-12, np.ones(26)]
    fit = hdlss.bias_adjusted_pca(data, weights=weights)
    assert_close(fit.scores[:2], fit.transform(data[:2]))
    assert_close(fit.scores[2:], fit.transform(data[2:], adjust=False))


def test_a_batch_s_only_sample_has_no_cluster():
    labels = hdlss.cluster(spiked(), covariates=np.arange(30) == 4).labels
    assert np.flatnonzero(labels < 0).tolist() == [4]
