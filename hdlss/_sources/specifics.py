"""The one protocol by which a source brings what is special to it."""

from typing import Any

import numpy as np

from hdlss_backends import Array


class Specifics:
    """Plain data has none. Genotypes and read counts each have a subclass."""

    def remembered(self) -> dict[str, Any]:
        """Return the fields of `Provenance` that a fit must keep of the source."""
        return {}

    def of_columns(self, columns: np.ndarray) -> "Specifics":
        """Return the specifics of some of the features."""
        return self

    def check_fit(self, storage: Any, directions: Array, scores: Array) -> None:
        """Warn of components (m, d) of a `Storage`, with scores (m, n), that describe a known nuisance."""

    def check_test(self, rows: list[int], tested: np.ndarray) -> None:
        """Warn of a known nuisance that follows an effect, given as orthonormal columns over some rows."""
