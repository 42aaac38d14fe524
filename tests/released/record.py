"""Record the signatures of the installed hdlss and what it saves: `python record.py FOLDER`.

The files beside this one come from commit d7b24be, which wrote format 1. Never record over them.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import hdlss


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


def record(folder):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 60)) + rng.standard_normal((20, 2)) * [9, 5] @ np.eye(2, 10).repeat(6, 1)
    X, new, groups = X[:16], X[16:], np.arange(16) % 2
    names = [f"g{index}" for index in range(60)]
    fits = {
        name: getattr(hdlss, name)(X, feature_names=names) for name in hdlss.__all__ if name.endswith("pca")
    }
    objects = {
        **fits,
        **{name: getattr(hdlss.estimators, name)().fit(X) for name in hdlss.estimators.__all__},
        "cluster": hdlss.cluster(X),
        "interval": hdlss.eigenvalue_interval(X),
        "lfd_test": hdlss.lfd_test(X, groups, n_resamples=19, rng=0),
        "schott_test": hdlss.schott_test(X, groups, n_resamples=19, rng=0),
        "dataset": hdlss.datasets.Dataset(X, groups, np.array(names)),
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
    lines = [f"{json.dumps(path)}: {json.dumps(parameters(value))}" for path, value in public_callables()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
