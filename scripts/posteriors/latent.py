"""Posteriors whose effects have a joint normal prior: series, maps, crossed factors, correlated slopes.

Those of `LATENT` have posteriordb's data, and the others are simulated. Scales are sampled as their logs,
under half-normal priors.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from posteriors.model import Array, Arrays, Builder, Model, Parameters, posteriordb, squares


def half_normal(a: Arrays, log_sd: Array, width: float = 1.0) -> Array:
    return squares(a.xp.exp(log_sd) / width) - log_sd.sum(-1)


def scales_only(p: Parameters) -> Parameters:
    return {"log_sd": p["log_sd"]}


def pilots(folder: Path, a: Arrays) -> Model:
    """Five groups of pilots in eight scenarios. The data fix only the sums of the two effects."""
    d = posteriordb(folder, "pilots")
    y, group, scenario = a(d["y"]), a.index(d["group_id"] - 1), a.index(d["scenario_id"] - 1)

    def potential(p: Parameters) -> Array:
        sd, means = a.xp.exp(p["log_sd"]), p["means"]
        fit = a.normal(y - p["group"][:, group] - p["scenario"][:, scenario], sd[:, 2])
        prior = a.normal(p["group"] - means[:, :1], sd[:, 0]) + a.normal(
            p["scenario"] - means[:, 1:], sd[:, 1]
        )
        return fit + prior + squares(means / 10) + half_normal(a, p["log_sd"], 50)

    return Model({"log_sd": (3,), "group": (5,), "scenario": (8,), "means": (2,)}, potential, {}, scales_only)


def drivers(folder: Path, a: Arrays) -> Model:
    """192 months of road deaths: a level that wanders, a season whose yearly sum does, and two covariates."""
    d = posteriordb(folder, "uk_drivers")
    y, x, months = a(d["y"]), a([d["x"], d["w"]]), len(d["y"])

    def potential(p: Parameters) -> Array:
        sd, level, season = a.xp.exp(p["log_sd"]), p["level"], p["season"]
        totals = season.cumsum(1)
        years = a.xp.concatenate([totals[:, 11:12], totals[:, 12:] - totals[:, :-12]], axis=1)
        walks = a.normal(level[:, 1:] - level[:, :-1], sd[:, 0]) + a.normal(years, sd[:, 1])
        firsts = squares((level[:, :1] - 7) / 2) + squares(season[:, :11]) + squares(p["beta"])
        fit = a.normal(y - level - season - p["beta"] @ x, sd[:, 2])
        return fit + walks + firsts + half_normal(a, p["log_sd"])

    shapes = {"log_sd": (3,), "beta": (2,), "level": (months,), "season": (months,)}
    return Model(shapes, potential, {}, scales_only)


def radon_correlated(folder: Path, a: Arrays) -> Model:
    """A centred intercept and slope for each of 85 counties. Their correlation is tanh(angle), and LKJ(2)."""
    d = posteriordb(folder, "radon_mn")
    county, floor, y = a.index(d["county_idx"] - 1), a(d["floor_measure"]), a(d["log_radon"])

    def potential(p: Parameters) -> Array:
        sd, angle = a.xp.exp(p["log_sd"]), p["angle"]
        level, slope = p["level"] - p["means"][:, :1], p["slope"] - p["means"][:, 1:]
        expected = (a.xp.tanh(angle) * sd[:, 1] / sd[:, 0])[:, None] * level
        prior = a.normal(level, sd[:, 0]) + a.normal(slope - expected, sd[:, 1] / a.xp.cosh(angle))
        top = half_normal(a, p["log_sd"]) + 4 * a.xp.log(a.xp.cosh(angle)) + squares(p["means"] / 2)
        return a.normal(y - p["level"][:, county] - p["slope"][:, county] * floor, sd[:, 2]) + prior + top

    shapes = {"log_sd": (3,), "angle": (), "means": (2,), "level": (85,), "slope": (85,)}
    return Model(shapes, potential, {}, lambda p: {name: p[name] for name in ("log_sd", "angle", "means")})


def _curve() -> np.ndarray:
    t = np.linspace(0, 1, 150)
    return np.sin(5 * t) + 0.3 * np.cos(13 * t) + 0.4 * np.random.default_rng(21).normal(size=len(t))


def smooth_trend(folder: Path, a: Arrays) -> Model:
    """150 noisy values of a curve, under a second-order random walk."""
    y = a(_curve())

    def potential(p: Parameters) -> Array:
        sd, trend = a.xp.exp(p["log_sd"]), p["trend"]
        bends = trend[:, 2:] - 2 * trend[:, 1:-1] + trend[:, :-2]
        prior = a.normal(bends, sd[:, 0]) + squares(trend[:, :1]) + squares(trend[:, 1:2] - trend[:, :1])
        return a.normal(y - trend, sd[:, 1]) + prior + half_normal(a, p["log_sd"])

    return Model({"log_sd": (2,), "trend": (len(y),)}, potential, {}, scales_only)


def _drifting() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(22)
    x, walks = rng.normal(size=100), (np.array([[0.1], [0.05]]) * rng.normal(size=(2, 100))).cumsum(1)
    return x, walks[0] + (1 + walks[1]) * x + 0.5 * rng.normal(size=100)


def dynamic_regression(folder: Path, a: Arrays) -> Model:
    """100 steps of a regression whose intercept and slope are both random walks."""
    x, y = map(a, _drifting())

    def potential(p: Parameters) -> Array:
        sd = a.xp.exp(p["log_sd"])
        prior = sum(
            a.normal(walk[:, 1:] - walk[:, :-1], sd[:, k]) + squares(walk[:, :1])
            for k, walk in enumerate((p["level"], p["slope"]))
        )
        return a.normal(y - p["level"] - p["slope"] * x, sd[:, 2]) + prior + half_normal(a, p["log_sd"])

    return Model({"log_sd": (3,), "level": (100,), "slope": (100,)}, potential, {}, scales_only)


def lattice_energy(field: Array) -> Array:
    """Half the sum of the squared differences between neighbours, of `[n, side, side]` values."""
    down, across = field[:, 1:] - field[:, :-1], field[:, :, 1:] - field[:, :, :-1]
    return ((down**2).sum((1, 2)) + (across**2).sum((1, 2))) / 2


def _hills(side: int, rng: np.random.Generator) -> np.ndarray:
    """A draw of the intrinsic autoregression on a lattice, from the eigenvectors of a path's Laplacian."""
    steps = np.diff(np.eye(side), axis=0)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    precisions = values[:, None] + values
    precisions[0, 0] = np.inf
    return vectors @ (rng.normal(size=(side, side)) / np.sqrt(precisions)) @ vectors.T


