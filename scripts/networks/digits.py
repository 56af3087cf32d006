"""MNIST, a small CNN, and the ways of training it."""

import math
import statistics
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

import bayes_svgd as bs
from bayes_svgd.cli.config import ConfigError, option
from bayes_svgd.datasets.splits import LabelledRows, Split, split_rows
from bayes_svgd.training import Callback, run_loop
from bayes_svgd.training.loader import BatchLoader

Method = Literal["single", "ensemble", "svgd", "gb", "noisy"]

LABELS = {
    "single": "one network",
    "ensemble": "deep ensemble",
    "svgd": "SVGD",
    "gb": "GB-SVGD",
    "noisy": "NoisySVGD",
}
PIXEL_MEAN, PIXEL_SD = 0.13, 0.31


@dataclass(frozen=True, kw_only=True)
class MnistConfig:
    data: Path | None = option(
        None, "root for torchvision's MNIST; by default it is downloaded to data/mnist"
    )
    out: Path = option(help="folder for the results; an interrupted run goes on from it")
    methods: tuple[Method, ...] = option(help="what to train")
    particles: int = option(help="n, and members of the ensemble", minimum=2)
    batch_size: int = option(help="K, the sources of a GB-SVGD step", minimum=1)
    rows_per_step: int = option(help="images in a minibatch", minimum=1)
    prior_sds: dict[str, float] = option(help="by method; of every weight")
    bandwidth: Literal["median", "median_log"] = option(help="of the RBF kernel")
    lrs: dict[str, float] = option(help="by method")
    steps: dict[str, int] = option(help="by method; the length of the cosine schedule")
    angles: tuple[int, ...] = option(help="rotations of the held-out images, in degrees")
    timing_steps: int = option(help="steps of SVGD and GB-SVGD to time in turn; 0 for none", minimum=0)
    momentum: float = option(0.99, "of NoisySVGD, which starts from the ensemble", above=0, below=1)
    noisy_steps: int = option(800, "its steps, after those of the ensemble", minimum=2)
    noisy_prior_sd: float = option(0.3, "its prior", above=0)
    data_weight: int = option(10, "how many times NoisySVGD counts each image; 1 is Bayes' rule", minimum=1)
    snapshots: int = option(8, "of its particles, over the second half of its steps", minimum=1)
    validation_rows: int = option(0, "score this many training images in place of the test set", minimum=0)
    seed: int = option(0, "of the weights and the minibatches", minimum=0)
    seeds: int = option(1, "average the scores over this many seeds, from --seed on", minimum=1)


def load_digits(config: MnistConfig) -> Split:
    """Images `[rows, 1, 28, 28]`, standardised."""
    root = config.data or Path("data/mnist")

    def load(training: bool) -> LabelledRows:
        try:
            digits = _torchvision().datasets.MNIST(root, training, download=config.data is None)
        except RuntimeError as error:
            raise ConfigError(
                f"No MNIST in {root}. Pass --data ROOT, where ROOT/MNIST/raw holds its files."
            ) from error
        return LabelledRows((digits.data[:, None] / 255 - PIXEL_MEAN) / PIXEL_SD, digits.targets)

    training = load(True)
    if config.validation_rows == 0:
        return Split(training, load(False))
    if config.validation_rows >= len(training):
        raise ConfigError(f"validation_rows must be below {len(training)}, got {config.validation_rows}.")
    kept, held_out = split_rows(len(training), config.validation_rows / len(training), seed=0)
    return Split(LabelledRows(*training[kept]), LabelledRows(*training[held_out]))


def rotate(images: Tensor, degrees: float) -> Tensor:
    transforms = _torchvision().transforms
    blank = -PIXEL_MEAN / PIXEL_SD
    return (
        transforms.functional.rotate(images - blank, degrees, transforms.InterpolationMode.BILINEAR) + blank
    )


def fit(config: MnistConfig, method: Method, rows: LabelledRows) -> "bs.ParticleModule":
    model, optimizer, batches = _set_up(config, method, rows)
    steps = config.steps[method]
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    run_loop(model.potential, optimizer, batches, steps, scheduler=scheduler, progress=sys.stderr.isatty())
    return model


def sample_from(
    ensemble: "bs.ParticleModule", config: MnistConfig, rows: LabelledRows
) -> "bs.ParticleModule":
    """Langevin dynamics with momentum, from the ensemble's networks."""
    model = _set_up(replace(config, prior_sds={"ensemble": config.noisy_prior_sd}), "ensemble", rows)[0]
    steps = config.noisy_steps
    model.load_state_dict(ensemble.state_dict())
    model.num_data = config.data_weight * len(rows)
    sampler = bs.NoisySVGD(model.parameters(), noise=math.inf, momentum=config.momentum, warm_up=steps // 2)
    moments = range(steps, steps // 2, -math.ceil(steps / 2 / config.snapshots))
    batches = BatchLoader(rows.tensors, config.rows_per_step, config.seed + 1)
    callbacks = [Callback(lambda _: model.collect(), moments)]
    run_loop(model.potential, sampler, batches, steps, callbacks=callbacks, progress=sys.stderr.isatty())
    return model


def step_milliseconds(config: MnistConfig, rows: LabelledRows) -> dict[str, float]:
    """Median time of a whole step. The samplers take turns, so that other load hits both alike."""
    methods: tuple[Method, ...] = ("svgd", "gb")
    runs = {method: _set_up(config, method, rows) for method in methods}
    seconds: dict[str, list[float]] = {method: [] for method in methods}
    for _ in range(config.timing_steps):
        for method, (model, optimizer, batches) in runs.items():
            seconds[method].append(run_loop(model.potential, optimizer, batches, 1).seconds)
    return {method: 1000 * statistics.median(values) for method, values in seconds.items()}


def _set_up(
    config: MnistConfig, method: Method, rows: LabelledRows
) -> tuple["bs.ParticleModule", torch.optim.Optimizer, BatchLoader]:
    torch.manual_seed(config.seed)
    network = nn.Sequential(
        nn.Conv2d(1, 8, 5, stride=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 5, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )
    model = bs.ParticleModule(
        network,
        1 if method == "single" else config.particles,
        likelihood=bs.CategoricalLikelihood(),
        prior=bs.GaussianPrior(config.prior_sds[method]),
        num_data=len(rows),
    )
    batches = BatchLoader((rows.inputs, rows.targets), config.rows_per_step, config.seed)
    lr, kernel = config.lrs[method], bs.RBF(config.bandwidth)
    if method == "svgd":
        return model, bs.SVGD(model.parameters(), lr, kernel=kernel, step_rule="adam"), batches
    if method == "gb":
        sampler = bs.GBSVGD(
            model.parameters(), lr, batch_size=config.batch_size, kernel=kernel, step_rule="adam"
        )
        return model, sampler, batches
    return model, torch.optim.Adam(model.parameters(), lr), batches


def _torchvision() -> Any:
    try:
        import torchvision
    except ImportError as error:
        raise ImportError("MNIST needs torchvision: pip install 'bayes_svgd[vision]'.") from error
    return torchvision
