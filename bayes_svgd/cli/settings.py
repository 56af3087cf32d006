"""The settings that every kind of run has."""

from dataclasses import dataclass
from pathlib import Path

from bayes_svgd.cli.config import option


@dataclass(frozen=True)
class RunConfig:
    out: Path | None = option(None, "run folder (default: a new numbered one under runs/)")
    seed: int = option(0, "seeds the split, the particles and every batch", minimum=0, below=2**32)
    progress: bool = option(True, "show a progress bar")
    checkpoint_every: int | None = option(
        None, "steps between checkpoints (default: 20 a run, at most 30 s apart)", minimum=1
    )
