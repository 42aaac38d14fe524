"""`hdlss.nn.Projection`."""

import numpy as np
import pytest

import hdlss
from support import DECOMPOSITIONS, assert_close, needs, spiked

torch = needs("torch")
Projection = hdlss.nn.Projection

X, NEW = spiked(), torch.tensor(spiked(12, seed=1), dtype=torch.float32)
FIT = hdlss.bias_adjusted_pca(torch.tensor(X, dtype=torch.float32))


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_gives_the_transform_of_the_fit(name):
    fit, new = DECOMPOSITIONS[name](X, missing="mean"), NEW.double()
    new[::2, ::5] = np.nan
    assert_close(Projection.from_fit(fit)(new), fit.transform(new.numpy()))


def test_takes_a_fit_from_any_library(library):
    module = Projection.from_fit(hdlss.bias_adjusted_pca(library(X))).cpu()
    assert_close(module(NEW), FIT.transform(NEW), 1e-3)


def test_any_leading_shape_and_a_gradient():
    module, expected = Projection.from_fit(FIT), FIT.transform(NEW)
    assert_close(module(NEW.reshape(3, 4, 200)), expected.reshape(3, 4, 2), 1e-6)
    assert_close(module(NEW[0]), expected[0], 1e-6)
    assert module(NEW[:0]).shape == (0, 2)
    assert_close(torch.func.jacrev(module)(NEW[0]), FIT.components / FIT.shrinkage[:, None], 1e-6)


def test_the_state_is_buffers_that_move_and_load():
    module, empty = Projection.from_fit(FIT), Projection(200, 2)
    assert not list(module.parameters())
    empty.load_state_dict(module.state_dict())
    assert_close(empty(NEW), module(NEW), 0)
    assert empty.to(torch.bfloat16)(NEW.bfloat16()).dtype == torch.bfloat16
    assert empty.to("meta")(NEW.to("meta")).is_meta
    module.components.zero_()
    assert FIT.components.any()


def test_autocast_costs_no_precision():
    with torch.autocast("cpu", torch.bfloat16):
        found = Projection.from_fit(FIT)(NEW)
    assert_close(found, FIT.transform(NEW), 1e-6)


@pytest.mark.parametrize("missing", ["raise", "mean"])
def test_exports_for_any_batch_size(missing):
    module = Projection.from_fit(hdlss.pca(torch.tensor(X).float(), missing=missing))
    program = torch.export.export(module, (NEW,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    assert_close(program.module()(NEW[:5]), module(NEW[:5]), 1e-6)


def test_a_batch_of_fits_and_a_wrong_width_are_refused():
    with pytest.raises(ValueError, match="one fit"):
        Projection.from_fit(hdlss.pca(np.stack([X, X])))
    with pytest.raises(ValueError, match="199 features"):
        Projection.from_fit(FIT)(NEW[:, 1:])
