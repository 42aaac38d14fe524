"""A decomposition in the forms that other programs read."""

import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from hdlss_backends import Array, to_host

from .._labels import tables
from .._names.names import Names, listed
from .._results import Result
from .._sources.provenance import Provenance
from .archive import write_texts


def _check_plink_ids(people: tuple[tuple[str, ...], ...]) -> None:
    """PLINK splits a line at any white space, takes # for a comment, and 0 for nobody."""
    counts = Counter(people)
    wrong = [
        person[1]
        for person in people
        if any(len(part.split()) != 1 for part in person)
        or person[0][0] == "#"
        or person[1] == "0"
        or counts[person] > 1
    ]
    if wrong:
        raise ValueError(
            f"PLINK would misread the IDs {listed(wrong)}, which hold a space, start with #, are 0 or "
            "repeat. Rename those people in the genotype file, or write sample_table() as you need it."
        )


class Exports(Provenance, Result):
    """The methods by which a decomposition's result leaves the library."""

    if TYPE_CHECKING:
        components: Array
        eigenvalues: Array
        scores: Array
        contribution_ratio: Array
        scale: Array
        weights: Array | None
        coefficients: Array | None
        method: str
        center: bool
        whitening: Array | None

        @property
        def n_components(self) -> int: ...

        @property
        def _samples(self) -> Names: ...

        @property
        def _features(self) -> Names: ...

    def to_anndata(self, adata: Any) -> Any:
        """Write `obsm["X_pca"]`, `varm["PCs"]` and `uns["pca"]` as scanpy has them, and return `adata`.

        Samples and features are matched by name. A feature that the fit lacks gets zeros. `scanpy.tl.ingest`
        projects on `varm["PCs"]` as it is, so a fit that scales, whitens or removes covariates writes
        `varm["components"]` in its place.
        """
        self._require_one("An AnnData holds")
        if not hasattr(adata, "obsm"):
            raise TypeError(f"adata must be an AnnData, not a {type(adata).__name__}.")
        is_plain = self.coefficients is None and self.whitening is None and (to_host(self.scale) == 1).all()
        key, stale = ("PCs", "components") if is_plain else ("components", "PCs")
        adata.obsm["X_pca"], adata.varm[key] = tables.for_anndata(
            adata, to_host(self.scores), self._samples, to_host(self.components), self._features
        )
        adata.varm.pop(stale, None)
        adata.uns["pca"] = {
            "params": {"zero_center": self.center, "use_highly_variable": False, "method": self.method},
            "variance": to_host(self.eigenvalues).copy(),
            "variance_ratio": to_host(self.contribution_ratio).copy(),
        }
        return adata

    def to_plink(self, prefix: str | os.PathLike[str]) -> None:
        """Write `prefix.eigenvec`, which `plink2 --covar` takes, and `prefix.eigenval`, on PLINK's scales."""
        if self.people is None:
            raise ValueError(
                "to_plink needs a fit of genotypes from open_plink or open_vcf, which has their IDs."
            )
        _check_plink_ids(self.people)
        scores = to_host(self.scores).astype(float)
        fitted = self._fitted_rows
        scores /= np.linalg.norm(scores[fitted], axis=0)
        header = ["#FID", "IID", "SID"][: len(self.people[0])]
        lines = [header + [f"PC{index + 1}" for index in range(self.n_components)]]
        for person, row in zip(self.people, scores, strict=True):
            lines.append([*person, *("NA" if np.isnan(score) else f"{score:.6g}" for score in row)])
        values = to_host(self.eigenvalues) * (fitted.sum() - 1) / self.components.shape[-1]
        texts = {"eigenvec": map("\t".join, lines), "eigenval": map("{:.6g}".format, values)}
        write_texts(
            {f"{os.fspath(prefix)}.{ending}": "\n".join([*rows, ""]) for ending, rows in texts.items()}
        )

    @property
    def _fitted_rows(self) -> np.ndarray:
        """Which samples took part in the fit."""
        return np.ones(self.scores.shape[-2], bool) if self.weights is None else to_host(self.weights) > 0
