"""Discrete sites and missing data in Pyro models, against sums over every value and closed forms."""

import itertools
import math

import pytest
import torch

import bayes_svgd as bs

pyro = pytest.importorskip("pyro")
P = pyro.distributions
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::bayes_svgd.ConvergenceWarning")

Y = torch.tensor([0.3, -1.0, 2.0])
MOVES = torch.tensor([[0.8, 0.2], [0.4, 0.6]])


def mixture(a):
    with pyro.plate("rows", 3):
        z = pyro.sample("z", P.Categorical(logits=a * torch.arange(3)), infer={"enumerate": "parallel"})
        pyro.sample("y", P.Normal(a * z, 1.0), obs=Y)


def without_a_plate(a):
    z = pyro.sample("z", P.Bernoulli(logits=a * Y))
    pyro.sample("y", P.Normal(z, 1.0), obs=Y)


def change_point(a):
    when = pyro.sample("when", P.Categorical(torch.ones(4)))
    with pyro.plate("rows", 3):
        pyro.sample("y", P.Normal(torch.where(torch.arange(3) < when, a, 1.0), 1.0), obs=Y)


def nested(a):
    top = pyro.sample("top", P.Bernoulli(logits=a))
    with pyro.plate("groups", 2):
        group = pyro.sample("group", P.Bernoulli(logits=top - a))
        with pyro.plate("rows", 2):
            row = pyro.sample("row", P.Bernoulli(logits=2 * group - 1))
            pyro.sample("y", P.Normal(row + top, 1.0), obs=torch.tensor([[0.0, 2], [1, 1.5]]))


def second_order_chain(a):
    older = old = torch.tensor(0)
    for t in pyro.markov(range(6), history=2):
        older, old = old, pyro.sample(f"z{t}", P.Categorical(MOVES[older ^ old]))
        pyro.sample(f"y{t}", P.Normal(a * old, 1.0), obs=Y[t % 3])


def chains_in_a_plate(a):
    with pyro.plate("animals", 2):
        z = 0
        for t in pyro.markov(range(3)):
            z = pyro.sample(f"z{t}", P.Categorical(MOVES[z]))
            with pyro.poutine.mask(mask=torch.tensor([True, t != 1])):
                pyro.sample(f"y{t}", P.Normal(a * z, 1.0), obs=Y[:2] * t)


def one_hot_and_count(a):
    kind = pyro.sample("kind", P.OneHotCategorical(torch.ones(3)))
    count = pyro.sample("count", P.Binomial(3, logits=a * (kind @ Y)))
    pyro.factor("penalty", -count / 2)


def some_values_impossible(a):
    with pyro.plate("rows", 3):
        z = pyro.sample("z", P.Bernoulli(0.5))
        pyro.sample("y", P.Exponential(a.exp()), obs=Y + 1.5 - z)


def far_apart(a):  # each site rules out the other's favourite, by more than a product of floats can hold
    z = pyro.sample("z", P.Bernoulli(0.5))
    pyro.sample("y", P.Normal(20 * z, 1.0), obs=torch.tensor(0.0))
    pyro.sample("x", P.Normal(20 * z + a / 20, 1.0), obs=torch.tensor(20.0))


def with_prior(body):
    return lambda: body(pyro.sample("a", P.Normal(0.0, 1.0)))


def every_assignment(model, a):
    """All values of all discrete sites, and Pyro's log joint at each."""
    nodes = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(model).get_trace()).nodes
    options = {}
    for name, site in nodes.items():
        if site["type"] == "sample" and site["fn"].has_enumerate_support:
            values = site["fn"].enumerate_support(expand=False).reshape(-1, *site["fn"].event_shape)
            entries = itertools.product(values, repeat=site["fn"].batch_shape.numel())
            options[name] = [torch.stack(each).view(site["value"].shape) for each in entries]
    assignments = [dict(zip(options, each, strict=True)) for each in itertools.product(*options.values())]

    def log_joint(assignment):
        try:
            return pyro.poutine.trace(pyro.condition(model, assignment | {"a": a})).get_trace().log_prob_sum()
        except ValueError:
            return torch.tensor(-math.inf)

    return assignments, torch.stack([log_joint(each) for each in assignments])


