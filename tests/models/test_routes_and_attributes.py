"""How forward reaches its layers, what it leaves on them, and which trainable parts are adapters."""

import copy
import functools
import pickle

import pytest
import torch
from torch import nn

import bayes_svgd as bs


def decorated(function):
    @functools.wraps(function)
    def wrapper(x):
        return function(x)

    return wrapper


def through(holder, key):
    return lambda x: holder[key](x)


def recursive(layer):
    def apply(x, depth=1):
        return apply(x, depth - 1) if depth else layer(x)

    return apply


class Routed(nn.Module):
    def __init__(self, route):
        super().__init__()
        self.inner, self.outer = nn.Linear(2, 2), nn.Linear(2, 1)
        self.route = route(self.inner)

    def forward(self, x):
        return self.outer(self.route(x))


ROUTES = {
    "default": lambda layer: lambda x, f=layer: f(x),
    "keyword default": lambda layer: lambda x, *, f=layer: f(x),
    "list": lambda layer: through([layer], 0),
    "dict of partials": lambda layer: through({"a": functools.partial(layer.forward)}, "a"),
    "decorated twice": lambda layer: decorated(decorated(layer.forward)),
    "recursive": recursive,
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize("vectorize", [True, False])
def test_functions_lead_to_the_particles_own_layers(route, vectorize):
    model = copy.deepcopy(bs.ParticleModule(Routed(route), 3, vectorize=vectorize))
    x, inner, outer = torch.randn(4, 2), model.module.inner, model.module.outer
    expected = (x @ inner.weight.mT + inner.bias[:, None]) @ outer.weight.mT + outer.bias[:, None]
    found, wanted = (torch.autograd.grad(out.square().sum(), inner.weight) for out in (model(x), expected))
    torch.testing.assert_close(found, wanted)


def test_what_else_a_closure_holds_stays_shared():
    calls = []
    model = bs.ParticleModule(Routed(lambda f: lambda x, fs=(f, calls): fs[1].append(1) or fs[0](x)), 3)
    model(torch.randn(4, 2))
    assert calls == [1]


@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}], ids=str)
def test_outputs_that_depend_on_the_original_are_refused(options):
    class Outside:
        def __init__(self, layer):
            self.layer = layer

    module = Routed(lambda layer: lambda x, outside=Outside(layer): outside.layer(x))  # noqa: B008
    with pytest.raises(RuntimeError, match=r"depends on 'inner\."):
        copy.deepcopy(bs.ParticleModule(module, 3, **options))(torch.randn(4, 2))


def test_inputs_may_come_from_the_original():
    module = nn.Linear(2, 2)
    model = bs.ParticleModule(module, 3)
    x = module(torch.randn(4, 2))
    torch.testing.assert_close(model(x), pickle.loads(pickle.dumps(model))(x))


class Penalised(nn.Linear):
    aux, cache = 0.0, None

    def forward(self, x):
        if self.cache is None:
            self.cache = 2 * self.weight
        output = x @ self.cache.T
        self.aux = self.aux + output.square().mean()
        return output


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("chunk_size", [None, 2])
def test_a_loop_keeps_an_auxiliary_loss_but_no_cache(training, chunk_size):
    model = bs.ParticleModule(Penalised(2, 1), 3, vectorize=False, chunk_size=chunk_size).train(training)
    x, weight = torch.randn(4, 2), model.module.weight
    for _ in range(2):
        model.module.aux, expected = 0.0, 2 * x @ weight.mT
        torch.testing.assert_close(model(x), expected)
        losses = model.module.aux, expected.square().mean((1, 2)).sum()
        torch.testing.assert_close(*losses)
        torch.testing.assert_close(*(torch.autograd.grad(loss, weight) for loss in losses))
    assert copy.deepcopy(model).module.aux == model.module.aux


def test_an_auxiliary_loss_under_vmap_is_not_lost_in_silence():
    with pytest.warns(RuntimeWarning, match=r"self\.aux.*vectorize=False"):
        bs.ParticleModule(Penalised(2, 1), 3, vectorize=True)(torch.randn(4, 2))


@pytest.mark.parametrize("extra", [{}, {"scale": 5.0}, {"other": 5.0}], ids=str)
def test_a_mapping_goes_whole_to_a_forward_that_reads_it(extra):
    class Reads(nn.Linear):
        def forward(self, x, scale=1.0):
            return scale * super().forward(x["x"])

    model, x = bs.ParticleModule(Reads(2, 1, bias=False), 3), torch.randn(4, 2)
    torch.testing.assert_close(model({"x": x, **extra}), x @ model.module.weight.mT)


def test_a_subclass_need_not_take_weights_or_given():
    class Halved(bs.ParticleModule):
        def forward(self, inputs, particles=None, *, targets=None):
            return super().forward(inputs / 2, particles, targets=targets)

    model = Halved(nn.Linear(2, 1), 3, likelihood=bs.GaussianLikelihood(), num_data=4)
    x, y = torch.randn(4, 2), torch.randn(4)
    assert torch.equal(model.potential(x, y), bs.ParticleModule.forward(model, x / 2, targets=y))


class Headed(nn.Module):
    def __init__(self, backbone, head):
        super().__init__()
        self.backbone, self.head = backbone, head


@pytest.mark.parametrize("join", [nn.Sequential, Headed])
@pytest.mark.parametrize("how", ["zero", "frozen bias", "temperature"])
def test_a_new_head_starts_afresh(join, how):
    head = nn.Linear(12, 2)
    module = join(nn.Linear(12, 12).requires_grad_(False), head)
    if how == "zero":
        nn.init.zeros_(head.weight)
    elif how == "frozen bias":
        head.bias.requires_grad_(False)
    else:
        module.log_temperature = nn.Parameter(torch.zeros(()))
    *_, started = bs.ParticleModule(module, 50).module.children()
    assert started.weight.std(0).mean().item() == pytest.approx((3 * 12) ** -0.5, rel=0.15)
