"""Find the centred matrix's eigenpairs, from the cheapest side."""

from typing import TYPE_CHECKING

from hdlss_backends import Array

from .._linalg import spectrum
from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import unit_rows, zero_unless

if TYPE_CHECKING:
    from .centred import CentredMatrix


def all_eigenvalues(data: "CentredMatrix") -> Array:
    matrix = data.covariance() if data.is_tall else data.gram() / data.degrees
    values = spectrum.eigenvalues(matrix)[..., : data.max_rank]
    return zero_unless(values > spectrum.rounding_level(values), values)


def leading_pairs(data: "CentredMatrix", count: int, features: Array | None) -> Eigenpairs:
    columns = None if features is None or data.base.is_pairwise else data.support(features)
    if columns is not None and count <= len(columns) < data.n_samples:
        few = data.model.forward(data.base.columns(features, columns))
        values, directions = spectrum.eigenpairs(few @ few.mT / data.degrees, count)
        return Eigenpairs(values, unit_rows(directions @ few))
    if not data.is_tall:
        return spectrum.eigenpairs(data.gram(features) / data.degrees, count)
    covariance = data.covariance()
    if features is not None:
        covariance = zero_unless(features[..., None, :] & features[..., :, None], covariance)
    values, directions = spectrum.eigenpairs(covariance, count)
    return Eigenpairs(values, unit_rows(data.project(directions)))
