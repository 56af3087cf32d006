"""How the time and the memory of `sample` grow with the number of parameters, on sparse densities.

PYTHONPATH=scripts python -m benchmarks.dimensions map_395 map_3875 map_39765 --gradients 30000
PYTHONPATH=scripts python -m benchmarks.dimensions map_3875 wide_horseshoe

Every model has a fresh process and one thread. The density's own time is that of as many gradients in
batches of 32, taken apart from the run.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from common.markdown import markdown
from posteriors.contestants import run_sample, standard_start
from posteriors.latent import LARGE
from posteriors.model import Arrays

from bayes_svgd.inference.chains.schedule import CHAINS
from bayes_svgd.inference.density import Density
from benchmarks.measuring import peak_megabytes

TIMED_BATCHES = 100


def measure(name: str, budget: int | None, seed: int) -> list[str]:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model = LARGE[name](Path(), Arrays(torch, torch.float64))
    init, held = standard_start(model, 100, torch.float64), peak_megabytes()
    start = time.process_time()
    posterior = run_sample(model, init, draws=400, max_gradients=budget)
    seconds, megabytes = time.process_time() - start, peak_megabytes() - held
    density = Density(model.potential, init, model.constraints)
    points, start = density.unconstrain(posterior.particles)[:CHAINS], time.process_time()
    for _ in range(TIMED_BATCHES):
        density(points)
    each = (time.process_time() - start) / (TIMED_BATCHES * CHAINS)
    count = posterior.gradient_evaluations or 0
    figures = f"{seconds:.0f}", f"{each * 1e6:,.0f}", f"{(seconds / count - each) * 1e6:,.0f}"
    return [name, str(posterior.converged), f"{count:,}", *figures, f"{megabytes:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="+", choices=list(LARGE))
    parser.add_argument("--gradients", type=int, help="stop each run there (default: at its verdict)")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for name in options.models:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(measure, name, options.gradients, options.seed).result())
    header = ["model", "converged", "gradients", "seconds", "density, us a gradient", "ours, us", "MB"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
