"""Files that scripts keep beside their runs."""

from pathlib import Path

from bayes_svgd._core.files import atomic_write, check_version

__all__ = ["check_version", "write_text"]


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(text.encode())
