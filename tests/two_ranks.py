"""What `test_ranks.py` runs on each of two gloo ranks: `python two_ranks.py RANK MEETING_FILE`."""

import datetime
import os
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, init_device_mesh

import hdlss
from hdlss.estimators import DiscriminantClassifier
from support import ANALYSES, assert_close, assert_same, spiked

X, GROUPS = torch.tensor(spiked(30, 201)), np.arange(30) % 2


def own_part(whole, axis, first):
    return whole.tensor_split([first], axis)[dist.get_rank()].clone()


def sharded(whole, axis, first, local=None):
    """The first rank holds `first` rows or columns."""
    local = own_part(whole, axis, first) if local is None else local
    return DTensor.from_local(local, MESH, [Shard(axis)], shape=whole.shape, stride=whole.stride())


def check_every_function():
    for axis, first in ((1, 10), (0, 19), (1, 201)):
        for analysis in ANALYSES.values():
            assert_same(analysis(sharded(X, axis, first)), analysis(X), 1e-7)
    data, options = sharded(X, 1, 150), {"covariates": GROUPS, "weights": 1.0 * (np.arange(30) != 3)}
    assert_same(hdlss.pca(hdlss.prepare(data, **options)), hdlss.pca(X, **options))
    assert_close(hdlss.automatic_sparse_pca(X).transform(data), hdlss.automatic_sparse_pca(X).transform(X))
    assert_same(*(hdlss.set_tests(each, GROUPS, {"a": range(140, 170)}, rng=0) for each in (data, X)))
    assert_same(*(DiscriminantClassifier().fit(each, GROUPS).predict_proba(each) for each in (data, X)))
    narrow = (10 * X).to(torch.int16)
    assert_same(hdlss.pca(sharded(narrow, 0, 19)), hdlss.pca(narrow), 1e-4)
    tall, stack = X.T.contiguous(), torch.stack([X, X**2])
    for whole, axis in ((tall, 0), (tall, 1), (stack, 1), (stack, 2)):
        assert_same(hdlss.pca(sharded(whole, axis, 11)), hdlss.pca(whole))


def check_gradients():
    losses = (
        lambda data: hdlss.eigenvalues(data).sum(),
        lambda data: hdlss.automatic_sparse_pca(data, standardize=True).scores.abs().sum(),
        lambda data: hdlss.similarity(data, X[:, :40] ** 2, n_resamples=0).estimate,
    )
    for loss in losses:
        for axis, first in ((1, 80), (0, 12), (1, 201)):
            whole, local = X.clone().requires_grad_(), own_part(X, axis, first).requires_grad_()
            loss(whole).backward()
            loss(sharded(X, axis, first, local)).backward()
            torch.testing.assert_close(local.grad, own_part(whole.grad, axis, first))


def check_traffic():
    data, sizes = sharded(torch.tensor(spiked(100, 40_000)), 1, 20_000), []

    def counted(name, place):
        real = getattr(dist, name)
        return mock.patch.object(dist, name, lambda *given: sizes.append(given[place].nbytes) or real(*given))

    with counted("all_reduce", 0), counted("all_gather", 1), counted("all_to_all_single", 1):
        hdlss.automatic_sparse_pca(data, 5)
    assert 0 < sum(sizes) <= data.to_local().nbytes / 4


def check_seeds_and_faults():
    data, gappy = sharded(X, 1, 100), X.clone()
    for drawn in (
        hdlss.manova(data, GROUPS, n_resamples=50).null_distribution,
        hdlss.cross_data_pca(data, rng=None).scores,
    ):
        both = [None, None]
        dist.all_gather_object(both, drawn)
        assert_close(*both)
    gappy[25, 170] = torch.nan
    for axis in (0, 1):
        with pytest.raises(ValueError, match="row 25, column 170"):
            hdlss.pca(sharded(gappy, axis, 15))
    square = init_device_mesh("cpu", (1, 2))
    for mesh, placements in ((MESH, [Replicate()]), (MESH, [Partial()]), (square, [Shard(0), Shard(1)])):
        with pytest.raises(TypeError, match="placements"):
            hdlss.pca(DTensor.from_local(X, mesh, placements))


def check_fsdp():
    whole, states = [], []
    for seed in range(8):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.Linear(9, 7), torch.nn.BatchNorm1d(7), torch.nn.Linear(7, 1))
        whole.append({name: value.clone() for name, value in model.state_dict().items()})
        states.append(fully_shard(model, mesh=MESH).state_dict())
    for fit in (hdlss.pca, lambda tree: hdlss.automatic_sparse_pca(tree, 1, omega=0.1)):
        found, expected = (fit(hdlss.from_samples(each)) for each in (states, whole))
        assert_same(found, expected, 1e-4)
        assert found.top_features() == expected.top_features()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    limit = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{sys.argv[2]}", limit, world_size=2, rank=int(sys.argv[1]))
    MESH = init_device_mesh("cpu", (2,))
    for check in (check_every_function, check_gradients, check_traffic, check_seeds_and_faults, check_fsdp):
        check()
    dist.barrier()
    os._exit(0)  # The mesh keeps gloo's threads alive, and they can abort Python as it ends.
