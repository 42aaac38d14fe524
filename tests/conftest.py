import contextlib
import os
from pathlib import Path

import numpy as np
import pytest
from support import LIBRARIES


@pytest.fixture(params=LIBRARIES, ids=lambda library: library.name)
def library(request):
    """Every array library and device, with float64 where it has it."""
    if reason := request.param.unavailable():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:
        if request.param.name.startswith("jax"):
            import jax

            stack.enter_context(jax.enable_x64())
        yield request.param


@pytest.fixture(scope="session")
def real_data():
    """Load one of the data sets that cannot ship with the project, as (X, y)."""

    def load(name):
        path = Path(os.environ.get("HDLSS_DATA", "")) / f"{name}.npz"
        if not path.is_file():
            pytest.skip(f"set HDLSS_DATA to a folder that holds {name}.npz")
        with np.load(path) as stored:
            return stored["X"].astype(float), stored["y"]

    return load
