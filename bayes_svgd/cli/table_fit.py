"""Fitting an estimator to a table's training rows, with checkpoints in the run folder."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from bayes_svgd.cli.table_file import MODEL
from bayes_svgd.cli.table_settings import TableConfig
from bayes_svgd.estimators import SVGDClassifier, SVGDRegressor
from bayes_svgd.estimators.storage import to_state
from bayes_svgd.tables.examples import Examples
from bayes_svgd.training.checkpoint import Checkpoint
from bayes_svgd.training.run_folder import CHECKPOINT, RunFolder


@dataclass(frozen=True, kw_only=True)
class _BeginningCheckpoint(Checkpoint):
    """Claims the folder only as the steps start, so settings that the estimator refuses cost no old run."""

    begin: Callable[[], None]

    def resuming(self, *arguments: Any, **keywords: Any) -> Any:
        self.begin()
        return super().resuming(*arguments, **keywords)


def fit_estimator(config: TableConfig, examples: Examples, folder: RunFolder) -> Any:
    estimator = (SVGDClassifier if examples.schema.classes else SVGDRegressor)(
        config.hidden,
        n_particles=config.particles,
        sampler=config.sampler,
        max_iter=config.steps,
        batch_size=config.batch_size,
        learning_rate=config.lr,
        random_state=config.seed,
        verbose=config.progress,
    )
    checkpoint = _BeginningCheckpoint(
        folder.path / CHECKPOINT,
        config.checkpoint_every,
        begin=lambda: folder.begin(examples.features, examples.targets),
    )
    training = ~examples.held_out
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it names parameters, not flags
        estimator.fit(examples.features[training], examples.targets[training], checkpoint=checkpoint)
    if estimator.converged_ is False:
        warnings.warn(estimator._explain_failure("Raise --steps."), stacklevel=2)
    folder.save(MODEL, to_state(estimator))
    return estimator
