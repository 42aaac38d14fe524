"""Choosing rows or columns and decoding a code compose in any order, over any source."""

import itertools

import dask.array
import numpy as np
import pytest
from scipy import sparse

from hdlss._sources.request import Request
from hdlss._sources.table import open_source
from hdlss._sources.wrappers import Decoded, SomeColumns, SomeRows
from support import Watched

X = np.random.default_rng(0).integers(0, 5, (9, 14)).astype(float)
STEPS = {
    "rows": (lambda source: SomeRows(source, [0, 2, 3, 7]), lambda X: X[[0, 2, 3, 7]]),
    "columns": (lambda source: SomeColumns(source, np.array([1, 4, 5])), lambda X: X[:, [1, 4, 5]]),
    "code": (lambda source: Decoded(source, 3.0), lambda X: np.where(X == 3, np.nan, X)),
    "other code": (lambda source: Decoded(source, 4.0), lambda X: np.where(X == 4, np.nan, X)),
}


@pytest.mark.parametrize(
    "store", [np.asarray, Watched, sparse.csr_array, lambda X: dask.array.from_array(X, (4, 5))]
)
def test_every_order_gives_the_same_values(store):
    for order in itertools.permutations(STEPS.values()):
        source, expected = open_source(store(X), Request()), X
        for wrap, literal in order:
            source, expected = wrap(source), literal(expected)
        np.testing.assert_array_equal(source.values(), expected)
        np.testing.assert_array_equal(source.values(np.array([0, 2])), expected[:, [0, 2]])
        np.testing.assert_array_equal(source.transposed().values(), expected.T)
