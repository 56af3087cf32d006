"""`sample` on many rows with its defaults: errors against a reference from all rows, and the passes spent.

PYTHONPATH=scripts python -m benchmarks.tall_accuracy --data data/covtype.data.gz
PYTHONPATH=scripts python -m benchmarks.tall_accuracy poisson --rows 2000000
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import bayes_svgd as bs
from benchmarks.tall_models import SIMULATED, Model, covertype
from benchmarks.tall_reference import Moments, reference


def counted_run(model: Model, seed: int) -> tuple[bs.Posterior, float]:
    """The posterior, and the passes: particles x rows evaluated, values and gradients alike, over rows."""
    count = 0

    def terms(theta: Tensor, *rows: Tensor) -> Tensor:
        nonlocal count
        count += len(theta) * len(rows[0])
        return model.terms(theta, *rows)

    init = torch.randn(100, model.size, generator=torch.Generator().manual_seed(seed))
    posterior = bs.sample(bs.from_rows(terms, model.data, prior=model.prior), init, seed=seed)
    return posterior, count / len(model.data[0])


def cached_reference(name: str, model: Model, draws: Tensor, folder: Path) -> Moments:
    path = folder / f"{name}-{len(model.data[0])}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(reference(model, draws)), path)
    return Moments(*torch.load(path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=[*SIMULATED, "covertype"])
    parser.add_argument("--data", type=Path, help="the Covertype file (default: download it)")
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--references", type=Path, default=Path("runs/tall-references"))
    options = parser.parse_args()
    print("| model | converged | worst mean, sds | worst sd | reference's error | rows kept | passes |")
    print("|---" * 7 + "|")
    for name in options.models:
        torch.manual_seed(0)
        model = covertype(options.data) if name == "covertype" else SIMULATED[name](options.rows)
        posteriors, passes = zip(*(counted_run(model, seed) for seed in options.seeds), strict=True)
        truth = cached_reference(
            name, model, torch.cat([each.draws for each in posteriors]), options.references
        )
        means, sds = zip(*(truth.misses(each.draws) for each in posteriors), strict=True)
        kept = max(each.history.get("rows", [len(model.data[0])])[-1] for each in posteriors)
        print(
            f"| {name} | {sum(each.converged for each in posteriors)} of {len(posteriors)} | "
            f"{max(means):.3f} | {max(sds):.1%} | {truth.error:.3f} | {kept:,.0f} | "
            f"{min(passes):,.0f}-{max(passes):,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
