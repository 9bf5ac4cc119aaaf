"""What a release promised: its names keep working, and its files keep opening. Add to both lists; never edit them."""

import inspect
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import skyloom as sl
import typer
from astropy.table import Table
from skyloom.commands.app import COMMANDS
from skyloom.config.schema import Config
from support import call, command, fits_values, record

HERE = Path(__file__).parent


def config_keys(section, prefix=""):
    for name, field in section.model_fields.items():
        yield prefix + name
        for inner in (field.annotation, *get_args(field.annotation)):
            if hasattr(inner, "model_fields"):
                yield from config_keys(inner, f"{prefix}{name}.")


def public_names():
    """Each function, command or config section, with the words that it takes."""
    names = {name: set(inspect.signature(getattr(sl, name)).parameters) for name in set(sl.__all__) - {"Refusal"}}
    for name, function in COMMANDS.items():
        app = typer.Typer(add_completion=False)
        app.command()(function)
        options = {word for parameter in typer.main.get_command(app).params for word in parameter.opts}
        names[f"skyloom {name}"] = {word for word in options if word.startswith("-")}
    for key in config_keys(Config):
        section, _, name = f"config.{key}".rpartition(".")
        names.setdefault(section, set()).add(name)
    return names


def test_released_names_still_exist():
    today = public_names()
    for line in (HERE / "names.txt").read_text().splitlines():
        name, words = line.split(":")
        assert set(words.split()) <= today[name], name


@pytest.fixture
def stored():
    """Made by version 1.0.0 from the config.yaml among them."""
    shutil.copytree(HERE / "format1", ".", dirs_exist_ok=True)


def test_stored_streams_and_noise_give_the_stored_maps(stored):
    circles, again = sl.read_stream("circles.h5").chunks[0], sl.average(sl.read_stream("tod.h5")).chunks[0]
    assert np.exp(1j * again.phi[:]) == pytest.approx(np.exp(1j * circles.phi[:]))  # the scan is stored as its settings
    assert again.theta[:] == pytest.approx(circles.theta[:])
    assert again.signal[:] == pytest.approx(circles.signal[:])
    assert sl.NoiseEstimate.read("noise.h5").spectra["D1"].fit.net == record("noise.h5")["detectors"]["D1"]["net"]
    command("map circles.h5 --noise noise.h5 --nside 2 --tolerance 1e-10 --output again.fits")
    assert fits_values("again.fits") == pytest.approx(sl.read_map("map.fits").values[0], abs=1e-3)


def test_a_stored_batch_and_config_give_the_stored_band_powers(stored):
    command("debias batch.h5 --map map.fits --config config.yaml --output again/bandpowers.ecsv")
    then, now = Table.read("bandpowers.ecsv"), Table.read("again/bandpowers.ecsv")
    for name in then.colnames:
        assert np.array(now[name]) == pytest.approx(np.array(then[name]), abs=1e-9)


def test_a_stored_checkpoint_is_resumed(stored):
    command("map circles.h5 --nside 2 --checkpoint checkpoint.h5 --output resumed.fits")
    command("map circles.h5 --nside 2 --output whole.fits")
    assert record("resumed.fits")["resumed_from_iteration"] == 2
    assert fits_values("resumed.fits") == pytest.approx(fits_values("whole.fits"), abs=1e-2)


@pytest.fixture
def stored_later():
    """Made by version 1.1.0. All come from the config.yaml but measured.h5, the two with beams, and their spectrum."""
    shutil.copytree(HERE / "format2", ".", dirs_exist_ok=True)


def test_stored_shared_noise_and_time_constants_give_the_stored_partial_map(stored_later):
    chunk, estimate = sl.read_stream("tod.h5").chunks[0], sl.NoiseEstimate.read("noise.h5")
    assert (chunk.time_constant_s, len(chunk.noise.shared)) == (1, 1)
    assert estimate.shared_modes == record("noise.h5")["shared_modes"] == 1
    call("map tod.h5 --noise noise.h5 --nside 2 --tolerance 1e-10 --output again.fits")
    assert fits_values("again.fits") == pytest.approx(sl.read_map("map.fits").values[0], abs=1e-3)
    call("map tod.h5 --nside 2 --pointing bilinear --checkpoint checkpoint.h5 --output resumed.fits")
    assert record("resumed.fits")["resumed_from_iteration"] == 2


def test_stored_beams_and_maps_of_a_batch_give_the_stored_band_powers(stored_later):
    assert sl.read_stream("beams.h5").chunks[0].beam.axis_ratio == 1.2
    call("spectrum beams.fits --output again/cl.ecsv")
    call("debias batch.h5 --map map.fits --config config.yaml --output again/bandpowers.ecsv")
    for name in ("cl.ecsv", "bandpowers.ecsv"):
        assert np.array(Table.read(f"again/{name}")["TT"]) == pytest.approx(np.array(Table.read(name)["TT"]))


def test_a_stored_measured_spectrum_gives_its_power(stored_later):
    (chunk,) = sl.read_stream("measured.h5").chunks
    assert chunk.noise.power(np.array([0.1, 1.0, 5.0])) == pytest.approx([36, 4, 1])
    assert set(chunk.period[:]) == {2**40}
