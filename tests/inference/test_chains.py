"""The chains' moves leave a target as it is, and the verdict tells good chains from bad."""

import math

import pytest
import torch
from scipy import stats

from bayes_svgd.inference.chains.hamiltonian import Chains, Outcome
from bayes_svgd.inference.chains.record import Record
from bayes_svgd.inference.chains.run import ChainRun
from bayes_svgd.inference.chains.saved_state import SavedState
from bayes_svgd.inference.convergence.verdict import Verdict
from bayes_svgd.inference.density import Density
from bayes_svgd.inference.geometry.chart import Atlas, Chart
from bayes_svgd.inference.geometry.metric import Metric
from bayes_svgd.inference.representatives import _Gram, agree, choose


def chart(centre, scale):
    centre = torch.tensor(centre, dtype=torch.float64)
    return Chart(Metric(centre, torch.full_like(centre, scale), centre.new_zeros(len(centre), 0), centre[:0]))


def chains_on(potential, x, *charts):
    generator = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
    return Chains(Density(potential, x, None), x, Atlas(charts), generator)


def test_retried_trajectories_keep_exact_draws_of_a_funnel_exact():
    z = torch.randn(40_000, 2, dtype=torch.float64)
    exact = torch.stack([z[:, 0], z[:, 1] * z[:, 0].exp()], 1)
    chains = chains_on(
        lambda x: (x[:, 0] ** 2 + (x[:, 1] / x[:, 0].exp()) ** 2) / 2 + x[:, 0], exact, chart([0, 0], 1)
    )
    outcomes = [chains.transition(torch.full((len(z),), 0.8), 3) for _ in range(15)]
    assert outcomes[-1].retried.double().mean() > 0.15
    assert outcomes[-1].acceptance[outcomes[-1].retried].mean() > 0.2
    v, x = chains.now.x.T
    assert min(stats.kstest(values, "norm").pvalue for values in (v, x / v.exp())) > 1e-4


def test_jumps_find_the_weights_through_charts_that_are_wrong_and_overlap():
    def potential(x):
        return -torch.logaddexp(math.log(0.2) - (x + 1.5) ** 2 / 2, math.log(1.6) - 2 * (x - 1.5) ** 2)[:, 0]

    chains = chains_on(potential, torch.zeros(20_000, 1).double(), chart([-1.0], 1.5), chart([1.7], 0.4))
    for _ in range(60):
        chains.jump()
        chains.transition(torch.full((20_000,), 0.5), 2)

    def cdf(x):
        return 0.2 * stats.norm.cdf(x, -1.5) + 0.8 * stats.norm.cdf(x, 1.5, 0.5)

    assert stats.kstest(chains.now.x[:, 0], cdf).pvalue > 1e-4


def test_an_unstable_trajectory_stops_before_it_reaches_absurd_values():
    furthest = []

    def potential(x):
        furthest.append(float(x.detach().abs().max()))
        return 500 * x.square().sum(1)

    chains = chains_on(potential, 0.03 * torch.randn(32, 2).double(), chart([0, 0], 1))
    assert chains.transition(torch.ones(32), 30).diverged.all()
    assert max(furthest) < 15


def test_a_chain_that_meets_a_wall_is_refused_and_the_others_fly_on():
    x = torch.tensor([[0.01], [50.0]], dtype=torch.float64).repeat(50, 1)
    chains = chains_on(lambda x: x[:, 0] + 0 * x[:, 0].sqrt(), x, chart([0], 1))
    outcome = chains.transition(torch.full((100,), 1.0), 6)
    walled = outcome.diverged[::2]
    assert walled.sum() > 45
    assert not outcome.retried[::2].any()
    assert torch.equal(chains.now.x[::2][walled], x[::2][walled])
    assert outcome.acceptance[1::2].tolist() == pytest.approx([1] * 50)  # leapfrogs are exact on a slope


def recorded(draws, capacity=1000, acceptance=0.8, diverging=0.0):
    chains = chains_on(lambda x: x.square().sum(1) / 2, draws[:, 0], chart([0] * draws.shape[2], 1))
    record = Record(capacity)
    for x in draws.unbind(1):
        chains.now = chains.now._replace(x=x, values=x.square().sum(1) / 2)
        diverged = torch.rand(len(x)) < diverging
        record.add(chains, Outcome(torch.linspace(acceptance, 0.9, len(x)), diverged, diverged))
    return record, chains.density


