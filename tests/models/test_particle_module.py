import copy
import io
import warnings

import pytest
import torch
from torch import nn

import bayes_svgd as bs


def mlp():
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Sequential(nn.Linear(6, 3)))


def normalised(**options):
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6, **options), nn.Tanh(), nn.Linear(6, 3))


def convolutional():
    return nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 3, 4), nn.BatchNorm1d(3), nn.Flatten())


def tied():
    first, second = nn.Linear(4, 4), nn.Linear(4, 4)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), first, nn.Linear(4, 3))


class Backbone(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.BatchNorm1d(5, affine=False))

    def forward(self, x):
        return self.layers(x.to(next(self.parameters()).dtype))


def headed():
    return nn.Sequential(Backbone().requires_grad_(False), nn.Linear(5, 3))


def bias_only():
    layer = nn.Linear(4, 3)
    layer.weight.requires_grad_(False)
    return layer


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(3 * torch.randn(4, 3))
        self.offset = nn.Parameter(torch.zeros(3))
        self.gain = nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        return self.gain * x @ self.weight + self.offset


class Branching(Bare):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("last", torch.zeros(3))

    def reset_parameters(self, gain):
        self.gain.data.fill_(gain)

    def forward(self, x):
        outputs = super().forward(x)
        if self.training:
            self.calls += 1
            self.last = outputs.detach().mean(0)
        return outputs if self.gain > 2 else -outputs


class Recurrent(nn.Module):
    def __init__(self, kind=nn.LSTM, frozen=False):
        super().__init__()
        self.rnn = kind(2, 5, batch_first=True).requires_grad_(not frozen)
        self.head = nn.Linear(5, 3)

    def forward(self, x):
        return self.head(self.rnn(x.view(-1, 2, 2))[0][:, -1])


def attention():
    layer = nn.TransformerEncoderLayer(2, 2, 4, dropout=0.0, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (2, 2)), layer, nn.Flatten(), nn.Linear(4, 3))


def parametrised():
    norms = nn.utils.parametrizations
    return nn.Sequential(norms.spectral_norm(nn.Linear(4, 5)), norms.weight_norm(nn.Linear(5, 3)))


MODULES = {
    "mlp": mlp,
    "batchnorm": normalised,
    "cumulative batchnorm": lambda: normalised(momentum=None),
    "convolution": convolutional,
    "tied": tied,
    "frozen backbone": headed,
    "frozen weight": bias_only,
    "bare": Bare,
    "branching": Branching,
    "lstm": Recurrent,
    "gru": lambda: Recurrent(nn.GRU),
    "frozen lstm": lambda: Recurrent(frozen=True),
    "attention": attention,
    "parametrised": parametrised,
}
every_module = pytest.mark.parametrize("build", MODULES.values(), ids=MODULES)


def classifier(module, n=5, **options):
    return bs.ParticleModule(module, n, likelihood=bs.CategoricalLikelihood(), num_data=80, **options)


def extract(model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The BatchNorm statistics lag")
        return [model.particle(i) for i in range(model.num_particles)]


@pytest.fixture
def batch():
    return torch.randn(8, 4), torch.randint(3, (8,))


@every_module
@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}], ids=str)
@pytest.mark.parametrize("index", [None, torch.tensor([3, 0, 4]), slice(1, 4)], ids=str)
@pytest.mark.filterwarnings("error")
def test_matches_separate_modules_in_value_gradient_and_buffers(build, options, index, batch):
    model, inputs, targets = classifier(build(), **options).double(), batch[0].double(), batch[1]
    separate = extract(model)
    values = model.potential(inputs, targets, particles=index)
    values.sum().backward()

    chosen = torch.arange(5)[slice(None) if index is None else index].tolist()
    for value, i in zip(values, chosen, strict=True):
        prior = sum(p.square().sum() for p in separate[i].parameters() if p.requires_grad) / 2
        expected = 80 * nn.functional.cross_entropy(separate[i](inputs), targets) + prior
        expected.backward()
        torch.testing.assert_close(value, expected)
    for i, (module, after) in enumerate(zip(separate, extract(model), strict=True)):
        torch.testing.assert_close(after.state_dict(), module.state_dict())
        for name, stacked in model.module.named_parameters():
            expected = module.get_parameter(name).grad if i in chosen else torch.zeros_like(stacked[i])
            torch.testing.assert_close(stacked.grad[i], expected)


@every_module
@pytest.mark.filterwarnings("error")
def test_predictions_match_separate_modules_in_eval_mode(build, batch):
    model = classifier(build())
    model(batch[0])
    expected = torch.stack([module.eval()(batch[0]).softmax(1) for module in extract(model)]).mean(0)
    torch.testing.assert_close(model.predict_proba(batch[0], block_rows=3), expected)
    assert model.training


