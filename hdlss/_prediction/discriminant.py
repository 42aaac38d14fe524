"""A classifier that averages the rule on all the features with rules on the few that differ most."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Partial, namespace, threads, to_host

from .._matrix import CentredMatrix, Fitted
from .._matrix.reporting import fitted
from .._samples.replicates import warn_of_replicates
from .distance_rule import RIDGE, calibrate, fit_rule, log_probabilities

_FOLDS = 10
_SCREENS = (4, 16, 64, 256)  # features for each class after the first
_FAVOUR_OF_ALL = 2  # in log weight: a screen must earn its place, since it was one of several tries


class Discriminant(NamedTuple):
    """Model j gives class k the logit (scores @ components' - offsets)[j g + k]."""

    fit: Fitted
    offsets: Array  # (models, g)
    shares: Array  # (models,)


class _Model(NamedTuple):
    columns: np.ndarray | None  # None for all
    directions: np.ndarray  # (g, columns); or, for all the features, weights (g, n) of the samples
    offsets: np.ndarray
    held_out: np.ndarray  # distances (n, g)


def _sums_of_squares(block: Array, *, contrasts: Array, fitted: Array) -> Partial:
    """Between the classes and within them, among the samples of each fit."""
    xp = namespace(block)
    count = fitted.shape[0]
    parts = xp.reshape((contrasts @ block) ** 2, (count, -1, block.shape[-1]))
    between = xp.sum(parts[:, 1:, :], axis=1)
    return Partial({}, {"between": between, "within": fitted @ (block * block) - between - parts[:, 0, :]})


def _rankings(data: CentredMatrix, members: np.ndarray, fits: np.ndarray, count: int) -> list[np.ndarray]:
    """For each fit, its `count` best features in order."""
    # Orthonormal rows: the mean first, and then the differences of the classes.
    contrasts = [np.linalg.qr(np.c_[used, members[:, 1:] * used[:, None]])[0].T for used in fits]
    shared = {
        "contrasts": data.cohort.asarray(np.concatenate(contrasts)),
        "fitted": data.cohort.asarray(fits.astype(float)),
    }
    found = data.for_each_centred(_sums_of_squares, shared)
    varies = to_host(data.variances) > 0

    def best(sums: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        between = sums[0]
        within = np.maximum(sums[1], 0)
        # The median keeps a feature that hardly varies from ranking high by chance.
        merit = -between / (within + (np.median(within[varies]) or between.max() or 1))
        top = np.argpartition(merit, count)[:count]
        return top[np.lexsort((top, merit[top]))]

    return list(
        threads.each(best, list(zip(to_host(found["between"]), to_host(found["within"]), strict=True)))
    )


def _screened(data: CentredMatrix, members: np.ndarray) -> list[_Model]:
    n_samples, n_classes = members.shape
    codes = members.argmax(axis=1)
    sizes = [size for size in np.multiply(_SCREENS, n_classes - 1) if size < data.n_features / 2]
    if not sizes:
        return []
    folds = np.argsort(np.argsort(codes, kind="stable")) % _FOLDS
    fits = np.array([folds != fold for fold in (-1, *range(folds.max() + 1))])
    rankings = _rankings(data, members, fits, sizes[-1])
    read = np.unique(rankings)
    values = to_host(data.columns(read)).astype(float).T
    models = []
    for size in sizes:
        held_out = np.zeros(members.shape)
        rules = []
        for used, ranking in zip(fits, rankings, strict=True):
            chosen = values[:, np.searchsorted(read, ranking[:size])]
            chosen -= chosen[used].mean(axis=0)
            rule = fit_rule(
                chosen[used] @ chosen[used].T, members[used], max(RIDGE, np.sqrt(n_samples / size))
            )
            rules.append((rule.weights.T @ chosen[used], rule.offsets))
            held_out[~used] = rule.offsets - 2 * chosen[~used] @ rules[-1][0].T
        models.append(_Model(rankings[0][:size], *rules[0], held_out))
    return models


def fit_discriminant(
    data: CentredMatrix, codes: np.ndarray, screen: bool
) -> tuple[Discriminant, np.ndarray, Array]:
    """Also each sample's probabilities when it is held out, and each feature's importance."""
    xp = data.xp
    members = np.eye(codes.max() + 1)[codes]
    gram = to_host(data.gram()).astype(float)
    rule = fit_rule(gram, members)
    within = np.linalg.qr(members, mode="complete")[0][:, members.shape[1] :]
    values, vectors = np.linalg.eigh(within.T @ gram @ within)
    harm = "the left-out errors are far too few, and the probabilities too confident"
    warn_of_replicates(values, (within @ vectors).T, data.n_features, data.cohort.describe_rows, harm)
    models = [
        _Model(None, rule.weights.T, rule.offsets, rule.left_out),
        *(_screened(data, members) if screen else ()),
    ]
    sharpnesses, losses = np.array([calibrate(model.held_out, members) for model in models]).T
    logs = -losses / 2 + _FAVOUR_OF_ALL * (np.arange(len(models)) == 0)
    shares = np.exp(log_probabilities(-logs, 1.0))

    rows = []
    spreads = xp.sqrt(data.variances)
    importances = xp.zeros_like(spreads)
    for model, sharpness, share in zip(models, sharpnesses, shares.tolist(), strict=True):
        # Only the differences between the classes count, and they need the fewest digits.
        directions = 2 * sharpness * (model.directions - model.directions.mean(axis=0))
        if model.columns is None:
            rows.append(data.combine_samples(data.cohort.asarray(directions)))
        else:
            places = np.full(data.n_features, len(model.columns))
            places[model.columns] = np.arange(len(model.columns))
            rows.append(
                data.backend.take_columns(data.cohort.asarray(np.pad(directions, [(0, 0), (0, 1)])), places)
            )
        importances = importances + share * data.backend.column_squares(rows[-1] * spreads)[0, :]
    offsets = [
        sharpness * (m.offsets - m.offsets.mean()) for m, sharpness in zip(models, sharpnesses, strict=True)
    ]
    held_out = [
        log_probabilities(m.held_out, sharpness) for m, sharpness in zip(models, sharpnesses, strict=True)
    ]
    found = Discriminant(
        fitted(data, xp.concat(rows) / data.unit),
        data.cohort.asarray(np.array(offsets)),
        data.cohort.asarray(shares),
    )
    total = xp.sum(importances)
    return found, np.tensordot(shares, np.exp(held_out), 1), importances / xp.where(total > 0, total, 1.0)


def probabilities(scores: Array, found: Discriminant) -> Array:
    xp = namespace(scores)
    logits = xp.reshape(scores, (scores.shape[0], *found.offsets.shape)) - xp.astype(
        found.offsets, scores.dtype
    )
    odds = xp.exp(logits - xp.max(logits, axis=-1, keepdims=True))
    return xp.sum(
        xp.astype(found.shares, scores.dtype)[:, None] * odds / xp.sum(odds, axis=-1, keepdims=True), axis=-2
    )
