"""The contract of `train`: on every gradient path, whatever is customised, it is the hand-written loop."""

import copy
import functools
import inspect
import itertools
import math
import types
import warnings

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader, Dataset, TensorDataset

import bayes_svgd as bs
from bayes_svgd._core.untouched import is_untouched
from bayes_svgd.gradients.compiled import function, tracing
from bayes_svgd.gradients.objective import Objective
from bayes_svgd.models.closed_form import plain_formulas
from bayes_svgd.optim.fused_steps import FusedSteps
from bayes_svgd.optim.noisy.fused_momentum import MomentumSteps

STEPS, MIDWAY = 14, 9  # MIDWAY lies amid the second call of many steps


def linear():
    return bs.BayesianLinearRegression(2, 6, 12)


def network(activation=nn.ReLU):
    layers = nn.Sequential(nn.Linear(2, 3), activation(), nn.Linear(3, 1))
    return bs.ParticleModule(layers, 6, likelihood=bs.GaussianLikelihood(), num_data=12)


def gb(tensors, kind=bs.GBSVGD, **options):
    return kind(tensors, 0.02, batch_size=4, seed=0, **options)


def momentum(tensors, kind=bs.NoisySVGD):
    return kind(tensors, momentum=0.9, noise=math.inf, warm_up=6, seed=0)


# The model, the sampler, and the gradient that serves them when nothing is customised.
PATHS = {
    "logistic": (lambda: bs.BayesianLogisticRegression(2, 6, 12), gb, "LinearGradient"),
    "linear": (linear, gb, "LinearGradient"),
    "linear, momentum": (linear, momentum, "LinearGradient"),
    "network": (network, gb, "NetworkGradient"),
    "network, momentum": (network, momentum, "NetworkGradient"),
    "compiled": (linear, gb, "CompiledGradient"),
    "autograd": (lambda: network(nn.Tanh), gb, "Autograd"),
}


class Run:
    """What a customisation may alter. `patch` and `handles` are undone at the end."""

    def __init__(self, path, patch):
        torch.manual_seed(0)
        build, self.new_sampler, self.gradient = PATHS[path]
        self.model, self.patch, self.handles = build().double(), patch, []
        if path == "compiled":  # a subclass has no native gradient
            self.model.__class__ = type("Own", (type(self.model),), {})
        self.tensors = list(self.model.parameters())
        self.opt, self.scheduler, self.callback = self.new_sampler(self.tensors), None, None
        self.data = torch.randn(12, 2).double(), torch.randint(2, (12,)).double()

    def change_a_number(self):
        self.model.num_data = 120

    def at_midway(self, action):
        calls = itertools.count(1)
        return lambda *_: action() if next(calls) == MIDWAY else None

    def train(self):
        options = {"scheduler": self.scheduler, "callback": self.callback, "callback_every": MIDWAY}
        bs.train(self.model, self.opt, self.data, steps=STEPS, compile=self.is_compiled, **options)

    def by_hand(self):
        source = [self.data] if type(self.data) is tuple else self.data
        batches = itertools.chain.from_iterable(itertools.repeat(source))
        for step in range(1, STEPS + 1):
            batch = next(batches)
            self.opt.zero_grad()
            with plain_formulas():
                self.model.potential(*batch, self.opt.batch).sum().backward()
            self.opt.step()
            if self.scheduler:
                self.scheduler.step()
            if self.callback and step in (MIDWAY, STEPS):
                self.callback(None)

    @property
    def is_compiled(self):
        return self.gradient == "CompiledGradient"


@pytest.fixture(autouse=True)
def without_inductor_or_clock(monkeypatch):
    """A traced graph freezes all that Inductor's code would, and no call is cut short by a slow machine."""
    monkeypatch.setattr("bayes_svgd.training.stepper.SECONDS_AT_ONCE", 1e6)
    monkeypatch.setattr(function, "_runners", {})
    monkeypatch.setattr(tracing, "optimise", lambda graph, _: lambda inputs: graph(*inputs))


@pytest.fixture
def at_once(monkeypatch):
    """The steps that each call of many took."""
    taken = []
    for kind in (FusedSteps, MomentumSteps):
        counted = lambda steps, *rest, run=kind.run: (run(steps, *rest), taken.append(steps.taken))  # noqa: E731
        monkeypatch.setattr(kind, "run", counted)
    return taken


def finished(path, customise, way):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "compile=True|NoisySVGD starts its warm-up|The native gradient")
        run = Run(path, patch)
        try:
            customise(run)
            way(run)
        finally:
            for handle in run.handles:
                handle.remove()
    return run


@functools.cache
def uncustomised(path):
    return finished(path, lambda run: None, Run.by_hand).tensors


