"""Run every example. `console` blocks need a cluster or a checkout, and .ci/run covers them."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from skyloom.config.loading import parse_yaml, validated
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python|yaml|snakemake)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page):
    for language, text in blocks(page):
        if language == "yaml":
            validated(parse_yaml(text, page), page)
        if named := re.match(r"# (config\.yaml|Snakefile)\n", text):
            Path(named[1]).write_text(text)
        elif language != "yaml":
            run(*(["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]), text)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


def test_config_and_its_reference_follow_the_schema():
    for path, text in runpy.run_path(str(ROOT / "docs/update_reference.py"))["generated"]().items():
        assert path.read_text() == text, "run docs/update_reference.py"
