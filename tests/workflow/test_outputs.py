"""No command destroys a file that it was not asked to write, and each tries its outputs first."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from skyloom import Refusal
from skyloom.core import fingerprints
from skyloom.core.files import hdf5_format, read_hdf5
from skyloom.core.fingerprints import fingerprint
from support import assert_refused, call, command, noisy_chunk, record, write_by_hand

TABLE = "# D_l in uK^2\nL TT EE BB TE\n" + "".join(f"{ell} 1000 1 0 1\n" for ell in range(2, 9))
NO_CMB = "--set simulation.sky.nside=2 --set simulation.sky.cmb=none"


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def data():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(3000, nside=2)})
    with h5py.File(write_by_hand("linking.h5", {}), "r+") as file:
        file["a/0"] = h5py.ExternalLink("tod.h5", "/a/0")
    Path("cl.txt").write_text(TABLE)
    Path("alias.txt").symlink_to("cl.txt")
    call(f"sky {NO_CMB} -o sky.fits")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("theory --set simulation.sky.cmb=cl.txt -o cl.txt", "overwrite this input"),
        ("theory --set simulation.sky.cmb=alias.txt -o cl.txt", "overwrite this input"),
        ("sky --set 'simulation.sky.maps=[{path: sky.fits}]' -o sky.fits", "overwrite this input"),
        ("simulate --set input.files=[t*.h5] -o tod.h5", "overwrite this input"),
        ("debias tod.h5 --map sky.fits -o sky.fits", "overwrite this input"),
        ("difference sky.fits sky.fits -o sky.fits", "overwrite this input"),
        ("noise linking.h5 --nside 2 -o tod.h5", "overwrite this input"),
        ("map tod.h5 --nside 2 --checkpoint new.fits -o new.fits", "two files"),
        ("map tod.h5 --nside 2 --checkpoint cl.txt/state -o new.fits", "not a folder"),
        ("noise absent.h5 --nside 2 -o cl.txt/new/noise.h5", "not a folder"),
        (f"noise absent.h5 --nside 2 -o {'x' * 250}.h5", "too long"),
        ("theory -o .", "folder"),
        ("theory -o pipe", "device"),
    ],
)
def test_an_output_that_would_destroy_or_fail_is_refused_first(data, line, message):
    os.mkfifo("pipe")
    before = contents()
    with pytest.raises(Refusal, match=message):
        call(line)
    assert contents() == before


def test_records_step_aside_for_each_other_and_for_the_users_file(data):
    Path("scan.json").write_text('{"gain": 1.02}')
    for _ in range(2):
        call(f"sky {NO_CMB} -o scan.fits")
        call("provenance sky.json -o sky.html")
    assert json.loads(Path("scan.json").read_text()) == {"gain": 1.02}
    outputs = {
        path.name: json.loads(path.read_text())["settings"]["output"] for path in Path().glob("s[ck]*[syl].json")
    }
    assert outputs == {"scan.fits.json": "scan.fits", "sky.json": "sky.fits", "sky.html.json": "sky.html"}


def test_a_file_beside_the_output_is_replaced_only_by_its_own_stage(data):
    call("spectrum sky.fits -o bands.ecsv")
    call("spectrum sky.fits --lmax 3 -o bands.ecsv")
    Path("mine.windows.h5").write_text("my own")
    before = contents()
    for name in ("bands.txt", "mine.ecsv"):
        with pytest.raises(Refusal, match=r"windows\.h5: belongs to you or to another output"):
            call(f"spectrum sky.fits -o {name}")
    assert contents() == before


def test_warnings_reach_the_record_and_the_top_of_the_provenance_page():
    flagged = noisy_chunk(3000, nside=2, flags=np.ones(3000, bool))
    write_by_hand("<i>.h5", {"a/0": noisy_chunk(3000, nside=2), "b/0": flagged})
    done = command("map <i>.h5 --nside 2 --method binned --threads 1 -o map.fits", ranks=2)
    (warning,) = [text for text in record("map.fits")["warnings"] if "dropped" in text]
    assert done.stdout.count(warning) == done.stdout.count(f"warning: {warning}") == 1
    call("provenance map.json -o page.html")
    page = Path("page.html").read_text()
    assert page.index("dropped") < page.index("<table>")
    assert "<i>" not in page
    assert_refused(command("provenance map.fits -o out.html", check=False), "not a stage's record")


def refer(way):
    """A file that gets its values from another, whose name is returned."""
    Path("far").mkdir()
    with h5py.File("far/values.h5", "w") as file:
        file["x"] = np.arange(9.0)
    with h5py.File("far/top.h5", "w") as file:
        if way == "link":
            file["group/x"] = h5py.ExternalLink("values.h5", "/x")
        elif way == "virtual":
            layout = h5py.VirtualLayout((9,), float)
            layout[:] = h5py.VirtualSource("values.h5", "x", (9,))
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", (9,), float, external=[("far/values.h5", 0, 72)])
    with h5py.File("top.h5", "w") as file:
        file["all"] = h5py.ExternalLink("far/top.h5", "/")
        file["itself"] = h5py.ExternalLink("top.h5", "/")
    return "far/values.h5"


@pytest.mark.parametrize("way", ["link", "virtual", "storage"])
@pytest.mark.parametrize("large", [False, True])
def test_a_fingerprint_sees_an_edit_behind_links_that_keeps_size_and_date(way, large, monkeypatch):
    if large:
        monkeypatch.setattr(fingerprints, "_READ_WHOLE_BYTES", 0)
    source = Path(refer(way))
    before, status = fingerprint(["top.h5"]), source.stat()
    assert fingerprint(["top.h5"]) == before
    while source.stat().st_ctime_ns == status.st_ctime_ns:  # the disk's clock ticks slowly
        with h5py.File(source, "r+") as file:
            file["x"][4] = -1
        os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert source.stat().st_size == status.st_size
    assert fingerprint(["top.h5"]) != before


def test_a_terabyte_is_not_read():
    with Path("huge").open("wb") as file:
        file.truncate(1 << 40)
    assert fingerprint(["huge"]) != fingerprint(["huge"], portable=True)
    Path("huge").unlink()


@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_user_has_open_is_read(mode, locking):
    write_by_hand("tod.h5", {"a/0": {"signal": np.arange(3.0)}})
    with h5py.File("tod.h5", mode, locking=locking) as theirs:
        if mode == "r+":
            theirs["a/0/signal"][0] = 7
        assert hdf5_format(Path("tod.h5")) == "skyloom-tod"
        with read_hdf5(Path("tod.h5")) as file:
            on_disk = np.fromfile("tod.h5", float, 3, offset=file["a/0/signal"].id.get_offset())
        assert np.array_equal(on_disk, theirs["a/0/signal"])
