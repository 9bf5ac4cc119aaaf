"""Run every example and command of the manual."""

import re
import runpy
import shlex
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


CONSOLE = {line for page in PAGES for line in re.findall(r"^\$ (.*?) *(?:#.*)?$", page.read_text(), re.MULTILINE)}
# Commands of `console` blocks are long, so each gets options that cut it short; then comes what it must print.
SHORTENED = {
    "envs/run snakemake": ("results/tod.h5 -d {} --config 'simulation={{periods: 2, content: noise}}'", "wrote"),
    "envs/run pytest": ("tests/docs -k links -n 0 -p no:cacheprovider", "1 passed"),
    "envs/run python tests/benchmarks/run.py": ("ensemble --periods 1000 --repeats 1 --work {}", "realisation"),
    "envs/run python tests/benchmarks/run.py mission": ("--periods 20 --work {}", "'iterations'"),
    "skyloom run --preset paper": ("--dry-run --printshellcmds --directory {}", "paper balloon --scale full"),
}
# These need root, the package index or minutes, and the named files run them.
IN_CI = {
    "skyloom run --preset paper-small": ".ci/run",
    'pip install ".[mpich,flac]"': ".ci/installed",
    "skyloom run --workflow-profile slurm": "tests/cluster/test_slurm.py",
}


@pytest.mark.parametrize("line", sorted(CONSOLE - {".ci/run"}))
def test_console_commands_run(line):
    if line in IN_CI:
        assert line.split()[-1] in (ROOT / IN_CI[line]).read_text().replace(")", " ").split()
        return
    options, printed = SHORTENED[line]
    done = run("bash", "-c", f"{line} {options.format(shlex.quote(str(Path.cwd())))}", cwd=ROOT)
    assert printed in done.stdout + done.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


def test_config_and_its_reference_follow_the_schema():
    for path, text in runpy.run_path(str(ROOT / "docs/update_reference.py"))["generated"]().items():
        assert path.read_text() == text, "run docs/update_reference.py"
