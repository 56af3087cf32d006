"""Priors centred on trained weights, and the warning that such weights are about to be lost."""

import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Laplace, Normal, StudentT

import bayes_svgd as bs


@pytest.mark.parametrize("family", [Normal, Laplace, lambda loc, scale: StudentT(4.0, loc, scale)])
def test_a_prior_has_a_value_for_each_weight(family):
    net, scales = nn.Linear(3, 2), torch.tensor([[0.1, 0.2, 0.3]])
    weight, bias = net.weight.detach().double(), net.bias.detach().double()
    model = bs.ParticleModule(
        net, 4, prior={"weight": family(net.weight, scales), "bias": family(net.bias, 2.0)}
    )
    nn.init.zeros_(net.weight)  # the prior keeps the values that it was given
    model = pickle.loads(pickle.dumps(model)).double()
    expected = [
        -sum(
            family(weight[i, j], scales[0, j].double()).log_prob(w[i, j]) for i in range(2) for j in range(3)
        )
        - sum(family(bias[i], 2.0).log_prob(b[i]) for i in range(2))
        for w, b in zip(model.module.weight, model.module.bias, strict=True)
    ]
    torch.testing.assert_close(model.prior_potential(), torch.stack(expected))
    torch.testing.assert_close(model.prior_potential([2]), expected[2][None])
    assert model.to("meta").prior.priors[0].distribution.loc.is_meta


def test_a_prior_sends_no_gradient_to_the_weights_that_it_is_centred_on():
    net = nn.Linear(3, 2, bias=False)
    model = bs.ParticleModule(net, 4, prior=Normal(net.weight, 0.1))
    model.prior_potential().sum().backward()
    torch.testing.assert_close(model.module.weight.grad, (model.module.weight - net.weight) / 0.01)
    assert net.weight.grad is None


def test_the_prior_of_a_bias_is_not_broadcast_over_a_square_matrix():
    net = nn.Linear(3, 3)
    with pytest.raises(ValueError, match=r"shape \[3\] does not fit 'weight'"):
        bs.ParticleModule(net, 4, prior=Normal(net.bias, 0.1))


def test_drawing_trained_weights_afresh_warns():
    net = nn.Linear(3, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bs.ParticleModule(net, 4)
        opt = torch.optim.SGD(net.parameters(), lr=0.1)
        for _ in range(30):
            net(torch.ones(3)).square().sum().backward()
            opt.step()
            opt.zero_grad()
        bs.ParticleModule(net, 4, jitter=0.01)
        bs.ParticleModule(net, 4, init=nn.Linear.reset_parameters)
    with pytest.warns(UserWarning, match="has been trained.*jitter=") as caught:
        bs.ParticleModule(net, 4)
    assert caught[0].filename == __file__
