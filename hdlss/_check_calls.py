"""What `python -m hdlss --check` runs: each method on small data, and each path of a device at its size."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hdlss
from hdlss_backends import Array, Backend, backend_of, to_host

Call = Callable[[Array], Any]

# This is more than one block of an accelerator, and more than a million loadings.
WIDE_SHAPE = (66, 2**20)
MANY_SAMPLES_SHAPE = (1000, 3000)
_LONG_ROW = 70_000  # Products are split from 32,767 terms, and CuPy selects by digits from 65,536.
_PEOPLE = 60
_DIFFERENTIATING = ("torch", "jax", "mlx")


def small_data() -> np.ndarray:
    directions = np.kron(np.eye(2, 25), np.linspace(1, 2, 8))
    return (hdlss.datasets.make_spiked(30, directions, [900, 250], rng=0).X + 1).astype(np.float32)


def large_data(shape: tuple[int, int]) -> np.ndarray:
    """Return noise with five clear components, on features that are spread over all the blocks."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape, np.float32)
    columns = np.linspace(0, shape[1] - 1, 1000).astype(int)
    sizes = 2.0 ** np.arange(5) * (shape[1] / shape[0]) ** 0.5 / 4
    X[:, columns] += (rng.standard_normal((shape[0], 5)) * sizes) @ rng.standard_normal((5, len(columns)))
    return X


