"""Empirical Bayes for many normal means, with a prior fitted on a grid."""

from hdlss_backends import Array, Block, Coding, Partial, Task, backend_of, passes

from .._host import is_small, on_host_if
from .vectors import median, positions, zero_unless

_REACH = 24  # of the grid, on each side of the median
_PRIOR_STEP = 0.25
_BIN_WIDTH = 0.125
_BINS = round(2 * _REACH / _BIN_WIDTH) + 1
_EM_STEPS = 200


def _locate(scaled: Array, noise: Array, middle: Array) -> Array:
    """Each observation's place, in bins. Those off the grid go to one more bin past the last."""
    place = (scaled - (middle - _REACH)) / _BIN_WIDTH
    inside = (noise > 0) & (place >= 0) & (place <= _BINS - 1)
    return zero_unless(inside, place - _BINS) + _BINS


def _count(block: Block, *, noise: Array, middle: Array) -> Partial:
    scaled = block.stored
    backend = backend_of(scaled)
    place = backend.stop_gradient(_locate(scaled, noise, middle))
    nearest = backend.xp.astype(place + 0.5, positions(1, scaled).dtype)
    return Partial({"counts": backend.xp.astype(backend.histogram(nearest, _BINS + 1), scaled.dtype)}, {})


def _posterior_tables(counts: Array) -> tuple[Array, Array]:
    """At each bin, the posterior mean less the observation, and the posterior variance."""
    backend = backend_of(counts)
    xp = backend.xp
    centres = positions(_BINS, counts, counts.dtype) * _BIN_WIDTH - _REACH
    atoms = positions(round(2 * _REACH / _PRIOR_STEP) + 1, counts, counts.dtype) * _PRIOR_STEP - _REACH
    shifts = atoms - centres[:, None]
    # The floors keep products out of the subnormal range, where arithmetic is very slow.
    likelihood = xp.exp(xp.clip(-(shifts**2) / 2, -40.0, None))
    # Computed apart, because a loop under torch.compile may not use two views of one array.
    transposed = xp.exp(xp.clip(-((atoms[:, None] - centres) ** 2) / 2, -40.0, None))
    shares = counts / xp.clip(xp.sum(counts, axis=-1, keepdims=True), 1.0, None)

    def em_step(prior: Array) -> Array:
        return xp.clip(prior * ((shares / (prior @ transposed)) @ likelihood), 1e-19, None)

    prior = backend.iterate(em_step, xp.ones_like(shares[..., : atoms.shape[0]]), _EM_STEPS)
    evidence = prior @ transposed
    shift = prior @ (likelihood * shifts).mT / evidence
    return shift, prior @ (likelihood * shifts**2).mT / evidence - shift**2


def _shrink(block: Block, *, noise: Array, middle: Array, shift: Array, variance: Array) -> Partial:
    """Return the posterior means, noise (z + shift(z)), and the sum of noise^2 variance(z).

    z is an observation over its noise. The tables are read linearly, and a z off their grid stays as it is.
    """
    scaled = block.stored
    backend = backend_of(scaled)
    xp = backend.xp
    place = _locate(scaled, noise, middle)
    floor = xp.floor(backend.stop_gradient(place))
    below = xp.astype(floor, positions(1, scaled).dtype)
    fraction = place - floor

    def interpolate(table: Array, off_grid: float) -> Array:
        table = xp.concat([table, xp.full_like(middle, off_grid)], axis=-1)
        slopes = xp.concat([table[..., 1:], table[..., -1:]], axis=-1) - table
        return backend.take_rows(table, below) + fraction * backend.take_rows(slopes, below)

    total_variance = xp.sum(noise**2 * interpolate(variance, 1.0), axis=-1, keepdims=True)
    return Partial({"variance": total_variance}, {"means": noise * (scaled + interpolate(shift, 0.0))})


def posterior_means(scaled: Array, noise: Array) -> tuple[Array, Array]:
    """Posterior means (..., m, d), and the sum (..., m, 1) of their variances, in the units of `noise`.

    `scaled` holds observations over their standard deviations `noise` (..., 1, d), which are zero for
    entries to leave out. Each row gets its own prior, by maximum likelihood on a histogram.
    """
    coding = Coding(scaled.dtype)
    sliced = {"noise": noise}
    shared = {"middle": median(scaled, noise > 0)}
    counts = passes.sweep(Task(_count, coding, sliced=sliced, shared=shared), scaled).totals["counts"]
    shift, variance = on_host_if(is_small(counts), _posterior_tables, counts[..., :_BINS])
    shared = {**shared, "shift": shift, "variance": variance}
    found = passes.sweep(Task(_shrink, coding, sliced=sliced, shared=shared), scaled)
    return found.columns["means"], found.totals["variance"]