@every_module
def test_copies_differ_everywhere_and_the_original_is_untouched(build):
    module = build()
    before = copy.deepcopy(module.state_dict())
    model = classifier(module)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    for parameter in model.parameters():
        assert len(parameter) == 5
        assert parameter.requires_grad
        assert (parameter.std(0) > 0).all()
    plain = model.particle(-1)
    assert type(plain) is type(module)
    describe = lambda m: [(name, p.shape, p.requires_grad) for name, p in m.named_parameters()]  # noqa: E731
    assert describe(plain) == describe(module)
    module.load_state_dict(plain.state_dict())


@every_module
@pytest.mark.parametrize("index", [slice(0, 0), torch.zeros(0, dtype=torch.long)], ids=str)
def test_no_sources_give_zero_gradients_and_change_no_particle(build, index, batch):
    model = classifier(build())
    before = copy.deepcopy(model.module.state_dict())
    assert model(batch[0], index).shape == (0, 8, 3)
    model.potential(*batch, particles=index).sum().backward()
    assert all(parameter.grad.count_nonzero() == 0 for parameter in model.parameters())
    torch.testing.assert_close(model.module.state_dict(), before, rtol=0, atol=0)


@every_module
def test_state_dict_and_deepcopy_reproduce_the_model(build, batch):
    model, fresh = (classifier(build(), prior=bs.GaussianPrior()) for _ in range(2))
    model(batch[0])
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    twin, expected = copy.deepcopy(model), model.potential(*batch)
    assert torch.equal(fresh.potential(*batch), expected)
    assert torch.equal(twin.potential(*batch), expected)


def test_initial_values_follow_each_layers_own_rule():
    weights = bs.ParticleModule(nn.Linear(100, 2), 200).module.weight
    assert weights.abs().max() <= 0.1
    assert weights.std(0).mean().item() == pytest.approx(0.1 / 3**0.5, rel=0.03)
    bare = Bare()
    stacked = bs.ParticleModule(bare, 400).module
    assert stacked.weight.std(0).mean().item() == pytest.approx(bare.weight.std().item(), rel=0.05)
    assert stacked.gain.mean().item() == pytest.approx(2, abs=0.05)


def test_init_is_applied_to_every_copy():
    model = bs.ParticleModule(nn.Linear(4, 4), 3, init=lambda layer: nn.init.orthogonal_(layer.weight))
    weights = model.module.weight
    torch.testing.assert_close(weights @ weights.mT, torch.eye(4).expand(3, 4, 4))
    assert not torch.allclose(weights[0], weights[1])


def test_jitter_scatters_around_pretrained_weights_and_keeps_statistics(batch):
    module = normalised()
    module(batch[0])
    model = bs.ParticleModule(module, 300, jitter=0.05)
    noise = model.module[0].weight - module[0].weight
    assert noise.std().item() == pytest.approx(
        0.05 * module[0].weight.square().mean().sqrt().item(), rel=0.05
    )
    assert torch.equal(model.module[1].running_var, module[1].running_var.expand(300, 6))


def test_a_frozen_backbone_is_stored_once_run_once_and_stays_fixed(batch):
    module, calls = headed(), []
    model = classifier(module).train()
    model.module[0].register_forward_hook(lambda *_: calls.append(1))
    model.potential(*batch).sum().backward()
    assert [name for name, _ in model.named_parameters()] == ["module.1.weight", "module.1.bias"]
    assert calls == [1]
    torch.testing.assert_close(model.module[0].state_dict(), module[0].state_dict(), rtol=0, atol=0)


def test_only_the_chosen_networks_run(batch):
    model, calls = classifier(Recurrent()), []
    model.module.register_forward_hook(lambda *_: calls.append(1))
    model(batch[0], torch.tensor([1, 3]))
    assert len(calls) == 2


@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}], ids=str)
def test_dropout_masks_differ_between_particles_and_backward_uses_the_same_ones(options):
    model = bs.ParticleModule(nn.Sequential(nn.Linear(1, 64), nn.Dropout(0.5)), 4, jitter=0.0, **options)
    outputs = model(torch.ones(1, 1))
    outputs.sum().backward()
    kept = outputs[:, 0] != 0
    assert len(kept.unique(dim=0)) == 4
    assert torch.equal(model.module[0].bias.grad, 2.0 * kept)
    assert len(model.eval()(torch.ones(1, 1)).unique(dim=0)) == 1


def test_chunks_keep_no_activations():
    def kept(**options):
        model, sizes = bs.ParticleModule(mlp(), 8, **options), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            model(torch.randn(500, 4))
        return max(sizes)

    assert kept() >= 8 * 500 * 6
    assert kept(chunk_size=2) <= 500 * 4


@pytest.mark.parametrize("options", [{}, {"vectorize": False}], ids=str)
def test_statistics_of_particles_that_never_ran_are_flagged_and_refreshed(options, batch):
    model, inputs = classifier(nn.Sequential(nn.Dropout(), *normalised()), **options), 3 + torch.randn(50, 4)
    model.potential(*batch, particles=slice(2))
    with pytest.warns(RuntimeWarning, match="refresh_statistics"):
        model.predict_proba(inputs, slice(2, None))
    features = inputs @ model.module[1].weight.mT + model.module[1].bias[:, None]
    norm = model.module[2]

    model.refresh_statistics(inputs)
    torch.testing.assert_close(norm.running_var, features.var(1))
    dataset = torch.utils.data.TensorDataset(inputs, torch.zeros(50))
    model.refresh_statistics(torch.utils.data.DataLoader(dataset, 16))
    torch.testing.assert_close(norm.running_mean, features.mean(1))
    assert norm.momentum == 0.1
    assert model.module[0].training
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict_proba(inputs)
    with pytest.raises(ValueError, match="no batches"):
        model.refresh_statistics([])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("norm", [nn.utils.spectral_norm, nn.utils.weight_norm])
