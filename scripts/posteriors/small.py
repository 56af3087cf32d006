"""Small posteriors that `WhitenedSVGD(batch_size=K)` first met once its defaults were fixed.

The data of the last two are simulated.
"""

from pathlib import Path

import numpy as np

from posteriors.model import Array, Arrays, Builder, Model, Parameters, posteriordb, squares


def titanic(folder: Path, a: Arrays) -> Model:
    """Logistic regression of survival on unscaled columns, for the passengers of known age."""
    import pandas as pd

    table = pd.read_csv(folder / "tables" / "titanic.csv").dropna(subset="Age")
    columns = [table.Sex == "male", table.Pclass == 2, table.Pclass == 3, table.Age, table.SibSp, table.Fare]
    x, y = a([np.ones(len(table)), *columns]), a(table.Survived)
    return Model({"beta": (7,)}, lambda p: a.bernoulli(p["beta"] @ x, y) + squares(p["beta"] / 10))


def road_casualties(folder: Path, a: Arrays) -> Model:
    """Negative binomial monthly counts, on the petrol price, the seat-belt law and the season."""
    d = posteriordb(folder, "uk_drivers")
    angle = 2 * np.pi * np.arange(len(d["y"])) / 12
    x = a([np.ones(len(angle)), d["x"], d["w"], np.sin(angle), np.cos(angle)])
    counts = a(np.exp(d["y"]).round())

    def potential(p: Parameters) -> Array:
        fit = a.negative_binomial(p["beta"] @ x, p["shape"], counts)
        return fit + squares(p["beta"] / 10) + p["shape"] / 100

    return Model({"beta": (5,), "shape": ()}, potential, {"shape": "positive"})


def power_plant(folder: Path, a: Arrays) -> Model:
    """A regression whose log sd is linear in the standardised covariates too."""
    rows = np.loadtxt(folder / "uci" / "power-plant.txt")[::40]
    rows = (rows - rows.mean(0)) / rows.std(0)
    x, y = a([np.ones(len(rows)), *rows[:, :4].T]), a(rows[:, 4])

    def potential(p: Parameters) -> Array:
        log_sd = p["gamma"] @ x / 2
        fit = squares((y - p["beta"] @ x) * a.xp.exp(-log_sd)) + log_sd.sum(-1)
        return fit + squares(p["beta"] / 5) + squares(p["gamma"] / 5)

    return Model({"beta": (5,), "gamma": (5,)}, potential)


def weibull_survival(folder: Path, a: Arrays) -> Model:
    """Proportional hazards for 120 patients, censored at time 1.5."""
    rng = np.random.default_rng(21)
    design = np.column_stack([np.ones(120), rng.integers(2, size=120), rng.normal(size=(120, 3))])
    times = (rng.exponential(size=120) / np.exp(design @ [-0.3, -0.6, 0.4, 0.0, 0.2])) ** (1 / 1.4)
    x, log_t, died = a(design.T), a(np.log(times.clip(max=1.5))), a(times < 1.5)

    def potential(p: Parameters) -> Array:
        shape = p["shape"][:, None]
        log_risk = p["beta"] @ x + shape * log_t
        fit = (a.xp.exp(log_risk) - died * (log_risk + a.xp.log(shape))).sum(-1)
        return fit + squares(p["beta"] / 3) + p["shape"] / 2

    return Model({"beta": (5,), "shape": ()}, potential, {"shape": "positive"})


def oral_dose(folder: Path, a: Arrays) -> Model:
    """One compartment with first-order absorption, at 14 times, with log-normal errors."""
    rng = np.random.default_rng(22)
    hours = np.geomspace(0.25, 24, 14)
    t = a(hours)
    y = a(np.log(8 * (np.exp(-0.15 * hours) - np.exp(-1.3 * hours))) + 0.15 * rng.normal(size=14))

    def potential(p: Parameters) -> Array:
        level, out, gap = (p[name][:, None] for name in ("log_level", "elimination", "gap"))
        fit = a.normal(y - level + out * t - a.xp.log(-a.xp.expm1(-gap * t)), p["sigma"])
        return fit + p["log_level"] ** 2 / 18 + p["elimination"] + p["gap"] / 2 + p["sigma"]

    positive = dict.fromkeys(("elimination", "gap", "sigma"), "positive")
    return Model(dict.fromkeys(("log_level", *positive), ()), potential, positive)


SMALL: dict[str, Builder] = {
    builder.__name__: builder
    for builder in (titanic, road_casualties, power_plant, weibull_survival, oral_dose)
}
