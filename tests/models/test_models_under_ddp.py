import copy
import gc
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.distributed.nn  # before the group exists; see training.ranks.join_ranks
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import bayes_svgd as bs


def networks():
    def module():
        return nn.Sequential(
            nn.Linear(3, 4).requires_grad_(False), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 1)
        )

    parts = {"likelihood": bs.GaussianLikelihood(), "prior": bs.GaussianPrior(), "num_data": 100}
    return [bs.ParticleModule(module(), 5, **parts, **options) for options in ({}, {"chunk_size": 2})]


def check_rank(rank, store):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=60), 2, rank)
    check_gradients(rank)
    gc.collect()
    dist.destroy_process_group()


def check_gradients(rank):
    torch.manual_seed(0)
    inputs, targets = torch.randn(12, 3).double(), torch.randint(2, (12,)).double()
    torch.manual_seed(rank)
    for model in [bs.BayesianLogisticRegression(3, 5, 100), *networks()]:
        parallel = DistributedDataParallel(model.double())
        alone = copy.deepcopy(model)
        for index in (None, torch.tensor([4, 1, 2]), slice(0, 0), slice(1, 3)):
            model.zero_grad()
            parallel(inputs[rank::2], targets=targets[rank::2], particles=index).sum().backward()
            expected = torch.autograd.grad(
                alone.potential(inputs, targets, index).sum(), [*alone.parameters()]
            )
            torch.testing.assert_close(tuple(p.grad for p in model.parameters()), expected)


@pytest.mark.slow
def test_two_ranks_on_half_the_rows_each_get_the_gradient_of_one_process(tmp_path):
    torch.multiprocessing.spawn(check_rank, (tmp_path / "store",), nprocs=2)
