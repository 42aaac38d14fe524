"""Square matrices that are a diagonal plus a product of two thin ones, and so need no n^3 operations."""

from typing import NamedTuple

from hdlss_backends import Array, backend_of, namespace

from .vectors import identity


class LowRank(NamedTuple):
    """D + L R'."""

    diagonal: Array  # (..., n, 1)
    left: Array  # (..., n, k)
    right: Array

    def times(self, columns: Array) -> Array:
        return self.diagonal * columns + self.left @ (self.right.mT @ columns)

    def scaled(self, factor: Array | float) -> "LowRank":
        return LowRank(factor * self.diagonal, factor * self.left, self.right)

    def plus(self, other: "LowRank") -> "LowRank":
        xp = namespace(self.diagonal)
        diagonal = self.diagonal + other.diagonal

        def joined(*sides: Array) -> Array:
            return xp.concat(
                [xp.broadcast_to(s, (*diagonal.shape[:-1], s.shape[-1])) for s in sides], axis=-1
            )

        return LowRank(diagonal, joined(self.left, other.left), joined(self.right, other.right))

    def inverse(self) -> "LowRank":
        """Return the inverse, by Woodbury's identity. No entry of D may be near zero."""
        left = self.left / self.diagonal
        core = identity(left.shape[-1], left) + self.right.mT @ left
        return LowRank(
            1 / self.diagonal, -left @ backend_of(core).linalg("inv", core), self.right / self.diagonal
        )

    def dense(self) -> Array:
        return self.diagonal * identity(self.left.shape[-2], self.left) + self.left @ self.right.mT


def squared_entries(left: Array, right: Array) -> tuple[Array, Array]:
    """Return two factors of the matrix whose entries are the squares of those of `left @ right.mT`."""
    xp = namespace(left)
    n, k = left.shape[-2:]
    if k * k > n:
        return (left @ right.mT) ** 2, identity(n, left)
    first, second = (
        xp.reshape(s[..., :, None] * s[..., None, :], (*s.shape[:-1], k * k)) for s in (left, right)
    )
    return first, second
