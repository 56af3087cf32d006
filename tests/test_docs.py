"""The manual's Python examples run, its links lead somewhere, and its reference lists every public name."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from run_helpers import ASSERT_NO_GLOO_THREADS

import bayes_svgd as bs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"(<!-- not run: .*?-->\n)?^```python\n(.*?)^```", page.read_text(), re.M | re.S)
    return [code for excuse, code in blocks if not excuse]


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=page_name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    first_column = "".join(re.findall(r"^\| (`.*?)\|", reference, re.M))  # which the site expands
    assert sorted(re.findall(r"`(\w+)`", first_column)) == sorted(bs.__all__)


def test_every_example_is_listed_and_tested():
    listed, tested = (ROOT / "docs/examples.md").read_text(), (ROOT / "tests/test_examples.py").read_text()
    for program in (ROOT / "examples").glob("*.py"):
        assert f"(../examples/{program.name})" in listed
        assert f'run_example("{program.stem}")' in tested


@pytest.mark.slow
def test_the_examples_for_several_machines_run_under_torchrun(tmp_path):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs/several-machines.md").read_text(), re.M | re.S
    )
    (tmp_path / "example.py").write_text(
        "\n".join([*blocks, "assert everyone.shape == (201, 5)", ASSERT_NO_GLOO_THREADS])
    )
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    on_a_free_port = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run([*torchrun, *on_a_free_port, "example.py"], cwd=tmp_path, check=True, timeout=300)
    assert len(list(tmp_path.glob("rank*.pt"))) == 2
