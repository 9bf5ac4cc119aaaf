from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from skyloom import Refusal
from skyloom.config.jobs import Jobs
from skyloom.config.loading import load_config, presets, validated
from skyloom.config.plan import Plan
from skyloom.config.template import commented_yaml
from support import assert_refused, command


@pytest.mark.parametrize("preset", presets())
def test_init_writes_each_preset_in_full(preset):
    Path("config.yaml").write_text(commented_yaml(load_config(None, preset, [])))
    assert load_config(Path("config.yaml"), None, []) == load_config(None, preset, [])


def test_init_keeps_an_existing_config():
    command("init --preset lfi30")
    assert Path("profiles/slurm/config.yaml").exists()
    assert_refused(command("init", check=False), "config.yaml")
    assert "LFI27M" in Path("config.yaml").read_text()


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), st.sampled_from(["\n", "\r\n"]))
def test_configs_however_they_are_saved(encoding, newline):
    text = 'output_dir: "Zoë\'s maps"\nmap:\n  tolerance: 1e-7\n  max_iterations: 010\nnoise:\n  model: true\nsplits:\n'
    Path("config.yaml").write_text(text, encoding=encoding, newline=newline)
    config = Plan({}, is_module=False).config
    assert (config.output_dir, config.map.tolerance, config.map.max_iterations) == ("Zoë's maps", 1e-7, 10)
    assert config.noise.model == "true"


def test_values_that_snakemake_hands_over_as_text():
    config = validated({"map": {"nside": "32", "frame": "null"}, "average": {"enabled": "false"}}, "")
    assert (config.map.nside, config.map.frame, config.averaged) == (32, None, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("map: {nsides: 8}", "map: unknown key 'nsides'; did you mean 'nside'"),
        ("map: {nside: 100}", "power of two"),
        ("map: {nside: 8}\nmap: {stokes: I}", "line 2.*twice"),
        ("simulation: {detectors: [{alpha: 1}]}", "simulation.detectors.0.*other codes"),
        ("preset: lfi", "did you mean 'lfi30'"),
        ("input: {files: [absent*.h5]}", "no file matches"),
        (
            "{input: {files: [x]}, map: {stokes: IQU}, spectrum: {beam_fwhm_arcmin: 60}, ensemble: {realisations: 3}}",
            "polarised",
        ),
        ("version: 2", "version"),
    ],
)
def test_bad_configs_name_the_file_and_the_key(text, message):
    Path("config.yaml").write_text(text)
    with pytest.raises(Refusal, match=f"config.yaml.*{message}"):
        Plan({}, is_module=False)


def test_resources_grow_with_the_data_and_the_attempt():
    configs = (load_config(None, name, []) for name in (None, "planck-full"))
    small, large = (Jobs(config, []).resources(parallel=True, solves=1) for config in configs)
    assert small["mem_mb"](None, 1) < 2000 < 6000 < large["mem_mb"](None, 1)
    assert small["runtime"](None, 1) < large["runtime"](None, 1)
    for name in ("mem_mb", "runtime"):
        assert large[name](None, 2) == pytest.approx(2 * large[name](None, 1), abs=1)
    assert "mpi" not in small


def test_a_preset_replaces_the_local_experiment_but_not_the_site():
    Path("config.yaml").write_text(yaml.safe_dump({"map": {"nside": 8}, "compute": {"account": "cmb"}}))
    config = Plan({"preset": "lfi30"}, is_module=False).config
    assert (config.map.nside, config.compute.account) == (128, "cmb")
