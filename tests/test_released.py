"""What each release offered still works, and what was pickled with it still opens."""

import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from released_objects import advance, load, outcome, public_surface

import bayes_svgd as bs

FOLDERS = {name: Path(__file__).parent / "fixtures" / f"release_{name}" for name in ("0.1.0", "0.2.0")}
OUTCOMES = {name: json.loads((folder / "outcomes.json").read_text()) for name, folder in FOLDERS.items()}

# Release 0.1.0 took these through **options.
EVERY_SAMPLER = {
    "seed": 1,
    "check_finite": False,
    "output": "random",
    "num_steps": 2,
    "sync_seed": False,
    "process_group": None,
}
WITH_A_KERNEL = {**EVERY_SAMPLER, "kernel": bs.IMQ(), "step_rule": "sgd", "backend": "torch"}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("release, file", [(name, file) for name in OUTCOMES for file in OUTCOMES[name]])
def test_stored_objects_compute_the_same_and_can_be_stored_again(release, file):
    path = FOLDERS[release] / file
    for stored in (load(path), pickle.loads(pickle.dumps(load(path)))):
        for name, expected in OUTCOMES[release][file].items():
            assert outcome(stored[name]) == pytest.approx(expected, rel=1e-5, abs=1e-6), name


@pytest.mark.parametrize("release", FOLDERS)
@pytest.mark.slow
def test_a_stored_estimator_opens_in_a_process_that_has_imported_nothing(release):
    code = f"import joblib; print(*joblib.load({str(FOLDERS[release] / 'estimators.joblib')!r}), sep=',')"
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert done.stdout.strip().split(",") == list(OUTCOMES[release]["estimators.joblib"])


@pytest.fixture(scope="module")
def now():
    return public_surface()


@pytest.mark.parametrize("release", FOLDERS)
def test_signatures_members_and_flags_have_only_grown(release, now):
    surface = json.loads((FOLDERS[release] / "surface.json").read_text())
    if surface["signatures"].pop("NoisySVGD.transport", None) is not None:  # it only ever raised
        surface["members"]["NoisySVGD"].remove("transport")
    for part in ("members", "flags"):
        for name, released in surface[part].items():
            assert set(released) <= set(now[part][name]), name
    for name, released in surface["signatures"].items():
        named = [entry for entry in released if entry[1] != "VAR_KEYWORD"]
        if (release, name) == ("0.1.0", "CategoricalLikelihood"):
            named = []  # it showed nn.Module's (*args, **kwargs), which refuses any argument
        positional = [entry for entry in named if entry[1] != "KEYWORD_ONLY"]
        # A required parameter may gain a default.
        required = {entry[0]: entry[2] for entry in released if entry[2] == repr(inspect.Parameter.empty)}
        current = [[key, kind, required.get(key, default)] for key, kind, default in now["signatures"][name]]
        assert current[: len(positional)] == positional, name
        assert [entry for entry in named if entry not in current] == [], name
        added = [entry for entry in current if entry not in released and entry[1] != "VAR_KEYWORD"]
        assert [entry for entry in added if entry[2] == repr(inspect.Parameter.empty)] == [], name


@pytest.mark.parametrize(
    "kind, keywords",
    [
        (bs.SVGD, WITH_A_KERNEL),
        (bs.GBSVGD, {**WITH_A_KERNEL, "batch_size": 2}),
        (bs.VPSVGD, {**WITH_A_KERNEL, "batch_size": 2}),
        (bs.NoisySVGD, WITH_A_KERNEL),
        (bs.WhitenedSVGD, EVERY_SAMPLER),
    ],
)
def test_samplers_take_and_show_their_released_keywords(kind, keywords):
    assert advance(kind([torch.randn(9, 2, requires_grad=True)], **keywords), 2).isfinite().all()
    assert set(keywords) <= set(inspect.signature(kind).parameters)
    with pytest.raises(TypeError, match=rf"{kind.__name__}\.__init__.*'kernal'"):
        kind([torch.randn(9, 2)], **keywords, kernal=None)


def test_the_documented_ways_to_subclass_a_sampler():
    from bayes_svgd.optim.base import Sampler
    from bayes_svgd.optim.batches import RandomRows
    from bayes_svgd.optim.stein_sampler import SteinSampler

    class Descent(Sampler):
        def _move(self, moving, sources):
            for tensor, lr in moving:
                tensor.detach().sub_(tensor.grad, alpha=lr)

    class Triples(SteinSampler):
        def __init__(self, params, **options):
            super().__init__(params, **options)
            self._schedule = RandomRows(self._num_rows, 3, False, self._stream_seed("batches"))

    x = torch.randn(9, 2)
    torch.testing.assert_close(advance(Descent([x.clone().requires_grad_()], 0.1), 1), x - 0.1 * x.sinh())
    ours, theirs = (
        advance(kind([x.clone().requires_grad_()], seed=0, **options), 5)
        for kind, options in ((Triples, {}), (bs.GBSVGD, {"batch_size": 3}))
    )
    torch.testing.assert_close(ours, theirs)
