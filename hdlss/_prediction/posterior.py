"""What the covariance model says of new samples, with gaps or without.

With each feature divided by its noise's spread, a sample is C' z plus white noise, with z standard normal.
On the features that it has, z has the precision I + C C' and the mean (I + C C')^-1 C x. The rows of C are
orthogonal over all the features, so a complete sample needs no linear system.
"""

import math
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, dense, formed, marks, namespace, spans, to_host
from hdlss_backends.operations import right, settled

from .._conditions import happens
from .._linalg.vectors import diagonal, epsilon, identity, inner_products, squared_norms, zero_unless
from .._matrix import NewSamples

_SYSTEM_ENTRIES = 2**21  # of the incomplete samples' systems that are held at once
_LEAST_LEFT = 0.02  # of a direction's precision, by the gaps
_LEAST_WIDTH = 1024  # A narrower block would spend its time on adding up the systems.


class Posterior(NamedTuple):
    scores: Array  # (..., n, m): the likeliest weights z of the components
    log_determinant: Array  # (..., n) or (..., 1): of their precision, if it was asked for


class Judged(NamedTuple):
    """Each is (..., n)."""

    distances: Array  # The squared Mahalanobis distances.
    counts: Array  # Of the features that each sample has.
    log_determinant: Array  # Of the covariance on those features, if it was asked for.

    def log_density(self) -> Array:
        return -(self.distances + self.log_determinant + self.counts * math.log(2 * math.pi)) / 2

    def pvalues(self, training: Array, shares: Array, n_features: Array) -> Array:
        """Rank each distance among the `training` ones (..., k), each of which counts by its share (P4)."""
        xp = namespace(self.distances)
        training, shares = (
            xp.astype(part, self.distances.dtype)[..., None, :] for part in (training, shares)
        )
        whole = self.distances * xp.astype(n_features, shares.dtype) / self.counts
        reached = xp.sum(xp.where(training >= whole[..., None], shares, 0.0), axis=-1)
        return (1 + reached) / (1 + xp.sum(shares, axis=-1))


def ranked_shares(distances: Array, subject_shares: Array | None) -> Array:
    """Return how much (..., n) each training sample counts. One without a distance does not."""
    counts = namespace(distances).astype(distances > 0, distances.dtype)
    return counts if subject_shares is None else counts * subject_shares


def whitening_scale(noise_variances: Array) -> Array:
    """Return what whitens the noise, (..., d). It is infinite for a feature that the model leaves out."""
    xp = namespace(noise_variances)
    is_modelled = noise_variances > 0
    return xp.where(is_modelled, xp.sqrt(xp.where(is_modelled, noise_variances, 1.0)), xp.inf)


def _products(block: Block, *, directions: Array) -> Partial:
    block = settled(block)
    totals = {"product": right(block, directions)}
    if block.coding.has_gaps:
        ones = namespace(directions).ones_like(directions[..., :1, :])
        totals["gaps"] = ones.shape[-1] - right(marks(block, "observed"), ones)[..., 0, :]
    return Partial(totals, {})


def _overlaps(block: Block, *, components: Array) -> Partial:
    """Return C C' on the features that each sample has, (..., n, m, m)."""
    is_seen = dense(marks(block, "observed"))
    masked = components[..., None, :, :] * is_seen[..., :, None, :]
    return Partial({"overlaps": inner_products(masked, masked)}, {})


def _solved(overlaps: Array, products: Array, precisions: Array, with_determinant: bool) -> Posterior:
    """Solve for r `products` (..., k, r, m) under each of k `overlaps` (..., k, m, m).

    `precisions` (..., 1, m) are those of a complete sample. The log determinants are relative to that one's.
    """
    backend = backend_of(overlaps)
    xp = backend.xp
    # In these units a complete sample's system is the identity.
    roots = xp.sqrt(precisions)[..., None, :]
    systems = (overlaps + identity(overlaps.shape[-1], overlaps)) / (roots * roots.mT)
    scores = backend.linalg("solve", systems, (products / roots).mT).mT / roots
    log_determinant = xp.zeros_like(systems[..., 0, 0])
    if with_determinant:
        # A little more on the diagonal keeps rounding from making a pivot negative.
        lifted = backend.stop_gradient(systems) + 8 * epsilon(systems) * identity(systems.shape[-1], systems)
        log_determinant = 2 * xp.sum(xp.log(diagonal(backend.linalg("cholesky", lifted))), axis=-1)
    return Posterior(scores, log_determinant)


def _one_by_one(
    new: NewSamples, rows: np.ndarray | None, products: Array, precisions: Array, with_determinant: bool
) -> Posterior:
    """Give each of some samples, or of all, a system of its own."""
    if rows is not None:
        products = backend_of(products).take_columns(products.mT, rows).mT
    overlaps = new.sweep_rows(_overlaps, "components", rows, math.prod(products.shape[-2:]))["overlaps"]
    found = _solved(overlaps, products[..., None, :], precisions, with_determinant)
    return found._replace(scores=found.scores[..., 0, :])


def _gap_marks(block: Block, *, components: Array) -> Partial:
    return Partial({}, {"gaps": dense(marks(block, "gaps")) > 0})


