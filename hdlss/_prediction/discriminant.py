"""A classifier that averages the rule on all the features with rules on the few that differ most."""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, dense, namespace, threads, to_host

from .._conditions import happens
from .._errors import guessed, warn
from .._linalg.vectors import divide_or_zero, sqrt_or_zero
from .._matrix import CentredMatrix, Fitted, project_new_samples
from .._matrix.feature_noise import are_drowned, evening_factors
from .._matrix.reporting import fitted
from .._samples.replicates import describe_replicates, find_replicates
from .._types import Data, Rescaling
from ..warnings import UnitsWarning
from .distance_rule import RIDGE, calibrate, fit_rule, log_probabilities

_DROWNED = "Features in large units drown the rest, which then hardly count in telling the classes apart."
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


def _sums_of_squares(centred: Block, *, contrasts: Array, fitted: Array) -> Partial:
    """Between the classes and within them, among the samples of each fit."""
    block = dense(centred)
    xp = namespace(block)
    count = fitted.shape[0]
    parts = xp.reshape((contrasts @ block) ** 2, (count, -1, block.shape[-1]))
    between = xp.sum(parts[:, 1:, :], axis=1)
    return Partial({}, {"between": between, "within": fitted @ (block * block) - between - parts[:, 0, :]})


def _rankings(
    data: CentredMatrix, factors: np.ndarray, members: np.ndarray, fits: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return the `count` best features of each fit, in order. `fits` (k, n) marks each fit's samples."""
    # The rows are orthonormal: the mean comes first, and then the differences of the classes.
    contrasts = [np.linalg.qr(np.c_[used, members[:, 1:] * used[:, None]])[0].T for used in fits]
    shared = {
        "contrasts": data.cohort.asarray(np.concatenate(contrasts)),
        "fitted": data.cohort.asarray(fits.astype(float)),
    }
    found = data.for_each_centred(_sums_of_squares, shared)
    varies = to_host(data.variances) > 0
    squared_factors = factors**2

    def best(sums: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        between = sums[0] * squared_factors
        within = np.maximum(sums[1], 0) * squared_factors
        # The median keeps a feature that hardly varies from ranking high by chance.
        merit = -between / (within + (np.median(within[varies]) or between.max() or 1))
        top = np.argpartition(merit, count)[:count]
        return top[np.lexsort((top, merit[top]))]

    sums = zip(to_host(found["between"]), to_host(found["within"]), strict=True)
    return list(threads.each(best, list(sums)))


def _screened(data: CentredMatrix, factors: np.ndarray, members: np.ndarray) -> list[_Model]:
    """Return a rule for each number of best features. Each is judged on folds that rank them anew."""
    n_samples, n_classes = members.shape
    sizes = [size for size in np.multiply(_SCREENS, n_classes - 1) if size < data.n_features / 2]
    if not sizes:
        return []
    folds = np.argsort(np.argsort(members.argmax(axis=1), kind="stable")) % _FOLDS
    fits = np.array([folds != fold for fold in (-1, *range(folds.max() + 1))])  # The first has everybody.
    rankings = _rankings(data, factors, members, fits, sizes[-1])
    read = np.unique(rankings)
    values = to_host(data.columns(read)).astype(float).T * factors[read]

    models = []
    for size in sizes:
        ridge = max(RIDGE, np.sqrt(n_samples / size))
        held_out = np.zeros(members.shape)
        rules = []
        for used, ranking in zip(fits, rankings, strict=True):
            chosen = values[:, np.searchsorted(read, ranking[:size])]
            chosen -= chosen[used].mean(axis=0)
            rule = fit_rule(chosen[used] @ chosen[used].T, members[used], ridge)
            directions = rule.weights.T @ chosen[used]
            held_out[~used] = rule.offsets - 2 * chosen[~used] @ directions.T
            rules.append((directions, rule.offsets))
        columns = rankings[0][:size]
        directions, offsets = rules[0]
        models.append(_Model(columns, directions * factors[columns], offsets, held_out))
    return models


def _scaled_gram(data: CentredMatrix, standardize: Rescaling) -> tuple[Array, Array]:
    """Return what each feature is multiplied by, (d,), and the Gram matrix after that."""
    if standardize is not True:
        gram = data.gram()
        if not happens(are_drowned(data.variances)):
            return data.xp.ones_like(data.variances), gram
        if not standardize:
            warn(UnitsWarning, f"{_DROWNED} Pass standardize=True.")
            return data.xp.ones_like(data.variances), gram
    factors = evening_factors(data)
    if happens(are_drowned(data.variances * factors**2)):
        warn(
            UnitsWarning,
            f"{_DROWNED} They are too many for standardize=True, which spares the smaller half. Divide each "
            "feature by its standard deviation first, as StandardScaler does.",
        )
    return factors, data.rescaled_gram(factors)


def _refuse_replicates(data: CentredMatrix, gram: np.ndarray, members: np.ndarray) -> None:
    differences = np.linalg.qr(members[:, 1:] - members[:, 1:].mean(axis=0))[0]
    pair = find_replicates(gram, members, data.n_features, differences)
    if pair:
        raise guessed(
            f"{describe_replicates('X', data.cohort.describe_rows(pair))} The left-out errors would be far "
            "too few, and the probabilities too confident. Train on each subject's mean.",
            "independent",
        )


def _slopes(data: CentredMatrix, factors: Array, model: _Model, sharpness: float) -> Array:
    """Return the slopes (g, d) of a model's logits, for data in the working unit."""
    # Only the differences between the classes count, and they need the fewest digits.
    directions = 2 * sharpness * (model.directions - model.directions.mean(axis=0))
    if model.columns is None:
        return data.combine_samples(data.cohort.asarray(directions)) * factors**2
    # Every feature outside the screen takes the column of zeros at the end.
    places = np.full(data.n_features, len(model.columns))
    places[model.columns] = np.arange(len(model.columns))
    return data.backend.take_columns(data.cohort.asarray(np.pad(directions, [(0, 0), (0, 1)])), places)


def fit_discriminant(
    data: CentredMatrix, codes: np.ndarray, screen: bool, standardize: Rescaling
) -> tuple[Discriminant, np.ndarray, Array]:
    """Return the classifier, the samples' probabilities (n, g) when held out, and the importances (d,)."""
    xp = data.xp
    members = np.eye(codes.max() + 1)[codes]
    factors, gram = _scaled_gram(data, standardize)
    gram = to_host(gram).astype(float)
    if "independent" not in data.options.assume:
        _refuse_replicates(data, gram, members)

    rule = fit_rule(gram, members)
    models = [_Model(None, rule.weights.T, rule.offsets, rule.left_out)]
    if screen:
        models += _screened(data, to_host(factors), members)

    # Each model's share falls with its loss on the held-out samples.
    sharpnesses, losses = np.array([calibrate(model.held_out, members) for model in models]).T
    log_weights = -losses / 2 + _FAVOUR_OF_ALL * (np.arange(len(models)) == 0)
    shares = np.exp(log_probabilities(-log_weights, 1.0))

    spreads = sqrt_or_zero(data.variances)
    importances = xp.zeros_like(spreads)
    held_out = np.zeros(members.shape)
    slopes = []
    offsets = []
    for model, sharpness, share in zip(models, sharpnesses, shares.tolist(), strict=True):
        slopes.append(_slopes(data, factors, model, sharpness))
        offsets.append(sharpness * (model.offsets - model.offsets.mean()))
        importances = importances + share * data.backend.column_squares(slopes[-1] * spreads)[0, :]
        held_out += share * np.exp(log_probabilities(model.held_out, sharpness))

    found = Discriminant(
        fit=fitted(data, xp.concat(slopes) / data.unit),
        offsets=data.cohort.asarray(np.array(offsets)),
        shares=data.cohort.asarray(shares),
    )
    return found, held_out, divide_or_zero(importances, xp.sum(importances))


def _log_sum_exp(values: Array, axis: int) -> Array:
    xp = namespace(values)
    largest = backend_of(values).stop_gradient(xp.max(values, axis=axis, keepdims=True))
    return largest + xp.log(xp.sum(xp.exp(values - largest), axis=axis, keepdims=True))


def model_logits(X: Data, found: Discriminant, options: dict[str, Any]) -> Array:
    """Return each model's logits (n, models, g) for new samples. A gap holds its feature's mean."""
    fills_gaps = options["missing"] != "raise"
    scores = project_new_samples(X, found.fit, options, with_norms=fills_gaps)
    xp = namespace(scores)
    scores = scores[:, : found.fit.components.shape[0]]
    return xp.reshape(scores, (-1, *found.offsets.shape)) - xp.astype(found.offsets, scores.dtype)


def mixed_log_probabilities(logits: Array, shares: Array) -> Array:
    """Return the log (n, g) of the models' average probabilities. It stays finite where those underflow."""
    xp = namespace(logits)
    least = float(xp.finfo(logits.dtype).smallest_normal)
    log_shares = xp.log(xp.clip(xp.astype(shares, logits.dtype), least, None))
    of_each_model = logits - _log_sum_exp(logits, axis=-1)
    return _log_sum_exp(of_each_model + log_shares[:, None], axis=-2)[:, 0, :]
