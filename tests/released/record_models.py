"""Record what `record_everything.py` does, and the models and modules: `python record_models.py FOLDER`.
`format_4` comes from commit 481b0e1. Never record over it.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import hdlss

try:
    from . import record, record_everything
except ImportError:  # when it runs as a script
    import record
    import record_everything

GROUPS = record.GROUPS


def models(X):
    return {
        "whitened": hdlss.pca(X, whiten=True),
        "uncentred": hdlss.pca(X, center=False),
        "density": hdlss.covariance(X),
        "adjusted_density": hdlss.covariance(X, covariates=record.TRAINING, missing="mean"),
        "classifier": hdlss.estimators.DiscriminantClassifier().fit(X, np.array(["a", "b"])[GROUPS]),
    }


def answer(name, model, new):
    """Return what a model says of new samples, which its module says too."""
    if name == "classifier":
        return model.predict_log_proba(new)
    if name == "adjusted_density":
        return model.log_density(new, covariates=record.NEW)
    return model.log_density(new) if name == "density" else model.transform(new)


def record_models(folder):
    import torch

    record_everything.record_everything(folder)
    X, new, *_ = pickle.loads((folder / "objects.pickle").read_bytes())
    fitted = models(X)
    answers = {name: answer(name, model, new) for name, model in fitted.items()}
    pvalues = fitted["density"].pvalue(new)
    drift = hdlss.distribution_test(X, GROUPS, n_resamples=99, rng=0)
    (folder / "models.pickle").write_bytes(pickle.dumps((fitted, answers, pvalues, drift)))
    kinds = {"classifier": hdlss.nn.Classifier, "density": hdlss.nn.Density}
    for name, model in fitted.items():
        model.save(folder / f"{name}.npz")
        module = kinds.get(name.removeprefix("adjusted_"), hdlss.nn.Projection).from_fit(model)
        torch.save({"state": module.state_dict(), "module": module}, folder / f"{name}.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    record_models(Path(sys.argv[1]).resolve())