def assert_same_as_the_loop(path, customise):
    ours, theirs = (finished(path, customise, way) for way in (Run.train, Run.by_hand))
    torch.testing.assert_close(ours.tensors, theirs.tensors, rtol=1e-7, atol=1e-8)
    return ours, theirs


def scaled(method):
    """It takes the method's names, as a decorator's wrapper does."""
    return functools.wraps(method)(lambda *arguments, **keywords: 0.1 * method(*arguments, **keywords))


def skew(tensor):
    tensor.grad.add_(1)


def skew_all(opt, *_):
    skew(opt.param_groups[0]["params"][0])


def only_for(module, hook):
    return lambda called, *rest: hook(*rest) if type(called) is type(module) else None


def subclass(thing, **methods):
    thing.__class__ = type("Own", (type(thing),), methods)


def replace(thing, name, wrap=scaled):
    setattr(thing, name, wrap(getattr(thing, name)))


def then(action):
    return lambda method: functools.wraps(method)(lambda *rest: (action(), method(*rest))[1])


CUSTOMISATIONS = {}


def customisation(apply):
    CUSTOMISATIONS[apply.__name__] = apply


@customisation
def tensor_hook(run):
    run.tensors[0].register_hook(torch.neg)


@customisation
def post_accumulate_hook(run):
    run.tensors[0].register_post_accumulate_grad_hook(skew)


@customisation
def forward_hook(run):
    run.model.register_forward_hook(lambda _, __, values: values.square())


@customisation
def forward_pre_hook(run):
    run.model.likelihood.register_forward_pre_hook(lambda _, given: (2 * given[0], *given[1:]))


@customisation
def backward_hook(run):
    run.model.likelihood.register_full_backward_hook(lambda _, found, __: (-found[0], *found[1:]))


@customisation
def backward_pre_hook(run):
    run.model.likelihood.register_full_backward_pre_hook(lambda _, upstream: (-upstream[0],))


@customisation
def global_forward_hook(run):
    hook = only_for(run.model.likelihood, lambda _, values: 0.1 * values)
    run.handles.append(nn.modules.module.register_module_forward_hook(hook))


@customisation
def global_backward_hook(run):
    hook = only_for(run.model.likelihood, lambda upstream: (-upstream[0],))
    run.handles.append(nn.modules.module.register_module_full_backward_pre_hook(hook))


@customisation
def method_of_the_model(run):
    replace(run.model, "_minibatch_scale")


@customisation
def method_of_the_likelihood(run):
    replace(run.model.likelihood, "log_prob")


@customisation
def method_of_the_likelihoods_class(run):
    kind = type(run.model.likelihood)
    run.patch.setattr(kind, "log_prob", scaled(kind.log_prob))


@customisation
def subclass_of_the_likelihood(run):
    subclass(run.model.likelihood, log_prob=scaled(type(run.model.likelihood).log_prob))


@customisation
def function_of_torch(run):
    """No object shows this. Only the comparison with autograd does."""
    call = nn.Module.__call__
    tempered = lambda module, *rest, **keywords: (  # noqa: E731
        call(module, *rest, **keywords) * (0.1 if isinstance(module, bs.Likelihood) else 1)
    )
    run.patch.setattr(nn.Module, "__call__", tempered)


@customisation
def step_pre_hook(run):
    run.opt.register_step_pre_hook(skew_all)


@customisation
def global_step_hook(run):
    hook = run.at_midway(run.change_a_number)
    run.handles.append(register_optimizer_step_post_hook(hook))


@customisation
def wrapper_around_step(run):
    run.scheduler = schedulers.ConstantLR(run.opt, 1.0)
    replace(run.opt, "step", then(lambda: skew_all(run.opt)))


@customisation
def method_under_a_schedulers_wrapper(run):
    run.opt.step = types.MethodType(lambda opt: (skew_all(opt), type(opt).step(opt)), run.opt)
    run.scheduler = schedulers.ConstantLR(run.opt, 1.0)


@customisation
def method_of_the_sampler(run):
    replace(run.opt, "zero_grad", then(run.at_midway(run.change_a_number)))


@customisation
def subclass_of_the_sampler(run):
    subclass(run.opt, step=then(lambda: skew_all(run.opt))(type(run.opt).step))


@customisation
def method_of_the_scheduler(run):
    run.scheduler = schedulers.ConstantLR(run.opt, 1.0)
    replace(run.scheduler, "get_lr", then(run.at_midway(run.change_a_number)))


@customisation
def subclass_inside_a_scheduler(run):
    inner = schedulers.ConstantLR(run.opt, 1.0)
    run.scheduler = schedulers.ChainedScheduler([inner])
    subclass(inner, get_lr=then(run.at_midway(run.change_a_number))(type(inner).get_lr))


