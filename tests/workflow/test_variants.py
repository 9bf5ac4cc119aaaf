import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import skyloom as sl
import yaml
from skyloom.config.plan import Plan
from support import command

SURVEY = {"simulation": {"periods": 2, "period_s": 60, "content": "noise"}, "output_dir": "it's here"}


def plan_of(variants):
    Path("config.yaml").write_text(yaml.safe_dump(SURVEY | {"variants": variants}, sort_keys=False))
    return Plan({}, is_module=False)


def test_a_stage_runs_once_for_the_variants_that_agree_up_to_it():
    variants = {
        "plain": None,
        "bands": {"spectrum.bin_width": 5, "map.max_iterations": 77},
        "coarse": {"map": {"nside": 32}},
        "red": {"simulation.detectors.D1.knee_hz": 0.3},
        "red-coarse": {"simulation.detectors.0.knee_hz": 0.3, "map.nside": 32},
        "tensors": {"simulation.sky.cosmology.r": 0.1},
    }
    Path("config.yaml").write_text(
        yaml.safe_dump({"ensemble": {"realisations": 4}, "variants": variants, "output_dir": "."}, sort_keys=False)
    )
    done = command("run --dry-run")
    assert "'./'" not in done.stdout + done.stderr  # Snakemake's warning, once for each path
    jobs = Counter(re.findall(r"^(?:local)?rule (?:variant\d+_)?(\w+):", done.stdout + done.stderr, re.MULTILINE))
    stages = ("theory", "sky", "simulate", "average", "noise", "map", "batch", "debias")
    assert [jobs[name] for name in stages] == [2, 2, 3, 3, 5, 5, 5, 6]


def test_a_file_to_import_may_not_lie_where_the_import_goes():
    Path("tod.h5").touch()
    with pytest.raises(sl.Refusal, match=r"tod\.h5: is both an input and a result"):
        Plan({"input": {"files": ["./tod.h5"]}, "output_dir": "."}, is_module=True)


def test_a_variant_that_stops_sharing_gets_its_own_file_and_leaves_the_other():
    def signal(name):
        return sl.read_stream(f"it's here/variants/{name}/tod.h5").chunks[0].signal[:]

    loud, target = {"simulation.detectors.D1.net": 2 * 148.1}, "it's here/variants/b/tod.h5"
    plan_of({"a": loud, "b": loud | {"map.nside": 2}})
    command("run --cores 1 --", target)
    plain = sl.simulate(SURVEY["simulation"]).chunks[0].signal[:]
    assert Path(target).is_symlink()
    assert signal("b") == pytest.approx(2 * plain)
    plan_of({"a": loud, "b": {"simulation.detectors.D1.net": 3 * 148.1}})
    command("run --cores 1 --", target)
    assert np.array([signal("a"), signal("b")]) == pytest.approx(np.outer([2, 3], plain))
    assert json.loads(Path("it's here/variants/a/tod.json").read_text())["settings"]["output"].endswith("a/tod.h5")


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({"../a": {}}, "variants.../a"),
        ({"a": {"map.nsides": 8}}, "variants.a: map: unknown key 'nsides'"),
        ({"a": {"simulation.detectors.D2.net": 8}}, "variants.a: simulation.detectors has no entry 'D2'"),
        ({"a": {"output_dir": "b"}}, "variants.a: 'output_dir' cannot differ"),
        ({"a": {"spectrum.mask": "absent.fits"}}, "variants.a: spectrum.mask: no file"),
        ({"a": {}, "b": {"ensemble.realisations": 5}}, "variants: only some have an ensemble"),
    ],
)
def test_a_bad_variant_is_named(variants, message):
    with pytest.raises(sl.Refusal, match=f"config.yaml: {message}"):
        plan_of(variants)
