"""`posthoc` against temperature scaling and laplace-torch's last-layer approximations.

    pip install laplace-torch transformers && apt-get install dataset-fashion-mnist fortunes
    PYTHONPATH=scripts python -m benchmarks.posthoc --data DATA

Each network's body runs once, and every method gets its features. A time is that of the method, plus one
pass of the body over the training and validation rows, in CPU seconds on one thread.
"""

import argparse
import importlib
import math
import resource
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common.markdown import markdown
from scipy.optimize import minimize_scalar
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.distributions import Categorical, Normal
from torch.utils.data import DataLoader, TensorDataset

import bayes_svgd as bs
from benchmarks.trained_networks import TASKS, Task

GRID = 17  # of laplace-torch's prior precisions, from 1e-4 to 1e4. Its default of 100 takes 6 times as long.


class Method(NamedTuple):
    """`doubts` gives one or more scores of how unfamiliar each row is, of which the best counts.

    `share` is one more for a classifier with draws: the mutual information over the predictive entropy.
    """

    log_probs: Callable[[Tensor, Tensor], Tensor]
    probs: Callable[[Tensor], Tensor]
    doubts: Callable[[Tensor], list[Tensor]]
    share: Callable[[Tensor], list[Tensor]] | None = None


def is_regression(task: Task) -> bool:
    return task.training[1].is_floating_point()


def classifier(probs: Callable[[Tensor], Tensor], *more: Callable[[Tensor], Tensor]) -> Method:
    def doubts(x: Tensor) -> list[Tensor]:
        mean = probs(x)
        return [Categorical(mean).entropy(), -mean.amax(1), *(score(x) for score in more)]

    return Method(lambda x, y: probs(x)[range(len(y)), y].log(), probs, doubts)


def regressor(predictive: Callable[[Tensor], Normal]) -> Method:
    return Method(
        lambda x, y: predictive(x).log_prob(y), torch.ones_like, lambda x: [predictive(x).stddev[:, 0]]
    )


def noise(task: Task, x: Tensor, y: Tensor) -> float:
    return float((task.head(x) - y).detach().square().mean().sqrt())


def network(task: Task) -> Method:
    if is_regression(task):
        return regressor(lambda x: Normal(task.head(x), noise(task, *task.training)))
    return classifier(lambda x: task.head(x).double().softmax(1))


@torch.no_grad()
def temperature_scaling(task: Task) -> Method:
    """For regression, the noise of the validation rows."""
    if is_regression(task):
        return regressor(lambda x: Normal(task.head(x), noise(task, *task.validation)))
    logits, labels = task.head(task.validation[0]), task.validation[1]
    best = minimize_scalar(
        lambda log: float(nn.functional.cross_entropy(logits / math.exp(log), labels)), bounds=(-3, 3)
    )
    return classifier(lambda x: (task.head(x).double() / math.exp(best.x)).softmax(1))


def laplace(task: Task, structure: str, tuning: str) -> Method:
    """A regression gets the validation rows' noise. A classifier's doubts include mutual information."""
    from laplace import Laplace

    kind, sd = ("regression", noise(task, *task.validation)) if is_regression(task) else ("classification", 1)
    fitted = Laplace(nn.Sequential(nn.Identity(), task.head), kind, "last_layer", structure, sigma_noise=sd)
    training, validation = (
        DataLoader(TensorDataset(*rows), 256) for rows in (task.training, task.validation)
    )
    fitted.fit(training)

    def predictive(x: Tensor) -> Normal:
        mean, variance = fitted(x)
        return Normal(mean, (variance[:, 0] + sd**2).sqrt())

    def loss_at(precision: float) -> float:
        fitted.prior_precision = precision
        return -float(predictive(task.validation[0]).log_prob(task.validation[1]).mean())

    if is_regression(task) and tuning == "gridsearch":  # its own search would go by the squared error
        fitted.prior_precision = min(torch.logspace(-4, 4, GRID).tolist(), key=loss_at)
    else:
        fitted.optimize_prior_precision(
            "glm", tuning, prior_structure="scalar", val_loader=validation, grid_size=GRID
        )

    @cache
    def uncertainty(x: Tensor) -> tuple[Tensor, Tensor]:
        probs = fitted.predictive_samples(x, n_samples=100)
        total = Categorical(probs.mean(0)).entropy()
        return total - Categorical(probs).entropy().mean(0), total

    if is_regression(task):
        return regressor(predictive)
    return classifier(fitted, lambda x: uncertainty(x)[0])._replace(
        share=lambda x: [torch.div(*uncertainty(x))]
    )


def posthoc(task: Task) -> Method:
    likelihood = bs.GaussianLikelihood() if is_regression(task) else bs.CategoricalLikelihood()
    model = bs.posthoc(task.head, task.training, likelihood=likelihood, validation=task.validation)
    predict = cache(model.predict)
    return Method(
        partial(model.log_likelihood, per_row=True),
        model.predict_proba,
        lambda x: [predict(x).epistemic.flatten()],
        None if is_regression(task) else lambda x: [predict(x).epistemic / predict(x).total],
    )


