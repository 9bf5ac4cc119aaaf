import random
import shlex
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from skyloom import Refusal
from skyloom.config.jobs import Jobs
from skyloom.config.loading import load_config, presets, validated
from skyloom.config.plan import Plan
from skyloom.config.template import commented_yaml
from skyloom.config.yaml_text import MOST_BYTES
from support import assert_refused, command, run, write_by_hand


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


def test_a_stray_byte_garbles_no_other_name(caplog):
    Path("config.yaml").write_bytes("output_dir: résultats\n".encode() + "log_dir: Zoë".encode("cp1252"))
    config = Plan({}, is_module=False).config
    assert (config.output_dir, config.log_dir) == ("résultats", "Zoë")
    assert "mixes UTF-8" in caplog.text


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
        ("output_dir: {{ dir }}", "line 1.*placeholder"),
        ("output_dir: ''", "output_dir.*not a path"),
        ("output_dir: out<b>", "output_dir.*'<b>'"),
        ("log_dir: config.yaml/logs", "log_dir.*folder"),
        ("spectrum: {mask: .}", "spectrum.mask: no file"),
        ("simulation: {periods: yes}", "'periods' is True; give a number"),
        ("splits: {detectors: [D1, D1]}", "twice"),
        ("{simulation: {content: signal}, ensemble: {realisations: 3}}", "set ensemble.content to signal"),
        ("{simulation: {content: noise}, ensemble: {realisations: 3, content: signal}}", "ensemble.content to noise"),
        ("{simulation: {realisation: 2}, ensemble: {realisations: 3}}", "corrected by themselves"),
        ("{simulation: {sky: {frame: galactic}}, map: {frame: ecliptic}}", "two pixel windows"),
        ("ensemble: {realisations: 1000000000}", "ensemble.realisations"),
        ("ensemble: {realisations: 1000000, batch_size: 1}", "raise ensemble.batch_size"),
        ("simulation: {periods: 1000000, period_s: 1e9}", "8e\\+15 samples"),
        ("simulation: {periods: 2000000, chunk_periods: 1}", "raise 'chunk_periods'"),
        ("simulation: {circles: true, spinner: {spin_rpm: 1e-8}}", "a circle has"),
        ("simulation: {sky: {clusters: 100000000}}", "simulation.sky.clusters"),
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


@pytest.mark.parametrize(
    "words",
    ["'--config=map={nside: 32}' results/map.fits", "--config log_dir=x -C 'map={nside: 32}' -- results/map.fits"],
)
def test_a_preset_keeps_the_users_own_config(words):
    assert "--nside=32 --stokes=IQU" in command("run -np --preset lfi30", *shlex.split(words)).stdout


def test_every_switch_of_the_map_reaches_its_command():
    plan = plan_of("")
    for key, value in plan.config.map.model_dump().items():
        if isinstance(value, bool):
            text = f"input: {{files: [config.yaml]}}\nmap: {{{key}: {not value}}}"
            flag = ("--no-" if value else "--") + key.replace("_", "-")
            assert flag in plan_of(text).map_options("map") and flag not in plan.map_options("map")
    assert "--no-airmass" in plan_of("map: {airmass: false}").noise_options()


def plan_of(text):
    Path("config.yaml").write_text(text)
    return Plan({}, is_module=False)


def doubling(entry):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n}: &a{n} {entry.format(f'*a{n - 1}')}\n" for n in range(1, 60))


HUGE = {
    "aliases": doubling("[{0}, {0}]"),
    "merges": doubling("{{<<: [{0}, {0}]}}"),
    "loop": "map: &a {nside: *a}",
    "deep": "map: " + "[" * 10**6,
    "large": "#" * (MOST_BYTES + 1),
    "value": "map: {nside: " + "x" * 10**6 + "}",
    "digits": "map: {max_iterations: " + "9" * 4000 + "}",
    "key": "? " + "x" * 10**6 + "\n: 1",
    "preset": "preset: " + "x" * 10**6,
    "path": "input: {files: [" + "x" * 10**6 + "]}",
    "name": "simulation: {detectors: [{alpha: 1, name: " + "x" * 10**6 + "}]}",
    "list": "map: [" + "xxxxxxxx, " * 10**4 + "]",
}


