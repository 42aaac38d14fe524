"""Empirical Bayes for many normal means, with a prior fitted on a grid."""

from hdlss_backends import Array, backend_of

from .vectors import median, positions, zero_unless

_REACH = 24  # of the grid, on each side of the median
_PRIOR_STEP = 0.25
_BIN_WIDTH = 0.125
_EM_STEPS = 200


def posterior_moments(observed: Array, usable: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of each mean, for rows (..., m, d) of observations with unit noise.

    Each row gets its own prior, by maximum likelihood on a histogram of its `usable` (..., 1, d) entries.
    """
    backend = backend_of(observed)
    xp, dtype = backend.xp, observed.dtype
    n_bins = round(2 * _REACH / _BIN_WIDTH) + 1
    centres = positions(n_bins, observed, dtype) * _BIN_WIDTH - _REACH
    atoms = positions(round(2 * _REACH / _PRIOR_STEP) + 1, observed, dtype) * _PRIOR_STEP - _REACH
    log_likelihood = -((centres[:, None] - atoms) ** 2) / 2

    middle = median(observed, usable)
    place = (observed - (middle - _REACH)) / _BIN_WIDTH
    inside = usable & (place >= 0) & (place <= n_bins - 1)
    place = zero_unless(inside, place)
    index_type = positions(1, observed).dtype
    nearest = xp.astype(xp.where(inside, backend.stop_gradient(place) + 0.5, float(n_bins)), index_type)
    counts = xp.astype(backend.histogram(nearest, n_bins + 1)[..., :n_bins], dtype)

    # The floors keep products out of the subnormal range, where arithmetic is very slow.
    likelihood = xp.exp(xp.clip(log_likelihood, -40.0, None))
    # Computed apart, because a loop under torch.compile may not use two views of one array.
    transposed = xp.exp(xp.clip(log_likelihood.mT, -40.0, None))
    shares = counts / xp.clip(xp.sum(counts, axis=-1, keepdims=True), 1.0, None)

    def em_step(prior: Array) -> Array:
        return xp.clip(prior * ((shares / (prior @ transposed)) @ likelihood), 1e-19, None)

    prior = backend.iterate(em_step, xp.ones_like(shares[..., : atoms.shape[0]]), _EM_STEPS)
    evidence = prior @ transposed
    shifts = atoms - centres[:, None]
    shift = prior @ (likelihood * shifts).mT / evidence
    variance = prior @ (likelihood * shifts**2).mT / evidence - shift**2

    below = xp.astype(backend.stop_gradient(place), index_type)
    fraction = place - xp.astype(below, dtype)

    def interpolate(table: Array) -> Array:
        slopes = xp.concat([table[..., 1:], table[..., -1:]], axis=-1) - table
        return backend.take_rows(table, below) + fraction * backend.take_rows(slopes, below)

    return observed + zero_unless(inside, interpolate(shift)), xp.where(inside, interpolate(variance), 1.0)
