"""`train` against the hand-written loop, and its native gradient against autograd."""

import collections
import copy
import os
import signal

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR
from torch.utils.data import DataLoader, TensorDataset

import bayes_svgd as bs
from bayes_svgd.gradients.linear import LinearGradient
from bayes_svgd.optim.fused_steps import FusedSteps
from bayes_svgd.training.loader import BatchLoader

MODELS = {
    "logistic": lambda d, n, rows: bs.BayesianLogisticRegression(d, n, rows, prior_shape=2.0, prior_rate=0.3),
    "softmax": lambda d, n, rows: bs.BayesianSoftmaxRegression(d, 3, n, rows),
    "linear": lambda d, n, rows: bs.BayesianLinearRegression(d, n, rows),
    "known noise": lambda d, n, rows: bs.BayesianLinearRegression(
        d, n, rows, likelihood=bs.GaussianLikelihood(0.7)
    ),
}
SAMPLERS = {
    "svgd": lambda p: bs.SVGD(p, 0.01, step_rule="adam", seed=0),
    "gb": lambda p: bs.GBSVGD(p, 0.01, batch_size=7, kernel=bs.Laplace(1.0), seed=0),
    "gb, replacement": lambda p: bs.GBSVGD(p, 1e-3, batch_size=9, replacement=True, step_rule="sgd", seed=0),
    "gb, 130 sources": lambda p: bs.GBSVGD(p, 0.01, batch_size=130, anneal=lambda t: min(1, t / 9), seed=0),
    "vp": lambda p: bs.VPSVGD(p, 0.01, batch_size=3, num_steps=40, output="random", seed=0),
    "torch path": lambda p: bs.GBSVGD(p, 0.01, batch_size=7, backend="torch", seed=0),
    "noisy": lambda p: bs.NoisySVGD(p, 1e-3, precondition=False, seed=0),
    "adam": lambda p: torch.optim.Adam(p, 0.01),
}
SCHEDULERS = {
    "none": lambda opt: None,
    "lambda": lambda opt: LambdaLR(opt, lambda step: 1 / (1 + step / 10)),
    "cosine": lambda opt: CosineAnnealingLR(opt, 50),
}


def problem(name="logistic", d=4, n=135, rows=60, dtype=torch.float64):
    inputs = torch.randn(rows, d, dtype=dtype)
    classes = {"logistic": 2, "softmax": 3}.get(name)
    targets = torch.randint(classes, (rows,)) if classes else torch.randn(rows, dtype=dtype)
    model = MODELS[name](d, n, rows).to(dtype)
    torch.nn.init.normal_(model.theta, 0, 0.5)
    return model, (inputs, targets)


def by_hand(model, opt, batches, steps, scheduler=None):
    for step in range(steps):
        opt.zero_grad()
        model.potential(*batches[step % len(batches)], getattr(opt, "batch", None)).sum().backward()
        opt.step()
        if scheduler:
            scheduler.step()


def result(opt):
    return opt.particles() if hasattr(opt, "particles") else opt.param_groups[0]["params"]


@pytest.fixture
def at_once(monkeypatch):
    """The steps that each native call took."""
    monkeypatch.setattr("bayes_svgd.training.stepper.SECONDS_AT_ONCE", 1e6)
    taken, run = [], FusedSteps.run

    def counted(steps, *arguments):
        run(steps, *arguments)
        taken.append(steps.taken)

    monkeypatch.setattr(FusedSteps, "run", counted)
    return taken


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d, n, rows", [(1, 1, 1), (4, 2, 107), (15, 17, 52), (16, 33, 53), (54, 40, 170)])
def test_the_native_gradient_is_autograds(name, dtype, d, n, rows):
    model, (inputs, targets) = problem(name, d, n, 2 * rows, dtype)
    batch, tensors = (4 * inputs[::2], targets[::2]), list(model.parameters())
    native = LinearGradient(model)
    assert native.applies_to(tensors) and native.backward(None, batch)
    found = [tensor.grad for tensor in tensors]
    # Inputs that require a gradient take the plain formula, and not the closed form.
    expected = torch.autograd.grad(model.potential(batch[0].requires_grad_(), batch[1]).sum(), tensors)
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(
            ours, theirs, rtol=0, atol=100 * torch.finfo(dtype).eps * theirs.abs().max()
        )


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "name, scheduler", [("logistic", "lambda"), ("softmax", "none"), ("linear", "cosine")]
)
@pytest.mark.parametrize("form", ["tensors", "list"])
def test_it_gives_the_particles_of_the_hand_written_loop(
    sampler, name, scheduler, form, at_once, monkeypatch
):
    model, data = problem(name)
    twin = copy.deepcopy(model)
    opt, theirs = (SAMPLERS[sampler](each.parameters()) for each in (model, twin))
    monkeypatch.setattr("bayes_svgd.training.entry.seed_or_draw", lambda _: 1)
    stream = BatchLoader(data, 16, seed=1)
    batches = [next(stream) for _ in range(40)]
    keywords = {"data": data, "batch_size": 16} if form == "tensors" else {"data": batches}
    state = bs.train(model, opt, steps=40, scheduler=SCHEDULERS[scheduler](opt), **keywords)
    by_hand(twin, theirs, batches, 40, SCHEDULERS[scheduler](theirs))
    torch.testing.assert_close(result(opt), result(theirs), rtol=1e-7, atol=1e-9)
    assert (state.step, opt.param_groups[0]["lr"]) == (40, theirs.param_groups[0]["lr"])
    assert (sum(at_once) >= 35) == (sampler not in ("torch path", "noisy", "adam"))


