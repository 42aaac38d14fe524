"""How far a method shrinks new samples, from refits that each leave a tenth of the samples out."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from hdlss_backends import Array

from .._errors import quietly
from .._linalg.vectors import epsilon, identity, squared_norms, unit_rows
from .._matrix import CentredMatrix
from .._progress import stage
from .._samples.model import Rows
from .steps import Axes

_FOLDS = 10


def _folds(n_samples: int) -> tuple[tuple[Rows, Rows], ...]:
    # At random, since files are often sorted by class, but the same on every backend.
    fold = np.random.default_rng(0).permutation(n_samples) % _FOLDS
    sides = ((fold != index, fold == index) for index in range(min(_FOLDS, n_samples)))
    return tuple((tuple(np.flatnonzero(a).tolist()), tuple(np.flatnonzero(b).tolist())) for a, b in sides)


def calibration(data: CentredMatrix, find_axes: Callable[[CentredMatrix], Axes], scores: Array) -> Array:
    """The spread (..., m) of held-out scores over that of the same samples' `scores` in the full fit."""
    xp = data.xp
    backend = data.backend
    count = scores.shape[-2]
    scores = unit_rows(scores)
    held_out = in_sample = xp.zeros_like(scores[..., :1])
    with stage("Calibrating") as report:
        for rows, others in backend.constant(_folds, data.n_samples):
            others = data.model.predictable(rows, others)
            fold = data.subset(rows)
            if not others:
                continue
            axes = _refit(fold, find_axes, count)
            projected = data.project_plainly(axes.directions)
            training = fold.model.forward(projected) if axes.scores is None else axes.scores
            new = backend.take_columns(data.model.weigh(fold.model.residuals_of_all(projected)), others)
            # A refit may turn or swap its components, so they are mapped onto the full fit's.
            lengths = xp.sqrt(squared_norms(training))
            training = training / lengths
            new = new / lengths
            target = fold.model.forward(data.model.unweigh(scores))
            normal = training @ training.mT + 100 * epsilon(scores) * identity(count, scores)
            mapping = backend.linalg("solve", normal, training @ target.mT).mT
            # What the map cannot reach is lost from the held-out scores too, and is no shrinkage.
            reached = squared_norms(mapping @ training) / squared_norms(target)
            held_out = held_out + squared_norms(mapping @ new)
            in_sample = in_sample + reached * squared_norms(backend.take_columns(scores, others))
            report(1 / _FOLDS)
    return xp.clip(xp.sqrt(held_out / in_sample)[..., 0], epsilon(scores), 1.0)


def _refit(fold: CentredMatrix, find_axes: Callable[[CentredMatrix], Axes], count: int) -> Axes:
    problem = "calibrate=True refits without a tenth of the samples, and"
    if fold.degrees < count + 1:
        raise ValueError(f"{problem} the others are too few for {count} components.")
    try:
        with quietly() if fold.cohort.readable else nullcontext():
            return find_axes(fold)
    except ValueError as error:
        raise ValueError(f"{problem} one such fit failed: {error}") from error
