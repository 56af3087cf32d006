"""The benchmark does the work that it claims to time. Its figures are not tested."""

import benchmark
import pytest
import torch
from benchmarks.libraries import public_loop
from benchmarks.measuring import with_spread

import bayes_svgd as bs


def test_the_timed_loop_samples_a_standard_gaussian():
    x = (3 + 0.1 * torch.randn(100, 2)).requires_grad_()
    public_loop(bs.SVGD([x]), x)(500)
    assert x.mean().item() == pytest.approx(0, abs=0.1)
    assert x.var().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("library", [benchmark.OURS, *benchmark.PEERS])
@pytest.mark.slow
def test_a_measurement_comes_back_from_its_own_process(library):
    config = benchmark.BenchmarkConfig(seconds=0.01, rounds=1)
    (result,) = benchmark.take_turns(config, [(library, "median")], 10, 2)
    assert len(result["times"]) >= 5
    assert min(result["times"]) > 0 and result["first_step"] > 0


def test_a_missing_peer_is_named():
    with pytest.raises(ImportError, match=r"Absent.*\[bench\]"):
        benchmark.take_turns(benchmark.BenchmarkConfig(), [("Absent", "fixed")], 10, 2)


def test_spread_is_the_median_and_quartiles():
    assert with_spread([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7000.0]) == "4 (2-6)"
