"""The text of ``skyloom info``."""

from collections.abc import Iterator
from pathlib import Path

from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.files import hdf5_format
from skyloom.core.fits_tables import FitsTable, fits_tables, is_fits
from skyloom.instrument.noise import NoiseModel
from skyloom.maps.reader import is_map, read_map
from skyloom.noise.result import NoiseEstimate
from skyloom.streams.reader import read_stream

_SKY_DEG2 = 41_253


def describe(path: Path) -> list[str]:
    found = hdf5_format(path)
    if found is not None:
        return list(_noise(path) if found == "skyloom-noise" else _stream(path))
    with reading(path, "a data file"):
        if not is_fits(path):
            raise Refusal(f"{path}: is no stream, noise estimate or FITS file; convert samples with `skyloom import`")
        tables = fits_tables(path)
        return list(_map(path) if not tables or any(map(is_map, tables)) else _tables(path, tables))


def _tables(path: Path, tables: list[FitsTable]) -> Iterator[str]:
    yield f"{path}: FITS tables, not a HEALPix map; convert samples with `skyloom import`"
    for table in tables:
        yield f"  {table.name}: {table.rows} rows of {listed(table.names, 40)}"


def _law(model: NoiseModel | None) -> str:
    return f"net {model.net:.5g}, knee_hz {model.knee_hz:.4g}, alpha {model.alpha:.3g}" if model else "no noise model"


def _stream(path: Path) -> Iterator[str]:
    stream = read_stream(path)
    yield f"{path}: stream of {stream.samples} samples, {stream.frame}, in {stream.unit}"
    for detector in stream.detectors:
        first, *_ = chunks = [chunk for chunk in stream.chunks if chunk.detector == detector]
        circles = f", circles of {first.circles.bins} bins" if first.circles else ""
        samples = f"{sum(map(len, chunks))} samples at {first.sample_rate_hz:.6g} Hz"
        yield f"  {detector}: {len(chunks)} chunk(s), {samples}{circles}"
        yield f"    {_law(first.noise)}; holds {', '.join(first.columns())}"


def _noise(path: Path) -> Iterator[str]:
    estimate = NoiseEstimate.read(path)
    yield f"{path}: noise estimate, in {estimate.unit} sqrt(s)"
    for name, spectrum in estimate.spectra.items():
        low_hz, high_hz = spectrum.frequency_hz[[0, -1]]
        yield f"  {name}: {_law(spectrum.fit)}; measured from {low_hz:.3g} to {high_hz:.3g} Hz"


def _map(path: Path) -> Iterator[str]:
    sky = read_map(path)
    yield f"{path}: map at nside {sky.nside}, {sky.frame or 'frame unknown'}, in {sky.unit or 'an unknown unit'}"
    share = sky.solved.sum() / (12 * sky.nside**2)
    yield f"  {sky.solved.sum()} pixels solved, {100 * share:.3g}% of the sky, {_SKY_DEG2 * share:.5g} square degrees"
    for name, values in zip("IQU", sky.columns["values"][:, sky.solved], strict=False):
        if values.size:
            yield f"  {name}: mean {values.mean():.5g}, rms {values.std():.5g}"
