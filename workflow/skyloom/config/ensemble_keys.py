"""Which keys an ensemble's maps depend on. A key counts unless it is named here, so a new one is safe by default."""

from typing import Any, get_args

from skyloom.config.schema import Config
from skyloom.simulation.settings import Simulation


def unused_keys(config: Config) -> dict[str, Any]:
    """Those that change no realisation's map, in the form that ``model_dump`` excludes."""
    whole = ["version", "preset", "output_dir", "log_dir", "input", "clean", "compute", "paper", "variants", "spectrum"]
    return dict.fromkeys(
        whole + ["average"] * (not config.averaged) + ["calibrate"] * (not config.calibrated), True
    ) | {
        "simulation": _unused_by_survey(config),
        "noise": set(type(config.noise).model_fields) - {"model"},  # the estimate itself is among the files
        "map": config.free_map_keys | {"partial"},
        "ensemble": {"realisations", "batch_size", "sacc"},
    }


def other_scans(survey: Simulation) -> set[str]:
    """The sections of the scans that are not flown."""
    return set(get_args(Simulation.model_fields["scan"].annotation)) - {survey.scan}


def _unused_by_survey(config: Config) -> dict[str, Any]:
    survey = config.simulation
    if config.input.files:  # they give the pointing and the noise, and the sky's frame is the map's
        sky = True if config.ensemble.content == "noise" else {"frame"}
        return dict.fromkeys(Simulation.model_fields.keys() - {"seed"}, True) | {"sky": sky}
    # Otherwise a batch may have to simulate the data again, to find the pointing and the sources that they chose.
    plain = survey.scans_pixels and survey.sky.nside <= config.map.nside and config.map.pointing != "bilinear"
    data = {"realisation", "content"} if plain and not (survey.orbital_dipole or survey.gains.vary) else set()
    return dict.fromkeys({*other_scans(survey), "single_precision", *data}, True)