@pytest.mark.parametrize(
    "body",
    [
        mixture,
        without_a_plate,
        change_point,
        nested,
        second_order_chain,
        chains_in_a_plate,
        one_hot_and_count,
        some_values_impossible,
        far_apart,
    ],
)
def test_the_sum_its_gradient_and_the_joint_draws_are_those_of_brute_force(body):
    model, a = with_prior(body), torch.tensor(0.7, requires_grad=True)
    target, (assignments, scores) = bs.from_pyro(model), every_assignment(model, a)
    ours, exact = target({"a": a.expand(2)})[0], -scores.logsumexp(0)
    torch.testing.assert_close(ours, exact)
    torch.testing.assert_close(torch.autograd.grad(ours, a), torch.autograd.grad(exact, a))

    draws = target.derived({"a": a.detach().expand(2000)})
    for assignment, share in zip(assignments, scores.detach().softmax(0), strict=True):
        same = [(draws[name] == value).reshape(2000, -1) for name, value in assignment.items()]
        found = torch.cat(same, 1).all(1).float().mean()
        assert abs(found - share) <= 4 * (share / 2000).sqrt() + 1e-3


def test_sample_returns_the_discrete_draws_and_what_follows_from_them():
    @pyro.infer.config_enumerate
    def model():
        wide = pyro.sample("wide", P.Bernoulli(0.5))
        u = pyro.sample("u", P.Uniform(0.0, 1 + 2 * wide))
        pyro.sample("y", P.Bernoulli(u / 3), obs=torch.tensor(1.0))
        pyro.deterministic("signed", u * (2 * wide - 1))

    target = bs.from_pyro(model)
    draws = bs.sample(target, draws=400).draws
    assert float(draws["wide"].mean()) == pytest.approx(0.75, abs=0.07)
    assert float(draws["u"].mean()) == pytest.approx(0.25 * 2 / 3 + 0.75 * 2, abs=0.16)
    torch.testing.assert_close(draws["signed"], draws["u"] * (2 * draws["wide"] - 1))
    torch.testing.assert_close(target.log_likelihood(draws)["y"][:, 0], (draws["u"] / 3).log())


def using(use):
    def body(a):
        with pyro.plate("rows", 12):
            z = pyro.sample("z", P.Bernoulli(0.001))
        use(z)

    return body


def crossed(a):
    rows, columns = pyro.plate("rows", 2, dim=-1), pyro.plate("columns", 2, dim=-2)
    with rows:
        z = pyro.sample("z", P.Bernoulli(0.5))
    with columns:
        w = pyro.sample("w", P.Bernoulli(0.5))
    with rows, columns:
        pyro.sample("y", P.Normal(z * w, 1.0), obs=MOVES)


@pytest.mark.parametrize(
    "body",
    [
        lambda a: pyro.sample("z", P.Poisson(3.0)),
        lambda a: pyro.factor("y", a if pyro.sample("z", P.Bernoulli(0.5)) else -a),
        using(lambda z: pyro.factor("y", z.sum())),
        using(lambda z: pyro.factor("y", z.sum(-1, keepdim=True) ** 2)),
        using(lambda z: pyro.factor("y", z * z.roll(1, -1))),
        crossed,
    ],
)
def test_a_site_that_cannot_be_summed_out_is_refused_by_name(body):
    with pytest.raises(ValueError, match=r"'z'.*(sum it|summed) out"):
        bs.from_pyro(with_prior(body))


def test_obs_mask_samples_the_missing_entries_alone():
    x, y = torch.tensor([1.0, math.nan, 2.0]), torch.tensor([math.nan, 3.0, math.nan])

    def model():
        mean = pyro.sample("mean", P.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            filled = pyro.sample("x", P.Normal(mean, 1.0), obs=x, obs_mask=~x.isnan())
            pyro.sample("outcome", P.Normal(filled, 1.0), obs=torch.tensor([0.0, 4.0, 0.0]))
            pyro.sample("y", P.Gamma(4.0, 2.0), obs=y, obs_mask=~y.isnan())
            pyro.sample("coin", P.Bernoulli(0.3), obs=x - 1, obs_mask=~x.isnan())
            pyro.sample("whole", P.Gamma(4.0, 2.0), obs=Y + 2, obs_mask=Y > -5)

    target = bs.from_pyro(model)
    draws = bs.sample(target, draws=400).draws
    assert sum(shape.numel() for shape in target.shapes.values()) == 4
    assert target.observed["x_observed"].tolist() == [1, 2]
    assert float(draws["mean"].mean()) == pytest.approx(10 / 7, abs=0.11)
    assert draws["x"].mean(0).tolist() == pytest.approx([1, 19 / 7, 2], abs=0.15)
    assert draws["y"].mean(0).tolist() == pytest.approx([2, 3, 2], abs=0.2)
    assert draws["coin"].mean(0).tolist() == pytest.approx([0, 0.3, 1], abs=0.08)
