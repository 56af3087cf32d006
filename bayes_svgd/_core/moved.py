"""Modules under the names that older pickles give them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Every module of release 0.1.0 that has moved, and whose contents a public object can refer to.
_NEW_NAMES = {
    "bayes_svgd.data": "bayes_svgd.tables",
    "bayes_svgd.data.columns": "bayes_svgd.tables.columns",
    "bayes_svgd.data.errors": "bayes_svgd.tables.errors",
    "bayes_svgd.data.preprocessing": "bayes_svgd.tables.preprocessing",
    "bayes_svgd.models._layout": "bayes_svgd.models.layout",
    "bayes_svgd.models._particles": __name__,
    "bayes_svgd.models._runner": "bayes_svgd.models.runner",
}


def _mark(*_: object) -> None:
    """Models of release 0.1.0 hold this as a hook of `load_state_dict`. It has nothing left to do."""


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(importlib.import_module(_NEW_NAMES[module.__name__]))
        vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})


def answer_to_old_names() -> None:
    sys.meta_path.append(_OldNames())
