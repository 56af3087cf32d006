"""From a preset's settings to this process's model, sampler and batches."""

import os
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim.lr_scheduler import LambdaLR

import bayes_svgd as bs
from bayes_svgd.cli.presets import PresetConfig
from bayes_svgd.config import ConfigError
from bayes_svgd.training.phases import PhasedBatches
from bayes_svgd.training.ranks import Ranks

_KERNELS = {"laplace": "Laplace", "rbf": "RBF", "imq": "IMQ", "matern32": "Matern32", "matern52": "Matern52"}


def usable_device(config: PresetConfig) -> torch.device:
    """The configured device; under torchrun, plain "cuda" means this process's own GPU."""
    try:
        device = torch.device(config.device)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.zeros(1, device=device).item()
        if device.type == "cuda":
            torch.cuda.set_device(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"Cannot use device {config.device!r} ({cause}). Try --device cpu.") from error
    return device


def new_model(config: PresetConfig, inputs: Tensor, num_particles: int) -> Any:
    """A model for the training `inputs`, with particles drawn from the prior."""
    num_data, in_features = inputs.shape
    if config.classes == 2:
        return bs.BayesianLogisticRegression(in_features, num_particles, num_data).to(inputs)
    return bs.BayesianSoftmaxRegression(in_features, config.classes, num_particles, num_data).to(inputs)


class Sampling:
    """This rank's share of the work. The same seed gives the same run on any number of ranks, to rounding."""

    def __init__(self, config: PresetConfig, inputs: Tensor, targets: Tensor, ranks: Ranks) -> None:
        self.shares_particles = ranks.size > 1 and config.parallel == "particles"
        shares_rows = ranks.size > 1 and config.parallel == "data"
        if self.shares_particles and config.particles < ranks.size:
            raise ConfigError(f"{ranks.size} processes need as many particles, got {config.particles}.")

        torch.manual_seed(config.seed)
        virtual = config.sources * config.steps if config.sampler == "vp" else 0
        self.model = new_model(config, inputs, virtual + config.particles)
        if (
            config.sampler == "whitened"
        ):  # it keeps part of its start's shape, and the prior's tails are heavy
            torch.nn.init.normal_(self.model.theta, 0, 0.1)
        if self.shares_particles:
            own = self.model.theta.detach().tensor_split(ranks.size)[ranks.rank]
            self.model = new_model(config, inputs, len(own))
            self.model.load_state_dict({"theta": own})
        self.optimizer = _new_sampler(config, self.model.theta, self.shares_particles)
        # At a constant lr, minibatch noise moves the whole cloud, and the last step's scores are luck.
        cooling_steps = max(1.0, config.cooldown * config.steps)
        self.scheduler = LambdaLR(
            self.optimizer, lambda step: min(1.0, (config.steps - step) / cooling_steps)
        )

        share = {"rank": ranks.rank, "world_size": ranks.size} if shares_rows else {}
        minibatch_steps = config.steps - config.full_batch_steps
        self.batches = PhasedBatches(inputs, targets, config.minibatch, minibatch_steps, config.seed, **share)
        self._replica = DistributedDataParallel(self.model) if shares_rows else None

    def potential(self, inputs: Tensor, targets: Tensor, particles: slice | Tensor | None) -> Tensor:
        if self._replica is None:
            return self.model.potential(inputs, targets, particles)
        return self._replica(inputs, particles, targets=targets) * self.batches.weight

    def particles(self) -> Tensor:
        """The output particles of all ranks, `[n, d]`. Every rank must call it."""
        (theta,) = self.optimizer.gather() if self.shares_particles else self.optimizer.particles()
        return theta


def _new_sampler(config: PresetConfig, theta: Tensor, shares_particles: bool) -> Any:
    if config.sampler == "whitened":
        return bs.WhitenedSVGD([theta], lr=config.lr)
    keywords = {
        "lr": config.lr,
        "kernel": getattr(bs, _KERNELS[config.kernel])(config.bandwidth),
        "step_rule": config.step_rule,
        "backend": config.backend,
        "seed": config.seed,
    }
    if shares_particles:
        keywords["process_group"] = dist.group.WORLD
    if config.sampler == "svgd":
        return bs.SVGD([theta], **keywords)
    if config.sampler == "gb":
        return bs.GBSVGD([theta], batch_size=config.sources, replacement=config.replacement, **keywords)
    return bs.VPSVGD([theta], batch_size=config.sources, num_steps=config.steps, **keywords)