def disease_map(folder: Path, a: Arrays, centred: bool = True) -> Model:
    """Counts in 14 x 14 districts, whose log risks follow an intrinsic autoregression."""
    rng, side = np.random.default_rng(23), 14
    expected = rng.gamma(3, 1, (side, side))
    counts, offsets = a(rng.poisson(expected * np.exp(0.3 * _hills(side, rng))).ravel()), a(np.log(expected))

    def risks(p: Parameters) -> Array:
        if centred:
            return p["risk"]
        mean = p["risk"].mean((1, 2))[:, None, None]
        return mean + a.xp.exp(p["log_sd"])[:, :, None] * (p["risk"] - mean)

    def potential(p: Parameters) -> Array:
        log_sd, prior = p["log_sd"][:, 0], lattice_energy(p["risk"])
        if centred:
            prior = prior * a.xp.exp(-2 * log_sd) + (side**2 - 1) * log_sd
        fit = a.poisson((risks(p) + offsets).reshape(len(log_sd), -1), counts)
        return fit + prior + p["risk"].mean((1, 2)) ** 2 / 2 + half_normal(a, p["log_sd"])

    return Model({"log_sd": (1,), "risk": (side, side)}, potential, {}, lambda p: {**p, "risk": risks(p)})


def three_factors(folder: Path, a: Arrays, centred: bool = True) -> Model:
    """800 binary answers, with crossed effects of 30 people, 12 items and 5 raters around one intercept."""
    rng, sizes = np.random.default_rng(24), {"person": 30, "item": 12, "rater": 5}
    levels = {name: rng.integers(size, size=800) for name, size in sizes.items()}
    truth = sum(
        sd * rng.normal(size=sizes[name])[levels[name]] for name, sd in zip(sizes, (1, 0.4, 0.1), strict=True)
    )
    y, indices = a(rng.logistic(0.5 + truth) > 0), {name: a.index(each) for name, each in levels.items()}

    def effects(p: Parameters) -> Parameters:
        sd = a.xp.exp(p["log_sd"] * (not centred))
        return {name: sd[:, k, None] * p[name] for k, name in enumerate(sizes)}

    def potential(p: Parameters) -> Array:
        logits = p["intercept"] + sum(effect[:, indices[name]] for name, effect in effects(p).items())
        sd = a.xp.exp(p["log_sd"] * centred)
        prior = sum(a.normal(p[name], sd[:, k]) for k, name in enumerate(sizes))
        return a.bernoulli(logits, y) + prior + squares(p["intercept"] / 5) + half_normal(a, p["log_sd"])

    shapes = {"log_sd": (3,), "intercept": (1,)} | {name: (size,) for name, size in sizes.items()}
    return Model(shapes, potential, {}, lambda p: p | effects(p))


