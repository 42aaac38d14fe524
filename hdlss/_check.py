"""`python -m hdlss --check`: every method on a device, against NumPy."""

import dataclasses
import platform
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hdlss
from hdlss_backends import Array, Backend, backend_of, is_array, to_host

_TOLERANCE = 2e-3  # of the largest entry, in float32
_TIMED_SHAPE = (100, 200_000)


def _ancestry(like: Array) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        panel = hdlss.open_plink(hdlss.datasets.write_genotypes(Path(folder, "panel"), 60, 2000, rng=0).path)
        return hdlss.genotypes.ancestry(panel, 1, like=like)


def _counts(X: Array) -> Array:
    # By way of the host, since CuPy does arithmetic only on its current device.
    reads = backend_of(X).asarray(to_host(X) ** 2 + 10, X)
    return hdlss.pca(hdlss.from_counts(reads)).eigenvalues


def _own_decomposition(backend: Backend, X: Array) -> tuple[str, Callable[[], Array]]:
    """What a user of this library would otherwise call."""
    if backend.name == "torch":
        return "torch.pca_lowrank", lambda: sys.modules["torch"].pca_lowrank(X, 5)[1]
    return "its own SVD", lambda: backend.thin_svd(X - backend.xp.mean(X, axis=0))[1]


def device_name(X: Array) -> str:
    return str(getattr(X, "device", "its default device"))


def _methods() -> dict[str, Callable[[Array], Any]]:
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
        "whitened": lambda X: hdlss.count_spikes(X, "whitened"),
        "spread": lambda X: hdlss.cluster(X, method="spread"),
        "covariance": lambda X: hdlss.covariance(X[:25, :]).log_density(X[25:, :]),
        "DiscriminantClassifier": lambda X: (
            hdlss.estimators.DiscriminantClassifier().fit(X, groups).predict_proba(X)
        ),
        "ancestry": _ancestry,
    }


def _arrays(result: Any) -> Iterator[np.ndarray]:
    if is_array(result):
        yield to_host(result).astype(float)
    elif dataclasses.is_dataclass(result):
        for field in dataclasses.fields(result):
            yield from _arrays(getattr(result, field.name))


def _difference(found: Any, expected: Any) -> float:
    pairs = zip(_arrays(found), _arrays(expected), strict=True)
    return float(
        np.max([np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1) for ours, theirs in pairs])
    )


def _seconds(backend: Backend, call: Callable[[], Array], runs: int = 4) -> float:
    times = []
    for _ in range(runs):  # the first also loads and compiles
        started = time.perf_counter()
        backend.synchronize(call())
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def check(backend: Backend, device: str | None) -> bool:
    """Print a report, and say whether everything agreed."""
    directions = np.kron(np.eye(2, 25), np.linspace(1, 2, 8))
    host = (hdlss.datasets.make_spiked(30, directions, [900, 250], rng=0).X + 1).astype(np.float32)
    X = backend.place(host, device)
    methods = _methods()
    failures = 0
    largest = 0.0
    version = getattr(sys.modules.get(backend.name.replace("mlx", "mlx.core")), "__version__", "?")
    print(f"hdlss {hdlss.__version__}, {backend.name} {version} on {device_name(X)}")
    print(
        f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.system()} "
        f"{platform.machine()}"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdlss.HdlssWarning)
        for name, method in methods.items():
            try:
                difference = _difference(method(X), method(host))
                problem = None if difference <= _TOLERANCE else f"differs from NumPy by {difference:.2g}"
            except Exception as error:  # a report should list every fault, of whatever type
                problem = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            if problem:
                print(f"FAILED {name}: {problem}")
            failures = failures + bool(problem)
            largest = largest if problem else max(largest, difference)
        print(
            f"{len(methods) - failures} of {len(methods)} methods agree with NumPy, to {largest:.1g} of "
            "their largest entry"
        )
        if failures:
            return False
        wide = np.random.default_rng(0).standard_normal(_TIMED_SHAPE, np.float32)
        wide[:, :2000] += np.repeat(wide[:, -5:] * np.arange(2, 7, dtype=np.float32), 400, axis=1)
        X = backend.place(wide, device)
        with backend.computing(X, ()):
            product = _seconds(backend, lambda: X @ X.mT)
            peer, call = _own_decomposition(backend, X)
            theirs = _seconds(backend, call, 2)
        fit = _seconds(backend, lambda: hdlss.automatic_sparse_pca(X, 5).scores)
    print(
        f"Main fit at {_TIMED_SHAPE[0]} x {_TIMED_SHAPE[1]:,}: {1000 * fit:.1f} ms, or {fit / product:.2f} "
        f"times X @ X.T, and {fit / theirs:.2g} times {peer}"
    )
    return True
