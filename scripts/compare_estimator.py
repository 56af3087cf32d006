"""The default estimators' coefficients and predictions beside NUTS on the same model. Needs the bench extra.

python scripts/compare_estimator.py --tables FOLDER

FOLDER holds pima-indians-diabetes.csv and heart_scale. Without it, only the sets that need no file run.
"""

import json
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.markdown import markdown
from scipy import special
from sklearn import datasets
from sklearn.base import clone

import bayes_svgd as bs
from bayes_svgd.cli import report_errors
from bayes_svgd.cli.config import option, parse_config


@dataclass(frozen=True)
class Settings:
    tables: Path | None = option(None, "folder of pima-indians-diabetes.csv and heart_scale")
    seeds: int = option(5, "fits of the estimator on each set", minimum=1)
    draws: int = option(50_000, "NUTS draws", minimum=100)
    reference: Path | None = option(None, "JSON of NUTS's figures: read if it exists, else written")


CLASSIFICATIONS = ("breast_cancer", "wine", "synthetic_wide")
REGRESSIONS = {
    "diabetes": ("normal", "lognormal", "student"),
    "linnerud": ("poisson", "negative_binomial"),
    "synthetic_shops": ("normal", "negative_binomial"),
}
PREDICTED_ROWS = 20
Reference = dict[str, list[float]]


