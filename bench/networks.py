"""Comparing layers, beside the same by hand."""

import numpy as np

import hdlss

from .measure import best_time
from .report import run_parts, table


def _unit_matrix(X):
    n, gram = len(X), X @ X.T
    np.fill_diagonal(gram, 0)
    gram += gram.sum() / ((n - 1) * (n - 2)) - (gram.sum(0) + gram.sum(0)[:, None]) / (n - 2)
    np.fill_diagonal(gram, 0)
    return gram / np.linalg.norm(gram)


def layers(quick):
    rng, rows, stack = np.random.default_rng(0), [], []

    def add(name, ours, theirs):
        rows.append([name, (seconds := best_time(ours)), seconds / best_time(theirs)])

    def by_hand():
        flat = np.array([_unit_matrix(X - X.mean(axis=0)).ravel() for X in stack])
        return flat @ flat.T

    def by_entries():
        first, second = (_unit_matrix(X).ravel() for X in (A[:256], B[:256]))
        for _ in range(count // 32):
            orders = rng.permuted(np.tile(np.arange(256), (32, 1)), axis=1)
            second.take(256 * orders[:, :, None] + orders[:, None, :]).reshape(32, -1) @ first

    for width in (768,) if quick else (768, 8192):
        stack[:] = list(rng.standard_normal((36, 64, width), np.float32))
        add(
            f"`similarity_matrix` of 36 layers, 64 x {width:,}",
            lambda: hdlss.similarity_matrix(stack),
            by_hand,
        )
    A, B = rng.standard_normal((2, 2000 if quick else 50_000, 384), np.float32)
    count = 64 if quick else 9984
    add(
        f"`similarity` of {len(A):,} x 384, over three products",
        lambda: hdlss.similarity(A, B, n_resamples=0),
        lambda: (A.T @ A, B.T @ B, A.T @ B),
    )
    add(
        "permutations of 256 samples, over an index for each entry",
        lambda: hdlss.similarity(A[:256], B[:256], n_resamples=count),
        by_entries,
    )
    table("Similarities, in float32", ["", "seconds", "over the same by hand"], rows)


if __name__ == "__main__":
    run_parts(__doc__, layers)
