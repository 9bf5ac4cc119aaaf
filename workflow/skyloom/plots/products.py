"""The kinds of figure. A new one is a function from its files to a ``Figure``, and a line in ``FIGURES``."""

from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from skyloom.core.errors import Refusal, reading
from skyloom.core.parallel import log

# By name, so that neither the command's start nor one figure waits for the imports of the others.
FIGURES = {
    "map": "sky:map_figure",
    "residual": "sky:residual_figure",
    "hits": "sky:hits_figure",
    "mask": "sky:mask_figure",
    "noise": "noise:noise_figure",
    "clean": "cleaning:cleaning_figure",
    "gains": "instrument:gains_figure",
    "time-constants": "instrument:lag_figure",
    "beams": "beams:beams_figure",
    "convergence": "runs:convergence_figure",
    "timings": "runs:timings_figure",
    "spectrum": "spectra:spectrum_figure",
    "variants": "spectra:variants_figure",
    "nulls": "ensembles:nulls_figure",
    "correlation": "ensembles:correlation_figure",
}
_OF_ONE_FILE = {"map", "hits", "mask", "noise", "clean", "gains", "nulls", "correlation"}


def draw(kind: str, files: Sequence[Path], output: Path, title: str, caption: str = "") -> None:
    from skyloom.plots.canvas import save

    if kind in _OF_ONE_FILE and files[1:]:
        log.warning("%s: is not drawn, since a %s plot shows one file", files[1], kind)
    drawer = resolve_name(f"skyloom.plots.{FIGURES[kind]}")
    with reading(files[0], f"the input of a {kind} plot"):
        figure = drawer(files)
    if output.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise Refusal(f"{output}: 'output' is not an image; end its name in .png, .pdf or .svg")
    if title:
        figure.suptitle(title, fontweight="bold")
    save(figure, output, caption)
