"""Very many tiny linear systems, one along each position of the last axis."""

from hdlss_backends import Array, backend_of, namespace

from .vectors import inner_products, zero_unless

_DEPENDENT = 1e-4


def outer_sums(rows: Array, counted: Array) -> Array:
    """The products (..., k, k, w) of rows (..., k, n), over the entries that `counted` (..., n, w) marks."""
    xp = namespace(rows)
    count = rows.shape[-2]
    # Each pair once, in the order of a lower triangle's rows.
    pairs = xp.concat(
        [rows[..., index : index + 1, :] * rows[..., : index + 1, :] for index in range(count)], axis=-2
    )
    places = [max(a, b) * (max(a, b) + 1) // 2 + min(a, b) for a in range(count) for b in range(count)]
    sums = inner_products(pairs, counted.mT)
    sums = xp.take(sums, backend_of(rows).asarray(places, rows), axis=sums.ndim - 2)
    return xp.reshape(sums, (*sums.shape[:-2], count, count, sums.shape[-1]))


def solve_each(
    matrices: Array, targets: Array, floor: Array | float | None = None, strict: bool = False
) -> Array:
    """Solve positive semidefinite `matrices` (..., k, k, w) for `targets` (..., k, w), by elimination.

    A pivot is raised to `floor`, as by the least ridge that bounds the solution. With no floor, an unknown
    that depends on the earlier ones is zero. If `strict`, a pivot below the floor makes its solution NaN.
    """
    xp = namespace(matrices)
    rest = xp.concat([matrices, targets[..., :, None, :]], axis=-2)
    rows = []
    for index in range(targets.shape[-2]):
        pivot = rest[..., 0, :1, :]
        if floor is None:
            usable = pivot > _DEPENDENT * matrices[..., index, index : index + 1, :]
            rows.append(zero_unless(usable, rest[..., 0, 1:, :] / xp.where(usable, pivot, 1.0)))
        else:
            rows.append(rest[..., 0, 1:, :] / xp.where(pivot > floor, pivot, xp.nan if strict else floor))
        if index + 1 < targets.shape[-2]:
            rest = rest[..., 1:, 1:, :] - rest[..., 1:, :1, :] * rows[-1][..., None, :, :]
    solution = rows[-1]
    for row in rows[-2::-1]:
        unknown = row[..., -1:, :] - xp.sum(row[..., :-1, :] * solution, axis=-2, keepdims=True)
        solution = xp.concat([unknown, solution], axis=-2)
    return solution
