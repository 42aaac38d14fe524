"""Real data sets that cannot ship with the project. CONTRIBUTING.md lists them."""

import os
from pathlib import Path

import numpy as np


def real_data(name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Samples and labels from the folder that `HDLSS_DATA` names; None, with a note, if they are absent."""
    path = Path(os.environ.get("HDLSS_DATA", "")) / f"{name}.npz"
    if not path.is_file():
        print(f"(skipped: set HDLSS_DATA to a folder that holds {name}.npz)")
        return None
    with np.load(path) as stored:
        labels = stored["octane"] > np.median(stored["octane"]) if "octane" in stored else stored["y"]
        return stored["X"].astype(float), labels
