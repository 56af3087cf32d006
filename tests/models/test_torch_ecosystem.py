"""The models and samplers with the real Lightning, torch.compile, autocast and torchvision."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import bayes_svgd as bs


def network(n=6):
    module = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))
    return bs.ParticleModule(
        module, n, likelihood=bs.BernoulliLikelihood(), prior=bs.GaussianPrior(), num_data=100_000
    )


def logistic(n=6):
    return bs.BayesianLogisticRegression(3, n, 100_000)


@pytest.fixture
def data():
    inputs = torch.randn(48, 3)
    return inputs, (inputs[:, 0] > 0).float()


def step(sampler, potential):
    sampler.zero_grad()
    values = potential(sampler.batch)
    values.sum().backward()
    sampler.step()
    return values.detach()


@pytest.mark.filterwarnings("ignore")
def test_lightning_drives_a_sampler_and_resumes_mid_permutation(data, tmp_path):
    lightning = pytest.importorskip("lightning")

    def make_sampler(model):
        return bs.GBSVGD(model.parameters(), lr=0.01, batch_size=2)

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network(8)

        def training_step(self, batch):
            return self.model.potential(*batch, particles=self.optimizers().batch).sum()

        def configure_optimizers(self):
            return make_sampler(self.model)

    loader = DataLoader(TensorDataset(*data), batch_size=16)

    def fit(seed, epochs, **options):
        torch.manual_seed(seed)
        task = Task()
        trainer = lightning.Trainer(
            max_epochs=epochs,
            accelerator="cpu",
            default_root_dir=tmp_path / f"{seed}-{epochs}",
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(task, loader, **options)
        return task.model.state_dict(), trainer.checkpoint_callback.best_model_path

    torch.manual_seed(1)
    by_hand = network(8)
    sampler = make_sampler(by_hand)
    for batch in 3 * list(loader):
        step(sampler, lambda index, batch=batch: by_hand.potential(*batch, index))

    unbroken, _ = fit(1, 3)
    _, checkpoint = fit(1, 1)
    resumed, _ = fit(2, 3, ckpt_path=checkpoint)
    torch.testing.assert_close(unbroken, by_hand.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.parametrize("build", [network, logistic])
def test_a_compiled_model_is_one_graph_and_steps_as_the_eager_one(build, data):
    eager = build()
    twin = copy.deepcopy(eager)
    # Traces forward and backward as the default backend does, without its wait for a C++ compiler.
    compiled = torch.compile(twin, backend="aot_eager", fullgraph=torch.__version__ >= "2.14")
    for model in (eager, compiled):
        sampler = bs.GBSVGD(model.parameters(), lr=1e-6, batch_size=2, step_rule="sgd", seed=0)
        for _ in range(3):
            step(sampler, lambda index, model=model: model(data[0], index, targets=data[1]))
    torch.testing.assert_close(twin.state_dict(), eager.state_dict())


@pytest.mark.parametrize("build", [network, logistic])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_lowers_the_products_and_keeps_the_potential_in_float32(build, dtype, data):
    model = build()
    exact = copy.deepcopy(model).potential(*data)
    sampler = bs.SVGD(model.parameters(), lr=0.03)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**-6)
    history = []
    for _ in range(30):
        sampler.zero_grad()
        with torch.autocast("cpu", dtype):
            values = model.potential(*data, particles=sampler.batch)
        scaler.scale(values.sum()).backward()
        scaler.step(sampler)
        scaler.update()
        history.append(values.detach())
    with torch.autocast("cpu", dtype):
        assert model.predict_proba(data[0]).dtype == torch.float32
    assert not torch.allclose(history[0], exact, rtol=1e-6)
    torch.testing.assert_close(history[0], exact, rtol=0.02, atol=0)
    assert history[-1].mean() < 0.7 * history[0].mean()


def test_autocast_does_not_round_the_prior():
    model = network()
    with torch.autocast("cpu", torch.bfloat16):
        lowered = model.prior_potential()
    assert torch.equal(lowered, model.prior_potential())


def test_a_torchvision_resnet18_takes_steps():
    resnet = pytest.importorskip("torchvision").models.resnet18(num_classes=4)
    model = bs.ParticleModule(resnet, 2, likelihood=bs.CategoricalLikelihood(), num_data=1000, jitter=0.01)
    images, labels = torch.randn(8, 3, 32, 32), torch.arange(8) % 4
    sampler = bs.GBSVGD(model.parameters(), lr=1e-4, batch_size=1)

    def log_likelihood():
        model.refresh_statistics(images)
        return model.log_likelihood(images, labels)

    before, start = log_likelihood(), model.module.conv1.weight.detach().clone()
    for _ in range(2):
        step(sampler, lambda index: model.potential(images, labels, index))
    assert (model.module.conv1.weight != start).flatten(1).any(1).all()
    assert log_likelihood() > before + 0.1
    torch.testing.assert_close(
        model.particle(1).eval()(images), model.eval()(images, [1])[0], atol=1e-4, rtol=1e-4
    )
