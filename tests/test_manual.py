"""The manual names what exists. `make docs` checks its links' anchors too."""

import ast
import importlib
import re

import pytest

from tests.conftest import ROOT
from tests.test_examples import PAGES


def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_source_names_pages_that_exist():
    source = " ".join(map(text_of, (ROOT / "civa_jax").rglob("*.py")))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert named
    assert {page for page in named if not (ROOT / page).is_file()} == set()


def test_the_papers_equations_lead_to_their_functions():
    page = ROOT / "docs/getting-started/paper-in-the-code.md"
    links = re.findall(r"\[`(\w+)`\]\((.+?\.py)\)", text_of(page))
    assert len(links) > 20
    for name, path in links:
        assert name in [
            getattr(node, "name", "") for node in ast.parse(text_of(page.parent / path)).body
        ]


@pytest.mark.parametrize(
    "name", ["civa_jax", "civa_jax.pure", "civa_jax.fmri", "civa_jax.estimators", "civa_jax.plots"]
)
def test_the_reference_lists_exactly_the_public_names(name):
    section = (
        text_of(ROOT / "docs/reference/python.md").split(f"## [`{name}`]")[1].split("\n## ")[0]
    )
    rows = " ".join(re.findall(r"^\|.*", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", rows)) == set(importlib.import_module(name).__all__)
