"""Batches are joined only if they were made alike, and applied only to data that are measured alike."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from skyloom import Refusal, read_map, read_stream, write_map, write_stream
from support import ROOT, call, fits_values, record

SETTINGS = "--config config.yaml --set simulation.sky.cmb=table.txt --set spectrum.mask=mask.fits --threads 1"


def mask(cut, name="mask.fits"):
    hp.write_map(name, np.arange(48) >= cut, coord="E", dtype=float, overwrite=True)


def table(level):
    Path("table.txt").write_text("L TT EE BB TE\n" + "".join(f"{ell} {level} 1 0 1\n" for ell in range(2, 9)))


def batch(first, options=""):
    call(f"ensemble {SETTINGS} --first {first} --last {first + 2} {options} -o {first}.h5")


def debias(batches, options="", output="bands.ecsv"):
    call(f"debias {batches} --map map.fits {SETTINGS} {options} -o {output}")
    return record(output)


@pytest.fixture(autouse=True)
def first_batch(in_empty_folder):
    for name in ("config.yaml", "map.fits", "batch.h5"):
        shutil.copy(ROOT / "tests/release/format1" / name, ".")
    mask(2)
    table(1000)
    batch(11)


def test_a_difference_of_any_kind_is_named():
    batch(21, "--set simulation.seed=2")
    table(2000)
    batch(31)
    table(1000)
    mask(3)
    batch(41)
    for first in (11, 41):  # with their maps, they could be measured under any mask
        with h5py.File(f"{first}.h5", "r+") as file:
            del file["parts/all/maps"]
    for other, key in (("21", "simulation.seed"), ("31", "simulation.sky.cmb"), ("41", "spectrum.mask")):
        with pytest.raises(Refusal, match=f"{other}.h5: differs from 11.h5 in '{key}'"):
            debias(f"11.h5 {other}.h5")
    with pytest.raises(Refusal, match="version of skyloom"):
        debias("batch.h5 11.h5")
    with pytest.raises(Refusal, match=r"another 'spectrum\.mask'"):
        debias("11.h5")
    with pytest.raises(Refusal, match="no noise to subtract"):
        debias("41.h5", "--set simulation.content=signal")
    assert not Path("bands.ecsv").exists()


def test_what_changes_no_realisation_does_not_part_them():
    mask(2, "copy.fits")
    batch(21, "--set spectrum.mask=copy.fits --set map.max_iterations=99 --set ensemble.realisations=50")
    assert debias("11.h5 21.h5")["realisations"] == 6


def test_stored_maps_are_measured_again_as_a_new_batch_would_be():
    changed = "--set spectrum.bin_width=3 --set spectrum.lmax=5 --set spectrum.weights=uniform"
    mask(9)
    batch(14)
    debias("11.h5 14.h5", f"{changed} --last 14")
    call(f"ensemble {SETTINGS} --first 11 --last 14 {changed} -o fresh.h5")
    with h5py.File("covariance.h5") as again, h5py.File("fresh.h5") as fresh:
        assert list(again["realisations"]) == [11, 12, 13, 14]
        assert again["band_powers/sum"][:] == pytest.approx(fresh["spectra/sum"][:], rel=1e-9)
        assert Table.read("bands.ecsv")["TT_input"].value == pytest.approx(fresh["expected"][0], rel=1e-9)
        pixels = fresh["pixels"][:]
        assert fits_values("noise_variance.fits")[pixels] == pytest.approx(fresh["squares/noise"][0] / 3)
    assert np.array_equal(fits_values("weights.fits")[pixels], pixels >= 9)


def test_a_map_with_another_pointing_is_refused():
    call(f"map {ROOT}/tests/release/format1/circles.h5 --nside 2 --pointing bilinear --threads 1 -o map.fits")
    with pytest.raises(Refusal, match=r"'pointing' nearest, and map\.fits with bilinear"):
        debias("11.h5")


def test_data_that_were_mapped_another_way_get_a_warning():
    for method, warned in (("gls", False), ("binned", True)):
        call(f"map {ROOT}/tests/release/format1/circles.h5 --nside 2 --method {method} --threads 1 -o map.fits")
        assert ["another 'method'" in text for text in debias("11.h5")["warnings"]] == [True] * warned


def test_a_noisier_map_than_the_realisations_gets_a_warning():
    sky = read_map("map.fits")
    write_map("map.fits", replace(sky, columns=sky.columns | {"covariance": 4 * sky.columns["covariance"]}))
    assert any("white-noise variance is 4." in text for text in debias("11.h5")["warnings"])


def test_two_summaries_and_the_users_files_share_a_folder():
    Path("21.unfinished").mkdir()
    Path("21.unfinished/notes.txt").touch()
    batch(21)
    assert [path.name for path in Path("21.unfinished").iterdir()] == ["notes.txt"]
    for _ in range(2):
        debias("11.h5")
        debias("21.h5", output="other.ecsv")
    for name, first in (("covariance.h5", 11), ("other.covariance.h5", 21)):
        with h5py.File(name) as file:
            assert file["realisations"][0] == first


def test_other_templates_and_the_datas_own_realisation_get_warnings():
    stream = read_stream(ROOT / "tests/release/format1/circles.h5")
    write_stream("circles.h5", stream.with_chunks(lambda c: replace(c, templates={"x": np.cos(np.arange(len(c)))})))
    call("map circles.h5 --nside 2 --template x --threads 1 -o map.fits")
    first, second = debias("11.h5", "--set simulation.realisation=12")["warnings"]
    assert "another 'templates'" in first and "realisation 12" in second


def test_a_cross_spectrum_of_the_wrong_splits_is_refused():
    cross, circles = "--set spectrum.cross=periods", ROOT / "tests/release/format1/circles.h5"
    batch(21, cross)
    for split in ("odd", "half1"):
        call(f"map {circles} --nside 2 --split {split} --threads 1 -o {split}.fits")
    with pytest.raises(Refusal, match="is the split half1"):
        debias("21.h5", f"{cross} --cross odd.fits --cross half1.fits --difference odd.fits")
