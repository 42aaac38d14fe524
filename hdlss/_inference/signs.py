"""Sign patterns for resampling. They are made on the host, so all backends get the same ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import check_integer, warn
from ..warnings import FewPermutationsWarning


class Signs:
    """A pattern and its negative give one statistic, so n samples have 2^(n - 1) patterns."""

    def __init__(self, n_samples: int, n_resamples: int, rng: Any) -> None:
        distinct = 2 ** (n_samples - 1)
        self.count = min(distinct, check_integer("n_resamples", n_resamples, 1))
        self.exact = self.count == distinct
        self.method = "exact" if self.exact else "sign_flip"
        self._n_samples, self._rng = n_samples, np.random.default_rng(rng)
        if distinct < 20:
            warn(
                FewPermutationsWarning,
                f"So few samples have only {distinct} sign patterns, so no p-value can be below "
                f"{1 / distinct:.2g}. Add samples.",
            )

    def batches(self, size: int) -> Iterator[np.ndarray]:
        """Arrays (at most `size`, n) of ones and minus ones. The sequence does not depend on `size`."""
        for start in range(0, self.count, size):
            numbers = np.arange(start, min(start + size, self.count))
            if self.exact:
                flipped = (numbers[:, None] >> np.arange(self._n_samples)) & 1 == 1
            else:
                flipped = self._rng.random((len(numbers), self._n_samples)) < 0.5
            yield 1 - 2 * flipped.astype(np.int8)
