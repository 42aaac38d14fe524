"""Very many tiny linear systems, one along each position of the last axis."""

from collections.abc import Callable

from hdlss_backends import Array, backend_of, namespace

from .vectors import epsilon, identity, zero_unless

# An unknown depends on the earlier ones if they leave less than this share of its diagonal entry.
DEPENDENT = 1e-4
_ROUNDINGS = 1000  # That share is at least so many roundings.
_NEGLIGIBLE = 1e-11  # A diagonal entry below this share of the largest is itself rounding.


def outer_sums(rows: Array, summed: Callable[[Array], Array]) -> Array:
    """Return the products (..., k, k, w) of rows (..., k, n). `summed` takes rows from length n to w."""
    xp = namespace(rows)
    count = rows.shape[-2]
    # Each pair once, in the order of a lower triangle's rows.
    pairs = xp.concat(
        [rows[..., index : index + 1, :] * rows[..., : index + 1, :] for index in range(count)], axis=-2
    )
    places = [max(a, b) * (max(a, b) + 1) // 2 + min(a, b) for a in range(count) for b in range(count)]
    sums = summed(pairs)
    sums = xp.take(sums, backend_of(rows).asarray(tuple(places), rows), axis=sums.ndim - 2)
    return xp.reshape(sums, (*sums.shape[:-2], count, count, sums.shape[-1]))


def _eliminated(
    matrices: Array, targets: Array, floor: Array | float | None, strict: bool, dependent: float
) -> tuple[list[Array], list[Array]]:
    """Return the rows of [matrices | targets] after Gauss's elimination, each over its pivot, and the pivots.

    `targets` is (..., k, r, w). Row j holds the entries to the right of the diagonal.
    """
    xp = namespace(matrices)
    count = matrices.shape[-2]
    own = [matrices[..., index, index : index + 1, :] for index in range(count)]
    share = max(dependent, _ROUNDINGS * epsilon(matrices))
    negligible = _NEGLIGIBLE * xp.max(xp.concat(own, axis=-2), axis=-2, keepdims=True)
    rest = xp.concat([matrices, targets], axis=-2)
    rows = []
    pivots = []
    for index in range(count):
        pivot = rest[..., 0, :1, :]
        if floor is None:
            is_usable = pivot > share * own[index] + negligible
            pivots.append(xp.where(is_usable, pivot, 1.0))
            rows.append(zero_unless(is_usable, rest[..., 0, 1:, :] / pivots[-1]))
        else:
            pivots.append(xp.where(pivot > floor, pivot, xp.nan if strict else floor))
            rows.append(rest[..., 0, 1:, :] / pivots[-1])
        if index + 1 < count:
            rest = rest[..., 1:, 1:, :] - rest[..., 1:, :1, :] * rows[-1][..., None, :, :]
    return rows, pivots


def solve_each(
    matrices: Array,
    targets: Array,
    floor: Array | float | None = None,
    strict: bool = False,
    dependent: float = DEPENDENT,
) -> Array:
    """Solve positive semidefinite `matrices` (..., k, k, w) for `targets` (..., k, w).

    A pivot is raised to `floor`, as by the least ridge that bounds the solution. With no floor, an unknown
    that is `dependent` on the earlier ones is zero. If `strict`, a pivot below the floor makes its solution
    NaN.
    """
    xp = namespace(matrices)
    rows, _ = _eliminated(matrices, targets[..., :, None, :], floor, strict, dependent)
    solution = rows[-1]
    for row in rows[-2::-1]:
        unknown = row[..., -1:, :] - xp.sum(row[..., :-1, :] * solution, axis=-2, keepdims=True)
        solution = xp.concat([unknown, solution], axis=-2)
    return solution


def inverse_factors(matrices: Array, dependent: float = DEPENDENT) -> Array:
    """Return L^-1 (..., k, k, w) for each Cholesky factor L, with a row of zeros for a dependent unknown.

    If the matrices are the products of some rows, L^-1 makes those orthonormal, as Gram and Schmidt would.
    """
    xp = namespace(matrices)
    count = matrices.shape[-2]
    identities = xp.broadcast_to(identity(count, matrices)[..., None], matrices.shape)
    rows, pivots = _eliminated(matrices, identities, None, False, dependent)
    scaled = [row[..., -count:, :] * xp.sqrt(pivot) for row, pivot in zip(rows, pivots, strict=True)]
    return xp.stack(scaled, axis=-3)
