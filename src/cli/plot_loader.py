"""Runs `ipf plot` without an installed package. The first arguments are a count, then the modules' names and texts."""

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

END = 2 + int(sys.argv[1])
SOURCES = {f"plots.{name}": text for name, text in zip(sys.argv[2:END:2], sys.argv[3:END:2], strict=True)}


class BuiltIn(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        known = name == "plots" or name in SOURCES
        return importlib.machinery.ModuleSpec(name, self, is_package=name == "plots") if known else None

    def exec_module(self, module: ModuleType) -> None:
        exec(compile(SOURCES.get(module.__name__, ""), module.__name__, "exec"), module.__dict__)


sys.meta_path.insert(0, BuiltIn())
sys.exit(importlib.import_module("plots.command").main(sys.argv[END:]))
