"""The Covertype script under the real torchrun, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from run_helpers import ASSERT_NO_GLOO_THREADS, results, train, write_made_up_covertype

SCRIPT = Path(__file__).parents[2] / "scripts/train_covertype.py"
COMMAND_THAT_LEAVES_NO_THREADS = f"""
import sys
from bayes_svgd.cli import main
assert main(["train", *sys.argv[1:]]) == 0
{ASSERT_NO_GLOO_THREADS}"""


def start(*flags, script=SCRIPT):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", 2]
    address = ["--master-addr", "127.0.0.1", "--master-port", port]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.Popen(
        [*map(str, [*launcher, *address, script, "--no-progress", *flags])],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(job):
    try:
        return job.communicate(timeout=180)[0]
    finally:
        job.terminate()


@pytest.mark.parametrize("parallel", ["data", "particles"])
@pytest.mark.slow
def test_two_ranks_stopped_and_resumed_match_one_process(tmp_path, parallel, capsys):
    # Odd sizes, so that neither the rows nor the particles divide evenly. Plain small steps keep rounding
    # from growing.
    flags = ["--data", write_made_up_covertype(tmp_path / "covtype.data"), "--parallel", parallel]
    flags += ["--particles", 9, "--sources", 4, "--minibatch", 33, "--steps", 300, "--evaluations", 2]
    flags += ["--dtype", "float64", "--backend", "torch", "--step-rule", "sgd", "--lr", 0.001]
    two = tmp_path / "two"

    job = start(*flags, "--checkpoint-every", 7, "--out", two)
    deadline = time.monotonic() + 180
    while not (two / "checkpoint.pt").exists() and job.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    job.send_signal(signal.SIGTERM)
    printed = output_of(job)
    assert (two / "checkpoint.pt").exists(), printed

    assert train("--resume", "--out", two) == 2
    assert "saved by 2 process" in capsys.readouterr().err

    (tmp_path / "run.py").write_text(COMMAND_THAT_LEAVES_NO_THREADS)
    job = start("--resume", "--out", two, script=tmp_path / "run.py")
    printed = output_of(job)
    assert job.returncode == 0, printed
    assert printed.count("Resuming from step") == printed.count("test_accuracy") == 1

    assert train(*flags, "--out", tmp_path / "one") == 0
    torch.testing.assert_close(results(two), results(tmp_path / "one"), rtol=1e-7, atol=1e-9)
