"""Pyro is the authority on its models: on their shapes, their supports and what they observe."""

import math

import pytest
import torch

import bayes_svgd as bs

pyro = pytest.importorskip("pyro")
P = pyro.distributions

ROW, COLUMN = torch.linspace(-1, 1, 4), torch.linspace(-1, 1, 4)[:, None]


def with_slope(site, plate=True):
    def model():
        w = pyro.sample("w", P.Normal(0.0, 1.0))
        with pyro.plate("rows", 4) if plate else pyro.poutine.scale(scale=1.0):
            site(w)

    return model


def masked_by_column(w):
    with pyro.poutine.mask(mask=COLUMN > 0):
        pyro.sample("y", P.Normal(w * ROW, 1.0), obs=ROW)


CROSSED = {
    "mean": with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0), obs=ROW)),
    "data": with_slope(lambda w: pyro.sample("y", P.Normal(w * ROW, 1.0), obs=COLUMN)),
    "both": with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0), obs=COLUMN)),
    "residual": with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0), obs=torch.tensor(0.0))),
    "crossed residual": with_slope(lambda w: pyro.sample("y", P.Normal(0.0, 1.0), obs=ROW - w * COLUMN)),
    "latent": with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0))),
    "factor": with_slope(lambda w: pyro.factor("y", -((w * COLUMN) ** 2))),
    "mask": with_slope(masked_by_column),
    "no plate": with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN + ROW, 1.0), obs=ROW), False),
    "event": with_slope(lambda w: pyro.sample("y", P.Normal(w * ROW, 1.0).to_event(1), obs=COLUMN), False),
}


@pytest.mark.parametrize("model", CROSSED.values(), ids=CROSSED)
def test_crossed_rows_are_refused_as_by_pyro(model):
    with pyro.validation_enabled(True), pytest.raises(ValueError):
        pyro.infer.Trace_ELBO().loss(
            model, pyro.poutine.block(model, hide_fn=lambda site: site["is_observed"])
        )
    with pyro.validation_enabled(False), pytest.raises(ValueError, match=r"site 'y'.*every row"):
        bs.from_pyro(model)


def in_two_plates(w):
    with pyro.plate("again", 4):
        pyro.sample("y", P.Normal(w * COLUMN, 1.0), obs=ROW)


