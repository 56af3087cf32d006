"""More kinds of hard posterior that the defaults were developed on. All data but radon's are simulated."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from posteriors.model import Array, Arrays, Builder, Model, Parameters, posteriordb, squares


def sine_basis(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and `[count, points]` functions that approximate a GP on [-1, 1]."""
    frequencies = np.pi * np.arange(1, count + 1) / 3
    return frequencies, np.sin(frequencies[:, None] * (points + 1.5)) / np.sqrt(1.5)


def runge_kutta(slope: Callable[[Array], Array], h: float) -> Callable[[Array], Array]:
    def step(state: Array) -> Array:
        first = slope(state)
        second = slope(state + h / 2 * first)
        third = slope(state + h / 2 * second)
        return state + h / 6 * (first + 2 * (second + third) + slope(state + h * third))

    return step


def radon_slopes(folder: Path, a: Arrays) -> Model:
    """A correlated intercept and floor effect for each county, non-centred."""
    d = posteriordb(folder, "radon_mn")
    county, floor, y = a.index(d["county_idx"] - 1), a(d["floor_measure"]), a(d["log_radon"])

    def report(p: Parameters) -> Parameters:
        rho = 2 * p["share"][:, None] - 1
        slope = p["mu"][:, 1:] + p["sd"][:, 1:2] * (rho * p["level"] + a.xp.sqrt(1 - rho**2) * p["slope"])
        return {**p, "level": p["mu"][:, :1] + p["sd"][:, :1] * p["level"], "slope": slope}

    def potential(p: Parameters) -> Array:
        effects = report(p)
        fit = a.normal(y - effects["level"][:, county] - effects["slope"][:, county] * floor, p["sd"][:, 2])
        prior = squares(p["mu"] / 5) + squares(p["sd"]) - a.xp.log(p["share"] * (1 - p["share"]))
        return fit + squares(p["level"]) + squares(p["slope"]) + prior

    shapes = {"mu": (2,), "sd": (3,), "share": (), "level": (85,), "slope": (85,)}
    return Model(shapes, potential, {"sd": "positive", "share": "unit_interval"}, report)


def poisson_groups(folder: Path, a: Arrays, centred: bool = True) -> Model:
    """Two small counts from each of 600 groups."""
    rng = np.random.default_rng(1)
    covariate = rng.normal(size=(2, 600))
    x, counts = a(covariate), a(rng.poisson(np.exp(0.2 + 0.3 * covariate + 0.4 * rng.normal(size=600))))

    def levels(p: Parameters) -> Array:
        return p["group"] if centred else p["mu"][:, None] + p["sd"][:, None] * p["group"]

    def potential(p: Parameters) -> Array:
        fit = a.poisson(levels(p)[:, None] + p["beta"][:, None, None] * x, counts).sum(-1)
        group = a.normal(p["group"] - p["mu"][:, None], p["sd"]) if centred else squares(p["group"])
        return fit + group + (p["mu"] ** 2 + p["beta"] ** 2) / 50 + p["sd"] ** 2 / 2

    shapes = {"mu": (), "beta": (), "sd": (), "group": (600,)}
    return Model(shapes, potential, {"sd": "positive"}, lambda p: {**p, "group": levels(p)})


def finnish_horseshoe(folder: Path, a: Arrays) -> Model:
    """Five of 60 correlated columns matter, under a horseshoe with a slab."""
    rng = np.random.default_rng(2)
    design = rng.normal(size=(120, 60)) + 0.5 * rng.normal(size=(120, 1))
    x, y = a(design.T), a(design[:, :5] @ [2, -1.5, 1, 0.5, -0.3] + rng.normal(size=120))

    def weights(p: Parameters) -> Array:
        scale = p["tau"][:, None] * p["local"]
        return p["z"] * scale / a.xp.sqrt(1 + scale**2 / 4)

    def potential(p: Parameters) -> Array:
        scales = a.half_cauchy(p["local"], 1).sum(-1) + a.half_cauchy(p["tau"], 0.02) + p["sigma"] ** 2 / 8
        return a.normal(y - weights(p) @ x, p["sigma"]) + squares(p["z"]) + scales

    return Model(
        {"z": (60,), "local": (60,), "tau": (), "sigma": ()},
        potential,
        dict.fromkeys(("local", "tau", "sigma"), "positive"),
        lambda p: {"weights": weights(p), "tau": p["tau"], "sigma": p["sigma"]},
    )


