"""Clustering on shrunken scores: Yata and Aoshima, Section 5.2."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from hdlss_backends import Array, namespace, record

from .._conditions import happens
from .._decomposition.bias_adjusted import fit_bias_adjusted
from .._decomposition.counts import read_and_count
from .._decomposition.results import PCAResult
from .._decomposition.sparse.automatic_sparse import Omega, fit_automatic_sparse
from .._docstrings import documented
from .._errors import check_choice, check_integer, warn
from .._linalg.vectors import positions, zero_unless
from .._matrix import Needs, opened, read
from .._options import SCORING, ScoringOptions
from .._results import Result, on_its_device
from .._samples.cohort import Cohort
from .._types import ClusterMethod, Data, Sheet
from ..warnings import EmptyClusterWarning
from .k_means import k_means, nearest_centre
from .spread import fit_spread


@record
@dataclass(frozen=True, eq=False, repr=False)
class ClusterResult(Result):
    """Clusters of samples.

    Attributes:
        labels: Each sample's cluster (..., n), from 0. Labels rise with the score that is clustered first.
            A sample that the covariates explain whole, as the only one of a batch, has -1.
        pca: The decomposition whose scores were clustered.
        centers: The points (..., n_clusters, m) in score space that define the clusters.
    """

    labels: Array
    pca: PCAResult
    centers: Array

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.labels.shape[:-1])

    @property
    def _like(self) -> Array:
        return self.centers

    @on_its_device
    def predict(self, X: Data, *, covariates: Sheet = None, sheet: Sheet = None) -> Array:
        """The cluster whose centre is nearest to each new sample's scores."""
        scores = self.pca.transform(X, covariates=covariates, sheet=sheet)
        return nearest_centre(scores, namespace(scores).astype(self.centers, scores.dtype))


def _without_lone_samples(cohort: Cohort, labels: Array) -> Array:
    """Give -1 to a sample that the covariates explain whole, as they do the only one of a batch."""
    alone = cohort.backend.between_graphs(cohort.study.fitted_exactly)
    kept = cohort.study.kept or range(cohort.n_samples)
    is_alone = np.isin(np.arange(cohort.n_all_samples), [kept[row] for row in alone])
    return cohort.xp.where(cohort.backend.asarray(is_alone, labels), -1, labels) if alone else labels


@documented()
def cluster(
    X: Data,
    n_clusters: int = 2,
    *,
    method: ClusterMethod = "sparse",
    omega: Omega | None = 0.1,
    component: int | None = None,
    n_components: int | None = None,
    **options: Unpack[ScoringOptions],
) -> ClusterResult:
    """Cluster samples on the scores of `automatic_sparse_pca` (Yata and Aoshima, Section 5).

    Two clusters are split by the sign of one score. More are found by k-means on the leading scores,
    from fixed starts. It finds the strongest structure, which need not be the classes that you know.

    Args:
        n_clusters: At least 2.
        method: `"sparse"` is the paper's. `"spread"` weighs each feature by its spread, and runs k-means on
            the scores of all the spikes. It suits expression data, where informative genes vary most.
        omega: The share of each direction's squared length to keep, in (0, 1]. None clusters the dense scores
            of `bias_adjusted_pca`, which suits a difference that is spread over many features.
        component: For two clusters, the score whose sign splits them; the default is 0, the first.
        n_components: The number of scores for k-means; the default is `n_clusters - 1`. Giving it
            selects k-means for two clusters as well.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> print(data.y[hdlss.cluster(data.X, 2).labels == 0][:4])
        ['T' 'T' 'T' 'T']

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    n_clusters = check_integer("n_clusters", n_clusters, 2)
    check_choice("method", method, ClusterMethod)
    if method == "spread" and (component is not None or not isinstance(omega, float) or omega != 0.1):
        raise ValueError("omega and component belong to method='sparse'; leave them out.")
    by_sign = n_clusters == 2 and n_components is None and method == "sparse"
    if component is not None and not by_sign:
        raise ValueError(
            "component chooses the score of the sign rule: use it with two clusters and no n_components."
        )
    if by_sign:
        count = 1 + check_integer("component", 0 if component is None else component, 0)
    else:
        count = n_clusters - 1 if n_components is None else check_integer("n_components", n_components, 1)
    needs = Needs(SCORING, variances=True, spectrum=omega is None)
    with opened(X, options, replace(needs, gaps="filled") if method == "spread" else needs) as data:
        xp = data.xp
        data.cohort.require_samples(max(4, n_clusters + 1), f"Finding {n_clusters} clusters")
        if method == "spread":
            fit = fit_spread(read(data, gram=False), count, n_components)
        elif omega is None:
            fit = fit_bias_adjusted(*read_and_count(data, count, data.degrees - 1), "jackknife", None)
        else:
            fit = fit_automatic_sparse(data, count, omega, normalize=False)
        everyone = scores = data.backend.stop_gradient(fit.scores)
        if data.cohort.study.kept is not None:
            scores = data.backend.take_columns(scores.mT, data.cohort.study.kept).mT
        if by_sign:
            size = xp.mean(xp.abs(scores), axis=-2, keepdims=True)
            positive = zero_unless(positions(count, scores) == count - 1, size)
            centres = xp.concat([-positive, positive], axis=-2)
        else:
            centres = k_means(scores, n_clusters)
        labels = nearest_centre(everyone, centres)
        if happens(~xp.any(labels[..., None] == positions(n_clusters, labels), axis=-2)):
            warn(
                EmptyClusterWarning, f"The scores take too few distinct values to fill {n_clusters} clusters."
            )
        if data.cohort.study.design is not None:
            labels = _without_lone_samples(data.cohort, labels)
        return ClusterResult(labels, fit, centres)
