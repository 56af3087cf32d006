"""A recorded run as a map."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import reference
import torch

import bayes_svgd as bs
from bayes_svgd.optim import record

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Cauchy(bs.Kernel):
    def value(self, sq_dist, h):
        return 1 / (1 + sq_dist / h)


SAMPLERS = {
    "svgd": bs.SVGD,
    "gb": lambda p, **o: bs.GBSVGD(p, batch_size=5, **o),
    "gb, replacement": lambda p, **o: bs.GBSVGD(p, batch_size=9, replacement=True, **o),
    "vp": lambda p, **o: bs.VPSVGD(p, batch_size=2, num_steps=10, **o),
    "vp, random output": lambda p, **o: bs.VPSVGD(p, batch_size=2, num_steps=10, output="random", **o),
}
OPTIONS = {
    "default": {},
    "adam, annealed": {
        "step_rule": "adam",
        "anneal": lambda step: step / 10,
        "kernel": bs.Matern52("median_log"),
    },
    "sgd, torch path": {"step_rule": "sgd", "backend": "torch", "kernel": bs.Laplace(0.7)},
    "per coordinate": {"kernel": bs.IMQ(per_coordinate=True)},
    "own kernel": {"kernel": Cauchy()},
}


def potential(*tensors):
    return sum(tensor.cosh().reshape(len(tensor), -1).sum(1) for tensor in tensors)


def started(sampler="gb", dtype=torch.float32, **options):
    starts = [torch.randn(26, 2, 3, dtype=dtype), torch.randn(26, dtype=dtype)]
    a, b = (start.clone().requires_grad_() for start in starts)
    return starts, SAMPLERS[sampler]([{"params": [a]}, {"params": [b], "lr": 0.2}], record=True, **options)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("options", OPTIONS)
def test_it_takes_the_runs_own_start_to_its_particles(sampler, options, tmp_path, monkeypatch):
    monkeypatch.setattr(record, "SEGMENT_STEPS", 4)
    starts, opt = started(sampler, **OPTIONS[options])
    bs.train(potential, opt, steps=10, scheduler=torch.optim.lr_scheduler.StepLR(opt, 3, 0.5))
    opt.transport().save(tmp_path / "map")
    loaded = bs.Transport.load(tmp_path / "map", kernel=Cauchy() if options == "own kernel" else None)
    rows = len(opt.particles()[0])
    # The torch path's matrix products round by the number of rows.
    tolerance = 1e-5 if "vp" in sampler and options not in ("default", "adam, annealed") else 0
    for transport in (opt.transport(), loaded):
        ends = transport(*(start[-rows:] for start in starts))
        torch.testing.assert_close(ends, opt.particles(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_native_strides_record_the_same(sampler, monkeypatch):
    monkeypatch.setattr(record, "SEGMENT_STEPS", 4)
    inputs, model = torch.randn(20, 3), bs.BayesianLinearRegression(3, 26, 20)
    starts = [tensor.detach().clone() for tensor in model.parameters()]
    opt = SAMPLERS[sampler](model.parameters(), record=True, **OPTIONS["adam, annealed"])
    bs.train(model, opt, (inputs, inputs.sum(1)), steps=10, batch_size=5)
    ends = opt.transport()(*(start[-len(opt.particles()[0]) :] for start in starts))
    torch.testing.assert_close(ends, opt.particles(), rtol=0, atol=0)


def test_fresh_rows_move_as_further_real_particles_of_the_papers_loop(monkeypatch):
    monkeypatch.setattr("bayes_svgd.optim.transport.BLOCK_ELEMENTS", 1)
    monkeypatch.setattr("bayes_svgd.optim.transport.LEAST_BLOCK_ROWS", 4)
    start, fresh = torch.randn(13, 2).double(), torch.randn(9, 2).double()
    opt = bs.VPSVGD([start.clone().requires_grad_()], 0.1, batch_size=3, num_steps=4, record=True)
    bs.train(potential, opt, steps=4)
    batches = [range(3 * t, 3 * t + 3) for t in range(4)]
    both = torch.cat([start, fresh]).numpy()
    expected = reference.trajectory(both, np.sinh, batches, "RBF", "median", "adagrad_momentum", 0.1)[-1]
    np.testing.assert_allclose(opt.transport()(fresh)[0], expected[13:], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(fresh, both[13:])


@pytest.mark.parametrize("route", ["state_dict", "pickle"])
def test_the_record_survives_and_an_earlier_map_stays_as_it_was(route, tmp_path):
    starts, opt = started()
    bs.train(potential, opt, steps=5)
    early, halfway, twin = opt.transport(), opt.particles(), pickle.loads(pickle.dumps(opt))
    if route == "state_dict":
        twin = started()[1]
        for tensor, values in zip(twin._tensors(), halfway, strict=True):
            tensor.data.copy_(values)
        torch.save(opt.state_dict(), tmp_path / "state")
        twin.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    for each in (opt, twin):
        bs.train(potential, each, steps=5)
    torch.testing.assert_close(twin.transport()(*starts), opt.particles(), rtol=0, atol=0)
    torch.testing.assert_close(early(*starts), halfway, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_tensors_that_sit_steps_out_and_refused_steps(dtype):
    starts, opt = started(dtype=dtype)
    a, b = opt._tensors()
    for step in range(9):
        a.grad, b.grad = a.detach() * torch.nan, None
        with pytest.raises(bs.NonFiniteError):
            opt.step()
        a.grad, b.grad = a.detach().clone(), b.detach().clone() if step % 3 else None
        opt.step()
    assert opt.transport().steps == 9
    torch.testing.assert_close(opt.transport()(*starts), opt.particles(), rtol=0, atol=0)


def test_a_record_that_cannot_fit_is_refused_with_nothing_lost(monkeypatch):
    monkeypatch.setattr(record, "_memory", lambda device: 20_000)
    monkeypatch.setattr(record, "SEGMENT_STEPS", 4)
    with pytest.raises(MemoryError, match="Recording 1,000 more steps"):
        bs.VPSVGD([torch.randn(2001, 5)], batch_size=2, num_steps=1000, record=True)
    starts, opt = started()
    with pytest.raises(MemoryError, match="record=True"):
        bs.train(potential, opt, steps=100)
    with pytest.raises(MemoryError):
        for _ in range(100):
            opt.zero_grad()
            potential(*opt._tensors()).sum().backward()
            opt.step()
    assert 5000 < opt.transport().nbytes <= 10_000
    torch.testing.assert_close(opt.transport()(*starts), opt.particles(), rtol=0, atol=0)


def test_mistakes_are_named(tmp_path):
    starts, opt = started(kernel=Cauchy())
    bs.train(potential, opt, steps=2)
    with pytest.raises(ValueError, match="record=True"):
        bs.SVGD(copy.deepcopy(starts)).transport()
    with pytest.raises(ValueError, match=r"\[m, 2, 3\], \[m\]; got \[26\]"):
        opt.transport()(starts[1])
    with pytest.raises(ValueError, match="record = True"):
        bs.GBSVGD([{"params": [t]} for t in starts], batch_size=5, kernel=Cauchy()).load_state_dict(
            opt.state_dict()
        )
    opt.transport().save(path := tmp_path / "map")
    with pytest.raises(ValueError, match=r"Cauchy.*kernel="):
        bs.Transport.load(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        bs.Transport.load(path)
    opt.kernel = bs.RBF()
    with pytest.raises(ValueError, match="put the kernel back"):
        bs.train(potential, opt, steps=1)


def stored_run():
    start = torch.linspace(-2, 2, 16, dtype=torch.float64).view(8, 2).sin()
    return start, bs.GBSVGD([start.clone().requires_grad_()], batch_size=3, record=True, seed=0)


def test_stored_files_open():
    """The map of version 1 and the sampler state of version 2, each after 3 steps of `stored_run`."""
    (start, opt), (_, restored) = stored_run(), stored_run()
    bs.train(potential, opt, steps=3)
    restored.load_state_dict(torch.load(FIXTURES / "sampler_state_v2.pt", weights_only=True))
    for transport in (bs.Transport.load(FIXTURES / "transport_v1.pt"), restored.transport()):
        torch.testing.assert_close(transport(start), opt.particles())
