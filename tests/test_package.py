"""The package as a whole: its layers, what importing it loads, and an installed copy."""

import ast
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import bayes_svgd as bs

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"cli", "config", "__main__"},
    {"estimators", "training", "inference"},
    {"models", "data", "diagnostics"},
    {"optim"},
    {"stein"},
    {"kernels"},
    {"_files"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: use absolute imports"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("bayes_svgd."))


def test_imports_point_down_the_layers():
    package = ROOT / "bayes_svgd"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        for imported in imported_parts(path) if part != "__init__" else ():
            assert DEPTH[imported] >= DEPTH[part], f"{path} imports {imported}"
            assert not (part in LAYERS[2] and imported == "optim"), f"{path} knows an optimizer"


def test_every_public_name_resolves_and_is_documented():
    assert [name for name in bs.__all__ if not getattr(bs, name).__doc__] == []
    assert set(bs.__all__) <= set(dir(bs))
    with pytest.raises(AttributeError, match="SVDG"):
        _ = bs.SVDG


def test_importing_loads_nothing_heavy_but_torch():
    names = [name for name in bs.__all__ if name not in ("SVGDClassifier", "SVGDRegressor")]
    code = f"import sys; from bayes_svgd import {', '.join(names)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    heavy = {"arviz", "matplotlib", "numba", "pandas", "scipy", "sklearn", "torchvision", "yaml"}
    assert heavy & set(loaded.split()) == set()


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs the `bayes-svgd` command of a wheel that is installed away from the repository."""
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(
        ROOT / "bayes_svgd", folder / "source/bayes_svgd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "./source"], cwd=folder, check=True)
    (wheel,) = folder.glob("*.whl")
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "bayes_svgd").rglob("*.py")}
    assert sources | {"bayes_svgd/py.typed"} <= set(zipfile.ZipFile(wheel).namelist())
    subprocess.run([*pip, "install", *offline, "--target", "site", wheel], cwd=folder, check=True)

    def train(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(folder / "site")}
        command = [folder / "site/bin/bayes-svgd", "train", *arguments, "--out", "run", "--overwrite"]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return json.loads((folder / "run/metrics.json").read_text())

    return train


def test_an_installed_wheel_runs_the_demo(installed):
    assert installed()["test_accuracy"] > 0.93


def test_an_installed_wheel_runs_the_covertype_preset(installed, data_dir):
    metrics = installed("--preset", "covertype", "--data", data_dir / "covertype/covtype.data.gz")
    assert metrics["test_accuracy"] >= 0.75
    assert metrics["test_log_likelihood"] >= -0.525
