"""Imports point one way. Those inside functions, and those for type checking, count too."""

import ast
import graphlib
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "python" / "sparsechan"

# From the top down. A part may import those in later rows, and nothing in its own row but itself.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"blocks"},
    {"analysis", "bench", "report"},
    {"link", "simulation", "radio"},
    {"recording"},
    {"standards"},
    {"sync", "estimation"},
    {"equalization", "coding"},
    {"waveform"},
    {"kernel", "channel"},
    {"checks"},
    {"arrays", "submodules", "version"},
]
DEPTH = {part: depth for depth, row in enumerate(LAYERS) for part in row}


def imported_names(node):
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported_names(child)


@cache
def imports():
    """What each module imports: ours by their modules' names, and others by their packages'."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def module_of(name):
        while name not in paths and "." in name:
            name = name.rpartition(".")[0]
        return name

    return {
        module: {module_of(name) for name in imported_names(ast.parse(path.read_text(encoding="utf-8")))} - {module}
        for module, path in paths.items()
    }


def part(module):
    return module.split(".")[1]


def test_no_import_points_upward():
    inner = [module for module in imports() if module != "sparsechan"]
    assert {part(module) for module in inner} <= set(DEPTH)
    upward = [
        f"{module} -> {other}"
        for module in inner
        for other in imports()[module]
        if other in inner and part(other) != part(module) and DEPTH[part(other)] <= DEPTH[part(module)]
    ]
    assert upward == []


def test_modules_form_no_circle():
    try:
        graphlib.TopologicalSorter(imports()).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_only_the_blocks_import_gnuradio():
    users = {part(module) for module, others in imports().items() if others & {"gnuradio", "pmt"}}
    assert users == {"blocks"}


def test_the_shared_stages_know_no_standard():
    folders = tuple(f"sparsechan.standards.{path.parent.name}" for path in PACKAGE.glob("standards/*/__init__.py"))
    users = {part(module) for module, others in imports().items() if any(name.startswith(folders) for name in others)}
    assert "standards" in users
    assert users <= {"standards", "blocks", "cli"}


@pytest.mark.parametrize("statement", ["import sparsechan", "from gnuradio import sparsechan"])
def test_every_submodule_that_the_manual_names_is_reached_by_attributes(statement):
    root = PACKAGE.parents[1]
    pages = [root / "README.md", *(page for page in root.glob("docs/*.md") if page.name != "contributing.md")]
    packages = "|".join(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    # `waveform.` and `blocks.` also start the names of a user's own variable and of stock blocks.
    pattern = rf"(?:\bsparsechan\.|`(?!waveform\.|blocks\.))((?:{packages})(?:\.\w+)+)"
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    names = sorted({name for name in re.findall(pattern, text) if not name.endswith((".py", ".html", ".md"))})
    assert {"simulation.link.simulate_grid", "estimation.criteria", "recording.open_recording"} <= set(names)
    program = [statement, *(f"sparsechan.{name}" for name in names), "assert not hasattr(sparsechan, 'nothing')"]
    subprocess.run([sys.executable, "-c", "\n".join(program)], check=True)
