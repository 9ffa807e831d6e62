"""Letting `import sparsechan` reach every submodule without loading them all."""

import importlib
import importlib.util
from collections.abc import Callable
from types import ModuleType


def on_first_use(package: str) -> Callable[[str], ModuleType]:
    """Return a `__getattr__` for that package, which imports a submodule when it is first named."""

    def find(name: str) -> ModuleType:
        if name.startswith("_") or not name.isidentifier() or not importlib.util.find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return find