@pytest.mark.parametrize("kind", HUGE)
def test_a_huge_config_gets_a_short_refusal(kind):
    with pytest.raises(Refusal, match=r"\Aconfig\.yaml: .{10,500}\Z"):
        plan_of(HUGE[kind])


def test_any_damaged_config_gives_a_plan_or_one_line():
    whole = commented_yaml(load_config(None, "lfi30", []))
    lines = [line.split("  #")[0] for line in whole.splitlines()]
    words = r"""[] {} [[1]] {a:1} ~ yes -1 0 1e999 .nan 1e-320 99999999999999999999 '' "\0" "a\nb" *a &a ? ! | > % ,
        !!bool~x !!set~[1] !!binary~/w== !!int~[1] !!map~x !!omap~[1] !!python/name:os.system {<<:~1}
        = ~x/y é 2024-13-45"""
    choices = [word[:1] + word[1:].replace("~", " ") for word in words.split()]
    outcomes, rng = set(), random.Random(1)
    for _ in range(600):
        changed = list(lines)
        for number in rng.sample(range(len(lines)), rng.choice([1, 1, 2])):
            key, word, cut = changed[number].partition(":")[0], rng.choice(choices), rng.randrange(20)
            spliced = changed[number][:cut] + word + changed[number][cut:]
            changed[number] = rng.choice([f"{key}: {word}"] * 5 + [f"{key}: [{word}]", spliced, ""])
        try:
            plan = plan_of("\n".join(changed))
            assert plan.map_options("map") and plan.batch_settings()
            outcomes.add("plan")
        except Refusal as refusal:
            assert str(refusal).startswith("config.yaml: ") and str(refusal).isprintable()
            outcomes.add("refusal")
    assert outcomes == {"plan", "refusal"}


@pytest.mark.parametrize(
    "text",
    ["map: {frame: galactic}", "simulation: {sky: {frame: galactic}}", "simulation: {sky: {maps: [path: m.fits]}}"],
)
def test_sky_and_map_get_their_pixels_in_one_frame(text):
    hp.write_map("m.fits", np.ones(12), coord="G", dtype=float)
    plan = plan_of(text)
    assert "--frame=galactic" in plan.map_options("map")
    assert plan.config.simulation.sky.frame == (None if "maps" in text else "galactic")


@pytest.mark.parametrize(
    ("text", "notice"),
    [("map: {nside: 128}", "sky.nside is below"), ("input: {unit: K}", "input.files is empty"), ("", None)],
)
def test_settings_that_may_mislead_get_a_notice(text, notice):
    assert [notice in given for given in plan_of(text).notices] == [True] * bool(notice)


def test_a_batch_depends_only_on_what_changes_its_maps():
    def settings(text):
        plan = plan_of(text)
        return plan.survey_settings(with_sky=False), plan.batch_settings()

    assert settings("{}") == settings("{simulation: {balloon: {elevations_deg: [33]}}, spectrum: {lmax: 9}}")
    assert settings("{splits: {pairs: [halves]}}") == settings("{spectrum: {cross: halves}}") != settings("{}")
    assert settings("{ensemble: {store_maps: false}}") != settings(
        "{ensemble: {store_maps: false}, spectrum: {lmax: 9}}"
    )


def test_the_limit_on_iterations_counts_only_if_a_solve_may_stop_there():
    for allowed in (False, True):
        low, high = (plan_of(f"map: {{max_iterations: {n}, allow_unconverged: {allowed}}}") for n in (2, 900))
        for options in (
            Plan.noise_options,
            lambda p: p.map_options("map"),
            lambda p: p.batch_settings(),
        ):
            assert (options(low) != options(high)) == allowed
        assert "--max-iterations=2" in low.noise_options() + low.limits()(None, None)


