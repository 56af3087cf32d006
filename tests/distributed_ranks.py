"""What each process of optim/test_several_processes.py runs."""

import copy
import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

import bayes_svgd as bs

N = 23
SHARDED = {
    "svgd": (bs.SVGD, {"kernel": bs.RBF("median_log")}, 3),
    "gb": (bs.GBSVGD, {"batch_size": 6}, 3),
    "gb_one_source": (bs.GBSVGD, {"batch_size": 1}, 3),
    "gb_torch": (bs.GBSVGD, {"batch_size": 6, "replacement": True, "backend": "torch"}, 3),
    "gb_wide": (bs.GBSVGD, {"batch_size": 6, "step_rule": "sgd"}, 2100),
    "gb_random_output": (bs.GBSVGD, {"batch_size": 6, "output": "random", "num_steps": 8}, 3),
}
DATA_PARALLEL = {
    "gb": lambda params, rank: bs.GBSVGD(params, batch_size=5),
    "gb_own_seeds": lambda params, rank: bs.GBSVGD(params, batch_size=5, seed=rank),
    "vp": lambda params, rank: bs.VPSVGD(params, batch_size=2, num_steps=6, output="random"),
    "noisy": lambda params, rank: bs.NoisySVGD(params, lr=0.01),
    "whitened": lambda params, rank: bs.WhitenedSVGD(params),
}


def start(width, rows=slice(None)):
    generator = torch.Generator().manual_seed(0)
    draws = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((N, width), (N,))]
    return [draw[rows].clone().requires_grad_() for draw in draws]


def backward(opt, tensors):
    opt.zero_grad()
    if opt.num_sources:
        a, b = (tensor[opt.batch] for tensor in tensors)
        ((a - b[:, None]).square().mean(1) + b**4).sum().backward()


def run(opt, tensors, steps):
    shares = []
    for _ in range(steps):
        shares.append(opt.num_sources)
        backward(opt, tensors)
        opt.step()
    return shares


def data_parallel(case, rank, world):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(60, 3, generator=generator, dtype=torch.float64)
    targets = (inputs[:, 0] + torch.randn(60, generator=generator) > 0).double()
    torch.manual_seed(rank)
    model = bs.BayesianLogisticRegression(3, N, num_data=60).double()
    opt = DATA_PARALLEL[case](model.parameters(), rank)
    wrapped = torch.nn.parallel.DistributedDataParallel(model) if world > 1 else model
    for _ in range(6):
        opt.zero_grad()
        wrapped(inputs[rank::world], targets=targets[rank::world], particles=opt.batch).sum().backward()
        opt.step()
    return opt.particles()[0]


def message_of(action):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            action()
    except Exception as error:
        return str(error)
    return "no error"


def sharded_runs(rank, world, rows):
    results, group = {}, dist.group.WORLD
    for case, (cls, options, width) in SHARDED.items():
        tensors = start(width, rows)
        opt = cls(tensors, seed=rank, process_group=group, **options)
        run(opt, tensors, 3)
        state, saved = copy.deepcopy((opt.state_dict(), tensors))
        results[f"{case} shares"] = run(opt, tensors, 5)
        results[case] = opt.gather()
        resumed = cls(saved, process_group=group, **options)
        resumed.load_state_dict(state)
        run(resumed, saved, 5)
        results[f"{case} resumed"] = resumed.gather()

    tensors = start(3, slice(None) if rank == 1 else slice(0))
    opt = bs.GBSVGD(tensors, batch_size=6, seed=0, process_group=group)
    run(opt, tensors, 8)
    results["empty rank"] = opt.gather()

    results["bytes"] = []
    for n in (20, 2000):
        x = torch.randn(n + rank, 55) + rank
        x.grad = x.clone()
        opt = bs.GBSVGD([x], batch_size=10, process_group=group)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as sent:
            opt.step()
        results["bytes"].append(sum(call.args[0].nbytes for call in sent.call_args_list))
    return results


def faults(rank, world, rows):
    results, group, last = {}, dist.group.WORLD, rank == world - 1
    tensors = start(3, rows)
    opt = bs.SVGD(tensors, process_group=group)
    at_step_0 = copy.deepcopy(opt.state_dict())
    run(opt, tensors, 1)
    before = opt.particles()

    backward(opt, tensors)
    if last:
        tensors[1].grad[-1] = torch.nan
    results["nan"] = message_of(opt.step)
    if last:
        opt.zero_grad()
    results["no backward"] = message_of(opt.step)
    if last:
        opt.load_state_dict(at_step_0)
    results["other step"] = message_of(lambda: run(opt, tensors, 1))
    results["untouched"] = all(map(torch.equal, before, tensors))

    at_step_0["sampler"]["settings"]["sharding"]["rank"] = (rank + 1) % world
    results["other rank's state"] = message_of(lambda: opt.load_state_dict(at_step_0))
    results["other batch size"] = message_of(
        lambda: bs.GBSVGD(tensors, batch_size=2 + last, process_group=group)
    )
    results["other lr"] = message_of(lambda: bs.SVGD(tensors, lr=0.1 + last, process_group=group))
    runs = [bs.GBSVGD(tensors, batch_size=6, seed=seed, process_group=group) for seed in (0, 1)]
    results["other run"] = message_of(lambda: run(runs[last], tensors, 1))
    results["other width"] = message_of(lambda: bs.SVGD(start(3 + last, rows), process_group=group))
    results["same start"] = message_of(lambda: bs.SVGD(start(3), process_group=group))
    return results


def main(folder, rank, world):
    dist.init_process_group(
        "gloo",
        init_method=(folder / "store").as_uri(),
        rank=rank,
        world_size=world,
        timeout=timedelta(seconds=600),
    )
    edges = [0, 2, N] if world == 2 else [0, 2, 15, N]
    rows = slice(edges[rank], edges[rank + 1])
    results = {**sharded_runs(rank, world, rows), **faults(rank, world, rows)}
    results.update({f"ddp {case}": data_parallel(case, rank, world) for case in DATA_PARALLEL})

    tensors = start(3, rows)
    opt = bs.SVGD(tensors, process_group=dist.group.WORLD)
    dist.barrier()
    if rank < world - 1:
        results["dead rank"] = message_of(lambda: run(opt, tensors, 1))
    torch.save(results, folder / f"{rank}.pt")
    # No goodbye: to the others the last rank has died. Their timeout is longer than the test waits.
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
