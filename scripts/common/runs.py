"""Where the settings are, and how a timed run starts."""

from pathlib import Path

import torch

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def start_run(seed: int) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