@pytest.mark.parametrize(
    "model",
    [
        with_slope(in_two_plates),
        with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0).to_event(1), obs=COLUMN)),
        with_slope(lambda w: pyro.sample("y", P.Normal(w * ROW, 1.0), obs=ROW * COLUMN)),
        with_slope(lambda w: pyro.sample("y", P.Normal(w * COLUMN, 1.0), obs=COLUMN), False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_harmless_shapes_have_pyros_log_joint(model):
    target = bs.from_pyro(model)
    start = target.start(0)
    trace = pyro.poutine.trace(pyro.condition(model, {k: v[0] for k, v in start.items()})).get_trace()
    torch.testing.assert_close(target(start)[0], -trace.log_prob_sum())


@pytest.mark.parametrize("plate", [True, False])
def test_a_shape_that_pyro_refuses_and_that_may_be_meant_gets_a_warning(plate):
    with pytest.warns(UserWarning, match="may pair every row"):
        bs.from_pyro(with_slope(lambda w: pyro.factor("y", -((w * COLUMN[:3] - ROW) ** 2)), plate))


def shifted(distribution, by, scale=1.0):
    return P.TransformedDistribution(distribution, [P.transforms.AffineTransform(by, scale)])


def bounded(family):
    def model():
        pyro.sample("u", family(pyro.sample("top", P.Normal(0.0, 1.0))))

    return model


MOVING = {  # none moves within 4 sds of the prior
    "clamp": lambda top: P.Uniform(0.0, top.clamp(min=4.0)),
    "step": lambda top: P.Uniform(0.0, torch.where(top > 4, 9.0, 4.0)),
    "detached": lambda top: P.Uniform(0.0, top.detach().clamp(min=4.0)),
    "branch": lambda top: P.Uniform(0.0, max(top, 4.0)),
    "number": lambda top: P.Uniform(0.0, max(top.item(), 4.0)),
    "transform": lambda top: shifted(P.Beta(1.0, 1.0), 0.0, top.clamp(min=4.0)),
    "event": lambda top: P.Uniform(0.0, top.clamp(min=4.0)).expand([1]).to_event(1),
}


@pytest.mark.parametrize("family", MOVING.values(), ids=MOVING)
@pytest.mark.filterwarnings("ignore:The model runs once")
def test_a_bound_moves_whenever_it_depends_on_a_latent_site(family):
    target = bs.from_pyro(bounded(family))
    free = torch.linspace(-15, 15, 301).view(-1, *target.shapes["u_unconstrained"])
    for top in (0.0, 9.0):
        point = {"top": torch.full((301,), top), "u_unconstrained": free}
        shares = (-target(point) - P.Normal(0.0, 1.0).log_prob(point["top"])).exp() / 10
        assert float(shares.sum()) == pytest.approx(1, abs=1e-3)
        assert float(shares @ target.derived(point)["u"].flatten()) == pytest.approx(
            max(top, 4) / 2, abs=0.01
        )


@pytest.mark.parametrize("scale", [lambda top: 2.0, lambda top: 2.0 if top > 0 else 2.0 + 0 * top.item()])
def test_a_constant_bound_stays_a_constraint(scale):
    target = bs.from_pyro(bounded(lambda top: shifted(P.Beta(top.exp(), 1.0), 5.0, scale(top))))
    assert list(target.shapes) == ["top", "u"]
    assert target.constraints["u"].check(torch.tensor([4.9, 6, 7.1])).tolist() == [False, True, False]


def test_a_move_that_no_probe_met_is_an_error_when_it_comes():
    target = bs.from_pyro(bounded(lambda top: P.Uniform(0.0, 9.0 if top > 1e4 else 4.0)))
    with pytest.raises(TypeError, match="support of the site 'u' changes"):
        target({"top": torch.tensor([0.0, 2e4]), "u": torch.ones(2)})


def test_angles_and_a_wishart_match_their_conjugate_posteriors():
    headings = torch.tensor([[3.0, 0.9], [-3.0, 1.2], [3.1, 1.0]])

    def model():
        pyro.sample("precision", P.Wishart(torch.tensor(6.0), covariance_matrix=torch.eye(2)))
        with pyro.plate("animals", 2):
            heading = pyro.sample("heading", P.VonMises(0.0, 0.5))
            with pyro.plate("rows", 3):
                pyro.sample("y", P.VonMises(heading, 3.0), obs=headings)

    posterior = bs.sample(bs.from_pyro(model), draws=400)
    pull = 0.5 + 3 * (1j * headings).exp().sum(0)
    expected = pull.sgn() * torch.special.i1e(pull.abs()) / torch.special.i0e(pull.abs())
    assert posterior.converged and posterior.draws["heading"].abs().max() <= math.pi + 1e-6
    assert ((1j * posterior.draws["heading"]).exp().mean(0) - expected).abs().max() < 0.07
    torch.testing.assert_close(posterior.draws["precision"].mean(0), 6 * torch.eye(2), atol=0.7, rtol=0)


SEEN, Y = torch.tensor([True, False, True]), torch.tensor([[0.5, 1], [-999, -999], [2, 3]])
OBSERVED = {  # the distribution, the data, and the observations among them
    "masked rows": (lambda w: P.Normal(w, 1.0).expand([3]).mask(SEEN), Y[:, 0], Y[SEEN, 0]),
    "masked events": (lambda w: P.Normal(w, 1.0).expand([3, 2]).to_event(1).mask(SEEN), Y, Y[SEEN]),
    "part of an event": (
        lambda w: P.Normal(w, 1.0).expand([2, 3]).mask(SEEN).to_event(1),
        Y.T,
        Y[SEEN].T.flatten(),
    ),
    "one event": (lambda w: P.Normal(w, 1.0).expand([2]).to_event(1), Y[0], Y[0]),
    "one vector": (lambda w: P.MultivariateNormal(w.expand(2), torch.eye(2)), Y[0], Y[:1]),
    "one number": (lambda w: P.Normal(w, 1.0), Y[0, 0], Y[0, :1]),
}


@pytest.mark.parametrize("family, data, kept", OBSERVED.values(), ids=OBSERVED)
def test_arviz_gets_each_observation_and_no_masked_one(family, data, kept):
    pytest.importorskip("arviz")

    def model():
        w = pyro.sample("w", P.Normal(0.0, 1.0))
        pyro.sample("y", family(w), obs=data)
        pyro.sample("hidden", P.Normal(w, 1.0).mask(False), obs=Y)

    w = torch.randn(5)
    groups = bs.Posterior({"w": w}, True).to_arviz(bs.from_pyro(model))
    assert list(groups.log_likelihood.data_vars) == ["y"]
    assert groups.observed_data["y"].values.tolist() == kept.tolist()
    assert groups.posterior_predictive["y"].shape == (1, 5, *kept.shape)
    scores = torch.from_numpy(groups.log_likelihood["y"].values[0])
    torch.testing.assert_close(
        scores, P.Normal(w[:, None, None], 1.0).log_prob(kept.view(len(kept), -1)).sum(2)
    )
    torch.testing.assert_close(scores[0].sum(), family(w[0]).log_prob(data).sum())


TOTALS, VECTORS = torch.tensor([3.0, 5, 8, 9]), torch.linspace(0.5, 2, 12).view(4, 3)
BY_ROW = {  # with a bound for each row, or with vectors as events
    "binomial": lambda w: P.Binomial(TOTALS, logits=w * ROW),
    "beta-binomial": lambda w: P.BetaBinomial(w.exp(), 2.0, TOTALS),
    "shares of a total": lambda w: P.DirichletMultinomial(w.exp() * VECTORS, 0 * TOTALS + 6),
    "Pareto": lambda w: P.Pareto(TOTALS, w.exp()),
    "multivariate normal": lambda w: P.MultivariateNormal(w * VECTORS, torch.eye(3)),
    "Dirichlet": lambda w: P.Dirichlet(w.exp() * VECTORS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mask", [True, ROW[1] != ROW], ids=["whole", "masked"])
@pytest.mark.parametrize("family", BY_ROW.values(), ids=BY_ROW)
def test_data_of_every_shape_of_support_have_pyros_density(family, mask):
    w, y = torch.tensor([-0.5, 0.3]), family(torch.tensor(0.5)).sample()
    target = bs.from_pyro(with_slope(lambda w: pyro.sample("y", family(w).mask(mask), obs=y)))
    exact = torch.stack([(family(each).log_prob(y) * mask).sum() for each in w])
    torch.testing.assert_close(-target({"w": w}), exact + P.Normal(0.0, 1.0).log_prob(w))
    assert target.predictive({"w": w})["y"].shape[1:] == target.observed["y"].shape


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1,), (13,), (4, 6)])
@pytest.mark.parametrize("allowed", [torch.ones(3, 3), torch.ones(3, 3).triu()], ids=["any", "onwards"])
def test_a_hidden_markov_model_of_any_length_is_batched(shape, allowed):
    def chain(w):
        return P.DiscreteHMM(VECTORS[0], w * VECTORS[1:] + allowed.log(), P.Normal(w * VECTORS[0], 0.5))

    w, y = torch.tensor([-0.5, 0.3], requires_grad=True), torch.randn(shape)
    target = bs.from_pyro(with_slope(lambda w: pyro.sample("y", chain(w), obs=y), plate=len(shape) > 1))
    exact = -torch.stack([chain(each).log_prob(y).sum() for each in w]) - P.Normal(0.0, 1.0).log_prob(w)
    torch.testing.assert_close(values := target({"w": w}), exact)
    torch.testing.assert_close(torch.autograd.grad(values.sum(), w), torch.autograd.grad(exact.sum(), w))


