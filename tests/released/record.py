"""Record the signatures of the installed hdlss and what it saves: `python record.py FOLDER`.

`format_1` comes from commit d7b24be, and `format_2` from efbe665. Never record over them.
"""

import inspect
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import bed_reader
import numpy as np

import hdlss

GROUPS = np.arange(16) % 2
SHEET = {"batch": np.array(["a", "b", "c"])[np.arange(20) % 3], "age": 30 + np.arange(20.0) ** 2 % 17}
TRAINING, NEW = ({name: column[rows] for name, column in SHEET.items()} for rows in (np.s_[:16], np.s_[16:]))


def public_callables():
    for module in (hdlss, hdlss.datasets, hdlss.estimators, hdlss.metrics, hdlss.nn, hdlss.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value) or (
                inspect.isclass(value) and not issubclass(value, Exception | dict)
            ):
                yield path, value
            for member, method in (
                inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ()
            ):
                if not member.startswith("_") and (getattr(method, "__module__", "") or "").startswith(
                    "hdlss"
                ):
                    yield f"{path}.{member}", method


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def write_genotypes(path, swapped=False):
    """The same people, with every third marker counting the other allele if `swapped`."""
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, (2, 120))[np.arange(20) % 2]).astype(np.int8)
    turned = swapped & (np.arange(120) % 3 == 0)
    properties = {
        "iid": [f"{'new' if swapped else 'person'}{row}" for row in range(20)],
        "chromosome": ["chr1"] * 60 + ["chr2"] * 60,
        "bp_position": 1000 + np.arange(120),
        "allele_1": np.where(turned, "G", "A"),
        "allele_2": np.where(turned, "A", "G"),
    }
    bed_reader.to_bed(path, np.where(turned, 2 - counts, counts), properties)
    return hdlss.open_plink(path, ids="position")


def studies(X, folder):
    """Fits with the parts that format 2 added."""
    with tempfile.TemporaryDirectory() as scratch:
        panel = write_genotypes(Path(scratch, "panel.bed"))
        genotypes = hdlss.bias_adjusted_pca(panel, 1, standardize="binomial", missing="mean")
    fits = {
        "covariates": hdlss.noise_reduced_pca(
            X, covariates=TRAINING, weights="auto", calibrate=True, sample_names=range(100, 116)
        ),
        "alleles": genotypes,
        "tree": hdlss.pca(hdlss.from_tree({"conv": X[:, :40].reshape(16, 4, 10), "head": X[:, 40:]})),
    }
    for name, fit in fits.items():
        fit.save(folder / f"{name}.npz")
    return fits


def inferences(X):
    resampling = {"n_resamples": 19, "rng": 0}
    return {
        "diagnose": hdlss.diagnose(X),
        "manova": hdlss.manova(X, GROUPS, covariates=TRAINING, **resampling),
        "pairwise_manova": hdlss.pairwise_manova(X, np.arange(16) % 3, **resampling),
        "feature_tests": hdlss.feature_tests(X, GROUPS, covariates=TRAINING, **resampling),
        "similarity": hdlss.similarity(X[:, :30], X[:, 3:], **resampling),
        "lfd_test": hdlss.lfd_test(X, GROUPS, **resampling),
        "schott_test": hdlss.schott_test(X, GROUPS, **resampling),
        "interval": hdlss.eigenvalue_interval(X),
        "cluster": hdlss.cluster(X),
    }


def record(folder):
    import torch

    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 60)) + rng.standard_normal((20, 2)) * [9, 5] @ np.eye(2, 10).repeat(6, 1)
    X, new = X[:16], X[16:]
    names = [f"g{index}" for index in range(60)]
    fits = {
        name: getattr(hdlss, name)(X, feature_names=names) for name in hdlss.__all__ if name.endswith("pca")
    }
    objects = {
        **fits,
        **{name: getattr(hdlss.estimators, name)().fit(X, GROUPS) for name in hdlss.estimators.__all__},
        **inferences(X),
        "dataset": hdlss.datasets.Dataset(X, GROUPS, np.array(names)),
    }
    answers = {
        name: (value.predict if hasattr(value, "predict") else value.transform)(new)
        for name, value in objects.items()
        if hasattr(value, "predict") or hasattr(value, "transform")
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps((X, new, objects, answers)))
    for name in ("pca", "iterative_thresholding_pca", "bias_adjusted_pca"):
        fits[name].save(folder / f"{name}.npz")
    module = hdlss.nn.Projection.from_fit(fits["bias_adjusted_pca"])
    torch.save({"state": module.state_dict(), "module": module}, folder / "projection.pt")
    special = studies(X, folder)
    scores = special["covariates"].transform(new, covariates=NEW)
    (folder / "studies.pickle").write_bytes(pickle.dumps((special, scores)))
    module = hdlss.nn.Projection.from_fit(special["covariates"])
    torch.save({"state": module.state_dict(), "module": module}, folder / "covariates.pt")
    lines = [f"{json.dumps(path)}: {json.dumps(parameters(value))}" for path, value in public_callables()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    record(Path(sys.argv[1]))
