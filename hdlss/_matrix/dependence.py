"""Say when a description of the data follows from the samples' dependence on each other."""

from hdlss_backends import to_host

from .._errors import warn
from .._samples.paths import MOST_CHECKED_SAMPLES, is_path, may_be_path, warn_of_path
from .._samples.replicates import describe_replicates, find_replicates
from ..warnings import ReplicatesWarning
from .centred import CentredMatrix
from .spaces import sample_space


def _can_look(data: CentredMatrix) -> bool:
    """A check is not worth a pass of its own."""
    is_assumed = "independent" in data.options.assume
    return data.has_gram and data.cohort.readable and not (data.stack or is_assumed)


def lies_on_a_path(data: CentredMatrix) -> bool:
    if not (may_be_path(data.n_samples, data.n_features) and _can_look(data)):
        return False
    if data.backend.tracks_gradient(data.like) and data.backend.on_accelerator(data.like):
        return False  # A loss should not wait for its device.
    space = sample_space(data)
    return space.backend.readable(space.products) and is_path(to_host(space.unweighted_gram()))


def warn_if_path(data: CentredMatrix) -> None:
    if lies_on_a_path(data):
        warn_of_path("X", "A few components then describe them, even if their steps are pure noise.")


def warn_if_replicates(data: CentredMatrix) -> None:
    if data.n_samples > MOST_CHECKED_SAMPLES or not _can_look(data) or lies_on_a_path(data):
        return
    space = sample_space(data)
    if not space.backend.readable(space.products):
        return
    gram, design = (to_host(part).astype(float) for part in (space.unweighted_gram(), space.model.design))
    pair = find_replicates(gram, design.T, data.n_features)
    if pair:
        described = describe_replicates("X", data.cohort.describe_rows(pair))
        warn(ReplicatesWarning, f"{described} What they share can count as spikes. Use each subject's mean.")
