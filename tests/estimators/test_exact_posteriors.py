"""Linear fits against their exact posteriors, on tables that are short, wide, offset or nearly collinear."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from bayes_svgd import SVGDClassifier, SVGDRegressor
from bayes_svgd.estimators.coordinates import LinearCoordinates, Standardizer

pytestmark = pytest.mark.filterwarnings("error::bayes_svgd.ConvergenceWarning", "ignore:y is never negative")


def standardised(X, like):
    return np.column_stack([(X - like.mean(0)) / like.std(0), np.ones(len(X))])


def exact_predictive(X, y, new):
    """The documented normal model on a grid of its two precisions: each point's share, means and sds."""
    Z, t = standardised(X, X), (y - y.mean()) / y.std()
    left, sds, axes = np.linalg.svd(Z, full_matrices=len(Z) < Z.shape[1])
    rank = int((sds > 1e-13 * sds[0]).sum())
    along, sds = left[:, :rank].T @ t, sds[:rank]
    squares, spare = np.square(t - left[:, :rank] @ along).sum(), len(y) - rank
    s2 = min(1, max(squares, 1e-10 * spare) / stats.chi2.ppf(0.05, spare)) if spare else 1
    grid = np.meshgrid(np.arange(-60, 10, 0.2), np.arange(-12, 30, 0.05))
    alpha, gamma = (np.exp(values.reshape(-1, 1)) for values in grid)
    variances = sds**2 / alpha + 1 / gamma
    log_shares = np.log(alpha * gamma) - 0.01 * alpha - 0.1 * s2 * gamma
    log_shares += (spare * np.log(gamma) - gamma * squares) / 2
    shares = special.softmax(log_shares[:, 0] - (along**2 / variances + np.log(variances)).sum(1) / 2)
    shares, alpha, gamma = (values[shares > 1e-9] for values in (shares, alpha, gamma))
    rotated, precisions = standardised(new, X) @ axes.T, alpha + gamma * sds**2
    means = (gamma * sds * along / precisions) @ rotated[:, :rank].T
    variances = (
        1 / precisions @ rotated[:, :rank].T ** 2 + (rotated[:, rank:] ** 2).sum(1) / alpha + 1 / gamma
    )
    return shares, means * y.std() + y.mean(), np.sqrt(variances) * y.std()


def random_table(rng):
    """Its columns mix a few causes, and some of those leave only a faint trace. Returns 8 new rows too."""
    rows, columns = int(np.exp(rng.uniform(1.4, 6))), int(np.exp(rng.uniform(0, 3)))
    causes = rng.normal(size=(rows + 8, columns))
    traces = np.where(rng.random(columns) < 0.4, 10 ** -rng.uniform(0, 7, columns), 1)
    X = (causes * traces) @ rng.normal(size=(columns, columns))
    X = (X / X.std(0) + 10 ** rng.uniform(-1, 3, columns)) * 10 ** rng.uniform(-4, 4, columns)
    y = causes @ rng.normal(size=columns) + 10 ** rng.uniform(-3, 0.5) * rng.normal(size=rows + 8)
    return X[:rows], y[:rows] + 10 ** rng.uniform(0, 5), X[rows:]


def cdf_error(estimator, X, y, new):
    """At one draw from the exact predictive distribution of each new row."""
    shares, means, sds = exact_predictive(X, y, new)
    rng = np.random.default_rng(0)
    picks = rng.choice(len(shares), len(new), p=shares / shares.sum()), np.arange(len(new))
    points = rng.normal(means[picks], sds[picks])
    return np.abs(estimator.predict_cdf(new, points) - shares @ special.ndtr((points - means) / sds)).max()


@pytest.mark.parametrize("case", range(12))
def test_the_normal_model_has_its_exact_posterior_on_random_tables(case):
    X, y, new = random_table(np.random.default_rng([torch.initial_seed(), case]))
    assert cdf_error(SVGDRegressor(random_state=case).fit(X, y), X, y, new) < 0.06


def years(rows, degree):
    rng = np.random.default_rng(torch.initial_seed())
    year = rng.uniform(2000, 2020, rows)
    return rng, year[:, None] ** np.arange(1, degree + 1), (year - year.mean()) / year.std()


