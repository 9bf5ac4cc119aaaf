"""Stream files that refer to samples which are not there, or hold some twice."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import skyloom as sl
from support import noisy_chunk, write_by_hand

CHUNK = noisy_chunk(1000)


def edited(**storage):
    return h5py.File(write_by_hand("tod.h5", {"a/0": CHUNK}, **storage), "r+")


def replace_signal(file, way):
    group = file["a/0"]
    del group["signal"]
    write_by_hand("source.h5", {"a/0": CHUNK})
    if way == "link":
        group["signal"] = h5py.ExternalLink("source.h5", "a/0/signal")
    elif way == "virtual":
        layout = h5py.VirtualLayout((1000,), float)
        layout[:600] = h5py.VirtualSource("source.h5", "a/0/signal", (1000,))[:600]
        layout[600:] = h5py.VirtualSource("source.h5", "a/0/signal", (1000,))[600:]
        group.create_virtual_dataset("signal", layout)
    else:
        CHUNK["signal"].tofile("source.h5")
        group.create_dataset("signal", (1000,), float, external=[("source.h5", 0, 8000)])


@pytest.mark.parametrize("way", ["link", "virtual", "raw"])
def test_samples_in_another_file_are_read_only_while_it_is_there(way):
    with edited() as file:
        replace_signal(file, way)
    Path("kept").mkdir()
    assert np.array_equal(sl.read_stream("tod.h5").chunks[0].signal[:], CHUNK["signal"])
    sl.read_stream("tod.h5")
    shutil.move("source.h5", "kept")
    with pytest.raises(sl.Refusal, match=r"signal.*source\.h5"):
        sl.read_stream("tod.h5")


@pytest.mark.parametrize(
    ("edit", "word"),
    [
        (lambda file: file.update({"a/day2": h5py.ExternalLink("gone.h5", "/a/0")}), "day2"),
        (lambda file: file.update({"horn2": h5py.SoftLink("/nowhere")}), "horn2"),
        (lambda file: file.copy("a/0", "horn2"), "horn2"),
        (lambda file: file.update({"a/0/templates": np.ones((2, 1000))}), "templates"),
        (lambda file: file.attrs.update(unit=1), "'unit'"),
        (lambda file: file["a/0"].attrs.update(start_s=np.nan), "'start_s'"),
        (lambda file: file["a/0"].create_dataset("phase", (10**13,), float, chunks=(1000,)), "samples"),
    ],
)
def test_faulty_layouts_are_refused(edit, word):
    with edited() as file:
        edit(file)
    with pytest.raises(sl.Refusal, match=word):
        sl.read_stream("tod.h5")


def test_unwritten_samples_must_be_flagged():
    with edited() as file:
        del file["a/0/signal"]
        file["a/0"].create_dataset("signal", (1000,), float, chunks=(100,))[:800] = CHUNK["signal"][:800]
    with pytest.raises(sl.Refusal, match="not written in full"):
        sl.read_stream("tod.h5")
    with h5py.File("tod.h5", "r+") as file:
        file["a/0/flags"] = np.arange(1000) >= 800
    assert sl.make_map(sl.read_stream("tod.h5"), sl.MapSettings(nside=1, method="binned")).samples == 800


def test_unwritten_flags_behind_a_user_block_are_zeros():
    with h5py.File("block.h5", "w", userblock_size=512) as file, edited() as source:
        source.copy("a", file)
        file.attrs.update(source.attrs)
        file["a/0"].create_dataset("flags", (1000,), "u1")
    (chunk,) = sl.read_stream("block.h5").chunks
    assert not chunk.flags[:].any()
    assert np.array_equal(chunk.signal[:], CHUNK["signal"])


@pytest.mark.parametrize(
    ("edit", "notice"),
    [
        (lambda file: file.update({"a/latest": h5py.SoftLink("/a/0")}), "another name"),
        (lambda file: file.copy("a/0", "a/1"), "repeats samples"),
        (lambda file: file["a"].attrs.update(pol_efficiency=0.5), "pol_efficiency"),
        (lambda file: file["a/0"].attrs.update(frame="galactic"), "'frame'"),
        (lambda file: file["a/0/signal"].attrs.update(units="K"), "'units'"),
        (lambda file: file["a/0/signal"].attrs.update(_FillValue=-999), "_FillValue"),
        (lambda file: file["a/0"].update(mask=np.zeros(1000)), "'flags'"),
        (lambda file: file["a/0"].update(azimuth=np.full(1000, 140)), "looks like degrees"),
        (lambda file: [file["a/0"][key].write_direct(np.zeros(9), None, np.s_[991:]) for key in file["a/0"]], "zeros"),
    ],
)
def test_what_would_be_ignored_is_named(edit, notice, caplog):
    with edited() as file:
        edit(file)
    sl.read_stream("tod.h5")
    assert notice in caplog.text


def test_an_angle_is_read_in_the_unit_that_it_states():
    with edited() as file:
        file["a/0/psi"][:] = np.degrees(CHUNK["psi"])
        file["a/0/psi"].attrs["units"] = "degrees"
    assert sl.read_stream("tod.h5").chunks[0].psi[:] == pytest.approx(CHUNK["psi"])


def test_a_folded_plate_angle_is_not_taken_for_degrees(caplog):
    t = np.arange(1000)
    sl.read_stream(write_by_hand("tod.h5", {"a/0": CHUNK | {"psi": 3 * np.sin(t / 50) + 2 * (0.48 * t % (2 * np.pi))}}))
    assert not caplog.text


def test_copies_and_overlaps_are_refused_but_other_data_of_the_same_times_are_not():
    write_by_hand("a.h5", {"a/0": CHUNK | {"start_s": 50.0}})
    shutil.copy("a.h5", "copy.h5")
    later = {key: value[400:] if np.ndim(value) else value for key, value in CHUNK.items()}
    for other in ("copy.h5", write_by_hand("later.h5", {"a/1": later | {"start_s": 90.0}})):
        with pytest.raises(sl.Refusal, match=f"{other}.*repeats"):
            sl.read_stream(["a.h5", other])
    write_by_hand("b.h5", {"a/0": noisy_chunk(1000, seed=1, start_s=50.0), "a/0~1": noisy_chunk(900)})
    assert sl.read_stream(["b.h5", "a.h5"]).samples == 2900


def test_a_file_that_changes_after_it_was_opened_is_refused():
    stream = sl.read_stream(write_by_hand("tod.h5", {"a/0": CHUNK}))
    sl.write_stream("tod.h5", stream.in_unit("mK"))
    with pytest.raises(sl.Refusal, match="changed"):
        stream.chunks[0].theta[:]


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip"}])
def test_a_file_that_the_caller_is_still_writing(storage):
    with edited(**storage) as file:
        dataset = file["a/0/signal"]
        dataset[:10] = 7
        assert sl.read_stream("tod.h5").chunks[0].signal[:11].tolist() == [7] * 10 + [CHUNK["signal"][10]]