def _corrected(new: NewSamples, rows: np.ndarray, products: Array, precisions: Array) -> Posterior | None:
    """Correct a complete sample's solution for a few gaps, by Woodbury's identity. It takes no stack.

    With U the components' entries at the gaps, the system is I - U' U. Return None if that cancels its
    digits.
    """
    backend = backend_of(products)
    xp = backend.xp
    samples, columns = backend.true_places(new.sweep_rows(_gap_marks, "components", rows, 0)["gaps"])
    slots = np.arange(len(samples)) - np.searchsorted(samples, samples)
    places = np.full((len(rows), slots.max() + 1), -1)
    places[samples, slots] = columns
    roots = xp.sqrt(precisions)
    U = backend.take_columns(new.sliced["components"], np.maximum(places, 0).ravel()).mT / roots
    U = xp.reshape(U, (*places.shape, -1)) * backend.asarray(places[..., None] >= 0, U, U.dtype)
    systems = identity(places.shape[1], U) - U @ U.mT
    values = backend.linalg("eigvalsh", backend.stop_gradient(systems))
    if happens(values < _LEAST_LEFT):
        return None
    complete = (backend.take_columns(products.mT, rows).mT / roots)[..., None]
    scores = complete + U.mT @ backend.linalg("solve", systems, U @ complete)
    return Posterior(scores[..., 0] / roots, xp.sum(xp.log(values), axis=-1))


def _without_gaps(new: NewSamples, products: Array, precisions: Array, with_determinant: bool) -> Posterior:
    """Treat every sample as complete on the features that X has, so that all share one system."""
    xp = namespace(products)
    present = new.sliced["components"]
    if present.shape[-1] == new.components.shape[-1]:
        return Posterior(products / precisions, xp.zeros_like(products[..., 0]))
    overlaps = inner_products(present, present)[..., None, :, :]
    scores, log_determinant = _solved(overlaps, products[..., None, :, :], precisions, with_determinant)
    return Posterior(scores[..., 0, :, :], log_determinant + xp.zeros_like(products[..., 0]))


def _with_gaps(
    new: NewSamples, gaps: Array, products: Array, precisions: Array, with_determinant: bool
) -> Posterior:
    """Solve the incomplete samples a few at a time, and put them in their places among the others."""
    backend = backend_of(products)
    *stack, n_samples, count = products.shape
    n_gaps = to_host(gaps).reshape(-1, n_samples).max(axis=0).astype(int)
    incomplete = np.argsort(n_gaps, kind="stable")[np.sum(n_gaps == 0) :]
    parts = [_without_gaps(new, products, precisions, with_determinant)]

    def each_alone(rows: np.ndarray) -> list[Posterior]:
        at_once = max(1, _SYSTEM_ENTRIES // (math.prod(stack) * count * max(count, _LEAST_WIDTH)))
        some = (rows[span] for span in spans(len(rows), at_once))
        return [_one_by_one(new, part, products, precisions, with_determinant) for part in some]

    n_features = new.components.shape[-1]
    is_correctable = not stack and new.sliced["components"].shape[-1] == n_features
    few = incomplete[n_gaps[incomplete] < count] if is_correctable else incomplete[:0]
    if few.size:
        for span in spans(len(few), max(1, _SYSTEM_ENTRIES // max(count * n_gaps[few[-1]], n_features // 8))):
            found = _corrected(new, few[span], products, precisions)
            parts += each_alone(few[span]) if found is None else [found]
    parts += each_alone(incomplete[len(few) :])

    places = np.arange(n_samples)
    places[incomplete] = n_samples + np.arange(len(incomplete))
    scores = backend.xp.concat([part.scores.mT for part in parts], axis=-1)
    log_determinants = backend.xp.concat([part.log_determinant for part in parts], axis=-1)
    return Posterior(backend.take_columns(scores, places).mT, backend.take_columns(log_determinants, places))


def posterior(new: NewSamples, strengths: Array, with_determinant: bool = False) -> Posterior:
    """Return the components' weights in each new sample. `strengths` (..., m) is the diagonal of C C'."""
    backend = backend_of(new.components)
    xp = backend.xp
    precisions = 1 + xp.astype(strengths[..., None, :], new.dtype)
    found = new.sweep(_products, ("directions",), is_lazy=True)
    products = found["product"].mT
    if not new.missing:
        solved = _without_gaps(new, products, precisions, with_determinant)
    elif backend.readable(products):
        solved = _with_gaps(new, found["gaps"], products, precisions, with_determinant)
    else:  # Under a trace, any sample may have gaps.
        solved = _one_by_one(new, None, products, precisions, with_determinant)
    of_complete = xp.sum(xp.log(precisions), axis=-1)
    return solved._replace(log_determinant=solved.log_determinant + of_complete)


def _left_over(block: Block, *, scores: Array, components: Array, scale: Array) -> Partial:
    """Sum the squares of what the components leave. Subtracting their squares would cancel most digits."""
    xp = namespace(scale)
    block = formed(block)
    rest = dense(block) / scale - scores @ components
    is_modelled = xp.isfinite(scale)
    per_feature = [xp.astype(is_modelled, scale.dtype), xp.log(xp.where(is_modelled, scale, 1.0))]
    counted = right(marks(block, "observed"), xp.concat(per_feature, axis=-2)).mT
    squares = squared_norms(rest if block.seen is None else zero_unless(block.seen, rest))
    return Partial({"product": squares, "counted": counted}, {})


def judge(new: NewSamples, strengths: Array, with_determinant: bool = False) -> Judged:
    """Return how far each new sample lies from the model, on the features that it has."""
    scores, log_determinant = posterior(new, strengths, with_determinant)
    found = new.sweep(_left_over, ("components", "scale"), scores=scores)
    counts = found["counted"][..., 0]
    if happens(counts == 0):
        raise ValueError("A sample of X has none of the features; remove it.")
    distances = (found["product"] + squared_norms(scores))[..., 0]
    return Judged(distances, counts, log_determinant + 2 * found["counted"][..., 1])