METHODS: dict[str, Callable[[Task], Method]] = {
    "the network": network,
    "temperature scaling": temperature_scaling,
    **{
        f"Laplace, {structure}, {tuning}": partial(laplace, structure=structure, tuning=tuning)
        for structure in ("diag", "kron", "full")
        for tuning in ("marglik", "gridsearch")
    },
    "posthoc": posthoc,
}


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return action(), time.process_time() - started


def measure(task: Task, fit: Callable[[Task], Method]) -> Tensor:
    """NLL, accuracy, four AUROCs, and seconds. NaN where a figure does not apply."""
    method, seconds = timed(lambda: fit(task))
    x, y = task.test
    with torch.no_grad():
        accuracy = (
            math.nan if is_regression(task) else 100 * float((method.probs(x).argmax(1) == y).float().mean())
        )
        nll = -float(method.log_probs(x, y).mean())
        areas = [*aurocs(task, method.doubts), *aurocs(task, method.share)]
    return torch.tensor([nll, accuracy, *areas, seconds + task.body_seconds])


def aurocs(task: Task, scores: Callable[[Tensor], list[Tensor]] | None) -> list[float]:
    """Of the best score, for the test rows against the shifted ones and against the held-out classes."""
    areas, x = [math.nan, math.nan], task.test[0]
    if scores:
        for column, unseen in enumerate(task.unseen.values()):
            pairs = zip(scores(x), scores(unseen), strict=True)
            is_unseen = [0] * len(x) + [1] * len(unseen)
            areas[column] = max(roc_auc_score(is_unseen, torch.cat(pair)) for pair in pairs)
    return areas


def compare(name: str, options: argparse.Namespace) -> None:
    results: dict[str, list[Tensor]] = {}
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        if not (path := options.cache / f"{name}-{seed}.pt").exists():
            options.cache.mkdir(parents=True, exist_ok=True)
            torch.save(TASKS[name](options.data, options.share), path)
        task = torch.load(path, weights_only=False)
        for label, fit in METHODS.items():
            if options.only in label and (
                "full" not in label or task.head.weight.numel() <= options.largest_full
            ):
                torch.manual_seed(seed)
                results.setdefault(label, []).append(measure(task, fit))
    rows = [
        [
            label,
            *(
                f"{value:.{digits}f}"
                for value, digits in zip(torch.stack(runs).mean(0), (4, 2, 3, 3, 3, 3, 2), strict=True)
            ),
        ]
        for label, runs in results.items()
    ]
    areas = [
        f"{score}, {rows}" for score in ("AUROC", "by share") for rows in ("shifted", "held-out classes")
    ]
    print(markdown([name, "NLL", "accuracy", *areas, "seconds"], rows), flush=True)


def costs() -> None:
    """Memory and time with ResNet-18's 512 x 1,000 head. The weights and rows are random."""
    from torchvision.models import resnet18

    net, x = resnet18().eval(), torch.randn(5000, 512).relu()
    y = Categorical(logits=net.fc(x)).sample()
    likelihood = bs.CategoricalLikelihood()
    _, seconds = timed(
        lambda: bs.posthoc(
            net.fc, (x[:4000], y[:4000]), likelihood=likelihood, validation=(x[4000:], y[4000:])
        )
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"4,000 + 1,000 rows of features: {seconds:.0f} s, and {peak:.2f} GB for the whole process")
    images = torch.randn(32, 3, 224, 224)
    model = bs.posthoc(net, (images[:16], y[:16]), likelihood=likelihood, prior_scale=1.0)
    for rows in (32, 1):
        calls = [partial(call, images[:rows]) for call in (net, model.predict_proba, model.predict)]
        with torch.no_grad():
            least = torch.tensor([[timed(call)[1] for call in calls] for _ in range(4)]).amin(0)
        print(
            f"{rows} images: predict_proba {least[1] / least[0]:.2f}x, predict {least[2] / least[0]:.2f}x net"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=f"of {', '.join(TASKS)}; or costs")
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds mnist/, uci/ and covertype/")
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="holds Debian's data sets")
    parser.add_argument("--cache", type=Path, default=Path("runs/posthoc"), help="keeps the features")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="the methods whose names hold this")
    parser.add_argument("--largest-full", type=int, default=1000, help="weights, for Laplace's full Hessian")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.tasks != ["costs"]:
        importlib.import_module("laplace")  # off the clock
    warnings.filterwarnings(
        "ignore", "By default `link_approx`|`val_loader` will be ignored|Without validation"
    )
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer loads much of torch, which is no method's time
    for name in options.tasks:
        if name == "costs":
            costs()
        else:
            compare(name, options)


if __name__ == "__main__":
    main()
