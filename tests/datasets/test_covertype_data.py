"""The Covertype reader and its cache, on made-up rows in each form and then on the real files."""

import bz2
import gzip
import io
from pathlib import Path
from unittest.mock import Mock
from urllib.error import URLError

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat
from sklearn.datasets import fetch_covtype
from sklearn.datasets._covtype import FEATURE_NAMES, TARGET_NAMES
from table_samples import as_csv, changed, save

from bayes_svgd.datasets import cache, covertype_files
from bayes_svgd.datasets.breast_cancer import load_breast_cancer
from bayes_svgd.datasets.covertype import load_covertype
from bayes_svgd.datasets.covertype_files import FEATURES, LABEL, read_covertype
from bayes_svgd.datasets.splits import split_rows
from bayes_svgd.tables.errors import DataError

generator = np.random.default_rng(0)
X = np.hstack(
    [generator.integers(-50, 4000, (50, 10)), generator.integers(0, 2, (50, 43)), np.zeros((50, 1), int)]
)
TYPES = np.arange(50) % 7 + 1
TWO_LABELS = 1 + (TYPES == 2)
ROWS = np.column_stack([X, TYPES]).tolist()
KAGGLE = [["Id", *FEATURES, LABEL], *([number + 1, *row] for number, row in enumerate(ROWS))]


def matlab(**matrices):
    data = io.BytesIO()
    savemat(data, matrices)
    return data.getvalue()


def libsvm(first):
    pairs = (" ".join(f"{place + first}:{value}" for place, value in enumerate(row) if value) for row in X)
    return "".join(f"{label} {line}\n" for label, line in zip(TWO_LABELS, pairs, strict=True))


FORMS = {
    "uci": gzip.compress(as_csv(ROWS).encode()),
    "libsvm": bz2.compress(libsvm(1).encode()),
    "libsvm from 0": libsvm(0),
    "matlab": matlab(covtype=np.column_stack([TWO_LABELS, X]).astype(float)),
    "kaggle": KAGGLE,
    "kaggle reordered": [row[::-1] for row in KAGGLE],
    "scikit-learn's frame": pd.DataFrame(ROWS, columns=[*FEATURE_NAMES, *TARGET_NAMES]).to_csv(),
    "scikit-learn's frame, reordered, in Parquet": pd.DataFrame(ROWS, columns=[*FEATURE_NAMES, *TARGET_NAMES])
    .iloc[:, ::-1]
    .to_parquet(),
    "other names": [["row", *(f"x{place}" for place in range(54)), "class"], *KAGGLE[1:]],
    "through a spreadsheet": ("Forest\n\n" + as_csv(KAGGLE, delimiter=";") + ";;;\n").encode("utf-16"),
}


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_SVGD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path / "scikit-learn"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def download(monkeypatch):
    monkeypatch.setattr("sklearn.datasets.fetch_covtype", mock := Mock(return_value=(X.astype(float), TYPES)))
    return mock


@pytest.fixture
def parses(monkeypatch):
    monkeypatch.setattr(covertype_files, "read_covertype", mock := Mock(wraps=read_covertype))
    return mock


def assert_is_the_sample(split, seed=0):
    train, test = split_rows(50, 0.2, seed)
    low, span = X[train].min(0), np.maximum(np.ptp(X[train], axis=0), 1)
    assert (len(split.train), sorted([*train, *test])) == (40, list(range(50)))
    for part, rows in zip(split, (train, test), strict=True):
        np.testing.assert_allclose(part.inputs, (X[rows] - low) / span, rtol=1e-6)
        assert part.targets.tolist() == (TYPES[rows] == 2).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_split(tmp_path, form):
    assert_is_the_sample(load_covertype(save(tmp_path, FORMS[form]), seed=3), seed=3)


def test_seven_classes(tmp_path):
    split = load_covertype(save(tmp_path, ROWS), binary=False, dtype=torch.float64)
    assert (split.test.inputs.dtype, split.test.targets.dtype) == (torch.float64, torch.int64)
    assert split.test.targets.tolist() == (TYPES[split_rows(50, 0.2, 0)[1]] - 1).tolist()
    with pytest.raises(DataError, match="only the labels 1 and 2"):
        load_covertype(save(tmp_path, FORMS["libsvm"]), binary=False)


