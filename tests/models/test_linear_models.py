import math

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Gamma, Normal

import bayes_svgd as bs

KINDS = ["binary", "multiclass", "regression"]
NUM_DATA = 150_000


def problem(kind, rows=11, n=5):
    inputs = torch.randn(rows, 3, dtype=torch.float64)
    if kind == "binary":
        model, targets = bs.BayesianLogisticRegression(3, n, NUM_DATA), torch.randint(2, (rows,))
    elif kind == "multiclass":
        model, targets = bs.BayesianSoftmaxRegression(3, 4, n, NUM_DATA), torch.randint(4, (rows,))
    else:
        model, targets = bs.BayesianLinearRegression(3, n, NUM_DATA), torch.randn(rows, dtype=torch.float64)
    model.double().theta.data.normal_()
    return model, inputs, targets


def log_gamma_density(log_value, rate):
    return Gamma(*torch.tensor([1.0, rate], dtype=torch.float64)).log_prob(log_value.exp()) + log_value


def row_log_probs(kind, model, i, inputs, targets):
    if kind == "multiclass":
        return Categorical(logits=inputs @ model.weight[i].T + model.bias[i]).log_prob(targets)
    mean = inputs @ model.weight[i] + model.bias[i]
    if kind == "binary":
        return Bernoulli(logits=mean).log_prob(targets.double())
    return Normal(mean, (-model.likelihood.precision.log_value[i, 0] / 2).exp()).log_prob(targets)


