"""Weights that the host cannot use to drop samples, such as a padding mask under a trace.

The samples are then centred and weighted before the data is opened, and those of weight 0 become zeros.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hdlss_backends import Array, backend_of, is_array

from .._conditions import happens
from .._linalg.vectors import count_true, divide_or_zero, identity, sqrt_or_zero
from .._types import Data


class Mask(NamedTuple):
    root: Array  # w, (..., n): the weights' roots, scaled so that tr(w R w) is the degrees of freedom
    degrees: Array  # (..., 1)

    def projector(self) -> Array:
        """Return R, (..., n, n), which has zeros for the samples of weight 0."""
        xp = backend_of(self.root).xp
        direction = divide_or_zero(self.root, sqrt_or_zero(xp.sum(self.root**2, axis=-1, keepdims=True)))
        counts = xp.astype(self.root > 0, self.root.dtype)[..., None]
        return (
            counts * identity(self.root.shape[-1], self.root) - direction[..., None] * direction[..., None, :]
        )


def _is_mask(X: Data, options: Mapping[str, Any]) -> bool:
    weights: Any = options.get("weights")
    if not (is_array(weights) and is_array(X)) or options.get("covariates") is not None:
        return False
    if options.get("missing", "raise") != "raise" or options.get("standardize", False):
        return False
    # The problems of a stack may be padded differently.
    return not backend_of(weights).readable(weights) or (weights.ndim > 1 and happens(weights == 0))


def apply_mask(
    X: Data, options: Mapping[str, Any], center: bool = True
) -> tuple[Data, dict[str, Any], Mask | None]:
    """Return the data and the options to open about zero, and the mask; or both as they are, and None."""
    if not _is_mask(X, options):
        return X, dict(options), None
    weights = options["weights"]
    backend = backend_of(weights)
    xp = backend.xp
    if weights.shape[-1] != X.shape[-2]:
        raise ValueError(f"weights has {weights.shape[-1]} entries, but X has {X.shape[-2]} samples.")
    with backend.computing(weights, ()):
        dtype = backend_of(X).float_type(X)
        weights = xp.astype(backend.stop_gradient(weights), dtype)
        if happens(~(weights >= 0)):
            raise ValueError("weights must be finite and not negative.")
        shares = divide_or_zero(weights, xp.sum(weights, axis=-1, keepdims=True))
        degrees = xp.clip(count_true(weights > 0, dtype) - int(center), 0.0, None)
        left = 1 - xp.sum(shares**2, axis=-1, keepdims=True) * int(center)
        root = sqrt_or_zero(shares * divide_or_zero(degrees, left))
        values = xp.where(weights[..., None] > 0, xp.astype(X, dtype), 0.0)  # Padding may hold NaN.
        for _ in range(2 * center):  # The second round removes the rounding of the first.
            values = values - xp.sum(shares[..., None] * values, axis=-2, keepdims=True)
        return (
            root[..., None] * values,
            {**options, "weights": None, "assume": ("true_zeros",)},
            Mask(root, degrees),
        )
