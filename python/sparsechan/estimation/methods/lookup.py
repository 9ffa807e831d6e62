"""From what a user gives as `method` to its code. Only a caller's argument comes here, never a file's content."""

import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from importlib.metadata import entry_points
from types import ModuleType
from typing import Any

from sparsechan.checks import one_of
from sparsechan.estimation.fitting.comb import UnevenPilotsError
from sparsechan.estimation.methods import GRID_METHODS

Method = str | Callable[..., Any]  # A name, "module:function", a function, or a class with state.

ENTRY_POINTS = "sparsechan.methods"
_REFERENCE = re.compile(r"(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")
_LIBRARIES = re.compile(r"(site|dist)-packages|sparsechan.estimation")


def method_names() -> list[str]:
    """Ours, and then those that installed packages offer. No package can take one of our names."""
    return list(dict.fromkeys([*GRID_METHODS, *sorted(entry_points(group=ENTRY_POINTS).names)]))


def names_a_method(text: str) -> bool:
    """Whether it is a known name or has the form module:function. No code is loaded."""
    return text in GRID_METHODS or bool(_REFERENCE.fullmatch(text)) or text in method_names()


def is_built_in(method: Method) -> bool:
    return isinstance(method, str) and method in GRID_METHODS


def method_name(method: Method) -> str:
    """What messages and summaries call it."""
    if isinstance(method, str):
        return method
    if isinstance(method, partial):
        return method_name(method.func)
    named = method if hasattr(method, "__qualname__") else type(method)
    return f"{named.__module__}:{named.__qualname__}"


def find_method(method: Method) -> Callable[..., Any]:
    """Return its function, or its class if it has state."""
    if callable(method):
        return method
    if is_built_in(method):
        module = importlib.import_module(f"{__package__}.{method.replace('-', '_')}")
        return module.IrregularCg if method == "irregular-cg" else module.estimate
    if isinstance(method, str) and (reference := _REFERENCE.fullmatch(method)):
        found = _load(method, *reference.groups())
    else:
        try:
            point = entry_points(group=ENTRY_POINTS)[one_of("method", method, method_names())]
        except ValueError as error:
            raise ValueError(f"{error}; or give module:function for one of your own") from None
        with blamed_on(method):
            found = point.load()
    if not callable(found):
        raise ValueError(f"method {method} must be a function or a class, but is of type {type(found).__name__}")
    return found


def check_options(name: str, code: Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse an option that `code` does not take. A function's first argument and a class's first three are none."""
    if options := list(options):
        parameters = list(inspect.signature(code).parameters.values())
        if all(given.kind != given.VAR_KEYWORD for given in parameters):
            known = [given.name for given in parameters[3 if has_state(code) else 1 :]]
            for option in options:
                one_of(f"option of {name}:", option, known)


def has_state(code: Callable[..., Any]) -> bool:
    return inspect.isclass(code.func if isinstance(code, partial) else code)


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Turn what a user's code raises into a ValueError that says where, since a command prints only the message."""
    try:
        yield
    except UnevenPilotsError:  # From one of our methods that it called. A stream has a way round that.
        raise
    except (Exception, SystemExit) as error:
        frames = [own for own in traceback.extract_tb(error.__traceback__)[2:] if "importlib" not in own.filename]
        theirs = [frame for frame in frames if not _LIBRARIES.search(frame.filename)] or frames
        place = "".join(f" at {os.path.basename(frame.filename)}, line {frame.lineno}" for frame in theirs[-1:])
        raise ValueError(f"method {name} raised {type(error).__name__}{place}: {error}") from error


def _load(reference: str, module_name: str, attribute: str) -> Any:
    if module_name.endswith(".py"):
        raise ValueError(f"method {reference} names a file; leave out the .py, as in {module_name[:-3]}:{attribute}")
    with blamed_on(reference):
        module = _import(module_name)
    if module is None:
        raise ValueError(f"method {reference}: there is no module {module_name} on Python's path or in {os.getcwd()}")
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise ValueError(f"method {reference}: {getattr(module, '__file__', module_name)} has no {attribute}") from None


def _import(name: str) -> ModuleType | None:
    """The working directory comes last, and only for this import, so that its files stand in for no package."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        if name not in sys.modules:
            importlib.invalidate_caches()
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            return None
        raise
    finally:
        if folder in sys.path:
            del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
