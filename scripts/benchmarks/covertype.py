"""The paper's Covertype run, whole: `scripts/train_covertype.py`, and the same algorithm in `lax.scan`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

STEPS, PARTICLES, ROWS, SOURCES, LR = 6000, 100, 100, {"gb": 40, "svgd": 100}, 0.05


def ours(sampler: str, data: str | None, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "--sampler",
            sampler,
            "--seed",
            str(seed),
            "--out",
            folder,
            *(["--data", data] if data else []),
        ]
        script = Path(__file__).parents[1] / "train_covertype.py"
        subprocess.run([sys.executable, script, *flags], check=True, capture_output=True)
        metrics = json.loads(Path(folder, "metrics.json").read_text())
    return {"seconds": metrics["train_seconds"], "accuracy": metrics["test_accuracy"]}


def jax_loop(sampler: str, data: str | None, seed: int, steps: int = STEPS) -> dict[str, float]:
    """Compiling is left out. NumPy draws the minibatches and the sources beforehand, on the clock."""
    import jax
    import jax.numpy as jnp

    from bayes_svgd.datasets.covertype import load_covertype

    (x, y), (test_x, test_y) = (
        (
            jnp.asarray(np.c_[rows.inputs, np.ones(len(rows))], "float32"),
            jnp.asarray(rows.targets.numpy(), "float32"),
        )
        for rows in load_covertype(data, seed=seed)
    )
    count, rng = SOURCES[sampler], np.random.default_rng(seed)

    def potential(theta: Any, inputs: Any, labels: Any) -> Any:
        w, log_alpha = theta[:, :-1], theta[:, -1]
        logits = w @ inputs.T
        prior = jnp.exp(log_alpha) * (0.01 + (w * w).sum(1) / 2) - (1 + w.shape[1] / 2) * log_alpha
        return (len(x) / ROWS * (jax.nn.softplus(logits) - labels * logits).sum(1) + prior).sum()

    def run(start: Any, plan: Any, inputs: Any, labels: Any) -> Any:
        def step(state: Any, planned: Any) -> Any:
            (theta, square), (t, rows, chosen) = state, planned
            sources = theta if count == PARTICLES else theta[chosen]
            gradients = jax.grad(potential)(sources, inputs[rows], labels[rows])
            sq_dist = (theta * theta).sum(1)[:, None] + (sources * sources).sum(1) - 2 * theta @ sources.T
            r = jnp.sqrt(jnp.maximum(sq_dist, 0))
            k = jnp.exp(-r)
            push = jnp.where(r > 1e-2, k / r, 0)
            phi = (k @ gradients + push @ sources - push.sum(1)[:, None] * theta) / count
            square = jnp.where(t == 0, phi**2, 0.9 * square + 0.1 * phi**2)
            lr = LR * jnp.minimum(1, (steps - t) / (steps / 4))
            return (theta - lr * phi / (1e-6 + jnp.sqrt(square)), square), None

        return jax.lax.scan(step, (start, 0 * start), plan)[0][0]

    def draw_plan() -> Any:
        chosen = rng.permuted(np.tile(np.arange(PARTICLES), (steps if count < PARTICLES else 1, 1)), axis=1)
        rows = rng.integers(len(x), size=(steps, ROWS), dtype=np.int32)
        return np.arange(steps), rows, np.broadcast_to(chosen[:, :count], (steps, count)).astype(np.int32)

    alpha = rng.gamma(1, 100, (PARTICLES, 1))
    start = jnp.asarray(
        np.c_[rng.normal(size=(PARTICLES, x.shape[1])) / np.sqrt(alpha), np.log(alpha)], "float32"
    )
    compiled = jax.jit(run).lower(start, draw_plan(), x, y).compile()
    started = time.perf_counter()
    theta = compiled(start, draw_plan(), x, y).block_until_ready()
    seconds = time.perf_counter() - started
    hits = (jax.nn.sigmoid(theta[:, :-1] @ test_x.T).mean(0) > 0.5) == test_y
    return {"seconds": seconds, "accuracy": float(hits.mean())}
