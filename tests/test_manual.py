"""The manual's links lead somewhere, and it names every flag. `tests/guides.py` runs its examples."""

import re
from pathlib import Path

import pytest

from onnxlut.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https:)([^)]+)\)", PAGES[page]):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(PAGES[target]), link


@pytest.mark.parametrize("command", main.commands)
def test_flags(command):
    known = set(re.findall(r"--?[a-z][a-z0-9-]*", "".join(PAGES.values())))
    options = (p for p in main.commands[command].params if p.param_type_name == "option")
    assert [p.name for p in options if not known & {*p.opts, *p.secondary_opts}] == []
