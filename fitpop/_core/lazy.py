"""Importing a package's names on first use, so that a command pays only for what it needs."""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable


def on_first_use(package: str) -> Callable[[str], object]:
    """A package's `__getattr__`, which carries out the imports written there for type checkers."""
    nodes = ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def find(name: str) -> object:
        if homes.get(name) == package or f"{package}.{name}" in homes.values():
            return importlib.import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name)
        setattr(sys.modules[package], name, getattr(importlib.import_module(homes[name]), name))
        return vars(sys.modules[package])[name]

    return find
