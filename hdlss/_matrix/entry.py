"""From what a user passed to the centred matrix."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hdlss_backends import backend_of, is_array

from .._errors import each_warning_once
from .._memory import Memory
from .._options import Options, check_keywords, read_options
from .._passes.faults import can_hold_square
from .._passes.first_pass import Scan
from .._passes.gaps import warn_of_filling, warn_of_pairs
from .._passes.residuals import Residuals
from .._samples.model import SampleModel
from .._sources.wrappers import SomeRows
from .centred import CentredMatrix, Context
from .levels import with_auto_weights
from .needs import Needs
from .opening import Opened, open_study, study_of, working_on
from .prepared import Prepared

# Prepared tall data gets a Gram matrix too if it has so few samples that this costs under a second.
_SMALL_GRAM = 2048


def _residuals(opened: Opened, options: Options, needs: Needs, memory: Memory | None) -> Residuals:
    whole, study = opened
    storage = whole if study.kept is None else SomeRows(whole, study.kept)
    backend, like, (n_samples, n_features) = storage.backend, storage.like, storage.shape[-2:]
    widest, weights = backend.widest_float(like), study.kept_weights()
    cheap = n_samples * math.prod(storage.shape) <= needs.float64_products
    model = SampleModel(
        n_samples,
        like,
        widest if cheap or (needs.float64_products and memory is not None) else storage.dtype,
        study.kept_basis(),
        None if weights is None else backend.asarray(weights, like, widest),
    )
    gram = options.missing == "pairwise"
    if memory is not None:  # all that any later call may ask of a first pass
        wide = n_samples <= max(n_features, _SMALL_GRAM)
        gram = gram or (wide and options.solver != "krylov" and can_hold_square(storage, n_samples))
    standardize = needs.studentized or options.standardize
    allows_constant = needs.allows_constant or (needs.is_loss and backend.tracks_gradient(like))
    variances = needs.variances or memory is not None
    return Residuals(
        storage,
        model,
        Scan(standardize, options.missing, gram, variances, allows_constant, needs.drops_features),
        memory,
    )


def _warn_of_gaps(data: CentredMatrix, estimates: bool) -> None:
    """An even share of gaps only rescales the data, which matters to `estimates` and not to a test."""
    moments = data.residuals.moments
    if data.options.missing == "mean":
        warn_of_filling(moments.sample_shares, data.storage, estimates)
    elif estimates:
        warn_of_pairs(moments, data.n_samples, data.storage)


@contextmanager
def centred(X: Any, given: Mapping[str, Any], needs: Needs) -> Iterator[CentredMatrix]:
    """Open `X`. A method does all its work inside this context, which fixes precision and threads."""
    check_keywords(given, needs.keywords)
    viewed = None
    with each_warning_once():
        if isinstance(X, Prepared):
            options, scanned_with = X._options_for(given, needs), X._options
            opened, memory = X._open()
            memory = None if needs.studentized else memory
        else:
            options = scanned_with = read_options({**dict(needs.defaults), **given})
            if (
                needs.takes_view
                and options.like is None
                and is_array(X)
                and (view := backend_of(X).small_view(X)) is not None
            ):
                X, viewed = view, X
            opened, memory = open_study(X, options), None
        with working_on(opened.whole, options.progress):
            residuals = _residuals(opened, scanned_with, needs, memory)
            model, study = residuals.model, opened.study
            if options.covariates is not scanned_with.covariates:
                study, memory = study_of(opened.whole, options), None
                model = model.changed(basis=study.kept_basis())
            data = CentredMatrix(
                residuals, model, Context(opened.whole, study, options, needs, viewed), memory
            )
            if isinstance(options.weights, str) and not needs.weighs_itself:
                data = with_auto_weights(data)
            yield data
            if needs.minds_gaps and not needs.weighs_itself and data.has_gaps:
                _warn_of_gaps(data, estimates="covariates" in needs.keywords)