def load_regression(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    if name == "diabetes":
        return datasets.load_diabetes(as_frame=True, scaled=False).data, datasets.load_diabetes().target
    if name == "linnerud":  # the chin-ups of 20 men, from their weight, waist and pulse
        bunch = datasets.load_linnerud(as_frame=True)
        return bunch.target, bunch.data["Chins"].to_numpy()
    rng = np.random.default_rng(0)
    shops, x = np.repeat(np.arange(120), 1 + np.arange(120) // 15), rng.normal(size=540)
    counts = rng.poisson(np.exp(1.5 + 0.4 * x + rng.normal(0, 0.5, 120)[shops]) * rng.gamma(5, 0.2, 540))
    return pd.DataFrame({"x": x, "shop": [f"s{shop:03}" for shop in shops]}), counts.astype(float)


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


def run_nuts(model: Any, draws: int) -> dict[str, np.ndarray]:
    import jax
    import numpyro

    nuts = numpyro.infer.NUTS(model, target_accept_prob=0.9)
    chain = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=draws, progress_bar=False)
    chain.run(jax.random.PRNGKey(0))
    return {name: np.array(values) for name, values in chain.get_samples().items()}


def nuts_table(features: np.ndarray, labels: np.ndarray, draws: int) -> Reference:
    """The columns of `coef_table`, in its order and units, from a model written apart from ours."""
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

    weights = run_nuts(model, draws)["weights"]
    if num_classes > 2:
        weights -= weights.mean(1, keepdims=True)
    weights[..., 1:] /= sd
    weights[..., 0] -= weights[..., 1:] @ mean
    return rounded(summary(weights))


def nuts_regression(frame: pd.DataFrame, y: np.ndarray, family: str, draws: int) -> Reference:
    """Likewise, with the predictive mean, interval and log-likelihood of the first rows."""
    import jax
    import numpyro
    from numpyro import distributions

    numpyro.enable_x64()
    numbers = frame.select_dtypes("number").to_numpy()
    mean, sd = numbers.mean(0), numbers.std(0)
    design = np.column_stack([np.ones(len(y)), (numbers - mean) / sd])
    shops = np.zeros((len(y), 0))
    if "shop" in frame:  # commonest first
        order = frame["shop"].value_counts().sort_index().sort_values(ascending=False, kind="stable").index
        shops = pd.get_dummies(frame["shop"])[order].to_numpy(dtype=float)
    modelled = np.log(y) if family == "lognormal" else y
    centre, scale = {
        "student": (
            np.median(y),
            np.ptp(np.quantile(y, [0.25, 0.75], method="averaged_inverted_cdf")) / 1.349,
        ),
        **dict.fromkeys(["poisson", "negative_binomial"], (np.log(y.mean()), 1)),
    }.get(family, (modelled.mean(), modelled.std()))
    whole = np.hstack([design, shops])
    residuals = modelled - whole @ np.linalg.lstsq(whole, modelled, rcond=None)[0]
    noise_rate = 0.1 * (residuals @ residuals) / (len(y) - whole.shape[1]) / scale**2

    def observed(location: Any, own: Any) -> Any:
        if family == "student":
            return distributions.StudentT(
                2 + own("nu", distributions.Gamma(2, 0.1)),
                location,
                scale * own("sigma", distributions.Exponential()),
            )
        if family == "poisson":
            return distributions.Poisson(jax.numpy.exp(location))
        if family == "negative_binomial":
            size = own("c", distributions.Exponential()) ** -2
            return distributions.NegativeBinomial2(jax.numpy.exp(location), size)
        kind = distributions.LogNormal if family == "lognormal" else distributions.Normal
        return kind(location, scale * own("gamma", distributions.Gamma(1, noise_rate)) ** -0.5)

    def model() -> None:
        alpha = numpyro.sample("alpha", distributions.Gamma(1.0, 0.01))
        weights = numpyro.sample("unit", distributions.Normal().expand(design.shape[1:])) / alpha**0.5
        if shops.size:
            effects = numpyro.sample("effects", distributions.Normal().expand(shops.shape[1:]))
            weights = jax.numpy.append(weights, effects * numpyro.sample("s", distributions.Exponential()))
        location = centre + whole @ numpyro.deterministic("weights", scale * weights)
        numpyro.sample("y", observed(location, numpyro.sample), obs=y)

    found = run_nuts(model, draws)
    weights, slopes = found["weights"], slice(1, design.shape[1])
    new = observed(centre + weights @ whole[:PREDICTED_ROWS].T, lambda name, _: found[name][:, None])
    simulated = np.array(new.sample(jax.random.PRNGKey(1), (20,))).reshape(-1, PREDICTED_ROWS)
    predicted = {f"y_{name}": values for name, values in summary(simulated).items()}
    log_likelihood = special.logsumexp(new.log_prob(y[:PREDICTED_ROWS]), 0) - np.log(draws)
    weights[:, slopes] /= sd
    weights[:, 0] += centre - weights[:, slopes] @ mean
    return rounded(summary(weights) | predicted | {"y_log_likelihood": log_likelihood})


def summary(draws: np.ndarray) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return {"mean": draws.mean(0), "sd": draws.std(0), "lower": lower, "upper": upper}


def rounded(arrays: dict[str, np.ndarray]) -> Reference:
    return {name: [float(f"{value:.4g}") for value in array.flat] for name, array in arrays.items()}


def errors(estimator: Any, reference: Reference) -> np.ndarray:
    """Rows: the error of each mean in NUTS's sds, each sd over NUTS's, each interval's width over NUTS's."""
    ours = estimator.coef_table().reset_index(drop=True)
    theirs = pd.DataFrame({name: reference[name] for name in ours})
    widths = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    return np.array([(ours["mean"] - theirs["mean"]).abs() / theirs["sd"], ours["sd"] / theirs["sd"], widths])


def prediction_errors(estimator: Any, frame: pd.DataFrame, y: np.ndarray, reference: Reference) -> np.ndarray:
    """The worst of the means, of the sds and of the intervals' ends, in predictive sds; and in nats.

    A count's end may fall either way, so there an error of 1 is none.
    """
    rows, sd = frame[:PREDICTED_ROWS], np.array(reference["y_sd"])
    moments = np.array(estimator.predict(rows, return_std=True)) - [reference["y_mean"], sd]
    ends = abs(np.array(estimator.predict_interval(rows)) - [reference["y_lower"], reference["y_upper"]])
    ends = np.maximum(ends - (estimator.family in ("poisson", "negative_binomial")), 0)
    nats = estimator.log_likelihood(rows, y[:PREDICTED_ROWS]) - reference["y_log_likelihood"]
    return np.array([*abs(moments / sd).max(1), (ends / sd).max(), abs(nats).max()])


def fit_each_seed(estimator: Any, data: Any, seeds: int) -> tuple[list[Any], float]:
    """The fits, and the mean processor time of one."""
    started = time.process_time()
    fits = [clone(estimator).set_params(random_state=seed).fit(*data) for seed in range(seeds)]
    return fits, (time.process_time() - started) / seeds


def row_of(fits: list[Any], seconds: float, reference: Reference) -> list[str]:
    mean_errors, ratios, widths = np.hstack([errors(fit, reference) for fit in fits])
    return [
        f"{mean_errors.max():.2f}",
        *(f"{values.min():.2f}-{values.max():.2f}" for values in (ratios, widths)),
        f"{sum(fit.converged_ for fit in fits)} of {len(fits)}",
        f"{seconds:.1f}",
    ]


def main() -> None:
    settings = parse_config(Settings, description=__doc__)
    stored, seeds = settings.reference, settings.seeds
    references = json.loads(stored.read_text()) if stored and stored.exists() else {}

    def reference_for(name: str, compute: Any, *arguments: Any) -> Reference:
        if name not in references:
            references[name] = compute(*arguments, settings.draws)
            if stored:
                stored.write_text(json.dumps(references) + "\n")
        return references[name]

    columns = ["worst mean error", "sd ratios", "width ratios", "converged", "seconds a fit"]
    rows = []
    for name in [*(["pima", "heart_scale"] if settings.tables else []), *CLASSIFICATIONS]:
        data = load(name, settings.tables)
        fits = fit_each_seed(bs.SVGDClassifier(), data, seeds)
        rows.append([name, *row_of(*fits, reference_for(name, nuts_table, *data))])
    print(markdown(["data", *columns], rows), flush=True)

    warnings.filterwarnings("ignore", ".* is never negative")
    rows = []
    for name, families in REGRESSIONS.items():
        frame, y = load_regression(name)
        for family in families:
            reference = reference_for(f"{name} {family}", nuts_regression, frame, y, family)
            models, seconds = fit_each_seed(bs.SVGDRegressor(family=family), (frame, y), seeds)
            worst = np.max([prediction_errors(model, frame, y, reference) for model in models], 0)
            rows.append(
                [
                    name,
                    family,
                    *row_of(models, seconds, reference),
                    f"{worst[:3].max():.2f}",
                    f"{worst[3]:.2f}",
                ]
            )
    print(markdown(["data", "family", *columns, "worst prediction", "worst log-likelihood"], rows))


if __name__ == "__main__":
    sys.exit(report_errors(main))
