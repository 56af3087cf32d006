"""A model predicts from the snapshots that it collects, within their budget, and keeps them when saved."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn

import bayes_svgd as bs
from bayes_svgd.gradients.compiled.surroundings import fingerprint
from bayes_svgd.models.module.runner import Runner

FIXTURES = Path(__file__).parents[1] / "fixtures"


def network(count=3, *middle):
    layers = nn.Sequential(nn.Linear(2, 4), *middle, nn.Tanh(), nn.Linear(4, 1))
    return bs.ParticleModule(layers, count, likelihood=bs.GaussianLikelihood(), num_data=9)


def wander(model, steps, **limits):
    """Returns the model as it was at each call of `collect`."""
    history = []
    for _ in range(steps):
        with torch.no_grad():
            for tensor in model.parameters():
                tensor.add_(0.3 * torch.randn_like(tensor))
        history.append(copy.deepcopy(model))
        history[-1].clear_collected()
        model.collect(**limits)
    return history


@pytest.mark.parametrize("build", [network, lambda: bs.BayesianLinearRegression(2, 3, 9)])
@pytest.mark.parametrize("particles", [None, slice(1, 3), [2]])
def test_predictions_are_the_mixture_over_the_snapshots(build, particles):
    model, x, y = build(), torch.randn(9, 2), torch.randn(9)
    history = wander(model, 4)
    densities = torch.stack([past.log_likelihood(x, y, particles, per_row=True).exp() for past in history])
    torch.testing.assert_close(model.log_likelihood(x, y, particles, per_row=True), densities.mean(0).log())
    means = torch.stack([past.predict(x, particles).mean for past in history])
    prediction = model.predict(x, particles)
    torch.testing.assert_close(prediction.mean, means.mean(0))
    below = torch.stack([past.predict_cdf(x, prediction.upper, particles) for past in history]).mean(0)
    torch.testing.assert_close(below, torch.full_like(below, 0.95))
    assert len(model.predict_draws(x, particles)) == 4 * len(history[0](x, particles))
    torch.testing.assert_close(model.potential(x, y), history[-1].potential(x, y))
    model.clear_collected()
    assert model.collected is None
    torch.testing.assert_close(model.predict(x, particles).mean, means[-1])


@pytest.mark.parametrize("limits", [{"max_snapshots": 5}, {"max_bytes": 5 * 3 * 18 * 4 + 7}])
def test_snapshots_stay_within_the_limit_and_evenly_spread(limits):
    model, history = network(), []
    for calls in range(1, 24):
        history += wander(model, 1, **limits)
        spacing = next(step for step in (1, 2, 4, 8) if len(range(0, calls, step)) <= 5)
        expected = torch.cat([past.module[0].weight for past in history[::spacing]])
        assert torch.equal(model.collected.module[0].weight, expected)
    with pytest.raises(ValueError, match="no room for two"):
        model.collect(max_bytes=300)


def test_each_snapshot_has_its_own_batch_norm_statistics():
    model, x, means = network(3, nn.BatchNorm1d(4)), torch.randn(9, 2), []
    for shift in (0, 5):
        model.train()(x + shift)
        means.append(model.eval()(x).mean(0))
        model.collect()
    torch.testing.assert_close(model.predict(x).mean, (means[0] + means[1]) / 2)


def test_a_restored_model_goes_on_collecting_as_the_unbroken_one(tmp_path):
    model, x = network(), torch.randn(9, 2)
    wander(model, 7, max_snapshots=4)
    torch.save(nn.ModuleDict({"inner": model}).state_dict(), tmp_path / "state.pt")
    restored = nn.ModuleDict({"inner": network()})
    restored.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    copies = [model, restored["inner"], pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    for each in copies:
        torch.manual_seed(1)
        wander(each, 6, max_snapshots=4)
        assert torch.equal(each.predict(x).upper, model.predict(x).upper)
    torch.testing.assert_close(copies[1].double().predict(x.double()).mean.float(), model.predict(x).mean)


def test_snapshots_never_outlive_the_particles_they_belong_to():
    model, fresh = network(), network()
    wander(model, 2)
    assert model.with_particles(dict(fresh.named_parameters())).collected is None
    with pytest.raises(ValueError, match="of another model"):
        network(4).load_state_dict(model.state_dict())
    model.load_state_dict({}, strict=False)
    assert model.collected is not None
    model.load_state_dict(fresh.state_dict())
    assert model.collected is None and model.state_dict().keys() == fresh.state_dict().keys()


def test_version_1_loads_and_a_newer_or_damaged_state_does_not():
    stored, model = torch.load(FIXTURES / "snapshots_v1.pt", weights_only=True), network()
    model.load_state_dict(state := stored["state"])
    torch.testing.assert_close(model.predict(stored["inputs"]).upper, stored["upper"])
    with pytest.raises(ValueError, match="Upgrade"):
        model.load_state_dict(state | {"snapshots.progress": torch.tensor([2, 3, 1])})
    with pytest.raises(ValueError, match="damaged"):
        model.load_state_dict(state | {"snapshots.progress": torch.tensor([1, 9, 1])})


def test_refreshing_statistics_reaches_the_snapshots():
    model, x = network(3, nn.BatchNorm1d(4)), 3 + torch.randn(9, 2)
    model.potential(x, torch.randn(9), slice(2))
    history = wander(model, 2)
    for each in (model, *history):
        each.refresh_statistics(iter([x]))
    torch.testing.assert_close(model.predict(x).mean, sum(past.predict(x).mean for past in history) / 2)


def test_a_prediction_runs_no_more_networks_at_once_than_training_does(monkeypatch):
    model, together, counts = network(), Runner._together, []
    wander(model, 5)
    monkeypatch.setattr(Runner, "_together", lambda *a: (counts.append(len(a[5]["0.bias"])), together(*a))[1])
    model.predict(torch.randn(9, 2))
    assert counts == [3] * 5


def test_the_collected_model_is_a_copy_without_virtual_particles():
    model, x = network(7), torch.randn(9, 2)
    bs.VPSVGD(model.parameters(), batch_size=2, num_steps=2, backend="torch")
    wander(model, 2)
    before, collected = model.predict(x, slice(4, None)).mean, model.collected
    torch.testing.assert_close(collected.predict(x).mean, before)
    whole = network()
    whole.collect()
    whole.collected.module[0].weight.zero_()
    assert whole.collected.module[0].weight.all()


def test_from_model_scores_its_draws_and_not_the_snapshots():
    model, x, y = network(), torch.randn(9, 2), torch.randn(9)
    draws = {name: rows.detach().clone() for name, rows in model.named_parameters()}
    expected = bs.from_model(model, x, y).log_likelihood(draws)
    wander(model, 2)
    torch.testing.assert_close(bs.from_model(model, x, y).log_likelihood(draws), expected)
    assert model.collected.num_particles == 6


def test_collecting_does_not_look_like_a_change_to_a_compiled_potential():
    model = network()
    model.collect()
    before = fingerprint(model)
    model.collect()
    assert fingerprint(model) == before
