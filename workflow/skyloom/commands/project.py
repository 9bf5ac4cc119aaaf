"""Commands on a whole project: run, init, info."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from skyloom.commands.stage import Preset
from skyloom.core.caches import redirect_caches, user_cache
from skyloom.core.errors import Refusal
from skyloom.core.files import atomic


def run(context: typer.Context, preset: Preset = None) -> None:
    """Run the whole workflow in this directory. Other options and targets go to Snakemake."""
    from skyloom.config.loading import WORKFLOW_ROOT, snakefile

    arguments = list(context.args)
    if "--" in sys.argv:  # the parser drops it, but Snakemake needs it to tell targets from an option's values
        arguments.insert(len(arguments) - len(sys.argv[sys.argv.index("--") + 1 :]), "--")
    for place, word in enumerate(arguments[:-1]):
        name = arguments[place + 1]
        if word in ("--profile", "--workflow-profile") and not Path(name).exists():
            folders = [root / "profiles" / Path(name).name for root in (Path(), WORKFLOW_ROOT)]
            arguments[place + 1] = next((str(folder) for folder in folders if folder.is_dir()), name)
    if preset:
        arguments = _with_preset(arguments, preset)
    if user_cache() is None:  # Snakemake cannot start without a cache folder, and its jobs must see the same one
        redirect_caches(Path(".snakemake/cache").absolute())
    snakemake = [sys.executable, "-m", "snakemake", "--snakefile", snakefile()]
    os.execv(sys.executable, snakemake + arguments)


def _with_preset(arguments: list[str], preset: str) -> list[str]:
    """Snakemake keeps only the last --config, so the preset joins that one."""
    end, own = arguments.index("--") if "--" in arguments else len(arguments), f"preset={preset}"
    for place in reversed(range(end)):
        if arguments[place] in ("--config", "-C"):
            return [*arguments[: place + 1], own, *arguments[place + 1 :]]
        if one_word := re.fullmatch(r"(?:--config=|-C=?)(.+)", arguments[place], re.DOTALL):
            return [*arguments[:place], *arguments[place + 1 : end], "--config", own, one_word[1], *arguments[end:]]
    return [*arguments[:end], "--config", own, *arguments[end:]]


def init(preset: Preset = None) -> None:
    """Write a commented config.yaml. Snakemake's profiles for a laptop and for SLURM go beside it."""
    from skyloom.config.loading import WORKFLOW_ROOT, load_config
    from skyloom.config.template import commented_yaml

    if Path("config.yaml").exists():
        raise Refusal("config.yaml: exists already; move it away, or work in another directory")
    texts = {path.relative_to(WORKFLOW_ROOT): path.read_text() for path in WORKFLOW_ROOT.glob("profiles/*/*.yaml")}
    texts[Path("config.yaml")] = commented_yaml(load_config(None, preset, []))
    for path, text in texts.items():
        if not path.exists():
            with atomic(path) as scratch:
                scratch.write_text(text)
            print(f"wrote {path}")


def info(file: Annotated[Path, typer.Argument(help="A stream, noise or map file.")]) -> None:
    """Say what a file holds."""
    from skyloom.commands.describe import describe

    print("\n".join(describe(file)))
