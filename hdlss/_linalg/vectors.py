"""Operations on sets of vectors, which are always the rows of an array."""

import numpy as np

from hdlss_backends import Array, backend_of, namespace, operations

from .._conditions import may_happen

_NEARLY_DEPENDENT = 1000  # roundings, for the cosines' least eigenvalue
_SHORTEST = 1e-15  # The squares of a shorter row lose digits in float32.
_FEW_ROWS = 16  # beyond this, a loop over the rows launches more than a device's QR costs


def epsilon(array: Array) -> float:
    return float(namespace(array).finfo(array.dtype).eps)


def tie_tolerance(array: Array) -> float:
    """Equal columns give results that differ by about this share, as products round by position."""
    return 32 * epsilon(array)


def expanded(values: Array | float, like: Array) -> Array:
    """`values` broadcast against `like`, in its type if they are a Python number."""
    xp = namespace(like)
    if isinstance(values, (int, float)):
        return xp.full_like(like, values)
    return xp.broadcast_arrays(values, like)[0]


def zero_unless(condition: Array, values: Array) -> Array:
    return backend_of(values).zero_unless(condition, values)


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is; the gradient stays finite there."""
    xp = namespace(denominator)
    usable = denominator != 0
    return zero_unless(usable, numerator / xp.where(usable, denominator, 1.0))


def sqrt_or_zero(values: Array) -> Array:
    """The root, or zero where the value is not positive; the gradient stays finite there."""
    xp = namespace(values)
    vanishing = values <= 0
    return xp.where(vanishing, 0.0, xp.sqrt(xp.where(vanishing, 1.0, values)))


def count_true(condition: Array, dtype: object) -> Array:
    xp = namespace(condition)
    return xp.sum(xp.astype(condition, dtype), axis=-1, keepdims=True)


def positions(length: int, like: Array, dtype: object = None) -> Array:
    """0, 1, ... on the device of `like`."""
    backend = backend_of(like)
    return backend.xp.arange(length, dtype=dtype, device=backend.device(like))


def as_indices(numbers: Array) -> Array:
    """Return whole numbers in the library's type for indices."""
    return namespace(numbers).astype(numbers, positions(0, numbers).dtype)


def identity(size: int, like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.eye(size, dtype=like.dtype, device=backend.device(like))


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).linalg.diagonal(matrix)


def trace(matrix: Array) -> Array:
    """Return the sum (..., 1) of the diagonal."""
    return namespace(matrix).sum(diagonal(matrix), axis=-1, keepdims=True)


def demean(rows: Array) -> Array:
    return rows - namespace(rows).mean(rows, axis=-1, keepdims=True)


def squared_norms(rows: Array) -> Array:
    return backend_of(rows).row_squares(rows)


def inner_products(first: Array, second: Array) -> Array:
    """Of rows that may be as long as the features, which a plain product would sum badly."""
    return backend_of(first).row_products(first, second)


def unit_rows(rows: Array) -> Array:
    """Rows of unit length; a zero row stays zero."""
    return rows * divide_or_zero(1.0, sqrt_or_zero(squared_norms(rows)))


def tail_sums(values: Array) -> Array:
    """For each entry, its sum with all that follow."""
    xp = namespace(values)
    return xp.flip(xp.cumulative_sum(xp.flip(values, axis=-1), axis=-1), axis=-1)


def first_true_index(condition: Array) -> Array:
    """The position of the first true entry in each row, or the row's length."""
    xp = namespace(condition)
    length = condition.shape[-1]
    return xp.min(xp.where(condition, positions(length, condition), length), axis=-1)


def last_true_count(condition: Array) -> Array:
    """The length of each row up to its last true entry."""
    xp = namespace(condition)
    return xp.max(xp.where(condition, positions(condition.shape[-1], condition) + 1, 0), axis=-1)