@pytest.mark.parametrize("sampler", list(SAMPLERS)[:-1])
def test_stopping_saving_and_resuming_change_no_bit(sampler, tmp_path):
    model, data = problem("linear", dtype=torch.float32)

    def parts(model):
        opt = SAMPLERS[sampler](model.parameters())
        return model, opt, SCHEDULERS["lambda"](opt)

    def run(model, opt, scheduler, steps, **keywords):
        return bs.train(model, opt, data, steps=steps, batch_size=16, scheduler=scheduler, **keywords)

    whole, first, second = (parts(copy.deepcopy(model)) for _ in range(3))
    run(*whole, 40)
    run(*first, 13, callback=lambda state: None, callback_every=5)
    torch.save([part.state_dict() for part in first], tmp_path / "run.pt")
    second[1]._seed += 5  # as if it had been built without a seed
    for part, saved in zip(second, torch.load(tmp_path / "run.pt", weights_only=True), strict=True):
        part.load_state_dict(saved)
    run(*second, 27)
    torch.testing.assert_close(second[1].particles(), whole[1].particles(), rtol=0, atol=0)


def test_callbacks_see_their_steps_may_change_things_and_may_stop_the_run():
    model, data = problem()
    twin, seen = copy.deepcopy(model), []
    opt, theirs = (SAMPLERS["gb"](each.parameters()) for each in (model, twin))

    def change(model, opt):
        model.prior_rate, opt.kernel.bandwidth, opt.param_groups[0]["lr"] = 50.0, 3.0, 0.02

    def callback(state):
        seen.append((state.step, state.gradient_evaluations))
        change(model, opt)
        if state.step == 30:
            raise StopIteration

    assert bs.train(model, opt, data, steps=99, callback=callback, callback_every=10).step == 30
    assert seen == [(10, 70), (20, 140), (30, 210)]
    by_hand(twin, theirs, [data], 10)
    change(twin, theirs)
    by_hand(twin, theirs, [data], 20)
    torch.testing.assert_close(opt.particles(), theirs.particles())


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("fault, error", [("input", bs.NonFiniteError), ("label", ValueError)])
@pytest.mark.parametrize("form", ["tensors", "list"])
def test_a_bad_batch_stops_the_run_exactly_where_the_plain_loop_stops(scheduler, fault, error, form):
    model, (inputs, targets) = problem(rows=400)
    stream = BatchLoader((torch.arange(400),), 10, seed=1)
    order = [next(stream)[0] for _ in range(30)]
    (inputs if fault == "input" else targets)[order[17][3]] = torch.nan if fault == "input" else 2
    batches, twin = [(inputs[rows], targets[rows]) for rows in order], copy.deepcopy(model)
    opt, theirs = (SAMPLERS["gb"](each.parameters()) for each in (model, twin))
    keywords = {"data": (inputs, targets), "batch_size": 10} if form == "tensors" else {"data": batches}
    with pytest.raises(error) as ours:
        bs.train(model, opt, steps=30, scheduler=SCHEDULERS[scheduler](opt), **keywords)
    with pytest.raises(error) as expected:
        by_hand(twin, theirs, batches, 30, SCHEDULERS[scheduler](theirs))
    assert str(ours.value) == str(expected.value)
    assert opt.param_groups[0]["lr"] == theirs.param_groups[0]["lr"]
    assert opt.state[model.theta]["step"] == 17 and torch.equal(opt.batch, theirs.batch)
    torch.testing.assert_close(opt.particles(), theirs.particles())


def test_ctrl_c_leaves_a_state_from_which_the_run_goes_on():
    model, data = problem()
    twin = copy.deepcopy(model)

    def interrupting(step):
        if step == 12:
            os.kill(os.getpid(), signal.SIGINT)
        return 1.0

    opt, theirs = bs.SVGD(model.parameters(), anneal=interrupting), bs.SVGD(twin.parameters())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            bs.train(model, opt, data, steps=10_000)
    finally:
        signal.signal(signal.SIGINT, previous)
    taken = opt.state[model.theta]["step"]
    bs.train(twin, theirs, data, steps=taken)
    assert 12 < taken < 10_000 and torch.equal(model.theta, twin.theta)


