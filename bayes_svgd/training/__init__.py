"""The minibatch loop, and the run folders that make it resumable."""

from bayes_svgd.training.entry import train
from bayes_svgd.training.loop import Callback, run_loop
from bayes_svgd.training.stepper import TrainState

__all__ = ["Callback", "TrainState", "run_loop", "train"]
