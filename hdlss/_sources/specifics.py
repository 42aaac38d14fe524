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

    def for_test(self, rows: list[int], tested: np.ndarray) -> Any:
        """Return a `Storage` without a known nuisance that follows an effect, or None if none does.

        The effect is given as orthonormal columns over some rows.
        """
        return None

    def for_fit(self) -> np.ndarray | None:
        """Return the columns that a fit should use, if those are not all."""
        return None
