"""Machines where something is missing: numba, its cache, float64, a backend, or the parent's threads."""

import shutil
import types
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from emulated_device import emulated
from run_helpers import python
from torch.distributions import constraints

import bayes_svgd as bs
from bayes_svgd.optim.distributed import seed_of_first_rank
from bayes_svgd.training import Callback, run_loop
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.ranks import Ranks
from bayes_svgd.training.replica import Recipe, Replica


@pytest.mark.parametrize(
    "sabotage, environment, cause",
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        ("sys.modules['numba'] = None", {}, "import of numba"),
    ],
)
def test_without_numba_the_torch_path_takes_over_after_one_warning(sabotage, environment, cause):
    output = python(
        f"""
        import sys, warnings, torch, bayes_svgd as bs
        {sabotage}
        data, ends = (torch.eye(3), torch.tensor([0, 1, 1])), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for backend in ("auto", "torch"):
                torch.manual_seed(0)
                model = bs.BayesianLogisticRegression(3, 9, 3)
                bs.train(model, bs.SVGD(model.parameters(), backend=backend), data, steps=5)
                ends.append(model.theta)
        assert torch.equal(*ends)
        print(*(w.message for w in caught if "fused" in str(w.message)), sep="\\n")
        try:
            bs.SVGD(model.parameters(), backend="fused")
        except ValueError as error:
            print(error)
        """,
        **environment,
    )
    assert [cause in line for line in output.splitlines()] == [True, True]


def test_a_damaged_or_unwritable_cache_is_rebuilt_or_done_without(tmp_path, monkeypatch):
    from numba.core import caching, config

    from bayes_svgd.native.compiling import entry_point

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    def results():
        def double(x):
            return 2 * x

        def negate(x):
            return -x

        functions = [entry_point(double), entry_point(negate)]
        assert [function(3.0) for function in functions] == [6, -3]
        return sum(sum(function.stats.cache_hits.values()) for function in functions)

    def swap(files):
        contents = [file.read_bytes() for file in files]
        for file, content in zip(files, reversed(contents), strict=True):
            file.write_bytes(content)

    def empty(files):
        for file in files:
            file.write_bytes(b"")

    assert (results(), results()) == (0, 2)
    for damage in (swap, empty):
        for pattern in ("*.nbi", "*.nbc"):
            damage(sorted(tmp_path.rglob(pattern)))
            assert (results(), results()) == (0, 2), (damage, pattern)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    shutil.rmtree(next(tmp_path.iterdir()))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full_disk)
    assert (results(), results()) == (0, 0)


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs Linux")
def test_a_child_forked_before_the_first_import_does_not_wait_for_lost_threads():
    python("""
        import os, signal, torch
        torch.set_num_threads(2)
        torch.ones(10**6).sum()
        x = torch.ones(1500, 20).normal_()
        x.grad = x.clone()
        if not (child := os.fork()):
            signal.alarm(100)
        import bayes_svgd as bs
        from bayes_svgd.native import threads
        assert threads._may_be_forked(os.getpid()) == (not child)
        if not child:
            bs.SVGD([x]).step()
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    """)


def bowl(x):
    return ((x - 3) / 2).square().sum(1) / 2


@pytest.mark.parametrize(
    "build",
    [
        bs.WhitenedSVGD,
        lambda p: bs.NoisySVGD(p, seed=0),
        lambda p: bs.GBSVGD(p, batch_size=5, seed=0, record=True),
    ],
)
def test_samplers_run_and_resume_on_a_device_without_float64(build):
    def run(start):
        x = start.clone().requires_grad_()
        bs.train(bowl, opt := build([x]), steps=4)
        (resumed := build([x])).load_state_dict(opt.state_dict())
        bs.train(bowl, resumed, steps=4)
        return resumed.transport()(start)[0] if getattr(resumed, "_record", None) else x.detach()

    start = torch.randn(20, 2)
    with emulated() as device:
        with pytest.raises(TypeError):
            start.to(device).double()
        found = run(start.to(device))
        assert found.device == device
        found = found.cpu()
    torch.testing.assert_close(found, run(start), rtol=1e-3, atol=1e-3)


def test_sample_and_the_diagnostics_run_on_a_device_without_float64():
    with emulated() as device:
        init = {"x": torch.randn(50, 1).to(device), "rate": torch.rand(50).to(device)}
        posterior = bs.sample(
            lambda p: bowl(p["x"]) + p["rate"], init, constraints={"rate": constraints.positive}, draws=400
        )
        assert posterior.converged and posterior.draws["x"].device == device
        assert posterior.summary()["mean"].tolist() == pytest.approx([3, 1], abs=0.35)
        x = posterior.particles["x"]
        assert bs.spread(x, bowl) == pytest.approx(1, abs=0.3)
        assert bs.ksd(x, bowl) < 0.2 and bs.mmd(x, x + 5) > 0.5


@pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")
def test_the_demos_training_runs_and_resumes_on_a_device_without_float64(tmp_path, monkeypatch):
    restored = []
    generator = types.SimpleNamespace(
        get_rng_state=lambda device: torch.tensor([7]),
        set_rng_state=lambda state, device: restored.append(state),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda device: generator)
    recipe = Recipe(2, "whitened", 30, 30, False, 30, None, 0, 1.0, 0.0, "sgd", "rbf", 1.0, "auto", "data", 0)
    inputs = torch.randn(200, 2)
    with emulated() as device:
        for steps in (10, 30):
            replica = Replica(recipe, inputs.to(device), (inputs[:, 0] > 0).to(device), Ranks())
            parts = {"model": replica.model, "optimizer": replica.optimizer}
            with Checkpoint(tmp_path / "checkpoint.pt", 10).resuming(parts, steps) as (state, saving):
                saving = Callback(saving.action, {10})
                run_loop(
                    replica.target, replica.optimizer, replica.batches, steps, state=state, callbacks=[saving]
                )
        accuracy = (
            (replica.model.predict_proba(inputs.to(device)).argmax(1).cpu() == (inputs[:, 0] > 0))
            .float()
            .mean()
        )
    assert accuracy > 0.9 and restored == [7]


@pytest.mark.parametrize("backends, used", [("cuda:nccl", None), ("cpu:gloo,cuda:nccl", torch.device("cpu"))])
def test_the_seed_travels_on_a_device_that_the_group_serves(backends, used, monkeypatch):
    def broadcast(objects, source, group, device):
        assert device == used
        objects[0] = 42

    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(dist, "broadcast_object_list", broadcast)
    assert seed_of_first_rank(1, torch.device("cpu"), None) == 42


@pytest.mark.parametrize(
    "device, has_nccl, group", [("cpu", True, None), ("cuda", True, "nccl"), ("cuda", False, None)]
)
def test_nccl_is_used_only_for_cuda_and_only_where_it_exists(device, has_nccl, group, monkeypatch):
    monkeypatch.setattr(dist, "is_backend_available", lambda backend: has_nccl)
    monkeypatch.setattr(dist, "new_group", lambda backend: backend)
    assert Ranks(0, 2).group_for(torch.device(device)) == group  # None is the job's own gloo group