REFUSED = {
    "word": (changed(ROWS, 6, 2, "steep"), "line 7 of column 'column 3' holds 'steep'"),
    "hole": (changed(KAGGLE, 6, 1, "?"), r"line 7 of column 'Elevation' holds '\?'"),
    "cut short": (as_csv(ROWS)[:-30], "line 50 has 41 fields"),
    "label": (changed(ROWS, 4, 54, 0), "line 5 has the label 0"),
    "one class": ([[*row[:-1], 2] for row in ROWS], "every row has cover type 2"),
    "no label": ([row[:-1] for row in KAGGLE], "lacks Covertype's 'Cover_Type'"),
    "other table": ([row[:9] for row in ROWS], "9 columns"),
    "other libsvm": ("1 1:1 60:1\n2 2:1\n", "'feature 60'"),
    "other matlab": (matlab(x=np.eye(2)), r"'covtype'.*x \(2, 2\)"),
    "cut matlab": (FORMS["matlab"][:900], "truncated"),
    "cut gzip": (FORMS["uci"][:900], "truncated"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(tmp_path, case):
    content, cause = REFUSED[case]
    with pytest.raises(DataError, match=cause):
        load_covertype(save(tmp_path, content))


def test_the_cache_is_used_until_the_source_changes(tmp_path, parses, cache_folder):
    path = save(tmp_path, ROWS[::-1])
    load_covertype(path)
    save(tmp_path, ROWS)  # of the same size
    for _ in range(2):
        assert_is_the_sample(load_covertype(path))
    assert (parses.call_count, len(list(cache_folder.iterdir()))) == (2, 1)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:2000], lambda b: b[:1500] + b"\xff" * 4 + b[1504:]]
)
def test_a_damaged_cache_is_rebuilt(tmp_path, parses, cache_folder, damage):
    path = save(tmp_path, ROWS)
    load_covertype(path)
    (entry,) = cache_folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert_is_the_sample(load_covertype(path))
    assert parses.call_count == 2


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, cache_folder):
    cache_folder.write_text("a file in the folder's place stops root too")
    assert_is_the_sample(load_covertype(save(tmp_path, ROWS)))


def test_a_version_1_entry_loads_and_no_other_version_does(monkeypatch):
    entry = Path(__file__).parents[1] / "fixtures" / "covertype_cache_v1.npz"
    assert cache.read_entry(entry, "made up")["cover_types"].tolist() == [2, 5]
    monkeypatch.setattr(cache, "CACHE_VERSION", 2)
    assert cache.read_entry(entry, "made up") is None


def test_the_default_is_scikit_learns_download(download):
    assert_is_the_sample(load_covertype())
    download.side_effect = URLError("no network")
    with pytest.raises(DataError, match=r"no network.*as path="):
        load_covertype()


@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
def test_a_truncated_copy_in_scikit_learns_cache_is_named(tmp_path, monkeypatch, download, kept):
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path))
    download.side_effect = lambda **keywords: fetch_covtype(download_if_missing=False, **keywords)
    (folder := tmp_path / "covertype").mkdir()
    for name, values in (("targets_py3", TYPES), ("samples_py3", X.astype(float))):
        joblib.dump(values, folder / name, compress=9)
    assert_is_the_sample(load_covertype())
    whole = (folder / "samples_py3").read_bytes()
    (folder / "samples_py3").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(DataError, match=r"truncated or damaged.*Delete the folder .*covertype"):
        load_covertype()


def test_breast_cancer():
    train, test = load_breast_cancer()
    assert (train.inputs.shape, len(test), train.targets.sum() + test.targets.sum()) == ((455, 30), 114, 212)
    np.testing.assert_allclose(train.inputs.mean(0), 0, atol=1e-5)
    np.testing.assert_allclose(train.inputs.std(0, correction=0), 1, atol=1e-5)


@pytest.mark.slow
def test_the_real_forms_agree(data_dir):
    features, types = read_covertype(data_dir / "covertype/covtype.data.gz")
    assert np.bincount(types).tolist() == [0, 211840, 283301, 35754, 2747, 9493, 17367, 20510]
    kaggle = read_covertype(data_dir / "covertype/kaggle_train.csv")
    assert np.array_equal(kaggle[0], features[:15120]) and np.array_equal(kaggle[1], types[:15120])
    scaled = (features - features.min(0)) / np.ptp(features, axis=0)
    for name in ("covtype.libsvm.binary.scale.bz2", "covertype.mat"):
        other, labels = read_covertype(data_dir / "covertype" / name)
        assert np.array_equal(labels == 2, types == 2)
        assert abs((other - other.min(0)) / np.ptp(other, axis=0) - scaled).max() < 1e-5
