"""Regressions and other small posteriors. Data: posteriordb (Magnusson et al.) and the UCI repository."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from posteriors.model import Array, Arrays, Builder, Model, Parameters, posteriordb


def _with_intercept(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _regression(
    a: Arrays,
    design: np.ndarray,
    outcome: np.ndarray,
    prior: Callable[[Array, Array], Array] = lambda b, s: 0,
) -> Model:
    x, y = a(design.T), a(outcome)
    return Model(
        {"beta": (design.shape[1],), "sigma": ()},
        lambda p: a.normal(y - p["beta"] @ x, p["sigma"]) + prior(p["beta"], p["sigma"]),
        {"sigma": "positive"},
    )


def kidiq(folder: Path, a: Arrays) -> Model:
    d = posteriordb(folder, "kidiq")
    return _regression(a, _with_intercept(d["mom_iq"]), d["kid_score"], lambda b, s: a.half_cauchy(s, 2.5))


def mesquite(folder: Path, a: Arrays, lasso: float = 0.0) -> Model:
    """Flat priors; or Laplace priors of rate `lasso` on the slopes, which put kinks in the potential."""
    d = posteriordb(folder, "mesquite")
    logs = [np.log(d[key]) for key in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    design = _with_intercept(*logs, d["group"])
    return _regression(a, design, np.log(d["weight"]), lambda b, s: lasso * abs(b[:, 1:]).sum(-1))


def sblr(name: str, folder: Path, a: Arrays) -> Model:
    d = posteriordb(folder, name)
    return _regression(a, d["X"], d["y"], lambda b, s: ((b**2).sum(-1) + s**2) / 200)


def autoregression(folder: Path, a: Arrays) -> Model:
    y = posteriordb(folder, "arK")["y"]
    lags = _with_intercept(*[y[5 - k : -k] for k in range(1, 6)])
    return _regression(a, lags, y[5:], lambda b, s: (b**2).sum(-1) / 200 + a.half_cauchy(s, 2.5))


def earnings(folder: Path, a: Arrays) -> Model:
    """Dollars on inches, sex and their product, unscaled: the coefficients are of order 10^4."""
    d = posteriordb(folder, "earnings")
    return _regression(a, _with_intercept(d["height"], d["male"], d["height"] * d["male"]), d["earn"])


def nes2000(folder: Path, a: Arrays) -> Model:
    d = posteriordb(folder, "nes2000")
    ages = [d["age_discrete"] == group for group in (2, 3, 4)]
    design = _with_intercept(d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"])
    return _regression(a, design, d["partyid7"])


def gaussian_process(folder: Path, a: Arrays) -> Model:
    d = posteriordb(folder, "gp_pois_regr")
    squares, y, identity = a((d["x"][:, None] - d["x"]) ** 2), a(d["y"]), a(np.eye(len(d["x"])))

    def potential(p: Parameters) -> Array:
        rho, alpha, sigma = (p[name][:, None, None] for name in ("rho", "alpha", "sigma"))
        covariance = alpha**2 * a.xp.exp(-squares / (2 * rho**2)) + sigma * identity
        fit = (
            a.xp.linalg.solve(covariance, y[None, :, None])[..., 0] @ y + a.xp.linalg.slogdet(covariance)[1]
        ) / 2
        return fit + 4 * p["rho"] - 24 * a.xp.log(p["rho"]) + p["alpha"] ** 2 / 8 + p["sigma"] ** 2 / 2

    names = ("rho", "alpha", "sigma")
    return Model(dict.fromkeys(names, ()), potential, dict.fromkeys(names, "positive"))


def eight_schools(folder: Path, a: Arrays, centred: bool = False) -> Model:
    d = posteriordb(folder, "eight_schools")
    y, sd = a(d["y"]), a(d["sigma"])

    def effects(p: Parameters) -> Array:
        return p["school"] if centred else p["mu"][:, None] + p["tau"][:, None] * p["school"]

    def potential(p: Parameters) -> Array:
        schools = (
            a.normal(p["school"] - p["mu"][:, None], p["tau"]) if centred else (p["school"] ** 2).sum(-1) / 2
        )
        fit = (((y - effects(p)) / sd) ** 2).sum(-1) / 2
        return fit + schools + p["mu"] ** 2 / 50 + a.half_cauchy(p["tau"], 5)

    return Model(
        {"school": (8,), "mu": (), "tau": ()},
        potential,
        {"tau": "positive"},
        lambda p: {"theta": effects(p), "mu": p["mu"], "tau": p["tau"]},
    )


def garch(folder: Path, a: Arrays) -> Model:
    """GARCH(1, 1) with flat priors; beta1 = share * (1 - alpha1) keeps it stationary."""
    d = posteriordb(folder, "garch")
    y, first = a(d["y"]), float(d["sigma1"]) ** 2

    def beta1(p: Parameters) -> Array:
        return p["share"] * (1 - p["alpha1"])

    def potential(p: Parameters) -> Array:
        squares = (y - p["mu"][:, None]) ** 2
        shocks = p["alpha0"][:, None] + p["alpha1"][:, None] * squares[:, :-1]
        variance = a.recur(a.xp.concatenate([0 * shocks[:, :1] + first, shocks], axis=1), beta1(p))
        return (squares / variance + a.xp.log(variance)).sum(-1) / 2 - a.xp.log1p(-p["alpha1"])

    return Model(
        dict.fromkeys(("mu", "alpha0", "alpha1", "share"), ()),
        potential,
        {"alpha0": "positive", "alpha1": "unit_interval", "share": "unit_interval"},
        lambda p: {**p, "share": beta1(p)},
    )


def gaussian_mixture(folder: Path, a: Arrays) -> Model:
    """Two normal components, ordered by a positive gap between their means."""
    y = a(posteriordb(folder, "low_dim_gauss_mix")["y"])

    def component(mean: Array, sd: Array, weight: Array) -> Array:
        return a.xp.log(weight / sd)[:, None] - (y - mean[:, None]) ** 2 * (0.5 / sd**2)[:, None]

    def potential(p: Parameters) -> Array:
        low, high, sd, weight = p["low"], p["low"] + p["gap"], p["sigma"], p["weight"]
        fit = a.xp.logaddexp(component(low, sd[:, 0], weight), component(high, sd[:, 1], 1 - weight)).sum(-1)
        return (low**2 + high**2 + (sd**2).sum(-1)) / 8 - 4 * a.xp.log(weight * (1 - weight)) - fit

    return Model(
        {"low": (), "gap": (), "sigma": (2,), "weight": ()},
        potential,
        {"gap": "positive", "sigma": "positive", "weight": "unit_interval"},
    )


def logistic(file: str, columns: list[int], folder: Path, a: Arrays) -> Model:
    """Logistic regression on a table's columns as they stand, with N(0, 10^2) priors."""
    import pandas as pd

    table = pd.read_csv(folder / "tables" / file, header=None)
    design = _with_intercept(pd.get_dummies(table[columns], drop_first=True).to_numpy(float))
    x, y = a(design.T), a(table.iloc[:, -1] == table.iloc[:, -1].max())
    return Model(
        {"beta": (len(x),)}, lambda p: a.bernoulli(p["beta"] @ x, y) + (p["beta"] ** 2).sum(-1) / 200
    )


