"""The clusterer."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from sklearn.base import ClusterMixin

import hdlss
from hdlss_backends import Array

from .._decomposition.sparse.automatic_sparse import Omega
from .._types import ClusterMethod, Data, Sheet
from ._base import Estimator


@dataclass(eq=False, repr=False)
class SparseScoreClustering(ClusterMixin, Estimator):
    """`hdlss.cluster` as a clusterer, with `labels_` and `predict`."""

    _function = hdlss.cluster

    n_clusters: int = 2
    _: KW_ONLY
    method: ClusterMethod = "sparse"
    omega: Omega | None = 0.1
    component: int | None = None
    n_components: int | None = None

    def _result(self, X: Data, arguments: dict[str, Any]) -> hdlss.ClusterResult:
        if self.n_clusters != 1:
            return super()._result(X, arguments)
        # A clusterer must take one cluster too, where a search over their number starts.
        two = super()._result(X, arguments | {"n_clusters": 2})
        return replace(two, labels=0 * two.labels, centers=0 * two.centers[:1, :])

    def fit(self, X: Data, y: Any = None, *, covariates: Sheet = None, weights: Any = None) -> Self:
        """Cluster the rows of `X`; `y` is ignored."""
        self.labels_ = super().fit(X, covariates=covariates, weights=weights).result_.labels
        return self

    def predict(self, X: Data, *, covariates: Sheet = None) -> Array:
        """The nearest cluster of each new sample."""
        X = self._new_samples(X)
        return self.result_.predict(X, covariates=covariates)
