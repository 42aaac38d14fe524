"""The solvers at their limits: on tensors, with no gap in the spectrum, and on very many sparse samples."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA

import hdlss

from .measure import Bench, allocated_bytes, spiked_data
from .report import parser_with_parts, table

SHAPES = [(100, 1_000_000), (500, 200_000), (2000, 50_000), (5000, 20_000)]
main_fit = partial(hdlss.automatic_sparse_pca, n_components=5)


def libraries(bench: Bench) -> None:
    import jax
    import torch

    def row(shape: tuple[int, int]) -> list[object]:
        X = spiked_data((shape[0], bench.features(shape[1])))[0]
        on_jax, compiled = jax.numpy.asarray(X), jax.jit(main_fit)
        calls = {
            "numpy": partial(main_fit, X),
            "torch": partial(main_fit, torch.from_numpy(X)),
            "jax": lambda: jax.block_until_ready(compiled(on_jax)),
        }
        calls["jax"]()
        seconds = bench.seconds(calls)
        return [
            f"{shape[0]:,} x {shape[1]:,}",
            seconds["torch"] / seconds["numpy"],
            seconds["jax"] / seconds["numpy"],
        ]

    table("Time over NumPy's", ["", "PyTorch", "JAX, under `jit`"], map(row, SHAPES))


def no_gap(bench: Bench) -> None:
    def row(shape: tuple[int, int]) -> list[object]:
        X = np.random.default_rng(0).standard_normal((shape[0], bench.features(shape[1])), np.float32)
        seconds = bench.seconds({solver: partial(main_fit, X, solver=solver) for solver in ("auto", "gram")})
        return [f"{shape[0]:,} x {shape[1]:,}", seconds["auto"] / seconds["gram"]]

    table(
        "Pure noise: time over that of the Gram path",
        ["", '`solver="auto"`'],
        map(row, [(700, 30_000), (2000, 20_000)]),
    )


def sparse_counts(n_samples: int, n_features: int) -> scipy.sparse.csr_array:
    """About 3 % filled, with eight types of sample that each favour some features."""
    rng, per_row = np.random.default_rng(0), n_features // 28
    rates = rng.gamma(1, size=n_features) * np.exp(
        np.linspace(1.5, 0.5, 8)[:, None] * rng.standard_normal((8, n_features))
    )
    columns = np.concatenate(
        [
            rng.choice(n_features, n_samples // 8 * per_row, p=rate / rate.sum()).astype(np.int32)
            for rate in rates
        ]
    )
    starts = np.arange(0, len(columns) + 1, per_row, dtype=np.int32)
    counts = scipy.sparse.csr_array(
        (np.ones(len(columns), np.float32), columns, starts), (len(starts) - 1, n_features)
    )
    counts.sum_duplicates()
    return counts.copy()


def sparse(bench: Bench) -> None:
    def rows() -> Iterator[list[object]]:
        for n_samples in (5000, 50_000):
            X = sparse_counts(n_samples, bench.features(20_000))
            ours, theirs = partial(main_fit, X), partial(PCA(5, random_state=0).fit, X)
            seconds, size = bench.seconds({"ours": ours, "theirs": theirs}), X.data.nbytes + X.indices.nbytes
            yield [
                f"{n_samples:,}",
                seconds["ours"],
                seconds["theirs"],
                allocated_bytes(ours) / size,
                allocated_bytes(theirs) / size,
            ]

    table(
        "Sparse counts, 20,000 features",
        ["samples", "seconds", "scikit-learn's `PCA`", "extra memory over the input", "its"],
        rows(),
    )


PARTS = {part.__name__: part for part in (libraries, no_gap, sparse)}

if __name__ == "__main__":
    options = parser_with_parts(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    bench = Bench(options)
    for name in options.only:
        PARTS[name](bench)
