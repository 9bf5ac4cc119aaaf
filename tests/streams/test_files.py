import resource
import signal
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from skyloom.streams.select import piece_of
from skyloom.streams.splits import select_split
from support import assert_refused, command, fits_values, noisy_chunk, record, run, scan, stream_of, write_by_hand


@given(
    st.sampled_from(["<f8", ">f8", "<f4", ">f4", "<f2", "g", "<i2", ">i4", "<u8"]),
    st.sampled_from([{}, {"chunks": (7,)}, {"compression": "gzip", "shuffle": True}]),
    st.integers(0, 99),
    st.integers(0, 100),
)
def test_any_width_and_storage_reads_like_h5py(tmp_path, dtype, storage, start, length):
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.h5"
    values = np.arange(100).astype(dtype)
    write_by_hand(path, {"a b/é": noisy_chunk(100, signal=values)}, **storage)
    (chunk,) = sl.read_stream(path).chunks
    assert np.array_equal(chunk.signal[start : start + length], values[start : start + length])


@pytest.mark.parametrize("rate", [10, np.float16(10), np.array([10], ">i2"), "10", np.bytes_(" 10.0"), [[10.0]]])
def test_attributes_and_linked_datasets_read_however_stored(rate):
    write_by_hand("other.h5", {"b/1": noisy_chunk(100, seed=1)}, compression="gzip")
    with h5py.File(write_by_hand("tod.h5", {"a/0": noisy_chunk(100)}), "r+") as file:
        file["a/0"].attrs["sample_rate_hz"] = rate
        del file["a/0/signal"]
        del file["a/0/phi"]
        file["a/0/phi"] = h5py.ExternalLink("other.h5", "b/1/signal")
        file["a/0/signal"] = h5py.SoftLink("/a/0/phi")
    (chunk,) = sl.read_stream("tod.h5").chunks
    assert chunk.sample_rate_hz == 10
    assert np.array_equal(chunk.signal[:], chunk.phi[:])
    assert np.array_equal(chunk.signal[:], noisy_chunk(100, seed=1)["signal"])


def test_a_written_stream_holds_the_documented_layout():
    chunk = noisy_chunk(1000, flags=np.arange(1000) % 3, pol_efficiency=0.9, start_s=5.0)
    sl.write_stream("copy.h5", sl.read_stream(write_by_hand("tod.h5", {"a/0": chunk})))
    with h5py.File("copy.h5") as file:
        assert dict(file.attrs) == {"format": "skyloom-tod", "version": 1, "frame": "ecliptic", "unit": "uK"}
        for key, value in chunk.items():
            if key == "flags":
                assert np.array_equal(file["a/0/flags"], value != 0)
            elif np.ndim(value):
                assert np.array_equal(file["a/0"][key][::3], value[::3])
            else:
                assert file["a/0"].attrs[key] == value


def test_files_in_other_units_and_frames_join():
    first, second = noisy_chunk(9000), noisy_chunk(9000, seed=1, first=9000)
    theta, phi = hp.Rotator(coord="EG")(second["theta"], second["phi"])
    other = second | {"theta": theta, "phi": phi, "signal": second["signal"] * 1e-3, "net": 1e-3}
    paths = [write_by_hand("a.h5", {"a/0": first}), write_by_hand("b.h5", {"a/0": other}, unit="mK_CMB", frame="G")]
    joined, plain = (
        sl.make_map(sl.read_stream(source), sl.MapSettings(nside=4, tolerance=1e-10)).sky.values
        for source in (paths, write_by_hand("both.h5", {"a/0": first, "a/1": second}))
    )
    assert joined == pytest.approx(plain, abs=1e-6)


def test_map_file_and_record_keep_to_the_interface():
    name = 'it\'s a "é" $(map).fits'
    command("map --nside 4 --stokes IQU --output", name, write_by_hand("é $x.h5", {"a/0": noisy_chunk(9000)}))
    with fits.open(name) as hdus:
        hdus.verify("exception")
        header, columns = hdus[1].header, hdus[1].columns
    assert columns.names[:6] == ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "IQ_COV"]
    assert [header[key] for key in ("ORDERING", "COORDSYS", "POLCCONV", "TUNIT1")] == ["RING", "E", "COSMO", "uK"]
    assert abs(fits_values(name).mean()) < 1e-10
    assert fits_values(name, 3).sum() == record(name)["samples"] == 9000
    expected = {
        "settings",
        "version",
        "seed",
        "seconds",
        "peak_memory_mb",
        "iterations",
        "converged",
        "residuals",
        "ranks",
    }
    assert expected <= set(record(name))
    assert "nside 4" in command("info", name).stdout
    assert "9000 samples" in command("info", "é $x.h5").stdout


