"""One SVGD step, gradient included, in each library.

All sample N(0, I) in float32 with the RBF kernel and RMSprop at rate 0.05, which is Liu & Wang's rule.
Each function imports its library and returns a builder, so that importing is timed apart.
Bandwidths: "median" is each library's own median rule (all divide by about log n); "fixed" is h = d;
"median of 128" and "median of all" give a library the other side's choice of pairs.
"""

import math
from collections.abc import Callable
from typing import Any

from benchmarks.measuring import Advance

Builder = Callable[[int, int, str], Advance]


def public_loop(opt: Any, x: Any, before_step: Callable[[], None] | None = None) -> Advance:
    def advance(steps: int) -> None:
        for _ in range(steps):
            if before_step:
                before_step()
            opt.zero_grad()
            chosen = x[opt.batch]
            (0.5 * (chosen * chosen).sum(1)).sum().backward()
            opt.step()

    return advance


def bayes_svgd(backend: str = "auto") -> Builder:
    import torch

    from bayes_svgd import RBF, SVGD

    def build(n: int, d: int, bandwidth: str) -> Advance:
        x = torch.randn(n, d, requires_grad=True)
        opt = SVGD([x], kernel=RBF(d if bandwidth == "fixed" else "median_log"), backend=backend)

        def use_all_pairs() -> None:
            opt.kernel.bandwidth = torch.pdist(x.detach()).median().item() ** 2 / math.log(n + 1)

        return public_loop(opt, x, use_all_pairs if bandwidth == "median of all" else None)

    return build


def compiled_train() -> Builder:
    """A call of `train` traces the potential and checks it, and that is on the clock."""
    import torch

    from bayes_svgd import RBF, SVGD, train

    def build(n: int, d: int, bandwidth: str) -> Advance:
        x = torch.randn(n, d, requires_grad=True)
        opt = SVGD([x], kernel=RBF(d if bandwidth == "fixed" else "median_log"))
        return lambda steps: train(lambda rows: 0.5 * (rows * rows).sum(1), opt, steps=steps, compile=True)

    return build


def blackjax() -> Builder:
    import blackjax
    import jax
    import optax
    from blackjax.vi.svgd import median_heuristic, rbf_kernel, update_median_heuristic

    def median_of_128(state: Any) -> Any:
        subset = state.particles[jax.numpy.linspace(0, len(state.particles) - 1, 128).astype(int)]
        return state._replace(kernel_parameters=median_heuristic(state.kernel_parameters, subset))

    rules = {"median": update_median_heuristic, "median of 128": median_of_128, "fixed": lambda state: state}

    def build(n: int, d: int, bandwidth: str) -> Advance:
        score = jax.grad(lambda x: -0.5 * (x * x).sum())
        svgd = blackjax.svgd(score, optax.rmsprop(0.05), rbf_kernel, rules[bandwidth])
        particles = jax.random.normal(jax.random.key(0), (n, d))
        state = svgd.init(particles, {"length_scale": jax.numpy.float32(d)})
        return _jitted_loop(svgd.step, state)

    return build


def numpyro() -> Builder:
    import jax
    import numpyro
    from numpyro.contrib.einstein import SVGD, RBFKernel

    def build(n: int, d: int, bandwidth: str) -> Advance:
        def model() -> None:
            numpyro.sample("x", numpyro.distributions.Normal().expand([d]).to_event(1))

        svgd = SVGD(model, numpyro.optim.RMSProp(0.05), RBFKernel(), num_stein_particles=n)
        return _jitted_loop(lambda state: svgd.update(state)[0], svgd.init(jax.random.key(0)))

    return build


def _jitted_loop(step: Callable[[Any], Any], state: Any) -> Advance:
    import jax

    loop = jax.jit(lambda state, steps: jax.lax.fori_loop(0, steps, lambda _, now: step(now), state))

    def advance(steps: int) -> None:
        nonlocal state
        state = jax.block_until_ready(loop(state, steps))

    return advance


def pyro() -> Builder:
    import pyro
    import torch
    from pyro.infer import SVGD, RBFSteinKernel

    def build(n: int, d: int, bandwidth: str) -> Advance:
        target = pyro.distributions.Normal(torch.zeros(d), 1.0).to_event(1)
        optimizer = pyro.optim.RMSprop({"lr": 0.05, "alpha": 0.9})  # type: ignore[attr-defined]
        pyro.enable_validation(False)
        svgd = SVGD(lambda: pyro.sample("x", target), RBFSteinKernel(), optimizer, n, 0, mode="multivariate")
        return lambda steps: [svgd.step() for _ in range(steps)]

    return build


LIBRARIES: dict[str, Callable[[], Builder]] = {
    "bayes_svgd": bayes_svgd,
    "bayes_svgd, compiled": compiled_train,
    "bayes_svgd, torch path": lambda: bayes_svgd("torch"),
    "BlackJAX": blackjax,
    "NumPyro": numpyro,
    "Pyro": pyro,
}