def reference_potential(kind, model, inputs, targets):
    values = []
    for i, theta in enumerate(model.theta):
        joint = Normal(0, (-theta[-1] / 2).exp()).log_prob(theta[:-1]).sum() + log_gamma_density(
            theta[-1], 0.01
        )
        if kind == "regression":
            joint = joint + log_gamma_density(model.likelihood.precision.log_value[i, 0], 0.1)
        values.append(-joint - NUM_DATA * row_log_probs(kind, model, i, inputs, targets).mean())
    return torch.stack(values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows, n", [(11, 5), (1, 1), (60_000, 5)], ids=["minibatch", "single", "blocks"])
def test_potential_and_gradient_match_the_joint_density(kind, rows, n):
    model, inputs, targets = problem(kind, rows, n)
    ours, reference = model.potential(inputs, targets), reference_potential(kind, model, inputs, targets)
    torch.testing.assert_close(ours - ours[0], reference - reference[0], rtol=1e-10, atol=1e-7)
    weights, parameters = torch.rand(n, dtype=torch.float64), list(model.parameters())
    torch.testing.assert_close(
        torch.autograd.grad(ours, parameters, weights),
        torch.autograd.grad(reference, parameters, weights),
        rtol=1e-10,
        atol=1e-7,
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [11, 140_000])
def test_second_derivatives_are_right(kind, rows):
    model, inputs, targets = problem(kind, rows, 2)
    direction = torch.randn_like(model.theta)

    def curvature(values):
        (gradient,) = torch.autograd.grad(values.sum(), model.theta, create_graph=True)
        return torch.autograd.grad(gradient, model.theta, direction)

    torch.testing.assert_close(
        curvature(model.potential(inputs, targets)),
        curvature(reference_potential(kind, model, inputs, targets)),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_torch_func_and_input_gradients_agree_with_backward(kind):
    model, inputs, targets = problem(kind)
    value = model.potential(inputs, targets)
    value.sum().backward()

    def total(theta):
        return torch.func.functional_call(model, {"theta": theta}, inputs, {"targets": targets}).sum()

    torch.testing.assert_close(torch.func.grad_and_value(total)(model.theta), (model.theta.grad, value.sum()))
    inputs.requires_grad_()
    torch.testing.assert_close(
        torch.autograd.grad(model.potential(inputs, targets).sum(), inputs),
        torch.autograd.grad(reference_potential(kind, model, inputs, targets).sum(), inputs),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "index", [slice(1, 3), torch.tensor([4, 0]), [2], slice(0, 0), torch.zeros(0, dtype=torch.long)], ids=str
)
def test_chosen_particles_get_their_gradient_and_the_others_zero(kind, index):
    model, inputs, targets = problem(kind)
    parameters = list(model.parameters())
    everyone, chosen = model.potential(inputs, targets), model.potential(inputs, targets, particles=index)
    torch.testing.assert_close(chosen, everyone[index])
    torch.testing.assert_close(
        torch.autograd.grad(chosen.sum(), parameters), torch.autograd.grad(everyone[index].sum(), parameters)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_log_likelihood_averages_probabilities_over_particles(kind):
    model, inputs, targets = problem(kind)
    probs = torch.stack([row_log_probs(kind, model, i, inputs, targets).exp() for i in range(5)])
    torch.testing.assert_close(
        model.log_likelihood(inputs, targets, block_rows=4), probs.mean(0).log().mean()
    )
    torch.testing.assert_close(
        model.log_likelihood(inputs, targets, slice(-2, None), per_row=True), probs[-2:].mean(0).log()
    )
    if kind != "regression":
        torch.testing.assert_close(model.predict_proba(inputs)[range(11), targets], probs.mean(0))


def test_extreme_logits_stay_exact_in_float32():
    model = bs.BayesianLogisticRegression(1, 2, 2)
    model.theta.data = torch.tensor([[500.0, 0, 0], [600.0, 0, 0]])
    inputs, targets = torch.tensor([[1.0], [1.0]]), torch.tensor([0, 1])
    scores = model.log_likelihood(inputs, targets, per_row=True)
    torch.testing.assert_close(scores, torch.tensor([-500 - math.log(2), 0.0]))
    value = model.potential(inputs, targets)
    value.sum().backward()
    torch.testing.assert_close(value, torch.tensor([500 + 500**2 / 2 + 0.01, 600 + 600**2 / 2 + 0.01]))
    torch.testing.assert_close(model.theta.grad[:, :2], torch.tensor([[501.0, 1], [601, 1]]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_batch_keeps_no_particles_by_rows_array_for_backward(kind):
    model, inputs, targets = problem(kind, 30_000, 50)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        model.potential(inputs, targets)
    assert 0 < sum(kept) < 30_000 * 50 / 10


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float32])
def test_labels_may_have_any_dtype_or_be_a_column(dtype):
    model, inputs, targets = problem("binary")
    torch.testing.assert_close(
        model.potential(inputs.float(), targets.to(dtype)[:, None]),
        model.potential(inputs.float().double(), targets),
    )


@pytest.mark.parametrize("stray", [-1.0, 4.0, 0.5, math.nan, math.inf])
@pytest.mark.parametrize("kind", ["binary", "multiclass"])
def test_stray_labels_are_named(kind, stray):
    model, inputs, targets = problem(kind)
    targets = targets.double().index_fill(0, torch.tensor(3), stray)
    for method in (model.potential, model.log_likelihood):
        with pytest.raises(ValueError, match=rf"include \[{stray}\]"):
            method(inputs, targets)


def test_misuse_gets_clear_errors():
    model, inputs, targets = problem("binary")
    with pytest.raises(ValueError, match=r"\[rows, 3\], got \[11, 2\]"):
        model.potential(inputs[:, :2], targets)
    with pytest.raises(ValueError, match=r"shape \[11\].*got \[1\]"):
        model.potential(inputs, targets[:1])
    with pytest.raises(ValueError, match="at least one row"):
        model.potential(inputs[:0], targets[:0])
    with pytest.raises(TypeError, match="as_tensor"):
        model.predict_proba(inputs.numpy())
    with pytest.raises(TypeError, match=r"pass \[i\]"):
        model(inputs, 0)
    with pytest.raises(ValueError, match="chooses none"):
        model.predict_proba(inputs, slice(9, None))
    with pytest.raises(ValueError, match=r"level.*90"):
        model.predict(inputs, level=90)
    with pytest.raises(ValueError, match=r"num_data.*got 0"):
        bs.BayesianLogisticRegression(3, 5, 0)


def test_predicting_from_vp_s_virtual_particles_warns(recwarn):
    model, inputs = bs.BayesianLogisticRegression(2, num_particles=10, num_data=5), torch.randn(5, 2)
    bs.VPSVGD(model.parameters(), batch_size=2, num_steps=3)
    with pytest.warns(UserWarning, match=r"particles=slice\(6, None\)"):
        model.predict_proba(inputs)
    model.predict_proba(inputs, slice(6, None))
    bs.SVGD(model.parameters())
    model.predict_proba(inputs)
    assert not recwarn
