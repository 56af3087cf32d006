"""Hierarchical and latent-state posteriors on posteriordb's data, and Neal's funnel."""

from functools import partial
from pathlib import Path

import numpy as np

from posteriors.model import Array, Arrays, Builder, Model, Parameters, posteriordb, squares


def radon(folder: Path, a: Arrays, centred: bool) -> Model:
    """Log radon in 919 homes, with an intercept for each of 85 counties."""
    d = posteriordb(folder, "radon_mn")
    county, x, y = a.index(d["county_idx"] - 1), a([d["log_uppm"], d["floor_measure"]]), a(d["log_radon"])

    def intercepts(p: Parameters) -> Array:
        return p["county"] if centred else p["mu"][:, None] + p["sd"][:, :1] * p["county"]

    def potential(p: Parameters) -> Array:
        group = a.normal(p["county"] - p["mu"][:, None], p["sd"][:, 0]) if centred else squares(p["county"])
        fit = a.normal(y - intercepts(p)[:, county] - p["beta"] @ x, p["sd"][:, 1])
        return fit + group + squares(p["beta"] / 10) + p["mu"] ** 2 / 200 + squares(p["sd"])

    shapes = {"county": (85,), "beta": (2,), "mu": (), "sd": (2,)}
    return Model(shapes, potential, {"sd": "positive"}, lambda p: {**p, "county": intercepts(p)})


def seeds(folder: Path, a: Arrays) -> Model:
    """Germination on 21 plates, with centred effects whose precision has a Gamma(0.001, 0.001) prior."""
    d = posteriordb(folder, "seeds_data")
    x, sown, grown = a([np.ones(21), d["x1"], d["x1"] * d["x2"], d["x2"]]), a(d["N"]), a(d["n"])

    def potential(p: Parameters) -> Array:
        logits, precision = p["beta"] @ x + p["plate"], p["precision"]
        fit = (sown * a.softplus(logits) - grown * logits).sum(-1)
        prior = squares(p["beta"] / 1000) + 0.001 * precision + 0.999 * a.xp.log(precision)
        return fit + a.normal(p["plate"], precision**-0.5) + prior

    return Model(
        {"beta": (4,), "precision": (), "plate": (21,)},
        potential,
        {"precision": "positive"},
        lambda p: {**p, "precision": p["precision"] ** -0.5},
    )


def item_response(folder: Path, a: Arrays) -> Model:
    """100 people answer 20 items, each with a difficulty and a discrimination. All effects are centred."""
    signs = a(1 - 2 * posteriordb(folder, "irt_2pl")["y"])

    def potential(p: Parameters) -> Array:
        margins = p["ability"][:, None] - p["difficulty"][:, :, None]
        fit = a.softplus(signs * (a.xp.exp(p["log_slope"])[:, :, None] * margins)).sum((1, 2))
        effects = (p["ability"], p["log_slope"], p["difficulty"] - p["mu"][:, None])
        groups = sum(a.normal(effect, p["sd"][:, index]) for index, effect in enumerate(effects))
        return fit + groups + p["mu"] ** 2 / 50 + a.half_cauchy(p["sd"], 2).sum(-1)

    return Model(
        {"sd": (3,), "mu": (), "ability": (100,), "log_slope": (20,), "difficulty": (20,)},
        potential,
        {"sd": "positive"},
        lambda p: {**p, "log_slope": a.xp.exp(p["log_slope"])},
    )


def latent_process(folder: Path, a: Arrays) -> Model:
    """Eleven counts whose log rate is a Gaussian process."""
    d = posteriordb(folder, "gp_pois_regr")
    distances, nugget, counts = a((d["x"][:, None] - d["x"]) ** 2), a(1e-10 * np.eye(11)), a(d["k"])

    def log_rates(p: Parameters) -> Array:
        rho, alpha = p["rho"][:, None, None], p["alpha"][:, None, None]
        root = a.xp.linalg.cholesky(alpha**2 * a.xp.exp(distances / (-2 * rho**2)) + nugget)
        return (root @ p["z"][:, :, None])[:, :, 0]

    def potential(p: Parameters) -> Array:
        prior = squares(p["z"]) + 4 * p["rho"] - 24 * a.xp.log(p["rho"]) + p["alpha"] ** 2 / 8
        return a.poisson(log_rates(p), counts) + prior

    supports = {"rho": "positive", "alpha": "positive"}
    return Model(
        {"rho": (), "alpha": (), "z": (11,)}, potential, supports, lambda p: {**p, "z": log_rates(p)}
    )


def volatility(folder: Path, a: Arrays) -> Model:
    """200 returns whose log variance is a stationary autoregression with coefficient 2 share - 1."""
    returns = posteriordb(folder, "garch")["y"]
    energy = a((returns - returns.mean()) ** 2)

    def report(p: Parameters) -> Parameters:
        phi = 2 * p["share"] - 1
        first = p["z"][:, :1] / a.xp.sqrt(1 - phi**2)[:, None]
        path = a.recur(a.xp.concatenate([first, p["z"][:, 1:]], axis=1), phi)
        return {**p, "share": phi, "z": p["mu"][:, None] + p["sigma"][:, None] * path}

    def potential(p: Parameters) -> Array:
        log_variance = report(p)["z"]
        fit = (energy * a.xp.exp(-log_variance) + log_variance).sum(-1) / 2
        return fit + squares(p["z"]) + a.half_cauchy(p["mu"], 10) + a.half_cauchy(p["sigma"], 5)

    shapes = {"mu": (), "share": (), "sigma": (), "z": (200,)}
    return Model(shapes, potential, {"share": "unit_interval", "sigma": "positive"}, report)


def funnel(folder: Path, a: Arrays) -> Model:
    """v ~ N(0, 9) and x ~ N(0, exp(v) I). The sd of x is out of any sample's reach, so x is scaled."""
    return Model(
        {"v": (), "x": (9,)},
        lambda p: p["v"] ** 2 / 18 + a.normal(p["x"], a.xp.exp(p["v"] / 2)),
        report=lambda p: {**p, "x": p["x"] / a.xp.exp(p["v"] / 2)[:, None]},
    )


HARD: dict[str, Builder] = {
    "radon_mn_noncentred": partial(radon, centred=False),
    "radon_mn_centred": partial(radon, centred=True),
    "seeds": seeds,
    "irt_2pl": item_response,
    "gp_pois_regr": latent_process,
    "volatility": volatility,
    "funnel": funnel,
}