def two_processes(folder: Path, a: Arrays) -> Model:
    """A curve and the log of its noise, as GPs of 40 and 20 basis functions."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(-1, 1, 133))
    noise = 0.05 + 0.5 * np.exp(-6 * (t - 0.1) ** 2)
    y = a(2 * np.sin(7 * t) * np.exp(-7 * (t + 0.1) ** 2) + noise * rng.normal(size=133))
    frequencies, basis = map(a, sine_basis(t, 40))

    def curve(p: Parameters, index: int, z: Array) -> Array:
        level, size, length = (p[name][:, index, None] for name in ("level", "size", "length"))
        count = z.shape[1]
        root_spectrum = (
            size * a.xp.sqrt(2.5066 * length) * a.xp.exp(-((length * frequencies[:count]) ** 2) / 4)
        )
        return level + (root_spectrum * z) @ basis[:count]

    def report(p: Parameters) -> Parameters:
        return {**p, "mean": curve(p, 0, p["mean"]), "noise": curve(p, 1, p["noise"])}

    def potential(p: Parameters) -> Array:
        curves = report(p)
        fit = squares((y - curves["mean"]) * a.xp.exp(-curves["noise"])) + curves["noise"].sum(-1)
        lengths = (4 * a.xp.log(p["length"]) + 0.6 / p["length"]).sum(-1)
        return (
            fit
            + squares(p["mean"])
            + squares(p["noise"])
            + squares(p["level"] / 2)
            + squares(p["size"])
            + lengths
        )

    shapes = {"level": (2,), "size": (2,), "length": (2,), "mean": (40,), "noise": (20,)}
    return Model(shapes, potential, {"size": "positive", "length": "positive"}, report)


def predator_prey(folder: Path, a: Arrays) -> Model:
    """Lotka and Volterra's equations for the log populations, seen 16 times."""

    def path(b: Arrays, rates: Array, start: Array) -> Array:
        growth, loss = rates[:, :2] * b([1, -1]), rates[:, 2:] * b([-1, 1])
        swap = b.index([1, 0])
        return b.iterate(runge_kutta(lambda u: growth + loss * b.xp.exp(u)[:, swap], 0.7), start, 16)

    exact = Arrays(torch, torch.float64)
    truth = path(exact, exact([[0.55, 0.8, 0.7, 0.6]]), exact([[0.3, -1.0]])).numpy()
    seen = a(truth + 0.25 * np.random.default_rng(4).normal(size=truth.shape))

    def potential(p: Parameters) -> Array:
        residuals = seen - path(a, p["rates"], p["start"])
        fit = sum(a.normal(residuals[:, k], p["sigma"][:, k]) for k in range(2))
        noise = squares(a.xp.log(p["sigma"]) + 1) + a.xp.log(p["sigma"]).sum(-1)
        return fit + squares((p["rates"] - 1) / 0.5) + squares(p["start"]) + noise

    return Model(
        {"rates": (4,), "start": (2,), "sigma": (2,)}, potential, {"rates": "positive", "sigma": "positive"}
    )


def local_level(folder: Path, a: Arrays) -> Model:
    """A random walk of 150 steps seen through noise, with the states themselves as parameters."""
    rng = np.random.default_rng(5)
    y = a(np.cumsum(0.3 * rng.normal(size=150)) + 0.7 * rng.normal(size=150))

    def potential(p: Parameters) -> Array:
        walk = a.normal(p["state"][:, 1:] - p["state"][:, :-1], p["sd"][:, 0]) + p["state"][:, 0] ** 2 / 50
        return a.normal(y - p["state"], p["sd"][:, 1]) + walk + squares(p["sd"])

    return Model({"sd": (2,), "state": (150,)}, potential, {"sd": "positive"})


FURTHER: dict[str, Builder] = {
    builder.__name__: builder
    for builder in (
        radon_slopes,
        poisson_groups,
        finnish_horseshoe,
        two_processes,
        predator_prey,
        local_level,
    )
}
