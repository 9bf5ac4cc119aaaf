"""Real Snakemake runs."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.table import Table
from support import ROOT, command, fits_values, noisy_chunk, record, run, write_by_hand

TINY = yaml.safe_load((ROOT / "tests/workflow/tiny.yaml").read_text())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's a run")
    shutil.copy(ROOT / "tests/workflow/tiny.yaml", folder / "config.yaml")
    command("run", cwd=folder)
    return folder


def planned(folder, *options):
    text = command("run --dry-run", *options, cwd=folder)
    return set(re.findall(r"^(?:local)?rule (\w+):", text.stdout + text.stderr, re.MULTILINE)) - {
        "all",
        "plot",
        "provenance",
        "summary",
    }


def test_products(finished):
    results = finished / "results"
    truth = fits_values(results / "sky.fits")
    solved, binned = (np.std(fits_values(results / f"{name}.fits") - truth) for name in ("map", "binned"))
    assert solved < 0.6 * binned
    assert record(results / "map.fits")["ranks"] == 2
    halves = [fits_values(results / f"splits/{name}.fits") for name in ("odd", "even", "difference_periods")]
    both = halves[2] > -1e29
    assert np.std((halves[0] - halves[1] - 2 * halves[2])[both]) < 1e-9
    bands = Table.read(results / "ensemble/bandpowers.ecsv")
    assert bands["TT"] == pytest.approx(
        (Table.read(results / "cl.ecsv")["TT"] - bands["TT_noise_bias"]) / bands["TT_transfer"]
    )
    with h5py.File(results / "ensemble/covariance.h5") as file:
        assert np.diag(file["covariance"][0, :, 0]) == pytest.approx(bands["TT_error"].value ** 2)
    assert list(Table.read(results / "ensemble/null_tests.ecsv")["difference"]) == ["periods"]
    variance = fits_values(results / "ensemble/noise_variance.fits")
    assert np.sqrt(variance.mean()) == pytest.approx(solved, rel=0.2)
    assert (finished / "logs/map.benchmark.tsv").exists()


ENSEMBLE = {"batch", "debias"}
MAPS = {"map", "split", "difference", "spectrum", *ENSEMBLE}


@pytest.mark.parametrize(
    ("change", "rules"),
    [
        ("compute={ranks: 1, threads: 2, account: x}", set()),
        ("map={memory_gb: 4, max_iterations: 5000}", set()),
        ("spectrum={apodise_deg: 2, lmax: 20, weights: uniform, cross: periods}", {"spectrum", "debias"}),
        ("ensemble={realisations: 4}", {"debias"}),
        ("map={tolerance: 1e-7}", MAPS),
        ("map={partial: true}", MAPS - {"batch"} | {"binned", "cutout"}),
        ("noise={iterations: 2}", {"noise", "binned", *MAPS}),
        ("simulation={periods: 100}", {"simulate", "average", "noise", "binned", *MAPS}),
    ],
)
def test_a_change_reruns_only_what_depends_on_it(finished, change, rules):
    assert planned(finished, "--config", change) == rules


def test_results_are_not_trusted_without_the_notes_of_how_they_were_made(finished):
    shutil.copytree(finished, ".", ignore=shutil.ignore_patterns(".snakemake"), dirs_exist_ok=True)
    assert planned(".", "--config", "spectrum={apodise_deg: 2}") >= {"spectrum", *ENSEMBLE}


def test_more_realisations_are_only_new_batches(finished):
    text = command("run --dry-run --config", "ensemble={realisations: 12, batch_size: 5}", cwd=finished)
    assert set(re.findall(r"wildcards: first=(\d+), last=(\d+)", text.stdout + text.stderr)) == {
        ("7", "11"),
        ("12", "12"),
    }


def test_report_is_one_offline_page(finished):
    command("run --report", Path("report.html").absolute(), cwd=finished)
    page = Path("report.html").read_text()
    for caption in ("stripes", "one-sigma", "fitted 1/f law", "relative residual", "peak memory", "seed"):
        assert caption in page
    first_page = json.JSONDecoder().raw_decode(page.partition("workflow_desc = ")[2])[0]
    assert (finished / "results/summary.html").read_text().strip() in first_page
    assert not re.search(r"<(script|link|img)[^>]+(src|href)=[\"']http", page)


def test_a_killed_workflow_ends_with_the_same_results(finished):
    shutil.copy(finished / "config.yaml", ".")
    process = subprocess.Popen(["skyloom", "run", "results/map.fits"], start_new_session=True)
    while not Path("logs/noise.log").exists():
        assert process.poll() is None
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    command("run --unlock")
    command("run results/map.fits")
    assert fits_values("results/map.fits") == pytest.approx(fits_values(finished / "results/map.fits"), abs=1e-6)


def test_an_unknown_key_stops_the_run_before_any_job():
    Path("config.yaml").write_text("map:\n  tolerence: 1e-6\n")
    done = command("run --quiet all", check=False)
    assert done.returncode != 0
    assert "did you mean 'tolerance'" in done.stderr
    assert "Traceback" not in done.stderr
    assert not Path("results").exists()


def test_files_named_in_the_config_stay_text(outside_data):
    folder = Path("my 'data' $(touch hacked); x")
    shutil.copytree(outside_data / "toast/hwp/obs", folder)
    config = {"input": {"files": [f"{folder}/*.h5"]}, "map": {"nside": 8, "stokes": "IQU"}, "output_dir": "it's $HOME"}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"splits": {"detectors": ["D1A-150", "D2A-150"]}}))
    command(
        "run --", *(f"it's $HOME/{name}" for name in ("plots/spectrum.png", "plots/hits.png", "splits/detector2.fits"))
    )
    assert not Path("hacked").exists()
    assert record("it's $HOME/noise.h5")["detectors"]["D1A-150"]["net"] == pytest.approx(20e-6, rel=0.05)
    assert fits_values("it's $HOME/map.fits", 3).sum() == fits_values(outside_data / "toast/hwp/toast_hits.fits").sum()


def test_as_a_module_it_leaves_the_default_target_alone():
    module = "module cmb:\n    snakefile: skyloom.snakefile()\n    config: {}\nuse rule * from cmb as cmb_*\n"
    Path("Snakefile").write_text(f'import skyloom\nrule mine:\n    output: touch("mine")\n{module}')
    run("snakemake", "--cores", 1)
    assert Path("mine").exists()
    assert not Path("results").exists()


def test_a_changed_file_reruns_what_depends_on_it_whatever_its_date():
    chunk = noisy_chunk(3000, nside=2)
    write_by_hand("doubled.h5", {"a/0": chunk | {"signal": 2 * chunk["signal"]}})
    write_by_hand("day.h5", {"a/0": chunk})
    with h5py.File(write_by_hand("tod.h5", {}), "r+") as file:
        file["a/0"] = h5py.ExternalLink("day.h5", "/a/0")
    for name, cut in (("older.fits", 9), ("mask.fits", 3)):
        hp.write_map(name, np.arange(48) >= cut, coord="E", dtype=float)
    config = {"input": {"files": ["tod.h5"]}, "noise": {"model": "true"}, "map": {"nside": 2}, "log_dir": "-logs"}
    Path("config.yaml").write_text(
        yaml.safe_dump(config | {"spectrum": {"mask": "mask.fits"}, "clean": {"enabled": False}})
    )
    command("run results/cl.ecsv --cores 1")
    before = fits_values("results/map.fits")
    Path("older.fits").replace("mask.fits")
    assert planned(".", "results/cl.ecsv") == {"spectrum"}
    Path("doubled.h5").replace("day.h5")
    command("run results/map.fits --cores 1")
    assert fits_values("results/map.fits") == pytest.approx(2 * before)


def test_a_users_file_where_a_result_goes_is_kept():
    Path("results").mkdir()
    Path("results/map.json").write_text('{"gain": 1.02}')
    done = command("run results/map.fits --quiet all", check=False)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("skyloom: results/map.json: no record shows")
    assert [path.read_text() for path in Path("results").iterdir()] == ['{"gain": 1.02}']


def commands_planned(config):
    """The words of each shell command, by the name of its output."""
    Path("config.yaml").write_text(yaml.safe_dump(config))
    done = command("run --dry-run --printshellcmds")
    lines = [shlex.split(line) for line in (done.stdout + done.stderr).splitlines() if " -m skyloom " in line]
    return {Path(words[words.index("--output") + 1]).name: words for words in lines}


def test_input_files_are_cleaned_before_all_else():
    write_by_hand("day.h5", {"a/0": noisy_chunk(100)})
    Path("sources.fits").touch()
    words = commands_planned(
        {
            "input": {"files": ["day.h5"]},
            "map": {"nside": 2, "partial": True, "source_mask": "sources.fits"},
            "splits": {"pairs": ["halves"]},
            "ensemble": {"realisations": 3, "content": "noise"},
        }
    )

    def given(word):
        return {name for name in words if word in words[name]}

    maps = {"map.fits", "half1.fits", "half2.fits"}
    assert given("day.h5") == {"clean.h5"}
    assert given("results/clean.h5") == maps | {"binned.fits", "noise.h5", "clean.h5"}
    assert given("--like=results/clean.h5") == {"1-3.h5"}
    assert given("--partial") == given("--noise-model=auto") == maps | {"binned.fits"}
    assert given("--source-mask=sources.fits") == maps | {"noise.h5"}
    assert given("results/clean.json") == {"clean.png", "timings.png", "provenance.html", "summary.html"}
    assert "results/map.fits" in words["cutout.fits"]


def test_a_smooth_sky_is_simulated_from_its_theory():
    words = commands_planned({"simulation": {"sky": {"sampling": "exact"}}})
    assert "clean.h5" not in words
    assert [word for word in words["tod.h5"] if word.startswith(("--sky", "--theory"))] == [
        "--theory=results/theory.ecsv"
    ]
    assert '"sampling": "exact"' in " ".join(words["tod.h5"])