def ordinal(w):
    pyro.sample(
        "y", P.OrderedLogistic(w * ROW, torch.tensor([-1.0, 1.0]) + w), obs=torch.tensor([0, 1, 2, 1])
    )


def imputed(w):
    filled = ROW.where(ROW < 0, math.nan)
    filled[filled.isnan()] = w * ROW[2:]
    pyro.sample("y", P.Normal(w, 1.0), obs=filled)


def accumulated(w):
    mean = torch.zeros(4)
    mean += w * ROW
    mean[0] = w**2
    pyro.sample("y", P.Normal(mean, 1.0), obs=ROW)


def filled(w):
    logits = w * ROW
    logits[logits < 0] = -1
    pyro.sample("y", P.Multinomial(6, logits=logits), obs=torch.tensor([1.0, 0, 2, 3]))


def through_a_view(w):
    mean = torch.zeros(4, 1)
    view = mean[:, 0]
    mean[1] = w
    pyro.sample("y", P.Normal(view, 1.0), obs=ROW)


def branching(w):
    pyro.sample("y", P.Normal(w if w > 0 else 2 * w, 1.0), obs=ROW)


@pytest.mark.parametrize(
    "site, cause",
    [(site, None) for site in (ordinal, imputed, accumulated, filled)]
    + [(through_a_view, ""), (branching, "w if w > 0")],
)
def test_writes_are_batched_and_a_loop_names_its_cause_once(site, cause, recwarn):
    model, w = with_slope(site), torch.tensor([-1.0, 0.5, 2.0], requires_grad=True)
    target = bs.from_pyro(model)
    traces = [pyro.poutine.trace(pyro.condition(model, {"w": each})).get_trace() for each in w]
    exact = -torch.stack([trace.log_prob_sum() for trace in traces])
    for values in (target({"w": w}), target({"w": w})):
        torch.testing.assert_close(values, exact)
    torch.testing.assert_close(torch.autograd.grad(values.sum(), w), torch.autograd.grad(exact.sum(), w))
    assert target._potential.loops == (cause is not None)
    assert [cause in str(each.message) for each in recwarn] == [True] * target._potential.loops