def convolution_map(folder: Path, a: Arrays, side: int) -> Model:
    """BYM2 (Riebler et al., 2016) on a lattice, non-centred, with 2 side^2 + 3 parameters."""
    rng = np.random.default_rng(25)
    expected, unit = rng.gamma(2, 4, side**2), _hills(side, rng).std()
    truth = 0.8 * (0.7 * _hills(side, rng).ravel() / unit + 0.7 * rng.normal(size=side**2))
    counts, offsets = a(rng.poisson(expected * np.exp(truth))), a(np.log(expected))

    def potential(p: Parameters) -> Array:
        share, smooth = p["share"][:, None], p["smooth"].reshape(len(p["smooth"]), -1)
        mixed = a.xp.sqrt(1 - share) * p["rough"] + a.xp.sqrt(share) / unit * smooth
        fit = a.poisson(offsets + p["intercept"] + a.xp.exp(p["log_sd"]) * mixed, counts)
        prior = lattice_energy(p["smooth"]) + squares(p["rough"]) + (smooth.mean(1) / 0.001) ** 2 / 2
        top = squares(p["intercept"]) + half_normal(a, p["log_sd"]) + a.xp.log(share * (1 - share))[:, 0] / 2
        return fit + prior + top

    shapes = {"log_sd": (1,), "share": (), "intercept": (1,), "rough": (side**2,), "smooth": (side, side)}
    return Model(shapes, potential, {"share": "unit_interval"})


def wide_horseshoe(folder: Path, a: Arrays) -> Model:
    """A logistic regression of 54 rows on 1,536 columns, under the regularised horseshoe."""
    rng = np.random.default_rng(26)
    x = rng.normal(size=(1536, 54))
    columns, y = a(x), a(rng.logistic(3 * x[0] - 2 * x[1]) > 0)

    def potential(p: Parameters) -> Array:
        sd = 2e-4 * p["global"][:, None] * p["local"]
        weights = p["z"] * sd / a.xp.sqrt(1 + sd**2 / (4 * p["slab"][:, None]))
        scales = a.half_cauchy(p["local"], 1).sum(1) + a.half_cauchy(p["global"], 1)
        slab = 51 * a.xp.log(p["slab"]) + 50 / p["slab"]
        prior = squares(p["z"]) + scales + slab + squares(p["intercept"] / 5)
        return a.bernoulli(p["intercept"] + weights @ columns, y) + prior

    shapes = {"intercept": (1,), "global": (), "slab": (), "z": (1536,), "local": (1536,)}
    return Model(shapes, potential, dict.fromkeys(("global", "slab", "local"), "positive"))


LATENT: dict[str, Builder] = {"pilots": pilots, "drivers": drivers, "radon_correlated": radon_correlated}
LATENT_SIMULATED: dict[str, Builder] = {
    build.__name__: build for build in (smooth_trend, disease_map, dynamic_regression, three_factors)
}
LARGE: dict[str, Builder] = {
    f"map_{2 * side**2 + 3}": partial(convolution_map, side=side) for side in (14, 44, 141)
} | {"wide_horseshoe": wide_horseshoe}


def _trend_covariances() -> tuple[np.ndarray, list[np.ndarray]]:
    sums = np.tri(150)
    basis = np.column_stack([np.ones(150), (sums @ sums)[:, 1:]])
    return _curve(), [part @ part.T for part in (basis[:, :2], basis[:, 2:], np.eye(150))]


def _drift_covariances() -> tuple[np.ndarray, list[np.ndarray]]:
    (x, y), steps = _drifting(), np.tri(100)[:, 1:]
    return y, [1 + np.outer(x, x), steps @ steps.T, np.outer(x, x) * (steps @ steps.T), np.eye(100)]


NORMAL: dict[str, Callable[[], tuple[np.ndarray, list[np.ndarray]]]] = {
    "smooth_trend": _trend_covariances,
    "dynamic_regression": _drift_covariances,
}
"""With the effects integrated out: y, and its covariance as a fixed part and one for each squared scale."""