@pytest.mark.parametrize("hook", ["module", "tensor", "step", "subclass"])
def test_hooks_and_subclasses_are_not_bypassed(hook):
    model, data = problem()
    opt, calls = bs.SVGD(model.parameters()), []

    class Counting(bs.BayesianLogisticRegression):
        def potential(self, *arguments):
            calls.append(1)
            return super().potential(*arguments)

    if hook == "subclass":
        model.__class__ = Counting
    else:
        register = {"module": model.register_forward_hook, "tensor": model.theta.register_hook}
        register.get(hook, opt.register_step_post_hook)(lambda *_: calls.append(1))
    bs.train(model, opt, data, steps=9)
    assert len(calls) == 9


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        lambda data: TensorDataset(*data),
        lambda data: DataLoader(TensorDataset(*data), 60),
        lambda data: (data[0].float(), data[1].bool()[:, None]),
        lambda data: (data[0].T.contiguous().T, data[1].float()),
        lambda data: (*data, torch.ones(60)),
    ],
)
def test_the_forms_of_data(wrap):
    model, (inputs, targets) = problem()
    data, twin = (inputs.float().double(), targets), copy.deepcopy(model)
    bs.train(model, bs.SVGD(model.parameters()), wrap(data), steps=8)
    by_hand(twin, bs.SVGD(twin.parameters()), [data], 8)
    torch.testing.assert_close(model.theta, twin.theta)


def test_later_calls_go_on_in_a_list_and_see_changes_to_the_data():
    opt, seen, rows = bs.SVGD([torch.randn(4, 1, requires_grad=True)]), [], torch.zeros(50)

    def potential(x, batch):
        seen.append(int(batch.sum()))
        return x.square().sum(1)

    for _ in range(2):
        bs.train(potential, opt, list(torch.arange(5)), steps=3)
    bs.train(potential, opt, rows, steps=3, batch_size=1, callback=lambda state: rows.add_(1))
    assert seen == [0, 1, 2, 3, 4, 0, 0, 1, 2]


def test_mappings_weights_and_known_values_are_cut_into_minibatches():
    noise = bs.DistributionLikelihood(lambda out, sd: torch.distributions.Normal(out[..., 0], sd))
    model = bs.ParticleModule(torch.nn.Linear(2, 1), 5, likelihood=noise, num_data=8).double()
    twin, (x, y, weights, sd) = (
        copy.deepcopy(model),
        (torch.rand(8, *s).double() + 1 for s in ([2], [], [], [])),
    )
    data = collections.UserDict(input=x), y, weights, {"sd": sd}
    bs.train(model, bs.SVGD(model.parameters(), step_rule="sgd"), data, steps=1, batch_size=8)
    twin.potential(x, y, weights=weights, given={"sd": sd}).sum().backward()
    bs.SVGD(twin.parameters(), step_rule="sgd").step()
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_class_weights_are_not_dropped():
    model, data = problem("softmax")
    model.likelihood = bs.CategoricalLikelihood(weight=torch.tensor([1.0, 5.0, 0.2]).double())
    twin = copy.deepcopy(model)
    bs.train(model, bs.SVGD(model.parameters()), data, steps=5)
    by_hand(twin, bs.SVGD(twin.parameters()), [data], 5)
    torch.testing.assert_close(model.theta, twin.theta)


def test_a_function_gets_the_chosen_rows_and_then_the_batch():
    a, b, shapes = torch.randn(9, 2, requires_grad=True), torch.randn(9, requires_grad=True), set()

    def potential(*arguments):
        shapes.add(tuple(argument.shape for argument in arguments))
        return arguments[0].square().sum(1) + arguments[1] ** 2

    bs.train(
        potential, bs.GBSVGD([a, b], batch_size=4), (torch.ones(10, 3), torch.ones(10)), steps=5, batch_size=5
    )
    assert shapes == {((4, 2), (4,), (5, 3), (5,))}


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m, data: {"data": None}, "tuple of tensors"),
        (lambda m, data: {"data": tuple(t.numpy() for t in data)}, "as_tensor"),
        (lambda m, data: {"data": data[0]}, "1 part"),
        (lambda m, data: {"data": [data], "batch_size": 5}, "has its own"),
        (lambda m, data: {"data": (data[0], data[1][1:]), "batch_size": 5}, "60 and 59"),
        (lambda m, data: {"target": m.potential}, "model itself"),
        (lambda m, data: {"target": copy.deepcopy(m)}, "none of this model's"),
        (lambda m, data: {"target": lambda theta, *_: theta.mean()}, r"shape \[135\]"),
        (lambda m, data: {"scheduler": LambdaLR(bs.SVGD(m.parameters()), abs)}, "another optimizer"),
        (lambda m, data: {"steps": 2.5}, "steps must"),
    ],
)
def test_mistakes_are_named_and_nothing_moves(change, message):
    model, data = problem()
    start = model.theta.detach().clone()
    with pytest.raises((TypeError, ValueError), match=message):
        bs.train(
            **{
                "target": model,
                "opt": bs.SVGD(model.parameters()),
                "data": data,
                "steps": 3,
                **change(model, data),
            }
        )
    assert torch.equal(model.theta, start)