def robust_concrete(folder: Path, a: Arrays) -> Model:
    """Student-t regression (4 degrees of freedom) on raw, nearly collinear covariates."""
    rows = np.loadtxt(folder / "uci" / "concrete.txt")[::4]
    x, y = a(_with_intercept(rows[:, :-1]).T), a(rows[:, -1])

    def potential(p: Parameters) -> Array:
        fit = 2.5 * a.xp.log1p(((y - p["beta"] @ x) / p["sigma"][:, None]) ** 2 / 4).sum(-1)
        return (
            fit
            + len(y) * a.xp.log(p["sigma"])
            + (p["beta"] ** 2).sum(-1) / 2e4
            + a.half_cauchy(p["sigma"], 10)
        )

    return Model({"beta": (len(x),), "sigma": ()}, potential, {"sigma": "positive"})


def poisson_trend(folder: Path, a: Arrays) -> Model:
    """Counts with a cubic log rate in x = -10..10: at the start the rate overflows."""
    d = posteriordb(folder, "gp_pois_regr")
    x, counts = a(_with_intercept(d["x"], d["x"] ** 2, d["x"] ** 3 / 10).T), a(d["k"])

    def potential(p: Parameters) -> Array:
        log_rate = p["beta"] @ x
        return (a.xp.exp(log_rate) - counts * log_rate).sum(-1) + (p["beta"] ** 2).sum(-1) / 200

    return Model({"beta": (4,)}, potential)


def varying_intercepts(folder: Path, a: Arrays) -> Model:
    """Party identification with a centred random intercept for each of 7 ideology groups."""
    d = posteriordb(folder, "nes2000")
    groups = d["real_ideo"][:, None] == np.unique(d["real_ideo"])
    member, x, y = a(groups.T), a([d["income"], d["educ1"]]), a(d["partyid7"])

    def potential(p: Parameters) -> Array:
        fit = a.normal(y - p["group"] @ member - p["beta"] @ x, p["sigma"])
        return (
            fit + a.normal(p["group"] - p["mu"][:, None], p["tau"]) + p["mu"] ** 2 / 200 + p["tau"] ** 2 / 8
        )

    shapes = {"group": (len(member),), "beta": (2,), "mu": (), "tau": (), "sigma": ()}
    return Model(shapes, potential, {"tau": "positive", "sigma": "positive"})


def random_effects_poisson(folder: Path, a: Arrays) -> Model:
    """Overdispersed counts: one centred log-normal rate for each of 11 observations."""
    counts = a(posteriordb(folder, "gp_pois_regr")["k"])

    def potential(p: Parameters) -> Array:
        fit = (a.xp.exp(p["log_rate"]) - counts * p["log_rate"]).sum(-1)
        return (
            fit + a.normal(p["log_rate"] - p["mu"][:, None], p["tau"]) + p["mu"] ** 2 / 50 + p["tau"] ** 2 / 8
        )

    return Model({"log_rate": (len(counts),), "mu": (), "tau": ()}, potential, {"tau": "positive"})


EASY: dict[str, Builder] = {
    "kidiq": kidiq,
    "mesquite": mesquite,
    "sblrc": partial(sblr, "sblrc"),
    "arK": autoregression,
    "gp_regr": gaussian_process,
    "eight_schools": eight_schools,
    "earnings": earnings,
    "nes2000": nes2000,
    "sblri": partial(sblr, "sblri"),
    "garch": garch,
    "gauss_mix": gaussian_mixture,
    "pima": partial(logistic, "pima-indians-diabetes.csv", list(range(8))),
    "german_credit": partial(logistic, "german.csv", [0, 1, 2, 4, 5, 7, 12, 19]),
    "robust_concrete": robust_concrete,
    "lasso": partial(mesquite, lasso=5.0),
    "poisson_trend": poisson_trend,
    "varying_intercepts": varying_intercepts,
    "random_effects": random_effects_poisson,
    "eight_schools_centred": partial(eight_schools, centred=True),
}