@customisation
def schedule_that_acts(run):
    model = run.model
    run.scheduler = schedulers.LambdaLR(run.opt, lambda step: setattr(model, "num_data", 12 + step) or 1.0)


@customisation
def collate_function(run):
    change, data = run.at_midway(run.change_a_number), run.data
    run.data = DataLoader(TensorDataset(*data), 12, collate_fn=lambda _: change() or data)


@customisation
def data_set(run):
    change, data = run.at_midway(run.change_a_number), run.data
    own = type("Own", (Dataset,), {"__len__": lambda _: 3, "__getitem__": lambda *_: change() or data})
    run.data = DataLoader(own(), None)


@customisation
def row_sampler(run):
    change = run.at_midway(run.change_a_number)
    own = type("Own", (), {"__iter__": lambda _: change() or iter(range(12))})
    run.data = DataLoader(TensorDataset(*run.data), 12, sampler=own())


@customisation
def subclass_of_list(run):
    own = type("Own", (list,), {"__iter__": then(run.at_midway(run.change_a_number))(list.__iter__)})
    run.data = own([run.data])


@customisation
def callback_changes_a_number(run):
    run.callback = lambda _: run.change_a_number()


@customisation
def callback_adds_a_hook(run):
    run.callback = lambda _: run.tensors[0].register_post_accumulate_grad_hook(skew)


@customisation
def callback_changes_the_batches(run):
    (x, y), batches = run.data, [run.data]
    run.data, run.callback = batches, lambda _: batches.append((-x, y))


@pytest.mark.parametrize("name", CUSTOMISATIONS)
@pytest.mark.parametrize("path", PATHS)
def test_a_customisation_counts_as_in_the_loop(path, name):
    _, theirs = assert_same_as_the_loop(path, CUSTOMISATIONS[name])
    assert not torch.allclose(theirs.tensors[0], uncustomised(path)[0], rtol=0, atol=1e-5), "it has no effect"


SCHEDULERS = {
    "LambdaLR": lambda kind, opt: kind(opt, lambda step: 1 / (1 + step)),
    "MultiplicativeLR": lambda kind, opt: kind(opt, lambda step: 0.9),
    "StepLR": lambda kind, opt: kind(opt, MIDWAY),
    "MultiStepLR": lambda kind, opt: kind(opt, [3, MIDWAY]),
    "ConstantLR": lambda kind, opt: kind(opt, total_iters=MIDWAY),
    "LinearLR": lambda kind, opt: kind(opt, total_iters=MIDWAY),
    "ExponentialLR": lambda kind, opt: kind(opt, 0.9),
    "PolynomialLR": lambda kind, opt: kind(opt, STEPS, 2.0),
    "CosineAnnealingLR": lambda kind, opt: kind(opt, MIDWAY),
    "CosineAnnealingWarmRestarts": lambda kind, opt: kind(opt, 3, 2),
    "CyclicLR": lambda kind, opt: kind(opt, 0.01, 0.03, 3, scale_fn=lambda c: 1 / c, cycle_momentum=False),
    "OneCycleLR": lambda kind, opt: kind(opt, 0.05, STEPS, cycle_momentum=False),
    "SequentialLR": lambda kind, opt: kind(
        opt, [schedulers.LinearLR(opt, 0.1), schedulers.CosineAnnealingLR(opt, 9)], [MIDWAY]
    ),
    "ChainedScheduler": lambda kind, opt: kind(
        [schedulers.StepLR(opt, 4), schedulers.ExponentialLR(opt, 0.9)]
    ),
}


def scheduled(name):
    return lambda run: setattr(run, "scheduler", SCHEDULERS[name](getattr(schedulers, name), run.opt))


def test_those_are_all_of_torchs_schedulers():
    offered = {name for name in schedulers.__all__ if inspect.isclass(getattr(schedulers, name))}
    assert offered - set(SCHEDULERS) == {"LRScheduler", "ReduceLROnPlateau"}  # train refuses the second


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("path", PATHS)
def test_a_scheduler_ends_as_in_the_loop_and_costs_no_fast_path(path, name, at_once):
    ours, theirs = assert_same_as_the_loop(path, scheduled(name))
    assert ours.scheduler.state_dict() == theirs.scheduler.state_dict()
    assert ours.opt.param_groups[0]["lr"] == theirs.opt.param_groups[0]["lr"]
    assert type(Objective(ours.model, ours.opt, ours.is_compiled).gradient).__name__ == ours.gradient
    assert sum(at_once) >= {"autograd": 0, "compiled": 5}.get(path, STEPS - 2)


