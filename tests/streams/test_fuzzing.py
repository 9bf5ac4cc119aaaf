"""Damaged files, from fixed seeds. Each gives a result or a refusal of one short line."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import skyloom as sl
from astropy.table import Table
from skyloom.commands.describe import describe
from skyloom.spectra.theory_tables import read_theory
from skyloom.streams.importers.registry import import_stream
from skyloom.streams.importers.settings import Input
from support import noisy_chunk, write_by_hand

ROUNDS = 80
WORDS = [
    *b'nan -inf 1e999 1e308 -1 0 1e-320 9999999999999 1,5 T F [ ] ( " # ; , [h] 2E 8X 0D PD(3) \xff \0 \n \t'.split(
        b" "
    ),
    b"",
    b"x" * 9000,
]
VALUES = [
    0,
    -1,
    1e300,
    np.nan,
    "",
    "x" * 9000,
    "{}",
    np.zeros(0),
    np.ones((2, 3)),
    np.arange(60),
    np.array([b"a"] * 60),
    h5py.Empty("f"),
]
T = np.arange(60) / 10
SCAN = Table(
    {"time": T, "ra": 30 + T, "dec": np.sin(T), "psi": 20 * T, "signal": T**2, "flag": T == 1}, units={"ra": "deg"}
)


def read_all(stream):
    for chunk in stream.chunks:
        for start, stop in chunk.slabs():
            bad = chunk.bad(start, stop)
            chunk.angles(start, stop, bad)
            for name in chunk.columns():
                chunk.values(name, start, stop, bad)


def read_samples(path):
    read_all(import_stream([path], Input(unit="K", angle_unit="deg", time_unit="s")))


def write_map(path):
    sl.write_map(path, sl.SkyMap.from_array(np.ones((3, 48)), frame="G", unit="K"), partial="part" in path.name)


def write_theory(path):
    np.savetxt(path, np.outer(np.arange(2, 20), [1, 99, 2, 1, 3]), header="D_l in uK^2\nL TT EE BB TE", fmt="%d")


READERS = {
    "scan.csv": (SCAN.write, read_samples),
    "scan.ecsv": (SCAN.write, read_samples),
    "scan.fits": (SCAN.write, read_samples),
    "scan.npz": (lambda path: np.savez(path, **SCAN), read_samples),
    "map.fits": (write_map, describe),
    "part.fits": (write_map, lambda path: sl.read_map(path).values),
    "theory.txt": (write_theory, read_theory),
}


def damaged(whole, rng, keep_length):
    words = [match.span() for match in re.finditer(rb"[\w.+-]+", whole[:6000])]
    start, stop = words[rng.integers(len(words))]
    word, way = WORDS[rng.integers(len(WORDS))], rng.integers(8)
    if way == 0:
        return whole[: rng.integers(len(whole))]
    if way == 1:
        start = rng.integers(len(whole))
        return whole[:start] + rng.bytes(8) + whole[start + 8 :]
    if keep_length:  # FITS cards have fixed places
        start = stop - max(len(word := word[:14]), stop - start)
        word = word.rjust(stop - start)
    return whole[: max(start, 0)] + word + whole[stop:]


def survives(read, path):
    try:
        read(path)
    except sl.Refusal as refusal:
        assert path.name in str(refusal)
        assert len(str(refusal).splitlines()) == 1
        assert len(str(refusal)) < 1000
        return False
    return True


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", READERS)
def test_damaged_bytes(name):
    write, read = READERS[name]
    write(Path(name))
    read(Path(name))
    rng, whole, outcomes = np.random.default_rng(0), Path(name).read_bytes(), set()
    for number in range(ROUNDS):
        Path(f"{number}{name}").write_bytes(damaged(whole, rng, name.endswith("fits")))
        outcomes.add(survives(read, Path(f"{number}{name}")))
    assert outcomes == {True, False}


def damage_hdf5(path, rng):
    with h5py.File(path, "r+") as file:
        names = ["/"]
        file.visit(names.append)
        places = [(name, key) for name in names for key in (None, *file[name].attrs)][1:]
        (name, key), value = places[rng.integers(len(places))], VALUES[rng.integers(len(VALUES))]
        holder, key = (file, name) if key is None else (file[name].attrs, key)
        del holder[key]
        if rng.random() < 0.85:
            holder[key] = value


@pytest.mark.parametrize("source", [None, "litebird/odd/mjd.h5", "toast/hwp"])
def test_damaged_fields(source, request):
    if source is None:
        original = Path(
            write_by_hand("tod.h5", {"a/0": noisy_chunk(60, start_s=0.0, flags=T == 1, **{"templates/x": T})})
        )
    else:
        original = request.getfixturevalue("outside_data") / source
    whole = (min(original.glob("*/*.h5")) if original.is_dir() else original).read_bytes()
    rng, outcomes = np.random.default_rng(0), set()
    for number in range(ROUNDS // (4 if source == "toast/hwp" else 1)):
        (path := Path(f"{number}.h5")).write_bytes(whole)
        damage_hdf5(path, rng)
        outcomes.add(survives(lambda path: read_all(import_stream([path], Input())), path))
    assert outcomes == {True, False}
