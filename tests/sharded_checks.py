"""Run by `test_gpu_path.py` in a process with four host devices."""

import math
import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import hdlss
from support import ANALYSES, DECOMPOSITIONS, assert_close, assert_same, spiked

N_SAMPLES, N_FEATURES = 26, 100_000
X = spiked(N_SAMPLES, N_FEATURES).astype(np.float32)
X[:, :16] *= 10


def sharded(axis_type):
    mesh = jax.make_mesh((4,), ("features",), axis_types=(axis_type,))
    return jax.device_put(X, NamedSharding(mesh, PartitionSpec(None, "features")))


def transfers(program):
    """The kind and shape of everything that moves between devices."""
    found = []
    pattern = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    for shapes, kind in re.findall(pattern, program.as_text()):
        found += [
            (kind, tuple(map(int, filter(None, s.split(","))))) for s in re.findall(r"\[([\d,]*)\]", shapes)
        ]
    return found


assert jax.device_count() == 4
data = sharded(AxisType.Auto)
for name in [*DECOMPOSITIONS, "ratio_interval", "count_tracy_widom", "lfd_test", "schott_test", "feng_test"]:
    program = jax.jit(ANALYSES[name]).lower(data).compile()
    moved = transfers(program)
    assert moved, name
    assert max(math.prod(shape) for _, shape in moved) <= 2 * N_FEATURES, (name, moved)
    assert_same(program(data), ANALYSES[name](X), 5e-3, ignore=("n_iterations", "raw_shrinkage"))
    if name == "automatic_sparse_pca":
        assert {kind for kind, _ in moved} == {"all-reduce"}, moved
        assert [shape for _, shape in moved if math.prod(shape) >= N_SAMPLES**2] == [(N_SAMPLES,) * 2], moved

for axis_type in (AxisType.Auto, AxisType.Explicit):
    fit = hdlss.automatic_sparse_pca(sharded(axis_type))
    assert len(fit.components.devices()) == 4
    assert_same(fit, hdlss.automatic_sparse_pca(jax.device_put(X, jax.devices()[1])), 1e-3)
    assert_close(fit.transform(sharded(axis_type)), fit.scores, 1e-4)