GOOD = noisy_chunk(3000)


@pytest.mark.parametrize(
    ("changes", "notice"),
    [
        ({"time": np.zeros(3000), "observer": "x"}, ""),
        ({"psi": np.linspace(0, 300, 3000)}, ""),
        ({"psi": np.degrees(GOOD["psi"] % np.pi)}, "looks like degrees"),
        ({"psi": np.full(3000, 45)}, "looks like degrees"),
        ({"flag": np.zeros(3000)}, "did you mean 'flags'"),
        ({"knee_hz": None, "fknee": 0.1}, "did you mean 'knee_hz'"),
    ],
)
def test_likely_mistakes_are_noticed_once(changes, notice, caplog):
    fields = {key: value for key, value in (GOOD | changes).items() if value is not None}
    sl.read_stream(write_by_hand("tod.h5", {"a/0": fields, "b/0": fields}))
    assert len(caplog.records) == bool(notice)
    assert notice in caplog.text


FAULTS = {
    "missing dataset": ({"phi": None}, "", "'phi'"),
    "missing psi": ({"psi": None}, "--stokes IQU", "'psi'"),
    "missing attribute": ({"sample_rate_hz": None}, "", "sample_rate_hz"),
    "no noise model": ({"net": None}, "", "--noise"),
    "unequal lengths": ({"theta": GOOD["theta"][:-1]}, "", "2999"),
    "degrees": ({"theta": np.degrees(GOOD["theta"])}, "", "degrees"),
    "latitude": ({"theta": np.pi / 2 - GOOD["theta"]}, "", "not latitude"),
    "longitude in degrees": ({"phi": np.degrees(GOOD["phi"])}, "", "degrees"),
    "nan": ({"signal": np.where(np.arange(3000) == 7, np.nan, 1)}, "", "sample 7"),
    "knee without a slope": ({"alpha": None}, "", "'alpha'"),
    "zero net": ({"net": 0.0}, "", "'net'"),
    "positive alpha": ({"alpha": 1.0}, "", "other codes"),
    "all flagged": ({"flags": np.ones(3000)}, "", "'flags'"),
    "one angle": ({"psi": np.zeros(3000)}, "--stokes IQU", "Q and U"),
    "memory": ({}, "--nside 8192 --memory-gb 0.3", "GB"),
    "no convergence": ({}, "--max-iterations 2", "converge"),
}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_streams_are_refused(fault, ranks):
    changes, options, word = FAULTS[fault]
    write_by_hand("tod.h5", {"a/0": {key: value for key, value in (GOOD | changes).items() if value is not None}})
    assert_refused(
        command(f"map tod.h5 --nside 4 {options} --output out.fits", ranks=ranks, check=False), "tod.h5", word
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_bad_files_are_refused(ranks):
    def refused(files, *words):
        assert_refused(command(f"map {files} --nside 4 --output out.fits", ranks=ranks, check=False), *words)

    whole = Path(write_by_hand("tod.h5", {"a/0": GOOD})).read_bytes()
    Path("cut.h5").write_bytes(whole[: len(whole) // 2])
    refused("cut.h5", "cut.h5", "truncated")
    Path("scan.csv").write_text("time,signal\n")
    refused("scan.csv", "scan.csv", "skyloom import")
    refused(f"tod.h5 {write_by_hand('counts.h5', {'b/0': GOOD}, unit='counts')}", "counts.h5", "'unit'")
    with h5py.File("tod.h5", "r+") as file:
        file.attrs["version"] = 3
    refused("tod.h5", "tod.h5", "upgrade")


def test_an_output_never_replaces_an_input():
    write_by_hand("tod.h5", {"a/0": GOOD})
    assert_refused(command("import tod.h5 --output ./tod.h5", check=False), "overwrite")


def test_unconverged_map_is_written_if_allowed():
    write_by_hand("tod.h5", {"a/0": GOOD})
    command("map tod.h5 --nside 4 --max-iterations 2 --allow-unconverged --output out.fits")
    assert (record("out.fits")["converged"], record("out.fits")["iterations"]) == (False, 2)


@pytest.mark.parametrize("line", ["import tod.h5", "map tod.h5 --nside 16", "noise tod.h5 --nside 2"])
def test_a_failed_write_keeps_the_old_output(line):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    write_by_hand("tod.h5", {"a/0": GOOD})
    command(f"{line} --output kept.dat")
    before = Path("kept.dat").read_bytes()
    assert_refused(run("skyloom", *line.split(), "--output", "kept.dat", preexec_fn=limit, check=False), "kept.dat")
    assert Path("kept.dat").read_bytes() == before


def rewritten(stream):
    sl.write_stream("again.h5", stream)
    return sl.read_stream("again.h5")


def test_large_and_fractional_period_numbers_are_kept_apart():
    theta, phi, _ = scan(600)
    period = 202403050001 + np.arange(600) / 100
    stream = stream_of({"signal": theta, "theta": theta, "phi": phi, "period": period})
    assert np.array_equal(rewritten(stream).chunks[0].period[:], 202403050001 + np.arange(600) // 100)
    assert np.array_equal(select_split(stream, "odd").chunks[0].flags[:], np.arange(600) // 100 % 2)


def test_a_measured_spectrum_is_written_with_its_chunk():
    theta, phi, _ = scan(100)
    model = sl.NoiseModel(net=2.0, table=((0.01, 3.0), (0.3, 80.0), (1.0, 1.0)), roll_off=((2.0, 1.0), (5.0, 0.1)))
    assert rewritten(stream_of({"signal": theta, "theta": theta, "phi": phi, "noise": model})).chunks[0].noise == model
    with h5py.File("again.h5", "a") as file:
        assert file.attrs["version"] == 2
        del file["detector/0/noise_table"]
        file["detector/0/noise_table"] = [1.0, 2.0]
    with pytest.raises(sl.Refusal, match="noise_table"):
        sl.read_stream("again.h5")


@pytest.mark.parametrize("name", ["theta", "psi", "period", "phase", "azimuth"])
def test_new_values_replace_those_of_a_simulated_scan(name):
    stream, other = (
        sl.simulate({"content": "noise", "periods": 2, "period_s": 60, "spinner": {"spin_rpm": rpm}}) for rpm in (1, 2)
    )
    (chunk,) = stream.chunks
    new = other.chunks[0].theta if name == "theta" else np.arange(len(chunk)) // 300
    (changed,) = rewritten(stream.with_chunks(lambda chunk: replace(chunk, **{name: new}))).chunks
    assert np.array_equal(changed.column(name)[:], new[:])
    assert np.array_equal(changed.phi[:], chunk.phi[:])
    rewritten(stream)
    with h5py.File("again.h5", "a") as file:
        group = file[f"{chunk.detector}/{chunk.name}"]
        assert set(group) == {"signal"}
        group[name] = new[:]
    assert np.array_equal(sl.read_stream("again.h5").chunks[0].column(name)[:], new[:])


@pytest.mark.parametrize("is_timed", [True, False])
def test_a_split_chunk_keeps_its_detector_in_step_with_the_others(is_timed):
    theta, phi, _ = scan(100)
    chunks = [
        sl.Chunk(
            signal=theta,
            theta=theta,
            phi=phi,
            sample_rate_hz=1,
            detector=detector,
            name=f"scan{k}",
            start_s=200.0 * k if is_timed else None,
        )
        for detector in "AB"
        for k in range(4)
    ]
    chunks[:1] = piece_of(chunks[0], "scan0.0", 0, 30), piece_of(chunks[0], "scan0.1", 30, 100)
    even = select_split(sl.Stream(chunks=chunks, frame="ecliptic", unit="K"), "even")
    assert [chunk.detector + chunk.name for chunk in even.chunks] == [
        "Ascan0.0",
        "Ascan0.1",
        "Ascan2",
        "Bscan0",
        "Bscan2",
    ]
