"""How far a method shrinks new samples, from refits that each leave a tenth of the samples out."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._errors import quietly
from .._host import fetch, is_small, send
from .._linalg.vectors import epsilon, identity, squared_norms, unit_rows
from .._matrix import CentredMatrix
from .._progress import stage
from .._samples.model import Rows, SampleModel
from .steps import Axes

_FOLDS = 10


def _folds(n_samples: int) -> tuple[tuple[Rows, Rows], ...]:
    # At random, since files are often sorted by class, but the same on every backend.
    fold = np.random.default_rng(0).permutation(n_samples) % _FOLDS
    sides = ((fold != index, fold == index) for index in range(min(_FOLDS, n_samples)))
    return tuple((tuple(np.flatnonzero(a).tolist()), tuple(np.flatnonzero(b).tolist())) for a, b in sides)


def _fold_squares(
    models: tuple[SampleModel, SampleModel],
    others: Rows,
    scores: Array,
    projected: Array,
    training: Array | None,
) -> Array:
    """Return the squares (2, ..., m, 1) of the `others`' scores: when held out, and in the full fit.

    `models` are the full fit's and the refit's, which has the `training` scores and `projected` all samples.
    """
    backend = backend_of(scores)
    xp = backend.xp
    whole, fold = models
    training = fold.forward(projected) if training is None else training
    new = backend.take_columns(whole.weigh(fold.residuals_of_all(projected)), others)

    # A refit may turn or swap its components, so they are mapped onto the full fit's.
    lengths = xp.sqrt(squared_norms(training))
    training = training / lengths
    target = fold.forward(whole.unweigh(scores))
    normal = training @ training.mT + 100 * epsilon(scores) * identity(scores.shape[-2], scores)
    mapping = backend.linalg("solve", normal, training @ target.mT).mT

    # What the map cannot reach is lost from the held-out scores too, and is no shrinkage.
    reached = squared_norms(mapping @ training) / squared_norms(target)
    in_sample = reached * squared_norms(backend.take_columns(scores, others))
    return xp.stack([squared_norms(mapping @ (new / lengths)), in_sample])


def calibration(data: CentredMatrix, find_axes: Callable[[CentredMatrix], Axes], scores: Array) -> Array:
    """The spread (..., m) of held-out scores over that of the same samples' `scores` in the full fit."""
    is_fetched = is_small(scores)
    scores = unit_rows(to_host(scores) if is_fetched else scores)
    xp = backend_of(scores).xp
    squares = xp.stack([xp.zeros_like(scores[..., :1])] * 2)
    with stage("Calibrating") as report:
        for rows, others in data.backend.constant(_folds, data.n_samples):
            others = data.model.predictable(rows, others)
            if not others:
                continue
            fold = data.subset(rows)
            axes = _refit(fold, find_axes, scores.shape[-2])
            models = data.model, fold.model
            found = [data.project_plainly(axes.directions), axes.scores]
            if is_fetched:
                models = data.model.on_host(scores), fold.model.on_host(scores)
                found = fetch(*found)
            squares = squares + _fold_squares(models, others, scores, *found)
            report(1 / _FOLDS)
    factors = xp.clip(xp.sqrt(squares[0, ...] / squares[1, ...])[..., 0], epsilon(scores), 1.0)
    return send(factors, data.like)


def _refit(fold: CentredMatrix, find_axes: Callable[[CentredMatrix], Axes], count: int) -> Axes:
    problem = "calibrate=True refits without a tenth of the samples, and"
    if fold.degrees < count + 1:
        raise ValueError(f"{problem} the others are too few for {count} components.")
    try:
        with quietly() if fold.cohort.readable else nullcontext():
            return find_axes(fold)
    except ValueError as error:
        raise ValueError(f"{problem} one such fit failed: {error}") from error
