"""What each job would ask of a GPU, counted on PyTorch's CPU tensors. Nothing is timed.

TRITON_INTERPRET=1 python -m bench.budgets
"""

import functools
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import hdlss
from hdlss_backends import forms

from .measure import spiked_data
from .report import run_parts, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import interpreted


def main_fit(quick):
    """The kernels run in Triton's interpreter here, so the data is small. No count depends on its width."""
    n_features = 3001
    X = torch.from_numpy(spiked_data((40, n_features))[0])

    def row(fit):
        counts = interpreted.count(lambda: fit(X, 5), n_features)
        traffic = counts["bytes"] / (5 * n_features * X.itemsize)
        return [f"`{fit.__name__}`", counts["launches"], counts["reads"], traffic, f"{counts['calls']:,}"]

    header = ["", "launches", "waits", "traffic outside the kernels, over the components", "Python's calls"]
    with forms.in_mode("interpret"):
        table("What a fit asks of a GPU", header, map(row, (hdlss.automatic_sparse_pca, hdlss.pca)))


def _jobs(X, panel):
    groups = np.arange(len(X)) % 2
    for name in sorted(hdlss.__all__):
        function = getattr(hdlss, name)
        if name.endswith("_pca") and name != "automatic_sparse_pca":
            yield f"`{name}`", functools.partial(function, X, 5)
        elif name in ("manova", "feature_tests", "lfd_test", "cai_xia_test", "feng_test"):
            yield f"`{name}`", functools.partial(function, X, groups, n_resamples=999, rng=0)
        elif name in ("count_spikes", "loading_tests", "eigenvalue_interval", "covariance", "diagnose"):
            yield f"`{name}`", functools.partial(function, X)
    sets = dict(enumerate(np.arange(2000).reshape(-1, 10)))
    yield "`set_tests`, 200 sets", lambda: hdlss.set_tests(X, groups, sets, n_resamples=999, rng=0)
    yield "`DiscriminantClassifier`", lambda: hdlss.estimators.DiscriminantClassifier().fit(X, groups)
    yield "`pca` of a `.bed`", lambda: hdlss.pca(panel, 5, standardize="binomial", missing="mean", like=X)
    yield "`kinship` of it", lambda: hdlss.genotypes.kinship(panel, like=X)
    yield "`ancestry` of it", lambda: hdlss.genotypes.ancestry(panel, 2, like=X)


def jobs(quick):
    n_features = 4000 if quick else 400_003
    X = torch.from_numpy(spiked_data((24, n_features))[0])

    def row(name, call):
        results = []
        counts = interpreted.count(lambda: results.append(call()), 0, runs_kernels=False)
        if hasattr(results[0], "n_iterations"):
            name = f"{name}, {int(results[0].n_iterations)} steps"
        megabytes = (counts["bytes read"] + counts["bytes sent"]) / 1e6
        return [name, f"{counts['launches'] + counts['sends']:,}", counts["reads"], f"{megabytes:.2f}"]

    with tempfile.TemporaryDirectory() as folder, forms.in_mode("interpret"):
        written = hdlss.datasets.write_genotypes(Path(folder, "panel"), 400, n_features // 20, rng=0)
        rows = (row(*job) for job in _jobs(X, hdlss.open_plink(written.path)))
        table("What each job asks of a GPU", ["", "launches", "waits", "MB to and from the host"], rows)


if __name__ == "__main__":
    run_parts(__doc__, main_fit, jobs)
