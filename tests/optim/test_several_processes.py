"""Real gloo processes on loopback. Each world runs `distributed_ranks.py` once; tests read the results."""

import os
import subprocess
import sys
from pathlib import Path

import distributed_ranks as ranks
import pytest
import torch

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=[2, 3], ids="{} ranks".format)
def results(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, Path(ranks.__file__), folder, str(rank), str(request.param)], env=environment
        )
        for rank in range(request.param)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0] * request.param
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(request.param)]


@pytest.mark.parametrize("case", ranks.SHARDED)
def test_sharded_particles_match_one_process(results, case):
    cls, options, width = ranks.SHARDED[case]
    tensors = ranks.start(width)
    opt = cls(tensors, seed=0, **options)
    ranks.run(opt, tensors, 8)
    for result in results:
        torch.testing.assert_close(result[case], opt.particles(), rtol=0, atol=1e-11)
        torch.testing.assert_close(result[f"{case} resumed"], result[case], rtol=0, atol=0)


def test_some_rank_had_no_sources(results):
    assert any(0 in result["gb_one_source shares"] for result in results)


def test_a_rank_may_hold_no_particles(results):
    for result in results:
        torch.testing.assert_close(result["empty rank"], result["gb"], rtol=0, atol=1e-11)


def test_traffic_does_not_grow_with_the_number_of_particles(results):
    few, many = results[0]["bytes"]
    payload = 2 * 10 * 55 * 4
    assert payload < few == many < payload + 128


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", f"Non-finite gradient at particles [{ranks.N - 1}]"),
        ("no backward", "none on others"),
        ("other step", "different steps"),
        ("other batch size", "same sampler settings"),
        ("other lr", "same sampler settings"),
        ("other run", "different runs"),
        ("other width", "same shapes"),
        ("other rank's state", "saved with sharding"),
        ("same start", "identical particles"),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(results, fault, message):
    for result in results:
        assert message in result[fault]
        assert result["untouched"]


def test_a_dead_rank_is_an_error_on_the_others(results):
    assert all("lost contact" in result["dead rank"] for result in results[:-1])


@pytest.mark.parametrize("case", ranks.DATA_PARALLEL)
def test_data_parallel_ranks_stay_identical_and_match_one_process(results, case):
    expected = ranks.data_parallel(case, rank=0, world=1)
    for result in results:
        assert torch.equal(result[f"ddp {case}"], results[0][f"ddp {case}"])
        torch.testing.assert_close(result[f"ddp {case}"], expected, rtol=0, atol=1e-8)
