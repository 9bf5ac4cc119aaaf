"""A noise estimate, its file, and its use on a stream."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.errors import Refusal, nearest
from skyloom.core.files import attribute, create_hdf5, open_hdf5
from skyloom.core.parallel import log
from skyloom.core.units import unit_factor
from skyloom.instrument.noise import LAW_FIELDS, NoiseModel, Share, as_table
from skyloom.noise.chunk_keys import chunk_key, fingerprint, matched_keys
from skyloom.noise.settings import NoiseChoice
from skyloom.noise.spectrum import NoiseSpectrum
from skyloom.streams.columns import Computed
from skyloom.streams.findings import Findings
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.reader import Paths, read_stream
from skyloom.streams.stored_noise import ModeTable, read_modes, read_shares

_COLUMNS = ("frequency_hz", "power", "modes")
_TABLES = ("table", "roll_off")
_MODELS: dict[str, Callable[[NoiseSpectrum], NoiseModel]] = {
    "auto": lambda spectrum: spectrum.model,
    "fit": lambda spectrum: spectrum.fit,
    "table": NoiseSpectrum.tabulated,
}


@dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """``spectra`` is keyed by ``detector``, and by ``detector/chunk`` for chunks estimated on their own.

    ``findings`` hold the pointing and the bright sources that the fit found. ``dropped`` are constant detectors.
    ``shares``, keyed like ``spectra``, hold the modes that detectors have in common; the spectra are then of the rest.
    All of it describes the signal divided by ``gains``.
    """

    spectra: dict[str, NoiseSpectrum]
    unit: str
    fingerprints: dict[str, str] = field(default_factory=dict)
    source: str = "noise estimate"
    findings: Findings | None = None
    dropped: tuple[str, ...] = ()
    shares: dict[str, tuple[Share, ...]] = field(default_factory=dict, repr=False)
    gains: dict[str, float] = field(default_factory=dict)
    places_deg: dict[str, tuple[float, float]] = field(default_factory=dict, repr=False)  # in the focal plane

    @property
    def shared_modes(self) -> int:
        """The most that any detector has a share in."""
        return max(map(len, self.shares.values()), default=0)

    def with_shares(self, shares: dict[str, tuple[Share, ...]], stream: Stream) -> "NoiseEstimate":
        """A chunk with shares of its own gets a spectrum too, so that one key finds both."""
        own = {key: chunk for chunk in stream.chunks if (key := chunk_key(chunk)) in shares}
        spectra = self.spectra | {key: self.spectra.get(key) or self.spectra[c.detector] for key, c in own.items()}
        fingerprints = self.fingerprints | {key: fingerprint(chunk) for key, chunk in own.items()}
        return replace(self, spectra=spectra, fingerprints=fingerprints, shares=shares)

    def apply(self, stream: Stream, *, model: NoiseChoice = "auto", tabulated: bool = False) -> Stream:
        """The stream with these noise models in place of its own, and with the findings.

        ``model`` is ``fit``, the law; ``table``, the measured spectrum, as is ``tabulated``; or ``auto``, the law
        wherever it fits.
        """
        choice = "table" if tabulated else model
        if choice not in _MODELS:
            raise Refusal(f"'model' is {model!r}; {nearest(model, _MODELS)}")
        factor = unit_factor(self.unit, stream.unit, self.source)
        models = {
            key: replace(_MODELS[choice](spectrum), shared=self._shares_of(key)).scaled(factor)
            for key, spectrum in self.spectra.items()
        }
        if choice == "fit" and (failed := [key for key, spectrum in self.spectra.items() if spectrum.misfit]):
            log.warning(
                "%s: the law does not fit %s, and is used as asked; noise model auto would use the measured spectrum",
                self.source,
                failed[0] + f" and {len(failed) - 1} more" * (len(failed) > 1),
            )
        for name in set(self.dropped) & set(stream.detectors):
            log.warning("%s: dropped dead detector %s: %s found it constant", stream, name, self.source)
        kept = [chunk for chunk in stream.chunks if chunk.detector not in self.dropped]

        own_keys = matched_keys(kept, {key: self.fingerprints.get(key, "") for key in self.spectra}, self.source)

        def change(chunk: Chunk) -> Chunk:
            model = models.get(own_keys.get(chunk, chunk.detector))
            if model is None and not chunk.is_dead():
                raise Refusal(
                    f"{self.source}: has no detector {chunk.detector!r}; estimate the noise of {chunk.file} too"
                )
            return replace(chunk, noise=model or chunk.noise)

        return divided_by_gains(replace(stream, chunks=list(map(change, kept)), findings=self.findings), self.gains)

    def as_recorded(self, stream: Stream) -> Stream:
        """A simulation under these models, times the gains that ``apply`` will divide it by."""
        if not self.gains:
            return stream
        scaled = stream.with_chunks(
            lambda c: replace(c, noise=c.noise and c.noise.scaled(self.gains.get(c.detector, 1)))
        )
        return divided_by_gains(scaled, {name: 1 / gain for name, gain in self.gains.items()})

    def _shares_of(self, key: str) -> tuple[Share, ...]:
        return self.shares.get(key) or self.shares.get(key.split("/")[0], ())

    def write(self, path: str | os.PathLike[str]) -> None:
        with create_hdf5(Path(path), "noise") as file:
            file.attrs["unit"] = self.unit
            file.attrs["dropped"] = json.dumps(self.dropped)
            if found := self.findings:
                file.attrs.update(nside=found.nside, frame=found.frame, pointing=found.pointing)
                if found.sources is not None:
                    file.attrs["sources"] = found.sources
            modes = ModeTable(self.shares.values())
            modes.write(file)
            for number, (key, spectrum) in enumerate(self.spectra.items()):
                group = file.create_group(str(number))
                group.attrs.update({name: getattr(spectrum.fit, name) for name in LAW_FIELDS}, name=key)
                group.attrs["fingerprint"] = self.fingerprints.get(key, "")
                group.update({name: getattr(spectrum, name) for name in _COLUMNS})
                group.attrs.update(modes.attributes(self.shares.get(key, ())))
                optional: dict[str, Any] = {"gain": self.gains.get(key), "place_deg": self.places_deg.get(key)}
                group.attrs.update({name: value for name, value in optional.items() if value is not None})
                if measured := spectrum.measured:
                    group.attrs.update(misfit=spectrum.misfit, measured_net=measured.net)
                    group.update({name: np.reshape(getattr(measured, name), (-1, 2)) for name in _TABLES})

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "NoiseEstimate":
        with open_hdf5(Path(path), "noise") as file:
            groups = {attribute(group, "name"): group for group in file.values() if isinstance(group, h5py.Group)}
            modes = read_modes(file)
            return cls(
                spectra={name: _read_spectrum(group, f"{path}: {group.name}") for name, group in groups.items()},
                fingerprints={name: attribute(group, "fingerprint", "") for name, group in groups.items()},
                unit=attribute(file, "unit"),
                source=str(path),
                findings=_read_findings(file) if "pointing" in file.attrs else None,
                dropped=tuple(json.loads(attribute(file, "dropped", "[]"))),
                shares={name: read_shares(group, modes) for name, group in groups.items() if "shared" in group.attrs},
                gains={name: attribute(group, "gain") for name, group in groups.items() if "gain" in group.attrs},
                places_deg={name: tuple(g.attrs["place_deg"]) for name, g in groups.items() if "place_deg" in g.attrs},
            )


def divided_by_gains(stream: Stream, gains: Mapping[str, float]) -> Stream:
    def divided(chunk: Chunk) -> Chunk:
        if (gain := gains.get(chunk.detector)) is None:
            return chunk
        return replace(
            chunk, signal=Computed(len(chunk), lambda lo, hi: chunk.values("signal", lo, hi, chunk.bad(lo, hi)) / gain)
        )

    return stream.with_chunks(divided) if gains else stream


def _read_spectrum(group: h5py.Group, source: str) -> NoiseSpectrum:
    fit, measured = NoiseModel(**{name: attribute(group, name) for name in LAW_FIELDS}), None
    fit.check(source)
    if "table" in group:
        tables: dict[str, Any] = {name: as_table(*group[name][:].T) for name in _TABLES}
        measured = replace(fit, net=attribute(group, "measured_net"), **tables)
    columns = {name: group[name][:] for name in _COLUMNS}
    return NoiseSpectrum(**columns, fit=fit, measured=measured, misfit=attribute(group, "misfit", ""))


def _read_findings(file: h5py.File) -> Findings:
    names = {name: attribute(file, name) for name in ("nside", "frame", "pointing")}
    return Findings(**names, sources=file.attrs.get("sources"))


def read_modelled(streams: Paths, noise: Path | None, model: NoiseChoice = "auto") -> Stream:
    """Stream files, with the models of a noise file if there is one."""
    stream = read_stream(streams)
    if model == "table" and noise is None:
        raise Refusal(f"{stream}: --tabulated and --noise-model table need a measured spectrum; pass --noise too")
    return NoiseEstimate.read(noise).apply(stream, model=model) if noise else stream
