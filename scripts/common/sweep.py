"""Finished runs, kept on disk so that an interrupted sweep goes on where it stopped."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayes_svgd.training.archive import check_version, write_text

VERSION = 1

Run = dict[str, list[float]]  # equally long columns; empty if the run diverged


class Sweep:
    """One JSON file: `version`, the `settings` that all its runs share, and the `runs` by name."""

    def __init__(self, path: Path, settings: Mapping[str, Any], *, restart: bool = False) -> None:
        self.path = path
        self.settings = json.loads(json.dumps(settings))
        self.runs: dict[str, Run] = self._read() if path.exists() and not restart else {}

    def run(self, compute: Callable[[], Run], **name: object) -> Run:
        """The stored run of this name; or `compute()`, stored before it is returned."""
        key = " ".join(f"{part}={value}" for part, value in name.items())
        if key not in self.runs:
            try:
                self.runs[key] = compute()
            except KeyboardInterrupt:
                raise KeyboardInterrupt(
                    f"finished runs are kept in {self.path.parent}. Repeat the command to go on"
                    " (without --retime, if it had that)."
                ) from None
            content = {"version": VERSION, "settings": self.settings, "runs": self.runs}
            write_text(self.path, json.dumps(content))
        return self.runs[key]

    def _read(self) -> dict[str, Run]:
        try:
            content = json.loads(self.path.read_bytes())
            version, stored, runs = content["version"], dict(content["settings"]), dict(content["runs"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged ({error!r}). Delete it to redo its runs.") from error
        check_version(version, VERSION, self.path)
        changes = [
            f"{key} was {stored.get(key)!r} and is now {self.settings.get(key)!r}"
            for key in stored | self.settings
            if stored.get(key) != self.settings.get(key)
        ]
        if changes:
            raise ValueError(
                f"{self.path} holds runs of other settings: {'; '.join(changes)}. "
                "Choose another --out, or delete that file."
            )
        return runs
