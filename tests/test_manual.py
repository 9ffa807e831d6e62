"""The manual's links and commands, and the map of the code, lead to what they name."""

import re
import shlex
from pathlib import Path

import pytest

from sparsechan.cli import _parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_has_the_flags_that_are_printed(page):
    for command in re.findall(r"(?:^|^\$ |&& )sparsechan ([^&\n]*)", page.read_text(encoding="utf-8"), re.MULTILINE):
        assert callable(_parse(shlex.split(command, comments=True)).run)


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_map_names_every_folder_and_only_what_exists():
    package = ROOT / "python/sparsechan"
    names = set(re.findall(r"`(\w[\w/]*(?:/|\.py))`", prose(ROOT / "docs/contributing.md")))
    assert [name for name in names if not ((package / name).exists() or (ROOT / name).exists())] == []
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= names
