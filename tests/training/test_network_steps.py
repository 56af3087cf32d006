"""`train` on a small ReLU network skips autograd, and ends where the hand-written loop does."""

import copy
import math
import signal

import pytest
import torch
from torch import nn

import bayes_svgd as bs
from bayes_svgd.models.mlp import passes
from bayes_svgd.optim.noisy.fused_momentum import MomentumSteps

OPTIMIZERS = {
    "momentum": lambda tensors: bs.NoisySVGD(tensors, momentum=0.9, noise=math.inf, warm_up=10, seed=0),
    "gb": lambda tensors: bs.GBSVGD(tensors, batch_size=2, seed=0),
    "adam": lambda tensors: torch.optim.Adam(tensors, 0.01, fused=True),
}


def problem():
    layers = nn.Sequential(nn.Linear(2, 5), nn.ReLU(), nn.Linear(5, 1)).double()
    model = bs.ParticleModule(layers, 4, likelihood=bs.GaussianLikelihood(), num_data=60)
    return model, (torch.randn(30, 2).double(), torch.randn(30).double(), torch.rand(30))


def by_hand(model, optimizer, data, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        model.potential(*data[:2], getattr(optimizer, "batch", None), weights=data[2]).sum().backward()
        optimizer.step()


@pytest.fixture
def at_once(monkeypatch):
    """The steps that each call of many took."""
    seen, run = [], MomentumSteps.run
    monkeypatch.setattr(
        MomentumSteps, "run", lambda steps, *rest: (run(steps, *rest), seen.append(steps.taken))
    )
    return seen


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_is_the_hand_written_loop_whatever_the_order_of_the_tensors(name, monkeypatch):
    model, data = problem()
    twin = copy.deepcopy(model)
    twin._run.vectorize = True
    by_hand(twin, OPTIMIZERS[name](list(twin.parameters())[::-1]), data, 25)
    calls, backward = [], torch.Tensor.backward
    monkeypatch.setattr(torch.Tensor, "backward", lambda total: calls.append(backward(total)))
    state = bs.train(model, OPTIMIZERS[name](list(model.parameters())[::-1]), data, steps=25)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert len(calls) == 1, "only the check at the start"
    assert state.gradient_evaluations == 25 * (2 if name == "gb" else 4)


def test_many_steps_change_no_bit_of_the_particles_or_their_gradients(at_once):
    model, data = problem()
    twin = copy.deepcopy(model)
    bs.train(twin, OPTIMIZERS["momentum"](twin.parameters()), data, steps=230, callback=lambda _: None)
    assert not at_once
    bs.train(model, OPTIMIZERS["momentum"](model.parameters()), data, steps=230)
    assert max(at_once) > 1
    found, expected = ([(x, x.grad) for x in each.parameters()] for each in (model, twin))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "alter",
    [
        lambda model, _: model.register_forward_hook(lambda _, __, values: 2 * values),
        lambda model, _: model.module[1].register_forward_hook(lambda _, __, values: 2 * values),
        lambda model, _: model.module[0].bias.register_hook(torch.neg),
        lambda model, _: model.module[0].bias.register_post_accumulate_grad_hook(
            lambda x: setattr(x, "grad", -x.grad)
        ),
        lambda model, _: setattr(model, "num_data", 600),
        lambda _, sampler: sampler.register_step_post_hook(lambda s, *_: s.param_groups[0].update(lr=0.01)),
    ],
)
def test_what_a_callback_alters_counts_from_the_next_step(alter):
    model, data = problem()
    twin = copy.deepcopy(model)
    sampler, other = (OPTIMIZERS["momentum"](each.parameters()) for each in (model, twin))
    bs.train(model, sampler, data, steps=24, callback=lambda _: alter(model, sampler), callback_every=12)
    by_hand(twin, other, data, 12)
    alter(twin, other)
    by_hand(twin, other, data, 12)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_a_run_that_ctrl_c_ends_amid_many_steps_goes_on_as_the_unbroken_one(monkeypatch):
    model, data = problem()
    twin = copy.deepcopy(model)
    bs.train(twin, OPTIMIZERS["momentum"](twin.parameters()), data, steps=3000)
    sampler, calls, refresh = OPTIMIZERS["momentum"](model.parameters()), [], passes.Potential.__call__

    def interrupted(self):
        calls.append(refresh(self))
        if len(calls) == 12:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(passes.Potential, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bs.train(model, sampler, data, steps=3000)
    bs.train(model, sampler, data, steps=3000 - sampler.state_dict()["sampler"]["steps_taken"])
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)


def test_a_missing_target_amid_many_steps_is_named_and_moves_nothing():
    model, data = problem()
    sampler = OPTIMIZERS["momentum"](model.parameters())
    bs.train(model, sampler, data, steps=5)
    before = copy.deepcopy(model.state_dict())
    data[1][3] = math.nan
    with pytest.raises(bs.NonFiniteError, match="NaN in the data"):
        bs.train(model, sampler, data, steps=5)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:NoisySVGD starts its warm-up again")
@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("place", ["generator", "hook", "wrapper", "scheduler"])
def test_what_other_code_alters_between_steps_counts_from_the_next_one(place, is_linear):
    model, (x, y, _) = problem()
    model = bs.BayesianLinearRegression(2, 4, num_data=60).double() if is_linear else model

    def run(model, train):
        tensors, steps = list(model.parameters()), []
        sampler = bs.SVGD(tensors, 0.01) if is_linear else OPTIMIZERS["momentum"](tensors)
        step, data, scheduler = sampler.step, (x, y), None

        def after_step(*_):
            steps.append(None)
            tensors[-1].requires_grad_(len(steps) < 6)

        def batches():
            while True:
                yield x, y
                after_step()

        class Scheduler:
            step = after_step

        if place == "generator":
            data = batches()
        elif place == "hook":
            sampler.register_step_post_hook(after_step)
        elif place == "wrapper":
            sampler.step = lambda *closure: after_step(step(*closure))
        else:
            scheduler = Scheduler()
        train(model, sampler, data, steps=20, scheduler=scheduler)
        return model.state_dict()

    def plain_loop(model, sampler, data, steps, scheduler):
        for _ in range(steps):
            batch = data if isinstance(data, tuple) else next(data)
            sampler.zero_grad()
            model.potential(*batch).sum().backward()
            sampler.step()
            if scheduler:
                scheduler.step()

    expected = run(copy.deepcopy(model), plain_loop)
    torch.testing.assert_close(run(model, bs.train), expected)
