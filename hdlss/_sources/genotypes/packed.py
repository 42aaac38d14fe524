"""The calls of a file that is held in memory, at two bits each."""

import numpy as np


class Held:
    """The calls of a file that was read whole, as a row of bytes for each marker."""

    has_dosages = False

    def __init__(self, packed: np.ndarray) -> None:
        self._bytes = packed

    def packed(self, markers: np.ndarray) -> np.ndarray:
        return self._bytes[markers]

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        raise TypeError("Only the calls of a VCF file are read.")