def _with_genotypes(like: Array, analysis: Callable[[hdlss.Genotypes, Array], Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        written = hdlss.datasets.write_genotypes(Path(folder, "panel"), _PEOPLE, 2000, rng=0)
        return analysis(hdlss.open_plink(written.path), like)


def _ancestry(panel: hdlss.Genotypes, like: Array) -> Any:
    return hdlss.genotypes.ancestry(panel, 1, like=like)


def _assignments(panel: hdlss.Genotypes, like: Array) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        _ancestry(panel.select(range(48)), None).save(Path(folder, "fit"))
        fit = hdlss.load(Path(folder, "fit"), like)
    table = fit.assign(panel.select(range(48, _PEOPLE)), np.arange(48) % 3)
    return table[["probability", "pvalue"]].to_numpy()


def _quality(panel: hdlss.Genotypes, like: Array) -> np.ndarray:
    return hdlss.genotypes.sample_quality(panel, like=like).to_numpy()


def _counts(X: Array) -> Array:
    # This goes by way of the host, since CuPy does arithmetic only on its current device.
    reads = backend_of(X).asarray(to_host(X) ** 2 + 10, X)
    return hdlss.pca(hdlss.from_counts(reads)).eigenvalues


def _with_gaps(X: Array) -> Array:
    values = to_host(X).copy()
    values[1::3, ::7] = np.nan
    return backend_of(X).asarray(values, X)


def _imputed(X: Array) -> Array:
    return hdlss.covariance(X[:25, :]).impute(_with_gaps(X[25:, :]))


def methods() -> dict[str, Call]:
    """Return a call of each method, for `small_data`."""
    groups = np.arange(30) % 2
    resampling = dict[str, Any](n_resamples=49, rng=0)

    def with_groups(test: Callable[..., Any]) -> Callable[[Array], Any]:
        return lambda X: test(X, groups, **resampling)

    public = {name: getattr(hdlss, name) for name in hdlss.__all__}
    alone = (
        "pca",
        "_interval",
        "cluster",
        "count_spikes",
        "diagnose",
        "effective_dimension",
        "eigenvalues",
        "loading_tests",
    )
    return {
        **{name: function for name, function in public.items() if name.endswith(alone)},
        **{
            name: with_groups(test)
            for name, test in public.items()
            if name.endswith(("_test", "feature_tests", "manova"))
        },
        "similarity": lambda X: hdlss.similarity(X[:, :50], X[:, 4:], **resampling),
        "transform": lambda X: hdlss.bias_adjusted_pca(X).transform(X, missing="mean"),
        "covariates, weights": lambda X: hdlss.pca(X, covariates=groups, weights="auto", calibrate=True),
        "krylov": lambda X: hdlss.pca(X.mT, solver="krylov"),
        "moderate, contrast": lambda X: hdlss.feature_tests(
            X, groups, moderate=True, contrast={1: 1, 0: -1}, **resampling
        ),
        "subjects": lambda X: hdlss.feature_tests(X, groups, subjects=np.arange(30) // 3),
        "subjects in manova": lambda X: hdlss.manova(X, groups, subjects=np.arange(30) // 3, **resampling),
        "hidden_factors": lambda X: hdlss.feature_tests(X, groups, hidden_factors=True),
        "set_tests": lambda X: hdlss.set_tests(
            X, groups, {"a": range(80), "b": range(99, 200)}, **resampling
        ),
        "rotation": lambda X: hdlss.set_tests(X, groups, {"a": range(80), "b": [3]}, kind="rotation"),
        "from_counts": _counts,
        "from_batches": lambda X: hdlss.pca(hdlss.from_batches([X[:20, :], X[20:, :]])),
        "similarity_matrix": lambda X: hdlss.similarity_matrix([X[:, :50], X[:, 4:]]),
        "tracy_widom": lambda X: hdlss.count_spikes(X, "tracy_widom"),
        "the paper's interval": lambda X: hdlss.eigenvalue_interval(X, method="noise_reduction"),
        "a small group": lambda X: hdlss.feature_tests(X, np.arange(30) < 4, **resampling),
        "a sheet": lambda X: hdlss.manova(X, "group", sheet={"group": groups}, **resampling),
        "subjects with gaps": lambda X: hdlss.feature_tests(
            _with_gaps(X), groups, subjects=np.arange(30) // 3, missing="mean"
        ),
        "subjects in covariance": lambda X: hdlss.covariance(X, subjects=np.arange(30) // 2).distances,
        "spread": lambda X: hdlss.cluster(X, method="spread"),
        "covariance": lambda X: hdlss.covariance(X[:25, :]).log_density(X[25:, :]),
        "DiscriminantClassifier": lambda X: (
            hdlss.estimators.DiscriminantClassifier().fit(X, groups).predict_proba(X)
        ),
        "ancestry": lambda X: _with_genotypes(X, _ancestry),
        "assign": lambda X: _with_genotypes(X, _assignments),
        "sample_quality": lambda X: _with_genotypes(X, _quality),
        "center=False": lambda X: hdlss.pca(X, center=False),
        "whiten": lambda X: hdlss.pca(X, whiten=True),
        "the mean": lambda X: hdlss.feature_tests(X, 1, **resampling),
        "adjusted": lambda X: hdlss.adjusted(X, covariates=groups),
        "impute": _imputed,
    }


def _gradient(X: Array) -> Array:
    """Return the gradient of the leading eigenvalue, by the library's own means or else by its formula."""
    backend = backend_of(X)

    def leading(data: Array) -> Array:
        return hdlss.pca(data, 1).eigenvalues[0]

    if backend.name == "torch":
        leaf = X.clone().requires_grad_()
        return sys.modules["torch"].autograd.grad(leading(leaf), leaf)[0]
    if backend.name in ("jax", "mlx"):
        return sys.modules["jax" if backend.name == "jax" else "mlx.core"].grad(leading)(X)
    fit = hdlss.pca(X, 1)
    return 2 * to_host(fit.scores) @ to_host(fit.components) / (X.shape[0] - 1)


def _in_half_precision(X: Array) -> Any:
    """The squares of these values are too large for float16, so a product in that type overflows."""
    rounded = (8 * to_host(X)).astype(np.float16)
    return hdlss.pca(backend_of(X).asarray(rounded, X), 3)


def _with_a_code_for_gaps(X: Array) -> Any:
    values = np.clip(np.round(to_host(X)), -100, 100).astype(np.int8)
    values[::9, ::7] = -127
    placed = backend_of(X).asarray(values, X)
    return hdlss.pca(placed, 3, standardize=True, missing="mean", missing_value=-127)


def _with_many_samples(X: Array) -> tuple[Any, ...]:
    # The effect is real. A null statistic is a sum that nearly cancels, whose relative error means nothing.
    groups = np.arange(X.shape[0]) % 2
    moved = backend_of(X).asarray(to_host(X) + groups[:, None].astype(np.float32) / 10, X)
    return hdlss.bias_adjusted_pca(X, 3), hdlss.manova(moved, groups, n_resamples=19, rng=0).statistic


def paths(backend: Backend) -> Iterator[tuple[np.ndarray, dict[str, Call]]]:
    """Yield large data, with the calls that reach a path of a device on it."""
    wide = large_data(WIDE_SHAPE)
    yield (
        wide,
        {
            # Without weights, the tuned forms would take all the data at once.
            "several blocks": lambda X: hdlss.pca(X, 3, weights=1.0 + np.arange(X.shape[0]) % 2),
            "selection among a million loadings": lambda X: hdlss.automatic_sparse_pca(X, 2, omega=0.5),
            "streaming with like=": lambda X: hdlss.pca(wide, 3, like=X[:1, :1]),
        },
    )
    long = large_data((WIDE_SHAPE[0], _LONG_ROW))
    yield (
        long,
        {
            "gaps and scaling": _with_a_code_for_gaps,
            "split products": lambda X: hdlss.pca(X, 3).transform(X),
            **({"half precision": _in_half_precision} if hasattr(backend.xp, "float16") else {}),
            **({"a gradient": _gradient} if backend.name in _DIFFERENTIATING else {}),
        },
    )
    yield (
        large_data(MANY_SAMPLES_SHAPE),
        {
            "a thousand samples": _with_many_samples,
            "the Krylov solver": lambda X: hdlss.pca(X, 3, solver="krylov"),
        },
    )