def test_layers_that_keep_a_computed_weight_in_an_attribute(norm, batch):
    model = bs.ParticleModule(norm(nn.Linear(4, 3)), 2).eval()
    torch.testing.assert_close(model(batch[0])[1], model.particle(1)(batch[0]))


def test_several_inputs_and_outputs():
    model = bs.ParticleModule(nn.Bilinear(2, 3, 1), 4, likelihood=bs.GaussianLikelihood())
    inputs = torch.randn(7, 2), torch.randn(7, 3)
    expected = torch.stack([module(*inputs) for module in extract(model)])
    torch.testing.assert_close(model.predict(inputs, block_rows=2).mean, expected.mean(0))
    outputs, (hidden, _) = bs.ParticleModule(nn.LSTM(2, 3), 4)(torch.randn(6, 7, 2))
    assert (outputs.shape, hidden.shape) == ((4, 6, 7, 3), (4, 1, 7, 3))


def test_a_fault_in_the_inputs_keeps_its_message_and_does_not_switch_vmap_off(batch):
    model, calls = classifier(mlp()), []
    with pytest.raises(RuntimeError, match=r"8x2 and 4x6"):
        model(batch[0][:, :2])
    model.module.register_forward_hook(lambda *_: calls.append(1))
    assert model(batch[0]).shape == (5, 8, 3)
    assert calls == [1]


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: bs.ParticleModule(mlp, 2), TypeError, "instance"),
        (lambda: bs.ParticleModule(mlp(), 0), ValueError, "num_particles.*got 0"),
        (lambda: bs.ParticleModule(mlp(), 2, chunk_size=0), ValueError, "chunk_size"),
        (lambda: bs.ParticleModule(mlp(), 2, jitter=-1), ValueError, "jitter.*-1"),
        (lambda: bs.ParticleModule(mlp(), 2, jitter=0.1, init=print), ValueError, "not both"),
        (lambda: bs.ParticleModule(nn.LazyLinear(2), 2), ValueError, "lazy"),
        (lambda: bs.ParticleModule(mlp().requires_grad_(False), 2), ValueError, "no trainable"),
        (lambda: bs.ParticleModule(classifier(mlp()), 2), ValueError, "already holds particles"),
        (lambda: bs.ParticleModule(mlp(), 2, likelihood=bs.GaussianLikelihood), TypeError, "instance"),
        (lambda: bs.ParticleModule(mlp(), 2).predict(torch.ones(1, 4)), ValueError, "no likelihood"),
        (lambda: classifier(mlp()).particle(5), IndexError, "no particle 5"),
        (lambda: classifier(nn.LSTM(4, 3)).predict(torch.ones(2, 4)), TypeError, "one tensor"),
    ],
)
def test_misuse_gets_clear_errors(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("classes", [True, False])
def test_a_lone_linear_layer_in_one_product_equals_the_loop(classes, bias):
    x, weights = torch.randn(9, 4), torch.rand(9)
    y = torch.tensor([0, 1, 2, -100, 1, 0, 2, 2, 1]) if classes else torch.randn(9, 3)
    likelihood = bs.CategoricalLikelihood(weight=torch.rand(3)) if classes else bs.GaussianLikelihood()
    layer = nn.Sequential(nn.Linear(4, 3)) if bias else nn.Linear(4, 3, bias=False)
    fast, plain = (
        bs.ParticleModule(layer, 5, likelihood=likelihood, num_data=20, vectorize=way)
        for way in (None, False)
    )
    plain.load_state_dict(fast.state_dict())
    with torch.profiler.profile() as profile:
        ours = fast.potential(x, y, torch.tensor([3, 0]), weights=weights)
    assert "aten::linear" not in {event.key for event in profile.key_averages()}
    theirs = plain.potential(x, y, torch.tensor([3, 0]), weights=weights)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        torch.autograd.grad(ours.sum(), list(fast.parameters())),
        torch.autograd.grad(theirs.sum(), list(plain.parameters())),
    )


def test_a_hook_on_a_lone_linear_layer_still_runs():
    model = bs.ParticleModule(nn.Linear(2, 3), 4, likelihood=bs.CategoricalLikelihood(), num_data=5)
    model.module.register_forward_hook(lambda layer, inputs, outputs: 0 * outputs)
    fit = model.potential(torch.randn(5, 2), torch.zeros(5).long()) - model.prior_potential()
    torch.testing.assert_close(fit, 5 * torch.full((4,), 3.0).log())
