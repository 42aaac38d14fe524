"""Genotypes on their way to a device, and those that stay there as their two-bit codes."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from hdlss_backends import Array, backend_of, spans, staging
from hdlss_backends.tuned.words import words_of

from ..._progress import stage
from ..streamed import KEPT_SHARE, read_failure
from .source import Genotypes


def read_markers(panel: Genotypes, columns: np.ndarray, dosages: bool = False) -> np.ndarray:
    """Return a row for each marker, of all the stored people."""
    try:
        return panel._read(columns, dosages)
    except (OSError, EOFError, RuntimeError) as error:
        raise read_failure(slice(columns[0], columns[-1] + 1), False, error) from error


def sent_words(panel: Genotypes, columns: np.ndarray, like: Array) -> Iterator[tuple[slice, Array]]:
    """Yield spans of the columns, each with its words (markers, words) on the device of `like`."""
    width = max(16, staging.BUFFER_BYTES // (4 + panel._n_stored // 4))

    def read(span: slice) -> tuple[slice, np.ndarray]:
        return span, words_of(read_markers(panel, columns[span]))

    return staging.sent_in_turn(read, spans(len(columns), width), like, is_thread_safe=True)


class Resident:
    """The calls of a panel, with a copy on a device.

    To the panel that holds it, it is one more kind of file.
    """

    has_dosages = False

    def __init__(self, panel: Genotypes, like: Array) -> None:
        self._panel = panel
        backend = backend_of(like)
        parts = []
        with stage("Sending") as report, backend.for_keeping():
            for span, words in sent_words(panel, np.arange(panel.shape[1]), like):
                parts.append(words)
                report((span.stop - span.start) / panel.shape[1])
            self.words = parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=0)

    def packed(self, markers: np.ndarray) -> np.ndarray:
        return self._panel._read(markers)

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        raise TypeError("Only calls are kept on a device.")


def kept_on_device(panel: Genotypes, like: Array | None) -> Genotypes:
    """Return the panel with its calls on the accelerator of `like`, if they fit.

    So do all that are cut from it.
    """
    if like is None or not backend_of(like).on_accelerator(like) or isinstance(panel._files[0], Resident):
        return panel
    is_too_large = panel._n_stored * panel.shape[1] / 4 > KEPT_SHARE * backend_of(like).free_memory(like)
    if is_too_large or (panel._uses_dosages and any(file.has_dosages for file in panel._files)):
        return panel
    origins = np.array([np.zeros(panel.shape[1], int), np.arange(panel.shape[1])])
    return dataclasses.replace(panel, _files=(Resident(panel, like),), _origins=origins)
