"""Libraries, methods and data that many tests share."""

import dataclasses
import functools
import os
from collections.abc import Callable

import numpy as np
import pytest

import hdlss
from hdlss_backends import BACKEND_NAMES, backend_named, is_array, to_host


def needs(module):
    """The module, or a skip of the test (or the file) that asks for it."""
    extra = "intel" if module == "dpnp" else "test-all"
    return pytest.importorskip(module, reason=f'needs {module}: pip install -e ".[{extra}]"')


class Optional:
    """Stands for a framework in a file whose other tests do without it."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest inspects a file's globals
            raise AttributeError(name)
        return getattr(needs(self._module), name)


torch, jax, jnp = Optional("torch"), Optional("jax"), Optional("jax.numpy")


@dataclasses.dataclass(frozen=True)
class Library:
    name: str
    convert: Callable
    unavailable: Callable = lambda: None
    dtype: type = np.float64

    def __call__(self, values):
        return self.convert(np.asarray(values, self.dtype))

    @property
    def tolerance(self):
        return 1e-7 if self.dtype == np.float64 else 2e-3


def _on(backend, device):
    return lambda values: backend_named(backend).place(values, device)


def _strict(device):
    def convert(values):
        import array_api_strict

        return array_api_strict.asarray(values, device=array_api_strict.Device(device))

    return convert


def _needs_gpu(backend):
    @functools.cache
    def reason():
        try:
            backend_named(backend).place(np.zeros(1), "cuda")
        except Exception:
            return f"{backend} finds no CUDA device"

    return reason


LIBRARIES = [
    Library("numpy", np.asarray),
    Library("torch", _on("torch", "cpu"), lambda: not needs("torch")),
    Library("jax", _on("jax", "cpu"), lambda: not needs("jax")),
    Library("strict-device1", _strict("device1")),
    Library("strict-no-float64", _strict("no_float64"), dtype=np.float32),
    Library("mlx", _on("mlx", "cpu"), lambda: not needs("mlx.core"), np.float32),
    Library("dpnp", _on("dpnp", None), lambda: not needs("dpnp")),
    Library("cupy", _on("cupy", "cuda"), _needs_gpu("cupy")),
    Library("torch-cuda", _on("torch", "cuda"), _needs_gpu("torch")),
    Library("jax-cuda", _on("jax", "cuda"), _needs_gpu("jax")),
]


def libraries_on(choice):
    """Return the libraries that reach a device. If none does, the run must not pass by skipping all."""
    name, _, device = choice.rpartition("/")
    found, reasons = [], []
    for backend in [name] if name else BACKEND_NAMES:
        try:
            like = backend_named(backend).place(np.zeros(1, np.float32), device)
        except Exception as error:
            reasons.append(f"{backend}: {str(error).strip().partition(chr(10))[0]}")
            continue
        adapter = backend_named(backend)
        # JAX has float64 once the fixture has switched it on.
        has_float64 = backend == "jax" or adapter.widest_float(like) == adapter.xp.float64
        dtype = np.float64 if has_float64 else np.float32
        found.append(Library(f"{backend}-{device}", _on(backend, device), dtype=dtype))
    if not found:
        raise pytest.UsageError("\n  ".join([f"No library reaches the device {device}.", *reasons]))
    return found


# Set by `test_gpu_path.py`, for a process of its own.
ON_STUBBED_CUPY = "HDLSS_STUBBED_CUPY" in os.environ
if ON_STUBBED_CUPY:
    LIBRARIES = [Library("stubbed-cupy", _on("cupy", "cuda:1"))]

DECOMPOSITIONS = {name: getattr(hdlss, name) for name in hdlss.__all__ if name.endswith("pca")}
MEAN_TESTS = {name: getattr(hdlss, name) for name in hdlss.__all__ if name.endswith("_test")}
del MEAN_TESTS["distribution_test"]
EXPRESSION_DATA = ["all_leukemia", "colon", "golub", "srbct"]
COMPLETE_DATA = [*EXPRESSION_DATA, "gasoline", "hapmap3_ceu_tsi"]


def _with_groups(test, **options):
    def run(X, **more):
        return test(
            X,
            np.arange(X.shape[-2] if hasattr(X, "shape") else len(X)) % 2,
            n_resamples=49,
            rng=0,
            **options,
            **more,
        )

    return run


def _leading_covariance(X, **options):
    """The later components have nearly equal strengths, so rounding mixes them."""
    model = hdlss.covariance(X, **options)
    return dataclasses.replace(
        model, components=model.components[..., :2, :], strengths=model.strengths[..., :2]
    )


# Every public function of data, and each of its methods, as a function of the data alone.
ESTIMATES = {
    **DECOMPOSITIONS,
    "spiked": functools.partial(hdlss.bias_adjusted_pca, method="spiked"),
    "general": functools.partial(hdlss.bias_adjusted_pca, method="general"),
    "correlation": functools.partial(hdlss.augmented_pca, rule="correlation"),
    "theoretical": functools.partial(
        hdlss.iterative_thresholding_pca, thresholding="scad", stopping="theoretical"
    ),
    "cluster": hdlss.cluster,
    "dense_cluster": functools.partial(hdlss.cluster, omega=None),
    "k_means": functools.partial(hdlss.cluster, n_clusters=3),
    "spread_cluster": functools.partial(hdlss.cluster, method="spread", n_components=2),
    "covariance": _leading_covariance,
    "ratio_interval": hdlss.contribution_ratio_interval,
    "papers_interval": functools.partial(hdlss.contribution_ratio_interval, method="noise_reduction"),
    "eigenvalue_interval": hdlss.eigenvalue_interval,
    "cross_data_interval": functools.partial(hdlss.eigenvalue_interval, method="cross_data"),
    **{
        f"count_{method}": functools.partial(hdlss.count_spikes, method=method)
        for method in ("tracy_widom", "whitened", "ratio", "cross_data", "diagonal", "spiked")
    },
    "dimension": hdlss.effective_dimension,
    "eigenvalues": hdlss.eigenvalues,
    "diagnose": functools.partial(hdlss.diagnose, missing="raise"),
}
ANALYSES = {
    **ESTIMATES,
    **{name: _with_groups(test) for name, test in MEAN_TESTS.items()},
    "distribution_test": _with_groups(hdlss.distribution_test),
    "manova": _with_groups(hdlss.manova),
    "manova_of_lfd": _with_groups(hdlss.manova, kind="lfd"),
    "manova_of_squares": _with_groups(hdlss.manova, kind="sum_of_squares"),
    "pairwise_manova": _with_groups(hdlss.pairwise_manova),
    "feature_tests": _with_groups(hdlss.feature_tests),
    "moderated_feature_tests": _with_groups(hdlss.feature_tests, moderate=True),
    "uneven_feature_tests": lambda X, **options: hdlss.feature_tests(
        X, np.arange(X.shape[-2] if hasattr(X, "shape") else len(X)) % 4 > 0, n_resamples=49, rng=0, **options
    ),
    "feature_tests_of_the_mean": lambda X, **options: hdlss.feature_tests(
        X, 1, n_resamples=49, rng=0, **options
    ),
    "loading_tests": hdlss.loading_tests,
    "similarity": lambda X, **options: hdlss.similarity(X, X, n_resamples=19, rng=0, **options),
    "lfd_asymptotic": _with_groups(hdlss.lfd_test, method="asymptotic"),
    "schott_asymptotic": _with_groups(hdlss.schott_test, method="asymptotic"),
    "cai_xia_asymptotic": _with_groups(hdlss.cai_xia_test, method="asymptotic"),
}


class Watched:
    """A file-like source that counts how often each column is read, and can fail."""

    def __init__(self, values, broken=None):
        self.values, self.shape, self.dtype, self.broken = values, values.shape, values.dtype, broken
        self.reads = np.zeros(values.shape[1], int)

    def __getitem__(self, key):
        self.reads[key[-1]] += 1
        if self.broken is not None and self.reads[self.broken]:
            raise OSError("bad sector")
        return self.values[key]


def spiked(n_samples=30, n_features=200, seed=0):
    """Two strong, sparse and well separated spikes, around a mean that is not zero."""
    rng = np.random.default_rng(seed)
    directions = np.zeros((2, n_features))
    directions[0, :8], directions[1, 8:16] = rng.uniform(0.5, 1.5, (2, 8)) * rng.choice([-1, 1], (2, 8))
    factors = np.linalg.qr(rng.standard_normal((n_samples, 2)))[0] * np.sqrt(n_samples) * [7, 4]
    return (
        factors @ directions + rng.standard_normal((n_samples, n_features)) + rng.uniform(-2, 2, n_features)
    )


def arrays_of(result, prefix=""):
    """All the arrays in a result, by name."""
    if is_array(result):
        return {prefix or "value": result}
    found = {}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if is_array(value) or dataclasses.is_dataclass(value):
            found |= arrays_of(value, f"{prefix}.{field.name}".lstrip("."))
    return found


def assert_close(actual, expected, tolerance=1e-8, name=""):
    """Equal in shape, and in value to within a share of the largest expected entry."""
    actual, expected = to_host(actual).astype(float), to_host(expected).astype(float)
    assert actual.shape == expected.shape, name
    assert np.isfinite(actual).all(), name
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), err_msg=name
    )


def assert_same(actual, expected, tolerance=1e-8, ignore=()):
    actual, expected = arrays_of(actual), arrays_of(expected)
    assert actual.keys() == expected.keys()
    for name in expected:
        if name.rpartition(".")[-1] not in ignore:
            assert_close(actual[name], expected[name], tolerance, name)
