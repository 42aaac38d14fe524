"""The first eigenvalue when samples differ in noise level.

The Gram matrix is modelled as a rank-one matrix plus P D P, with P the projection on the residuals and D the
diagonal of the samples' noise energies. The two parts are estimated in turn.
"""

from typing import NamedTuple

from hdlss_backends import Array

from ..._linalg.spectrum import eigenpairs, pseudo_inverse
from ..._linalg.vectors import diagonal, epsilon, expanded, identity
from ..._samples.space import SampleSpace

_STEPS = 50  # a bound only: the estimates settle in about ten


class UnequalNoise(NamedTuple):
    eigenvalue: Array  # (...,)
    energies: Array  # (..., n)


def fit_unequal_noise(space: SampleSpace, tolerance: float | None = None) -> UnequalNoise:
    """`tolerance` is the change in the energies, relative to the first eigenvalue, at which to stop."""
    xp = space.xp
    n_samples = space.n_samples
    gram = space.gram()
    tolerance = tolerance or 4 * epsilon(gram)

    model = space.model
    unit_matrix = identity(n_samples, gram)
    if not model.is_plain:
        # The diagonal of P D P is (P o P) times that of D. Paired samples show only the mean of their two.
        unmixing = pseudo_inverse(model.remove(expanded(unit_matrix, gram)) ** 2, margin=10)

    def energies(residual: Array) -> Array:
        if not model.is_plain:
            return xp.clip((residual[..., None, :] @ unmixing)[..., 0, :], 0.0, None)
        shared = xp.sum(residual, axis=-1, keepdims=True) / (n_samples * (n_samples - 1))
        return xp.clip((residual - shared) * n_samples / (n_samples - 2), 0.0, None)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, noise, _ = state
        centred_noise = model.remove(model.remove(unit_matrix * noise[..., None, :]).mT)
        value, vector = eigenpairs(gram - centred_noise, 1)
        return value, energies(diagonal(gram) - value * vector[..., 0, :] ** 2), noise

    def settled(state: tuple[Array, Array, Array]) -> Array:
        value, noise, previous = state
        return xp.all(xp.abs(noise - previous) <= tolerance * value)

    noise = energies(diagonal(gram))
    value, noise, _ = space.backend.iterate(step, (0 * noise[..., :1], noise, noise + 1), _STEPS, settled)
    return UnequalNoise(xp.clip(value[..., 0], 0.0, None) / space.degrees, noise)