def _by_cholesky(rows: Array) -> Array | None:
    """Return what Gram and Schmidt would in a few launches, or None if the rows are nearly dependent."""
    backend = backend_of(rows)
    for _ in range(2):  # The second round removes the rounding error of the first.
        products = backend.to_host(inner_products(rows, rows)).astype(float)
        lengths = np.sqrt(diagonal(products))[..., None, :]
        if not np.all((lengths > _SHORTEST) & np.isfinite(lengths)):
            return None
        cosines = products / lengths / lengths.mT
        least = np.linalg.eigvalsh(cosines).min()
        if least < _NEARLY_DEPENDENT * epsilon(rows):
            return None
        rows = (
            backend.asarray(np.tril(np.linalg.inv(np.linalg.cholesky(cosines))) / lengths, rows, rows.dtype)
            @ rows
        )
        if least > 0.5:
            break
    return rows


def orthonormal_rows(rows: Array, fallback: Array | None = None) -> Array:
    """Gram-Schmidt, which unlike Householder QR keeps exact zeros and works on shards.

    A row that depends on the earlier ones is replaced by that row of `fallback`, or else by zeros.
    """
    backend = backend_of(rows)
    xp = backend.xp
    if backend.on_accelerator(rows) and not backend.tracks_gradient(rows):
        found = _by_cholesky(rows)
        if found is not None:
            return found
    basis: list[Array] = []

    def residual(row: Array) -> tuple[Array, Array]:
        row = unit_rows(row)
        if basis:
            earlier = xp.concat(basis, axis=-2)
            for _ in range(2):  # the second round removes the rounding error of the first
                row = row - (row @ earlier.mT) @ earlier
        return row, squared_norms(row) <= epsilon(row)

    for index in range(rows.shape[-2]):
        row, dependent = residual(rows[..., index : index + 1, :])
        if may_happen(dependent):
            spare = (
                xp.zeros_like(row) if fallback is None else residual(fallback[..., index : index + 1, :])[0]
            )
            row = xp.where(dependent, spare, row)
        basis.append(unit_rows(row))
    return xp.concat(basis, axis=-2)


def new_squares(rows: Array) -> Array:
    """The squared length (..., m) of each row's part that is orthogonal to the earlier rows."""
    backend = backend_of(rows)
    if not backend.on_accelerator(rows) or rows.shape[-2] > _FEW_ROWS:
        return backend.new_lengths(rows) ** 2
    # A device's QR waits for the host, and takes the problems of a stack one by one.
    squares = [squared_norms(rows[..., :1, :])]
    while rows.shape[-2] > 1:
        head = rows[..., :1, :]
        rest = rows[..., 1:, :]
        rows = rest - rest @ head.mT / backend.xp.where(squares[-1] > 0, squares[-1], 1.0) * head
        squares.append(squared_norms(rows[..., :1, :]))
    return backend.xp.concat(squares, axis=-2)[..., 0]


def subspace_distance(first: Array, second: Array) -> Array:
    """The squared sine of the largest angle between the spans of two sets of orthonormal rows."""
    backend = backend_of(first)
    residual = first - inner_products(first, second) @ second
    return backend.linalg("eigvalsh", inner_products(residual, residual))[..., -1]


def positive_signs(rows: Array) -> Array:
    """Signs (..., m, 1) that make each row's largest entry positive; among ties, the first."""
    return operations.peaks(rows, tie_tolerance(rows)).signs


def median(values: Array, among: Array | None = None) -> Array:
    """The median (..., 1) of each row, or of the entries at which `among` is true."""
    backend = backend_of(values)
    xp = backend.xp
    index_type = positions(1, values).dtype
    count = xp.full_like(values[..., :1], values.shape[-1], dtype=index_type)
    if among is not None and may_happen(~among):
        values = xp.where(among, values, xp.inf)
        count = expanded(count_true(among, index_type), count)
    middle = backend.order_statistics(values, xp.concat([(count - 1) // 2, count // 2], axis=-1))
    return xp.mean(middle, axis=-1, keepdims=True)


def look_up(table: Array, indices: Array) -> Array:
    """The entries of a one-dimensional table, in the shape of `indices`."""
    xp = namespace(table)
    return xp.reshape(xp.take(table, xp.reshape(indices, (-1,)), axis=0), indices.shape)
