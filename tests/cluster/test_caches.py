"""Caches on shared, read-only and full disks. Root may write anywhere, so plain files stand in the folders' way."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import skyloom
from skyloom.core.caches import temporary_cache
from skyloom.spectra import theory
from support import command, noisy_chunk, run, write_by_hand

LOOP = """import numpy as np
from skyloom.core.compiled import kernel

@kernel
def second(values):
    return values[1]

values = np.arange(4.0)
assert second(values) == 1
assert second(values[::2]) == 2
print(sum(second.stats.cache_hits.values()))
"""


def cache_hits(**variables):
    if not Path("loop.py").exists():
        Path("loop.py").write_text(LOOP)
    return int(run(sys.executable, "loop.py", env=os.environ | {"NUMBA_CACHE_DIR": "cache"} | variables).stdout)


def test_each_kind_of_processor_has_its_own_folder():
    assert [cache_hits(), cache_hits(NUMBA_CPU_NAME="generic"), cache_hits()] == [0, 0, 2]
    assert len({path.parent for path in Path("cache").rglob("*.nbc")}) == 2


def test_of_ranks_that_need_a_loop_together_one_compiles_it():
    Path("loop.py").write_text(LOOP)
    done = run(sys.executable, "loop.py", ranks=2, env=os.environ | {"NUMBA_CACHE_DIR": "cache"})
    assert sum(map(int, re.findall(r"\d", done.stdout))) == 2  # of four uses, in two forms


def test_camb_runs_once_for_a_cosmology_unless_its_file_is_damaged(monkeypatch):
    runs = []

    def camb(parameters, lmax):
        runs.append(parameters["tau"])
        return np.full((4, lmax + 1), parameters["tau"])

    def spectra(lmax, tau):
        return theory.theory_spectra("planck2018", lmax, changes={"tau": tau})

    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    monkeypatch.setattr(theory, "_run_camb", camb)
    for lmax, tau in ((20, 0.1), (40, 0.1), (20, 0.2), (700, 0.1), (700, 0.1)):
        assert np.array_equal(spectra(lmax, tau), np.full((4, lmax + 1), tau))
    assert runs == [0.1, 0.2, 0.1]
    for path in Path("cache").rglob("*.npy"):
        path.write_bytes(path.read_bytes()[:200])
    assert np.all(spectra(20, 0.2) == 0.2)


def test_code_that_a_race_has_misfiled_or_a_disk_has_cut_is_not_run():
    cache_hits()
    contiguous, strided = sorted(Path("cache").rglob("*.nbc"))
    shutil.copy(contiguous, strided)
    contiguous.write_bytes(contiguous.read_bytes()[:100])
    assert [cache_hits(), cache_hits()] == [0, 2]


@pytest.fixture
def homeless():
    Path("home").touch()
    Path("tmp").mkdir()
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "NUMBA_", "MPL"))}
    return kept | {"HOME": str(Path("home").absolute()), "TMPDIR": str(Path("tmp").absolute())}


def test_a_read_only_install_without_a_home_maps_and_plots_quietly(homeless):
    shutil.copytree(Path(skyloom.__file__).parent, "site/skyloom", ignore=shutil.ignore_patterns("__pycache__"))
    for folder, _, _ in list(os.walk("site")):
        Path(folder, "__pycache__").touch()
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})
    for line in ("map tod.h5 --nside 4 --method binned --output map.fits", "plot map map.fits --output sky.png"):
        assert command(line, env=homeless | {"PYTHONPATH": "site"}).stderr == ""
    assert list(Path("tmp").rglob("*.nbc"))


def test_a_workflow_starts_without_a_home(homeless):
    command("run --dry-run", env=homeless)


def test_a_temporary_folder_that_others_can_write_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = temporary_cache()
    assert folder.parent == tmp_path
    folder.chmod(0o777)
    assert temporary_cache() is None
