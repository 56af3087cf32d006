import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from bayes_svgd import Posterior
from bayes_svgd.inference import posterior_file

FIXTURE = Path(__file__).parents[1] / "fixtures" / "posterior_v1.npz"


@pytest.fixture
def posterior():
    particles = {"sigma": torch.rand(50), "w": torch.randn(50, 2, 2, dtype=torch.float64)}
    history = {"residual": [10.0, 0.1, 0.001], "spread": [math.inf, 0.9, 1.0]}
    return Posterior(particles, True, method="whitened", history=history)


@pytest.fixture
def with_chains():
    """Two chains of 10 draws. In `b` they lie apart."""
    steps = torch.arange(20.0)
    draws = {"a": steps * 7 % 11, "b": torch.stack([steps // 10 + steps % 3 / 8, steps % 4], 1).double()}
    details = {"divergences": 3, "particles_from": "draws", "gradient_evaluations": 1234}
    return Posterior(
        {name: rows[:4] for name, rows in draws.items()}, False, draws=draws, chains=2, **details
    )


def assert_same(loaded, saved):
    torch.testing.assert_close(loaded.particles, saved.particles, rtol=0, atol=0)
    torch.testing.assert_close(loaded.draws, saved.draws, rtol=0, atol=0)
    for name in posterior_file.DETAILS:
        assert getattr(loaded, name) == getattr(saved, name)


def test_particles_are_detached_copies():
    x = torch.zeros(3, 2, requires_grad=True)
    posterior = Posterior(x, False)
    x.data += 1
    assert not posterior.particles.requires_grad
    assert not posterior.particles.any()


def test_bad_contents_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        Posterior(torch.tensor([[math.nan]]), True)
    with pytest.raises(ValueError, match="'a': 1, 'b': 0"):
        Posterior(torch.ones(2, 1), True, history={"a": [1.0], "b": []})


def test_summary_by_hand():
    values = torch.arange(101.0)
    table = Posterior(torch.stack([values, -2 * values], 1), True).summary()
    assert list(table.index) == ["x[0]", "x[1]"]
    expected = {"mean": -100, "sd": 2 * math.sqrt(101 * 102 / 12), "5%": -190, "50%": -100, "95%": -10}
    assert table.loc["x[1]"].to_dict() == pytest.approx(expected)
    assert Posterior(values, True).summary(0.95).loc["x", "2.5%"] == pytest.approx(2.5)
    with pytest.raises(ValueError, match="got 95"):
        Posterior(values, True).summary(95)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_same_means_and_sds(posterior):
    arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz()
    assert data.posterior["w"].shape == (1, 50, 2, 2)
    assert data.posterior.attrs["method"] == "whitened"
    theirs, ours = arviz.summary(data, kind="stats", round_to="none"), posterior.summary()
    assert list(theirs.index) == list(ours.index)
    np.testing.assert_allclose(theirs[["mean", "sd"]], ours[["mean", "sd"]], rtol=1e-5)
    assert Posterior(torch.ones(4, 3).bfloat16(), True).to_arviz().posterior["x"].shape == (1, 4, 3)
    with pytest.raises(ValueError, match="'draw'"):
        Posterior({"draw": torch.ones(4)}, True).to_arviz()


def test_without_arviz_the_error_names_the_extra(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"bayes_svgd\[arviz\]"):
        posterior.to_arviz()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_saving_keeps_everything(posterior, dtype, tmp_path):
    x = torch.randn(3, 5).to(dtype).T
    for saved in (posterior, Posterior(x, False), Posterior({"x": x}, True), Posterior({"../é": x}, True)):
        saved.save(tmp_path / "fit")
        assert_same(Posterior.load(tmp_path / "fit"), saved)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_version_1_still_loads():
    particles = {"sigma": torch.tensor([0.5, 2.0]), "w": torch.tensor([[1.0, 2.0], [3.0, 4.0]]).double()}
    expected = Posterior(particles, True, method="whitened", history={"spread": [0.25, 1.0]})
    assert_same(Posterior.load(FIXTURE), expected)


def test_version_2_keeps_the_draws(with_chains, tmp_path):
    with_chains.save(tmp_path / "fit.npz")
    for path in (tmp_path / "fit.npz", FIXTURE.with_name("posterior_v2.npz")):
        assert_same(Posterior.load(path), with_chains)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_summary_and_arviz_see_the_same_chains(with_chains):
    arviz = pytest.importorskip("arviz")
    data = with_chains.to_arviz()
    assert data.posterior["a"].values[1].tolist() == with_chains.draws["a"][10:].tolist()
    theirs, ours = arviz.summary(data, round_to="none"), with_chains.summary()
    theirs["ess"] = theirs[["ess_bulk", "ess_tail"]].min(axis=1)
    assert ours.loc["b[0]", "ess"] == pytest.approx(theirs.loc["b[0]", "ess"])
    columns = ["mean", "sd", "mcse_mean", "mcse_sd", "r_hat"]
    np.testing.assert_allclose(theirs[columns], ours[columns], rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_the_summary_warns_of_an_sd_that_a_few_draws_decide():
    draws = {"light": torch.randn(3200), "heavy": (2 * torch.randn(3200)).exp(), "fixed": torch.ones(3200)}
    draws["rare"] = (torch.arange(3200) % 700 == 0).float()
    with pytest.warns(UserWarning, match=r"over 5% for heavy \(\d+%\)\. .*quantiles"):
        table = Posterior(draws, True, draws=draws, chains=32).summary()
    assert table.loc["light", "mcse_sd"] == pytest.approx(6400**-0.5, rel=0.2)
    Posterior(draws, False, draws=draws, chains=32).summary()  # it has had a graver warning


@pytest.mark.parametrize(
    "draws, chains", [(torch.ones(6, 2), 0), (torch.ones(6, 2), 4), (torch.ones(6, 3), 2)]
)
def test_draws_must_fit_their_chains_and_particles(draws, chains):
    with pytest.raises(ValueError, match="chains="):
        Posterior(torch.ones(2, 2), True, draws=draws, chains=chains)


def test_trace_and_rank_plots_show_each_chain_and_the_worst_coordinate_first(with_chains, posterior):
    traces, ranks = with_chains.plot_trace("a"), with_chains.plot_ranks()
    assert traces.axes[0].lines[1].get_ydata().tolist() == with_chains.draws["a"][10:].tolist()
    assert ranks.axes[0].get_title().startswith("b[0]: ESS")
    assert [line.get_ydata()[20] for line in ranks.axes[0].lines[:2]] == [0.5, -0.5]
    with pytest.raises(ValueError, match="no chains"):
        posterior.plot_trace()


def test_an_interrupted_save_keeps_the_old_file(posterior, tmp_path, monkeypatch):
    posterior.save(tmp_path / "fit.npz")

    def interrupted(file, **members):
        file.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Posterior(torch.ones(2, 1), False).save(tmp_path / "fit.npz")
    assert_same(Posterior.load(tmp_path / "fit.npz"), posterior)
    assert len(list(tmp_path.iterdir())) == 1


def test_no_flipped_bit_or_cut_changes_what_loads(tmp_path):
    whole, expected, path = FIXTURE.read_bytes(), Posterior.load(FIXTURE), tmp_path / "fit.npz"
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    refused = 0
    for content in flipped + [whole[:i] for i in range(0, len(whole), 20)]:
        path.write_bytes(content)
        try:
            loaded = Posterior.load(path)
        except ValueError as error:
            assert "fit.npz is damaged" in str(error)
            refused += 1
        else:
            assert_same(loaded, expected)
    assert refused > len(whole) / 2


def test_newer_foreign_and_missing_files_are_told_apart(posterior, tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(posterior_file, "VERSION", 3)
        posterior.save(tmp_path / "new")
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        Posterior.load(tmp_path / "new")
    torch.save(posterior.particles, tmp_path / "other")
    with pytest.raises(ValueError, match=r"not written by Posterior\.save"):
        Posterior.load(tmp_path / "other")
    with pytest.raises(FileNotFoundError):
        Posterior.load(tmp_path / "absent")


def test_a_pickled_member_is_refused(tmp_path):
    with np.load(FIXTURE) as archive:
        members = dict(archive)
    assert json.loads(members["header"].tobytes())["version"] == 1
    np.savez(tmp_path / "fit.npz", **members | {"particles_0": np.array([0.5, 2.0], dtype=object)})
    with pytest.raises(ValueError, match="allow_pickle"):
        Posterior.load(tmp_path / "fit.npz")


def test_pair_plot_draws_the_named_coordinates(posterior):
    _, scatter, _ = posterior.plot_pairs(["sigma", "w[1, 0]"]).axes
    assert (scatter.get_xlabel(), scatter.get_ylabel()) == ("sigma", "w[1, 0]")
    np.testing.assert_allclose(scatter.collections[0].get_offsets()[:, 1], posterior.particles["w"][:, 1, 0])
    assert len(posterior.plot_pairs("w").axes) == 10
    with pytest.raises(ValueError, match=r"no parameter 'sig'.*sigma"):
        posterior.plot_pairs("sig")
    wide = Posterior(torch.randn(5, 500), True)
    assert "first 6 of 500" in wide.plot_pairs().get_suptitle()
    with pytest.raises(ValueError, match="got 500"):
        wide.plot_pairs("x")


def test_convergence_plot_draws_the_history(posterior):
    figure = posterior.plot_convergence()
    assert figure.get_suptitle() == "whitened: converged"
    assert [axis.get_yscale() for axis in figure.axes] == ["log", "linear"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 10], [2, 0.1], [3, 0.001]]
    with pytest.raises(ValueError, match="no history"):
        Posterior(torch.ones(2, 1), True).plot_convergence()