@pytest.mark.parametrize(
    ("name", "config", "message"),
    [
        ("tod.h5", "input: {files: [results/../results/tod.h5], unit: K}", "both an input and a result"),
        ("tod.h5", "input: {files: [link.h5]}", "both an input and a result"),
        ("tod.h5", "", "no record shows"),
        ("tod.json", "", "no record shows"),
    ],
)
def test_a_users_file_is_no_result(name, config, message):
    Path("results").mkdir()
    write_by_hand(f"results/{name}", {})
    with h5py.File("link.h5", "w") as file:
        file["a"] = h5py.ExternalLink("results/tod.h5", "/")
    with pytest.raises(Refusal, match=f"results/{name}: .*{message}"):
        plan_of(config).users_files.check_outputs(["results/tod.h5", "results/tod.json"])


def test_a_guessed_code_page_is_announced(caplog):
    Path("config.yaml").write_bytes("output_dir: résultats".encode("gbk"))
    load_config(Path("config.yaml"), None, [])
    assert "config.yaml: is not UTF-8" in caplog.text


def test_folders_are_spelt_as_snakemake_spells_targets():
    plan = plan_of("{output_dir: ./runs//one/, log_dir: ./logs}")
    assert (plan.raw, plan.logs) == (["runs/one/tod.h5"], "logs")


def test_a_large_focal_plane_fits_on_a_command_line():
    plan = plan_of(yaml.safe_dump({"simulation": {"detectors": [{"name": f"D{number}"} for number in range(1001)]}}))
    words = plan.settings({"simulation"})
    run("true", *words)
    assert load_config(None, None, words[1::2]).simulation == plan.config.simulation


def test_the_noise_estimate_is_told_its_masks_column():
    Path("masks.fits").touch()
    words = plan_of("noise: {mask: masks.fits, mask_column: GAL070}").noise_options()
    assert {"--mask=masks.fits", "--mask-column=GAL070"} <= set(words)


def test_a_path_may_start_at_home(monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    Path("mask.fits").touch()
    assert f"--mask={Path.cwd()}/mask.fits" in plan_of("spectrum: {mask: ~/mask.fits}").spectrum_options()


@pytest.mark.parametrize(
    ("preset", "assignments", "knees"),
    [
        (None, ["D1.knee_hz=2"], [2]),
        ("lfi30", ["LFI27S.knee_hz=2", "3.knee_hz=3"], [0.17453, 2, 0.130082, 3]),
        ("lfi30", ["*.knee_hz=1", "LFI28M.knee_hz=2", "0.name=a.b", "a.b.knee_hz=3"], [3, 1, 2, 1]),
        ("lfi30", ["*.knee_hz=1", "LFI28M.knee_hz=2", "*.knee_hz=3"], [3, 3, 3, 3]),
    ],
)
def test_set_reaches_one_detector(preset, assignments, knees):
    before = load_config(None, preset, []).simulation.detectors
    after = load_config(None, preset, [f"simulation.detectors.{text}" for text in assignments]).simulation.detectors
    assert [detector.knee_hz for detector in after] == knees
    assert [detector.net for detector in after] == [detector.net for detector in before]


def test_a_config_reaches_one_detector_of_its_preset():
    Path("config.yaml").write_text("{preset: lfi30, simulation: {detectors: {LFI27S: {net: 5}}}}")
    config = Plan({"simulation": {"detectors": {"LFI28S": {"net": "6"}}}}, is_module=False).config
    assert [detector.net for detector in config.simulation.detectors] == [296.2, 5, 296.2, 6]
    with pytest.raises(Refusal, match=r"config.yaml: simulation.detectors has no entry 'LFI27'; did you mean"):
        load_config(Path("config.yaml"), None, ["simulation.detectors.LFI27.net=1"])