def test_a_quartic_in_calendar_years_keeps_its_narrow_axes():
    rng, X, v = years(300, 4)
    y = v**4 - 2 * v**2 + v + 0.1 * rng.normal(size=300)
    estimator = SVGDRegressor(random_state=0).fit(X, y)
    assert estimator.score(X, y) > 0.98
    assert cdf_error(estimator, X, y, X[:8]) < 0.05


def test_only_axes_within_the_rounding_of_the_columns_are_dropped():
    a, b, c = np.random.default_rng(0).normal(size=(3, 200))
    for offset, trace, rank in [(0, 0, 2), (0, 1e-11, 3), (1e9, 0, 2), (1e9, 1e-3, 3)]:
        X = np.column_stack([a + offset, b, a + offset + b + trace * c, 0 * a])
        scaling = Standardizer.fit(X, np.ones(200))
        axes = LinearCoordinates(scaling(X), torch.ones(200).double(), [], scaling.rounding).axes
        assert axes.shape == (4, rank)


def test_intervals_of_short_precise_tables_are_near_those_of_least_squares():
    rng = np.random.default_rng(0)
    for rows in (3, 5, 11, 12):
        x = np.linspace(0, 10, rows)
        y = 100 + 2 * x + 0.02 * rng.normal(size=rows)
        sd = np.sqrt(np.polyfit(x, y, 1, full=True)[1][0] / (rows - 2) * (1 + 1 / rows))
        lower, upper = SVGDRegressor(random_state=0).fit(x[:, None], y).predict_interval([[5.0]])
        assert 0.75 < (upper - lower)[0] / (2 * sd * stats.t.ppf(0.95, rows - 2)) < 1.8


def share_of_small_alpha(X, y):
    """Of logistic regression, by Laplace's approximation at each alpha of a grid."""
    Z, weights, log_alphas, logs = standardised(X, X), np.zeros(X.shape[1] + 1), np.arange(9, -30, -0.25), []
    for alpha in np.exp(log_alphas):
        for _ in range(5):
            p = special.expit(Z @ weights)
            curvature = Z.T * (p * (1 - p)) @ Z + alpha * np.eye(len(weights))
            weights += np.linalg.solve(curvature, Z.T @ (y - p) - alpha * weights)
        fit = special.log_expit((2 * y - 1) * (Z @ weights)).sum() - alpha * weights @ weights / 2
        logs.append(fit - np.linalg.slogdet(curvature / alpha)[1] / 2 + np.log(alpha) - 0.01 * alpha)
    return special.softmax(logs)[log_alphas < -5].sum()


def test_two_modes_of_the_prior_scale_get_their_shares():
    rng, X, v = years(500, 2)
    noise = rng.logistic(size=500)
    tables = [strength * (v**2 - 1) > noise for strength in np.arange(0.6, 1.5, 0.03)]
    share, y = min(((share_of_small_alpha(X, y), y) for y in tables), key=lambda pair: abs(pair[0] - 0.5))
    assert 0.1 < share < 0.9
    estimator = SVGDClassifier(random_state=0).fit(X, y)
    assert (estimator.model_.log_alpha < -5).double().mean() == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize("kind", ["three classes", "poisson", "student"])
def test_a_fit_does_not_rest_where_all_weights_are_zero(kind):
    rng, X, v = years(400, 3)
    curve = v**3 - 2 * v
    if kind == "three classes":
        logits = np.outer(curve, [-3, 0, 3])
        estimator = SVGDClassifier(random_state=0).fit(X, (logits + rng.gumbel(size=(400, 3))).argmax(1))
        found, truth = estimator.predict_proba(X), special.softmax(logits, 1)
    else:
        truth = np.exp(1 + curve) if kind == "poisson" else curve
        y = rng.poisson(truth) if kind == "poisson" else truth + 0.1 * rng.standard_t(3, 400)
        found = SVGDRegressor(family=kind, random_state=0).fit(X, y).predict(X)
    assert (found - truth).std() < 0.25 * truth.std()