def test_a_full_record_thins_evenly():
    record, _ = recorded(torch.arange(1.0, 101).double().expand(2, 100)[:, :, None], capacity=20)
    assert record.x[0, :, 0].tolist() == list(range(8, 101, 8))


def shifted_chain(draws):
    draws[:2, :, 1] += 4
    return draws


def one_radius_a_chain(draws):
    return draws * (1 + 0.15 * torch.randn(32, 1, 1))


@pytest.mark.parametrize(
    "change, options, fault",
    [
        (lambda draws: draws, {}, None),
        (shifted_chain, {}, "R-hat of x[1]"),
        (lambda draws: draws[:, :10].sort(1).values, {}, "effective draws"),
        (lambda draws: draws * (torch.arange(50) > 0), {}, "x[0] has 0 effective"),
        (one_radius_a_chain, {}, "R-hat of the potential"),
        (lambda draws: draws, {"diverging": 0.03}, "diverged"),
        (lambda draws: draws, {"acceptance": 0.1}, "accepted only 10%"),
    ],
)
def test_the_verdict_names_each_fault(change, options, fault):
    faults = Verdict.of(*recorded(change(torch.randn(32, 100, 50).double()), **options)).faults
    assert fault in "; ".join(faults) if fault else faults == []


@pytest.mark.parametrize("shift, stretch, expected", [(0, 1, True), (0.2, 1, False), (0, 0.85, False)])
def test_particles_agree_only_with_their_own_distribution(shift, stretch, expected):
    rows = torch.special.ndtri((torch.arange(100) + 0.5) / 100)[:, None].repeat(1, 3)
    rows[:, 1] = stretch * rows[:, 1] + shift
    assert agree(rows, torch.randn(20_000, 3)) is expected


def test_chosen_draws_match_the_rest_better_than_random_ones():
    z = torch.randn(5000, 4, dtype=torch.float64)
    draws = torch.stack([z[:, 0], z[:, 0] + 0.01 * z[:, 1], (z[:, 2] / 2).exp(), 1e3 * z[:, 3]], 1)
    rows = choose(torch.cat([draws, z], 1), 100)
    assert len(set(rows.tolist())) == 100
    for whole in (draws, z[:, 1:2]):  # the second is the narrow direction; 100 random rows miss by 0.1 and 7%
        assert ((whole[rows].mean(0) - whole.mean(0)) / whole.std(0)).abs().max() < 0.07
        assert (whole[rows].std(0, correction=0) / whole.std(0) - 1).abs().max() < 0.06


@pytest.mark.parametrize("count", [2, 50], ids=["wide", "with correlations"])
def test_the_rows_of_the_gram_matrix_are_centred_and_have_its_diagonal(count):
    gram = _Gram(torch.randn(200, 3).exp(), torch.arange(200), count)
    whole = gram.rows(list(range(200)))
    torch.testing.assert_close(whole.diagonal(), gram.diagonal)
    assert whole.mean(0).abs().max() < 1e-5 * whole.abs().max()


def test_chains_in_a_chart_with_layers_go_on_bit_for_bit_from_a_saved_state(tmp_path):
    def funnel(x):
        return x[:, 0] ** 2 / 8 + x[:, 1:].square().sum(1) * (-x[:, 0]).exp() / 2 + 2.5 * x[:, 0]

    def keep(phase, _):
        if phase == "drawing" and len(whole.record) == 5:
            torch.save(whole.saved.state_dict(), tmp_path / "saved")

    start = torch.randn(100, 6, dtype=torch.float64)
    whole = ChainRun(Density(funnel, start, None), 100, 0, keep)
    whole.run(start, start[:0])
    saved = SavedState.from_state(torch.load(tmp_path / "saved"))
    assert saved.atlas.charts[0].layers
    resumed = ChainRun(Density(funnel, start, None), 100, 1, lambda *_: None)
    resumed.resume(saved, start[:0])
    assert torch.equal(resumed.draws(), whole.draws())
