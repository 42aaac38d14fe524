"""Outside jit, JAX compiles each operation apart, so a first call must make few."""

import subprocess
import sys

import pytest

from support import needs

PROGRAM = """
import sys
import jax
import numpy as np
import hdlss
from hdlss_backends import backend_named

name, place = sys.argv[1:]
if place == "accelerator":
    type(backend_named("jax")).on_accelerator = lambda self, array: self.readable(array)
X = jax.device_put(hdlss.datasets.make_block_spikes(rng=0).X.astype(np.float32))
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
result = getattr(hdlss, name)(X, np.arange(len(X)) % 2 if name == "manova" else 2)
assert isinstance(result.pvalue if name == "manova" else result.components, jax.Array)
jax.numpy.cos(X)  # This shows that compilations are counted.
print(sum("backend_compile" in event for event in events) - 1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("place", "most"), [("cpu", 20), ("accelerator", 40)])
@pytest.mark.parametrize("name", ["automatic_sparse_pca", "bias_adjusted_pca", "manova"])
def test_a_first_call_without_x64_compiles_few_programs(name, place, most):
    needs("jax")
    assert 0 <= int(subprocess.check_output([sys.executable, "-c", PROGRAM, name, place])) <= most
