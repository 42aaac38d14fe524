"""K-means for a few points in a few dimensions, batched and with no randomness."""

from hdlss_backends import Array, backend_of, namespace

from .._linalg.vectors import epsilon, positions, squared_norms

_STARTS = 32
_STEPS = 100
_TIE = 64  # roundings


def _distances(points: Array, centres: Array) -> Array:
    return squared_norms(points[..., :, None, :] - centres[..., None, :, :])[..., 0]


def _rows(points: Array, indices: Array) -> Array:
    xp = namespace(points)
    return xp.take_along_axis(
        points, xp.broadcast_to(indices[..., None], (*indices.shape, points.shape[-1])), axis=-2
    )


def nearest_centre(points: Array, centres: Array) -> Array:
    """For points (..., n, m) and centres (..., k, m), each point's nearest centre."""
    xp = namespace(points)
    size = xp.max(xp.abs(centres), axis=(-2, -1), keepdims=True)
    size = xp.where(size > 0, size, 1.0)
    # A tie goes to the first, whatever the rounding: a sample that lacks a sparse support scores zero.
    handicap = 1 + _TIE * epsilon(points) * xp.astype(positions(centres.shape[-2], points), points.dtype)
    return xp.argmin(_distances(points / size, centres / size) * handicap, axis=-1)


def k_means(points: Array, n_clusters: int) -> Array:
    """The best centres (..., k, m) from several starts, in order of their first coordinate."""
    backend = backend_of(points)
    xp = backend.xp
    n_points = points.shape[-2]
    size = xp.max(xp.abs(points), axis=(-2, -1), keepdims=True)
    points = points / size
    # Starts are spread along the first coordinate, so that the order of the points does not matter.
    first_centres = _rows(points, xp.argsort(points[..., 0], axis=-1)[..., :: -(-n_points // _STARTS)])
    centres = first_centres[..., None, :]
    points = xp.broadcast_to(points[..., None, :, :], (*centres.shape[:-2], *points.shape[-2:]))
    for _ in range(n_clusters - 1):
        # Half the starts add the farthest point, and half a nearer one, since the farthest may be an outlier.
        order = xp.argsort(xp.min(_distances(points, centres), axis=-1), axis=-1)
        bold = positions(centres.shape[-3], points) % 2 == 0
        chosen = xp.where(bold, order[..., -1], order[..., -1 - n_points // (2 * n_clusters)])
        centres = xp.concat([centres, _rows(points, chosen[..., None])], axis=-2)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, _ = state
        labels = xp.argmin(_distances(points, centres), axis=-1)
        members = xp.astype(labels[..., None, :] == positions(n_clusters, labels)[:, None], points.dtype)
        counts = xp.sum(members, axis=-1, keepdims=True)
        return xp.where(counts > 0, members @ points / xp.clip(counts, 1.0, None), centres), centres

    centres, _ = backend.iterate(
        step, (centres, centres + 1), _STEPS, lambda state: xp.all(state[0] == state[1])
    )
    best = xp.argmin(xp.sum(xp.min(_distances(points, centres), axis=-1), axis=-1), axis=-1, keepdims=True)
    is_best = positions(centres.shape[-3], best) == best
    centres = xp.sum(xp.astype(is_best, centres.dtype)[..., None, None] * centres, axis=-3)
    return _rows(centres, xp.argsort(centres[..., 0], axis=-1)) * size
