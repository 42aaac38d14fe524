"""What each method asks of a GPU, counted on CuPy with the tests' stubbed driver. Nothing is timed."""

import functools
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import hdlss
from hdlss_backends import backend_named

from .measure import spiked_data
from .report import parser_with_parts, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import stubbed_cupy

HEADER = ["call", "host reads", "operations", "launches", "traffic, in sizes of X"]


def _row(name, function, X, *arguments, **options):
    placed = backend_named("cupy").place(X, "cuda")
    counts, result = stubbed_cupy.count(lambda: function(placed, *arguments, **options))
    if hasattr(result, "n_iterations"):
        name = f"{name}, {int(result.n_iterations)} steps"
    return [name, *(f"{counts[key]:,}" for key in HEADER[1:4]), counts["bytes"] / X.nbytes]


def main_fit(X):
    X = spiked_data((len(X), 10 * X.shape[1]))[0]
    rows = (
        _row(f"{count} components, mean {mean}", hdlss.automatic_sparse_pca, X + (mean - 3), count)
        for mean in (3, 10, 1000)
        for count in (2, 5)
    )
    table("The main fit, on ten times the features, with unit noise", HEADER, rows)


def methods(X):
    groups = np.arange(len(X)) % 2

    def rows():
        for name in sorted(hdlss.__all__):
            function = getattr(hdlss, name)
            if name.endswith("pca"):
                yield _row(f"`{name}`", function, X, 5)
            elif name.endswith(("_test", "feature_tests", "manova")):
                yield _row(f"`{name}`", function, X, groups, rng=0)
            elif name.endswith(
                (
                    "_interval",
                    "cluster",
                    "_spikes",
                    "diagnose",
                    "_dimension",
                    "eigenvalues",
                    "loading_tests",
                    "covariance",
                )
            ):
                yield _row(f"`{name}`", function, X)
        for option, value in {
            "moderate": True,
            "subjects": np.arange(len(X)) // 4,
            "hidden_factors": True,
        }.items():
            yield _row(
                f"`feature_tests`, `{option}`", hdlss.feature_tests, X, groups, rng=0, **{option: value}
            )
        yield _row(
            "`set_tests`, 40 sets",
            hdlss.set_tests,
            X,
            groups,
            dict(enumerate(np.arange(2000).reshape(40, -1))),
        )
        yield _row("`adjusted`", hdlss.adjusted, X, groups)
        yield _row("`count_spikes`, whitened", hdlss.count_spikes, X, "whitened")
        yield _row("`cluster`, spread", hdlss.cluster, X, method="spread")
        yield _row("`DiscriminantClassifier`", hdlss.estimators.DiscriminantClassifier().fit, X, groups)
        yield _row(
            "`pca` of `from_counts`", lambda X: hdlss.pca(hdlss.from_counts(X), 5), np.round(10 * X**2)
        )
        yield _row("`similarity_matrix`", lambda X: hdlss.similarity_matrix([X[:, ::2], X[:, 1::2]]), X)
        with tempfile.TemporaryDirectory() as folder:
            panel = hdlss.open_plink(hdlss.datasets.write_genotypes(Path(folder, "a"), *X.shape, rng=0).path)
            yield _row("`ancestry`", lambda X: hdlss.genotypes.ancestry(panel, 2, like=X), X)
        yield _row("`similarity`", lambda X: hdlss.similarity(X[:, ::2], X[:, 1::2], rng=0), X)
        yield _row("`regularized_pca`, past the spikes", hdlss.regularized_pca, X, 7)
        yield _row("`transform`", hdlss.pca(backend_named("cupy").place(X, "cuda"), 5).transform, X)

    table("Every method: 5 components, or 9,999 resamples", HEADER, rows())


def jax_temporaries(X):
    import jax

    def row(name, function):
        program = jax.jit(function).lower(jax.ShapeDtypeStruct(X.shape, X.dtype)).compile()
        return [f"`{name}`", program.memory_analysis().temp_size_in_bytes / X.nbytes]

    # The branch that a GPU takes, compiled for the CPU.
    jax.lax.platform_dependent = lambda *arrays, default, **others: default(*arrays)
    tests = (hdlss.cai_xia_test, hdlss.feng_test, hdlss.feature_tests)
    calls = {
        test.__name__: functools.partial(lambda X, test: test(X, np.arange(len(X)) % 2, rng=0), test=test)
        for test in tests
    }
    calls["automatic_sparse_pca"] = lambda X: hdlss.automatic_sparse_pca(X, 5)
    table("JAX's temporaries", ["call", "in sizes of X"], (row(*item) for item in calls.items()))


PARTS = {"main": main_fit, "methods": methods, "jax": jax_temporaries}

if __name__ == "__main__":
    options = parser_with_parts(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    stubbed_cupy.install()
    data = spiked_data((100, 2000 if options.quick else 100_000))[0]
    for part in options.only:
        PARTS[part](data)
    sys.stdout.flush()
    os._exit(0)  # CuPy's finalisers would call the stubs after they are gone
