"""The minibatch loop, and the run folders that make it resumable."""

from bayes_svgd.training.loop import Callback, TrainState, train

__all__ = ["Callback", "TrainState", "train"]
