"""Bytes that a step sends over Linux's loopback interface, for data and for particle parallelism.

Run it on one otherwise quiet machine: torchrun --nproc-per-node 2 scripts/measure_traffic.py
"""

from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import bayes_svgd as bs
from bayes_svgd.training.ranks import join_ranks

FEATURES, BATCH_SIZE, STEPS = 54, 40, 50


def bytes_a_step(opt: bs.SVGD | bs.GBSVGD, model: Callable[..., torch.Tensor]) -> float:
    """What one rank sends, on average, with TCP's overhead."""
    inputs, targets = torch.randn(10, FEATURES), torch.ones(10)
    sent = []
    for steps in (3, STEPS):
        for _ in range(steps):
            opt.zero_grad()
            model(inputs, targets=targets, particles=opt.batch).sum().backward()
            opt.step()
        dist.barrier()
        sent.append(int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text()))
    return (sent[1] - sent[0]) / STEPS / dist.get_world_size()


def main() -> None:
    rank, ranks, everyone = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
    torch.manual_seed(rank)
    lines = [
        f"| n, on {ranks} ranks | GB-SVGD, sharded | SVGD, sharded | data parallel |",
        "|---|---|---|---|",
    ]
    for n in (120, 1200, 12_000):
        shard = bs.BayesianLogisticRegression(FEATURES, n // ranks, num_data=10)
        whole = bs.BayesianLogisticRegression(FEATURES, n, num_data=10)
        figures = (
            bytes_a_step(bs.GBSVGD(shard.parameters(), batch_size=BATCH_SIZE, process_group=everyone), shard),
            bytes_a_step(bs.SVGD(shard.parameters(), process_group=everyone), shard),
            bytes_a_step(
                bs.GBSVGD(whole.parameters(), batch_size=BATCH_SIZE), DistributedDataParallel(whole)
            ),
        )
        lines.append(f"| {n:,} | " + " | ".join(f"{figure:,.0f}" for figure in figures) + " |")
    if rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    with join_ranks() as job:
        if job.size == 1:
            raise SystemExit("Traffic needs several processes: start this with torchrun --nproc-per-node 2.")
        main()
