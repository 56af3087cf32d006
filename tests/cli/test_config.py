from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pytest

from bayes_svgd.cli.config import ConfigError, build_config, option, parse_config, to_yaml


@dataclass(frozen=True)
class Settings:
    sampler: Literal["svgd", "gb"] = "gb"
    num_steps: int = option(10, "100% of the steps", minimum=1)
    lr: float = option(0.05, above=0, below=10)
    bandwidth: float | Literal["median"] = 1.0
    data: Path | None = None
    name: str = "x"
    plot: bool = True
    sizes: tuple[int, ...] = option((1, 2), minimum=1)
    rates: dict[str, float] = option({"gb": 0.1})


def from_text(tmp_path, text, *flags):
    (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
    return parse_config(Settings, ["--config", str(tmp_path / "c.yaml"), *flags])


def test_flags_override_the_file_which_overrides_the_defaults(tmp_path):
    config = from_text(tmp_path, "lr: 1e-3\nnum_steps: 5\nname: no\n", "--num-steps", "1e3", "--no-plot")
    assert config == Settings(lr=0.001, num_steps=1000, name="no", plot=False)


def test_lists_mappings_and_unions_as_flags():
    config = parse_config(
        Settings, ["--sizes", "3", "4", "--rates", "gb=1,svgd=2", "--bandwidth", "median", "--data", "a/b"]
    )
    assert config == Settings(sizes=(3, 4), rates={"gb": 1, "svgd": 2}, bandwidth="median", data=Path("a/b"))


@pytest.mark.parametrize("config", [Settings(), Settings(data=Path("é"), name="007", lr=1e-7, sizes=())])
def test_written_config_reads_back(tmp_path, config):
    assert from_text(tmp_path, to_yaml(config)) == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_step: 3", "Unknown setting 'num_step'. Did you mean num_steps"),
        ("num_steps: 2.5", "num_steps must be a whole number, got '2.5'"),
        ("num_steps: true", "whole number"),
        ("num_steps:", "whole number, got None"),
        ("num_steps: 0", "at least 1, got 0"),
        ("lr: nan", "finite number"),
        ("lr: 0", "above 0"),
        ("lr: 10", "below 10"),
        ("lr: [1]", "finite number"),
        ("sizes: [1, 0]", "at least 1"),
        ("sampler: vb", "one of svgd, gb, got 'vb'"),
        ("plot: maybe", "true or false"),
        ("rates: {gb: fast}", "a mapping from text to a finite number"),
        ("lr: 1\nlr: 2", "twice; remove line 2"),
        ("lr: [1", "not valid YAML"),
        ("- 1", "key: value"),
    ],
)
def test_bad_files_name_their_fault(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--num-step", "3"], "Unknown argument --num-step. Did you mean --num-steps"),
        (["--lr"], "expected one argument"),
        (["--config", "absent.yaml"], "Cannot read the config file absent.yaml"),
    ],
)
def test_bad_flags_name_their_fault(flags, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(Settings, flags)


def test_a_field_without_a_default_is_required():
    @dataclass
    class Needy:
        out_dir: Path

    with pytest.raises(ConfigError, match="--out-dir"):
        build_config(Needy, {})


def test_help_shows_choices_and_defaults(capsys):
    with pytest.raises(SystemExit):
        parse_config(Settings, ["--help"])
    shown = capsys.readouterr().out
    assert "svgd|gb" in shown
    assert "100% of the steps (default: 10)" in shown
