import itertools

import pytest
import torch

import bayes_svgd as bs
from bayes_svgd.training import Callback, TrainState, run_loop
from bayes_svgd.training.threads import torch_threads


def problem():
    x = torch.randn(8, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def potential(centre=0.0, particles=None):
        return (x[slice(None) if particles is None else particles] - centre).square().sum(1) / 2

    return x, potential, bs.GBSVGD([x], batch_size=3, seed=0, backend="torch")


def test_it_is_the_plain_loop_over_repeated_batches():
    x, potential, opt = problem()
    state = run_loop(potential, opt, [(1.0,), (-2.0,)], 5, scheduler=torch.optim.lr_scheduler.StepLR(opt, 2))
    y, potential, opt = problem()
    scheduler = torch.optim.lr_scheduler.StepLR(opt, 2)
    for centre in (1.0, -2.0, 1.0, -2.0, 1.0):
        opt.zero_grad()
        potential(centre, opt.batch).sum().backward()
        opt.step()
        scheduler.step()
    assert torch.equal(x, y)
    assert (state.step, state.gradient_evaluations) == (5, 15)


def test_callbacks_come_when_asked_and_off_the_clock():
    _, potential, opt = problem()
    ticks, periodic, chosen = itertools.count(), [], []
    callbacks = [
        Callback(lambda state: periodic.append(state.step), 3),
        Callback(lambda state: chosen.append(state.step), {0, 2}),
        Callback(lambda _: next(ticks)),
    ]
    state = run_loop(potential, opt, None, 7, callbacks=callbacks, clock=lambda: next(ticks))
    assert (periodic, chosen, state.seconds) == ([3, 6, 7], [0, 2], 7)


def test_it_goes_on_from_a_state_and_stops_on_convergence():
    _, potential, opt = problem()
    converge = Callback(lambda _: setattr(opt, "converged", True), {6})
    state = run_loop(
        potential,
        opt,
        None,
        9,
        state=TrainState(4),
        callbacks=[converge],
        until=lambda: getattr(opt, "converged", False),
    )
    assert (state.step, state.gradient_evaluations) == (6, 6)


def test_an_ordinary_optimizer_moves_every_row():
    x, potential, _ = problem()
    start = x.detach().clone()
    run_loop(potential, torch.optim.SGD([x], lr=0.5), None, 2)
    torch.testing.assert_close(x.detach(), start / 4)


def test_spent_batches_and_a_zero_period_are_errors():
    _, potential, opt = problem()
    with pytest.raises(ValueError, match="ran out"):
        run_loop(potential, opt, iter([(0.0,)]), 2)
    with pytest.raises(ValueError, match="at least 1, got 0"):
        Callback(print, 0)


def test_the_thread_count_comes_back():
    with torch_threads(2):
        with torch_threads(1):
            assert torch.get_num_threads() == 1
        with torch_threads(None):
            assert torch.get_num_threads() == 2
