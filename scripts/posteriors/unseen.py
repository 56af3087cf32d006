"""Hard posteriors that `sample` first met once its defaults were fixed. All data but wine's are simulated."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from posteriors.further import runge_kutta, sine_basis
from posteriors.model import Array, Arrays, Builder, Model, Parameters, squares


def growth_curves(folder: Path, a: Arrays, centred: bool = True) -> Model:
    """Five visits of 490 subjects, each with a correlated intercept and slope."""
    rng = np.random.default_rng(11)
    truth = rng.multivariate_normal([10, 1], [[4, 0.4], [0.4, 0.25]], 490)
    times = np.arange(5) + rng.uniform(-0.3, 0.3, (490, 5))
    t, y = a(times), a(truth[:, :1] + truth[:, 1:] * times + 1.5 * rng.normal(size=(490, 5)))

    def effects(p: Parameters) -> tuple[Array, Array, Array]:
        """Intercepts, slopes, and their -log prior."""
        rho, mu, sd = 2 * p["share"][:, None] - 1, p["mu"], p["sd"]
        rest = a.xp.sqrt(1 - rho**2)
        if centred:
            first, second = (p["level"] - mu[:, :1]) / sd[:, :1], (p["slope"] - mu[:, 1:]) / sd[:, 1:2]
            volume = 490 * a.xp.log(sd[:, 0] * sd[:, 1] * rest[:, 0])
            return p["level"], p["slope"], squares(first) + squares((second - rho * first) / rest) + volume
        slope = mu[:, 1:] + sd[:, 1:2] * (rho * p["level"] + rest * p["slope"])
        return mu[:, :1] + sd[:, :1] * p["level"], slope, squares(p["level"]) + squares(p["slope"])

    def potential(p: Parameters) -> Array:
        level, slope, prior = effects(p)
        residuals = (y - level[:, :, None] - slope[:, :, None] * t).reshape(len(level), -1)
        prior = prior + squares(p["mu"] / 20) + squares(p["sd"] / 5) - a.xp.log(p["share"] * (1 - p["share"]))
        return a.normal(residuals, p["sd"][:, 2]) + prior

    return Model(
        {"mu": (2,), "sd": (3,), "share": (), "level": (490,), "slope": (490,)},
        potential,
        {"sd": "positive", "share": "unit_interval"},
        lambda p: {**p, **dict(zip(("level", "slope"), effects(p), strict=False))},
    )


def crossed_counts(folder: Path, a: Arrays) -> Model:
    """1,000 negative binomial counts with non-centred effects of 200 sites and 12 years."""
    rng = np.random.default_rng(12)
    sites, years, design = (
        rng.integers(200, size=1000),
        rng.integers(12, size=1000),
        rng.normal(size=(3, 1000)),
    )
    log_means = 1.5 + [0.5, -0.3, 0] @ design + rng.normal(0, 0.8, 200)[sites] + rng.normal(0, 0.2, 12)[years]
    counts = a(rng.negative_binomial(3, 3 / (3 + np.exp(log_means))))
    site, year, x = a.index(sites), a.index(years), a(np.vstack([np.ones(1000), design]))

    def report(p: Parameters) -> Parameters:
        return {**p, "site": p["sd"][:, :1] * p["site"], "year": p["sd"][:, 1:] * p["year"]}

    def potential(p: Parameters) -> Array:
        effects = report(p)
        fit = a.negative_binomial(
            p["beta"] @ x + effects["site"][:, site] + effects["year"][:, year], p["shape"], counts
        )
        return (
            fit
            + squares(p["site"])
            + squares(p["year"])
            + squares(p["beta"] / 5)
            + p["sd"].sum(-1)
            + p["shape"] / 10
        )

    shapes = {"beta": (4,), "sd": (2,), "shape": (), "site": (200,), "year": (12,)}
    return Model(shapes, potential, {"sd": "positive", "shape": "positive"}, report)


def wine_horseshoe(folder: Path, a: Arrays) -> Model:
    """Whether each of 400 red wines is good, from 11 measures and their squares, under a plain horseshoe."""
    rows = np.loadtxt(folder / "uci" / "wine-quality-red.txt")[::4]
    measures = (rows[:, :-1] - rows[:, :-1].mean(0)) / rows[:, :-1].std(0)
    design = np.column_stack([measures, measures**2])
    x, y = a(((design - design.mean(0)) / design.std(0)).T), a(rows[:, -1] > 5)

    def weights(p: Parameters) -> Array:
        return p["z"] * p["local"] * p["tau"][:, None]

    def potential(p: Parameters) -> Array:
        scales = a.half_cauchy(p["local"], 1).sum(-1) + a.half_cauchy(p["tau"], 0.1)
        return (
            a.bernoulli(p["bias"][:, None] + weights(p) @ x, y)
            + squares(p["z"])
            + scales
            + p["bias"] ** 2 / 50
        )

    return Model(
        {"z": (22,), "local": (22,), "tau": (), "bias": ()},
        potential,
        {"local": "positive", "tau": "positive"},
        lambda p: {"weights": weights(p), "tau": p["tau"], "bias": p["bias"]},
    )


def count_process(folder: Path, a: Arrays) -> Model:
    """200 counts whose log rate is a Matern 3/2 process of 50 basis functions."""
    t = np.linspace(-1, 1, 200)
    counts = a(np.random.default_rng(14).poisson(np.exp(1.5 + np.sin(4 * t) + 0.4 * np.cos(11 * t))))
    frequencies, basis = map(a, sine_basis(t, 50))

    def log_rates(p: Parameters) -> Array:
        decay = 3**0.5 / p["length"][:, None]
        root_spectrum = 2 * p["size"][:, None] * decay**1.5 / (decay**2 + frequencies**2)
        return p["level"][:, None] + (root_spectrum * p["z"]) @ basis

    def potential(p: Parameters) -> Array:
        prior = p["level"] ** 2 / 18 + p["size"] ** 2 / 2 + 4 * a.xp.log(p["length"]) + 1 / p["length"]
        return a.poisson(log_rates(p), counts) + squares(p["z"]) + prior

    shapes = {"level": (), "size": (), "length": (), "z": (50,)}
    return Model(
        shapes, potential, {"size": "positive", "length": "positive"}, lambda p: {**p, "z": log_rates(p)}
    )


def epidemic(folder: Path, a: Arrays) -> Model:
    """Fourteen daily counts of the ill among 800, under the SIR equations for log S and log I."""
    solved = solve_ivp(
        lambda _, v: [-1.7 * v[0] * v[1], (1.7 * v[0] - 0.5) * v[1]],
        (0, 14),
        [0.998, 0.002],
        t_eval=range(1, 15),
    )
    counts = a(np.random.default_rng(15).negative_binomial(10, 10 / (10 + 800 * solved.y[1])))

    def potential(p: Parameters) -> Array:
        def slope(u: Array) -> Array:
            flows = p["rates"][:, :1] * a.xp.exp(u)
            return a.xp.stack([-flows[:, 1], flows[:, 0] - p["rates"][:, 1]], 1)

        start = a.xp.log(a.xp.stack([1 - p["seeded"], p["seeded"]], 1))
        ill = a.iterate(runge_kutta(slope, 1.0), start, 14)[:, 1] + np.log(800)
        prior = squares((p["rates"] - a([2, 0.4])) / a([1, 0.5])) - 50 * a.xp.log1p(-p["seeded"])
        return a.negative_binomial(ill, 1 / p["dispersion"], counts) + prior + 5 * p["dispersion"]

    supports = {"rates": "positive", "seeded": "unit_interval", "dispersion": "positive"}
    return Model({"rates": (2,), "seeded": (), "dispersion": ()}, potential, supports)


def latent_autoregression(folder: Path, a: Arrays) -> Model:
    """300 counts whose log rates, the parameters, follow an autoregression."""
    rng = np.random.default_rng(16)
    states = np.zeros(300)
    for day in range(1, 300):
        states[day] = 0.85 * states[day - 1] + 0.3 * rng.normal()
    counts = a(rng.poisson(np.exp(1 + states)))

    def potential(p: Parameters) -> Array:
        offsets = p["state"] - p["mu"][:, None]
        walk = (
            a.normal(offsets[:, 1:] - p["phi"][:, None] * offsets[:, :-1], p["sd"]) + offsets[:, 0] ** 2 / 2
        )
        return a.poisson(p["state"], counts) + walk + p["mu"] ** 2 / 18 + p["sd"] ** 2 / 2

    return Model(
        {"mu": (), "phi": (), "sd": (), "state": (300,)},
        potential,
        {"phi": "unit_interval", "sd": "positive"},
    )


UNSEEN: dict[str, Builder] = {
    builder.__name__: builder
    for builder in (
        growth_curves,
        crossed_counts,
        wine_horseshoe,
        count_process,
        epidemic,
        latent_autoregression,
    )
}