def both_failing(customise, error):
    def fail(run, way):
        with pytest.raises(error):
            way(run)

    return [
        finished("linear", customise, functools.partial(fail, way=way)) for way in (Run.train, Run.by_hand)
    ]


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_is_wound_back_to_the_step_that_failed(name):
    def with_a_bad_batch(run):
        scheduled(name)(run)
        run.data = [run.data] * (MIDWAY - 2) + [(run.data[0] * math.nan, run.data[1])]

    ours, theirs = both_failing(with_a_bad_batch, bs.NonFiniteError)
    assert ours.scheduler.state_dict() == theirs.scheduler.state_dict()
    assert ours.opt.param_groups[0]["lr"] == theirs.opt.param_groups[0]["lr"]


@pytest.mark.parametrize("place", ["scheduler", "anneal"])
@pytest.mark.parametrize("fault, error", [([], IndexError), ([-1.0], ValueError)])
def test_a_schedule_that_fails_does_so_at_its_own_step(place, fault, error):
    def customise(run):
        factor = lambda step, factors=[1.0] * MIDWAY + fault: factors[step]  # noqa: E731
        run.opt = gb(run.tensors, anneal=factor if place == "anneal" else None)
        run.scheduler = schedulers.LambdaLR(run.opt, factor) if place == "scheduler" else None

    ours, theirs = both_failing(customise, error)
    torch.testing.assert_close(ours.tensors, theirs.tensors)


def test_a_schedule_that_acts_only_amid_many_steps_is_reported():
    run = Run("linear", None)
    model = run.model
    run.opt = gb(run.tensors, anneal=lambda step: setattr(model, "num_data", 12 + (step >= MIDWAY)) or 1.0)
    with pytest.warns(UserWarning, match="changed something outside itself"):
        run.train()


@pytest.mark.parametrize("path", ["logistic", "linear", "network"])
def test_a_wrong_native_gradient_is_reported_and_not_used(path, monkeypatch):
    run = Run(path, None)
    kind = type(Objective(run.model, run.opt, False).gradient)
    monkeypatch.setattr(
        kind, "backward", lambda *rest, right=kind.backward: right(*rest) and not skew_all(run.opt)
    )
    with pytest.warns(UserWarning, match="differs from autograd's"):
        run.train()
    torch.testing.assert_close(run.tensors, uncustomised(path))


@pytest.mark.filterwarnings("error")
def test_a_perfect_fit_in_float32_raises_no_alarm():
    model, x = bs.BayesianLinearRegression(2, 6, 200), torch.randn(200, 2) * 100
    with torch.no_grad():
        model.theta[:] = torch.tensor([3.0, -1.0, 50.0, 0.0]) + 1e-6 * torch.randn(6, 4)
        model.likelihood.precision.log_value += 15
    bs.train(model, bs.SVGD(model.parameters()), (x, 3 * x[:, 0] - x[:, 1] + 50), steps=1)


def test_a_models_own_closed_forms_give_way_to_a_replaced_method():
    for path, part, name in [
        ("logistic", "likelihood", "log_prob"),
        ("network", "prior.precision", "potential"),
    ]:
        run = Run(path, None)
        if path == "network":
            run.model.prior = bs.GaussianPrior()
            run.model.prior.allocate(6, run.tensors[0])
        before = run.model.potential(*run.data)
        replace(run.model.get_submodule(part), name)
        assert not torch.allclose(run.model.potential(*run.data), before)


def test_a_kernels_replaced_method_is_not_skipped_by_the_fused_path():
    ends = []
    for backend in ("auto", "torch"):
        run = Run("linear", None)
        run.opt = gb(run.tensors, backend=backend)
        replace(run.opt.kernel, "slope")
        run.train()
        ends.append(run.tensors)
    torch.testing.assert_close(*ends)


def test_a_data_set_with_a_transform_is_not_taken_for_its_tensors():
    run = Run("linear", None)
    run.data = TensorDataset(*run.data)
    subclass(run.data, __getitem__=lambda *_: None)
    with pytest.raises(TypeError, match="as a DataLoader does"):
        run.train()


def test_copies_and_removed_hooks_stay_on_the_fast_paths(at_once):
    run = Run("network", None)
    run.model.register_forward_hook(print).remove()
    run.model.register_state_dict_pre_hook(print)
    run.tensors[0].register_hook(print).remove()
    assert is_untouched(run.model, copy.deepcopy(run.model), *run.tensors, torch.optim.Adam(run.tensors))
    run.data = DataLoader(TensorDataset(*run.data), 4, shuffle=True)
    run.train()
    assert sum(at_once) >= STEPS - 2
