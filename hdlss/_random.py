"""The one reading of `rng`. Numbers are drawn on the host, so that every backend gets the same ones."""

import numpy as np

from hdlss_backends import backend_named, is_instance

from ._types import Seed


def generator(rng: Seed) -> np.random.Generator:
    try:
        if is_instance(rng, "torch", "Generator"):
            rng = backend_named("torch").seed_from(rng)
        elif is_instance(rng, "jax", "Array"):
            rng = backend_named("jax").seed_from(rng) if rng.ndim or "key" in str(rng.dtype) else int(rng)
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "rng must be a seed of 0 or more, a NumPy or PyTorch generator, or a JAX key with a known "
            f"value, not {rng!r}."
        ) from None
