"""SVGDClassifier's default coefficient table beside NUTS on the same model. Needs the bench extra.

python scripts/compare_estimator.py --tables FOLDER

FOLDER holds pima-indians-diabetes.csv and heart_scale. Without it, only the sets that need no file run.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config


@dataclass(frozen=True)
class Settings:
    tables: Path | None = option(None, "folder of pima-indians-diabetes.csv and heart_scale")
    seeds: int = option(5, "fits of the estimator on each set", minimum=1)
    draws: int = option(50_000, "NUTS draws", minimum=100)
    reference: Path | None = option(None, "JSON of NUTS's figures: read if it exists, else written")


def load(name: str, tables: Path | None) -> tuple[np.ndarray, np.ndarray]:
    if name == "synthetic_wide":
        features = np.random.default_rng(0).normal(size=(60, 300))
        return features, (features[:, :5].sum(1) > 0).astype(int)
    if name in ("breast_cancer", "wine"):
        return getattr(datasets, f"load_{name}")(return_X_y=True)
    assert tables is not None
    if name == "pima":
        rows = np.loadtxt(tables / "pima-indians-diabetes.csv", delimiter=",")
        return rows[:, :-1], rows[:, -1].astype(int)
    features, labels = datasets.load_svmlight_file(str(tables / "heart_scale"))
    return features.toarray(), (labels > 0).astype(int)


def nuts_table(features: np.ndarray, labels: np.ndarray, draws: int) -> dict[str, list[float]]:
    """The columns of `coef_table`, in its order and units, from a model written apart from ours."""
    import jax
    import numpyro
    from numpyro import distributions

    numpyro.enable_x64()
    mean, sd, num_classes = features.mean(0), features.std(0), labels.max() + 1
    design = np.column_stack([np.ones(len(features)), (features - mean) / sd])
    shape = (1 if num_classes == 2 else num_classes, design.shape[1])

    def model() -> None:
        alpha = numpyro.sample("alpha", distributions.Gamma(1.0, 0.01))
        unit = numpyro.sample("unit", distributions.Normal().expand(shape))
        logits = design @ numpyro.deterministic("weights", unit / alpha**0.5).T
        if num_classes == 2:
            numpyro.sample("label", distributions.Bernoulli(logits=logits[:, 0]), obs=labels)
        else:
            numpyro.sample("label", distributions.Categorical(logits=logits), obs=labels)

    nuts = numpyro.infer.NUTS(model, target_accept_prob=0.9)
    chain = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(0))
    weights = np.array(chain.get_samples()["weights"])
    if num_classes > 2:
        weights -= weights.mean(1, keepdims=True)
    weights[..., 1:] /= sd
    weights[..., 0] -= weights[..., 1:] @ mean
    lower, upper = np.quantile(weights, [0.05, 0.95], axis=0)
    moments = {"mean": weights.mean(0), "sd": weights.std(0), "lower": lower, "upper": upper}
    return {name: [float(f"{value:.4g}") for value in array.flat] for name, array in moments.items()}


def errors(estimator: bs.SVGDClassifier, reference: dict[str, list[float]]) -> np.ndarray:
    """Rows: the error of each mean in NUTS's sds, each sd over NUTS's, each interval's width over NUTS's."""
    ours, theirs = estimator.coef_table().reset_index(drop=True), pd.DataFrame(reference)
    widths = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    return np.array([(ours["mean"] - theirs["mean"]).abs() / theirs["sd"], ours["sd"] / theirs["sd"], widths])


def main() -> None:
    settings = parse_config(Settings, description=__doc__)
    stored = settings.reference
    references = json.loads(stored.read_text()) if stored and stored.exists() else {}
    names = (["pima", "heart_scale"] if settings.tables else []) + ["breast_cancer", "wine", "synthetic_wide"]
    print("| data | worst mean error, in sds | sd ratios | width ratios | converged | seconds a fit |")
    print("|---|---|---|---|---|---|")
    for name in names:
        features, labels = load(name, settings.tables)
        if name not in references:
            references[name] = nuts_table(features, labels, settings.draws)
            if stored:
                stored.write_text(json.dumps(references) + "\n")
        fits = [bs.SVGDClassifier(random_state=seed).fit(features, labels) for seed in range(settings.seeds)]
        mean_errors, ratios, widths = np.hstack([errors(fit, references[name]) for fit in fits])
        print(
            f"| {name} | {mean_errors.max():.2f} "
            f"| {ratios.min():.2f}-{ratios.max():.2f} | {widths.min():.2f}-{widths.max():.2f} "
            f"| {sum(fit.converged_ for fit in fits)} of {len(fits)} "
            f"| {np.median([fit.train_seconds_ for fit in fits]):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    sys.exit(report_errors(main))
