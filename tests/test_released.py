"""Programs written against the release keep working, and what they saved keeps opening."""

import dataclasses
import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import hdlss
from support import arrays_of, assert_close, assert_same, needs

FOLDER = Path(__file__).parent / "released"
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())
X, NEW, OBJECTS, ANSWERS = pickle.loads((FOLDER / "objects.pickle").read_bytes())


def answer(value):
    return (value.predict if hasattr(value, "predict") else value.transform)(NEW)


@pytest.mark.parametrize("path", SIGNATURES)
def test_a_released_signature_holds(path):
    if path.startswith("hdlss.nn"):
        needs("torch")
    now = inspect.signature(pkgutil.resolve_name(path)).parameters
    released = [entry for entry in SIGNATURES[path] if entry[1] != "VAR_KEYWORD"]
    for place, (name, kind, default) in enumerate(released):
        assert default in (None, repr(now[name].default)), name
        assert now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert kind == "KEYWORD_ONLY" or list(now)[place] == name
    for name in now.keys() - {entry[0] for entry in released}:
        assert now[name].default is not now[name].empty or now[name].kind.name == "VAR_KEYWORD", name
    if len(released) < len(SIGNATURES[path]):
        assert "options" in now or {"feature_names", "like", "progress"} <= now.keys()


@pytest.mark.parametrize("name", OBJECTS)
def test_a_released_pickle_opens_whole(name):
    value = OBJECTS[name]
    assert type(value).__name__ in repr(value)
    if name in ANSWERS:
        assert_close(answer(value), ANSWERS[name])
    if dataclasses.is_dataclass(value) and not hasattr(value, "fit"):
        assert arrays_of(dataclasses.replace(value)).keys() == arrays_of(value).keys()
    else:
        assert_close(answer(clone(value).fit(X)), ANSWERS[name])


@pytest.mark.parametrize("name", ["pca", "iterative_thresholding_pca", "bias_adjusted_pca"])
def test_a_released_file_opens_whole_and_saves_again(name, tmp_path):
    hdlss.load(FOLDER / f"{name}.npz").save(tmp_path / "again")
    for fit in (hdlss.load(FOLDER / f"{name}.npz"), hdlss.load(tmp_path / "again")):
        assert type(fit) is type(OBJECTS[name])
        assert fit.feature_names == OBJECTS[name].feature_names
        assert_same(fit, OBJECTS[name], 0)
        assert_close(fit.transform(NEW), ANSWERS[name])


@pytest.mark.parametrize("name", [name for name in OBJECTS if name.endswith("pca")])
def test_a_released_call_gives_the_released_result(name):
    now = arrays_of(getattr(hdlss, name)(X))
    for field, expected in arrays_of(OBJECTS[name]).items():
        assert_close(now[field], expected, name=field)


def test_a_released_projection_opens():
    torch = needs("torch")
    saved, module = (
        torch.load(FOLDER / "projection.pt", weights_only=False),
        hdlss.nn.Projection(60, 2).double(),
    )
    module.load_state_dict(saved["state"])
    for projection in (module, saved["module"]):
        assert_close(projection(torch.from_numpy(np.array(NEW))), ANSWERS["bias_adjusted_pca"])
