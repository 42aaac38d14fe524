"""A classifier that averages the rule on all the features with rules on the few that differ most."""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, dense, namespace, to_host

from .._conditions import happens
from .._errors import guessed, warn
from .._host import fetch
from .._linalg.vectors import divide_or_zero, median, positions, sqrt_or_zero
from .._matrix import CentredMatrix, Fitted, project_new_samples
from .._matrix.feature_noise import are_drowned, evening_factors
from .._matrix.reporting import fitted
from .._samples.replicates import MOST_CHECKED_OF_TALL_DATA, describe_replicates, find_replicates
from .._types import Data, Rescaling
from ..warnings import UnitsWarning
from .distance_rule import RIDGE, calibrate, fit_rule, fit_rule_on_features, log_probabilities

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
    data: CentredMatrix, factors: Array, members: np.ndarray, fits: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return the `count` best features of each fit, in order. `fits` (k, n) marks each fit's samples."""
    # The rows are orthonormal: the mean comes first, and then the differences of the classes.
    contrasts = [np.linalg.qr(np.c_[used, members[:, 1:] * used[:, None]])[0].T for used in fits]
    shared = {
        "contrasts": data.cohort.asarray(np.concatenate(contrasts)),
        "fitted": data.cohort.asarray(fits.astype(float)),
    }
    found = data.for_each_centred(_sums_of_squares, shared)
    backend = data.backend
    xp = data.xp
    between = found["between"] * factors**2
    within = xp.clip(found["within"], 0.0, None) * factors**2
    # The median keeps a feature that hardly varies from ranking high by chance.
    usual = median(within, data.variances > 0)
    usual = xp.where(usual > 0, usual, xp.max(between, axis=-1, keepdims=True))
    demerit = -divide_or_zero(between, within + usual)

    # Only the best features come to the host.
    last = backend.order_statistics(demerit, backend.asarray(np.full((len(fits), 1), count - 1), demerit))
    of_fit, columns = backend.true_places(demerit <= last)
    values = to_host(backend.take_columns(xp.reshape(demerit, (-1,)), of_fit * data.n_features + columns))
    order = np.lexsort((columns, values, of_fit))
    return [columns[order[start : start + count]] for start in np.searchsorted(of_fit, range(len(fits)))]


def _scaled_columns(
    data: CentredMatrix, factors: Array, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some features (n, k) times their factors, on the host, and those factors."""
    values, own = fetch(data.columns(columns), data.backend.take_columns(factors, columns))
    return values.T.astype(float) * own, own


def _screened(data: CentredMatrix, factors: Array, members: np.ndarray) -> list[_Model]:
    """Return a rule for each number of best features. Each is judged on folds that rank them anew."""
    n_samples, n_classes = members.shape
    sizes = [size for size in np.multiply(_SCREENS, n_classes - 1) if size < data.n_features / 2]
    if not sizes:
        return []
    folds = np.argsort(np.argsort(members.argmax(axis=1), kind="stable")) % _FOLDS
    fits = np.array([folds != fold for fold in (-1, *range(folds.max() + 1))])  # The first has everybody.
    rankings = _rankings(data, factors, members, fits, sizes[-1])
    read = np.unique(rankings)
    values, factors = _scaled_columns(data, factors, read)

    models = []
    for size in sizes:
        ridge = max(RIDGE, np.sqrt(n_samples / size))
        held_out = np.zeros(members.shape)
        rules = []
        for used, ranking in zip(fits, rankings, strict=True):
            chosen = values[:, np.searchsorted(read, ranking[:size])]
            chosen -= chosen[used].mean(axis=0)
            rule = fit_rule_on_features(chosen[used], members[used], ridge)
            directions = rule.weights.T
            held_out[~used] = rule.offsets - 2 * chosen[~used] @ directions.T
            rules.append((directions, rule.offsets))
        columns = rankings[0][:size]
        directions, offsets = rules[0]
        models.append(
            _Model(columns, directions * factors[np.searchsorted(read, columns)], offsets, held_out)
        )
    return models


def _factors(data: CentredMatrix, standardize: Rescaling) -> Array | None:
    """Return what each feature is multiplied by, (d,), or None to leave them as they are."""
    if standardize is not True:
        if not happens(are_drowned(data.variances)):
            return None
        if not standardize:
            warn(UnitsWarning, f"{_DROWNED} Pass standardize=True.")
            return None
    factors = evening_factors(data)
    if happens(are_drowned(data.variances * factors**2)):
        warn(
            UnitsWarning,
            f"{_DROWNED} They are too many for standardize=True, which spares the smaller half. Divide each "
            "feature by its standard deviation first, as StandardScaler does.",
        )
    return factors


def _refuse_replicates(data: CentredMatrix, gram: np.ndarray, members: np.ndarray) -> None:
    if "independent" in data.options.assume:
        return
    differences = np.linalg.qr(members[:, 1:] - members[:, 1:].mean(axis=0))[0]
    pair = find_replicates(gram, members, data.n_features, differences)
    if pair:
        raise guessed(
            f"{describe_replicates('X', data.cohort.describe_rows(pair))} The left-out errors would be far "
            "too few, and the probabilities too confident. Train on each subject's mean.",
            "independent",
        )


def _on_all_features(data: CentredMatrix, factors: Array | None, members: np.ndarray) -> _Model:
    if not data.is_tall:
        gram = to_host(data.gram() if factors is None else data.rescaled_gram(factors)).astype(float)
        _refuse_replicates(data, gram, members)
        rule = fit_rule(gram, members)
        return _Model(None, rule.weights.T, rule.offsets, rule.left_out)
    columns = np.arange(data.n_features)
    values, own = _scaled_columns(
        data, data.xp.ones_like(data.variances) if factors is None else factors, columns
    )
    first = slice(MOST_CHECKED_OF_TALL_DATA)
    _refuse_replicates(data, values[first] @ values[first].T, members[first])
    rule = fit_rule_on_features(values, members)
    return _Model(columns, rule.weights.T * own, rule.offsets, rule.left_out)


def _slopes(data: CentredMatrix, factors: Array, model: _Model, sharpness: float) -> Array:
    """Return the slopes (g, d) of a model's logits, for data in the working unit."""
    # Only the differences between the classes count, and they need the fewest digits.
    directions = 2 * sharpness * (model.directions - model.directions.mean(axis=0))
    if model.columns is None:
        return data.combine_samples(data.cohort.asarray(directions)) * factors**2
    # Every feature outside the screen takes the column of zeros at the end.
    xp = data.xp
    order = np.argsort(model.columns)
    columns = data.backend.asarray(np.r_[model.columns[order], data.n_features], data.like)
    features = positions(data.n_features, columns, columns.dtype)
    places = xp.searchsorted(columns, features)
    places = xp.where(xp.take(columns, places, axis=0) == features, places, len(order))
    return xp.take(data.cohort.asarray(np.pad(directions[:, order], [(0, 0), (0, 1)])), places, axis=1)


def fit_discriminant(
    data: CentredMatrix, codes: np.ndarray, screen: bool, standardize: Rescaling
) -> tuple[Discriminant, np.ndarray, Array]:
    """Return the classifier, the samples' probabilities (n, g) when held out, and the importances (d,)."""
    xp = data.xp
    members = np.eye(codes.max() + 1)[codes]
    factors = _factors(data, standardize)
    models = [_on_all_features(data, factors, members)]
    factors = xp.ones_like(data.variances) if factors is None else factors
    if screen:
        models += _screened(data, factors, members)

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
