"""A noise estimate, its file, and its use on a stream."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, create_hdf5, open_hdf5
from skyloom.core.units import unit_factor
from skyloom.instrument.noise import LAW_FIELDS, NoiseModel
from skyloom.noise.spectrum import NoiseSpectrum
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.reader import Paths, read_stream

_COLUMNS = ("frequency_hz", "power", "modes")


def chunk_key(chunk: Chunk) -> str:
    return f"{chunk.detector}/{chunk.name}"


def fingerprint(chunk: Chunk) -> str:
    """What tells apart chunks of one name."""
    return f"{Path(chunk.file).name} {chunk.start_s} {len(chunk)}"


@dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """``spectra`` is keyed by ``detector``, and by ``detector/chunk`` for chunks estimated on their own."""

    spectra: dict[str, NoiseSpectrum]
    unit: str
    fingerprints: dict[str, str] = field(default_factory=dict)
    source: str = "noise estimate"

    def apply(self, stream: Stream, *, tabulated: bool = False) -> Stream:
        """The stream with these noise models, fitted or tabulated, in place of its own."""
        factor = unit_factor(self.unit, stream.unit, self.source)
        models = {key: (s.tabulated() if tabulated else s.fit).scaled(factor) for key, s in self.spectra.items()}

        homonyms: dict[str, list[str]] = {}
        for key in models:
            homonyms.setdefault(key.split("~")[0], []).append(key)

        def change(chunk: Chunk) -> Chunk:
            keys = homonyms.get(chunk_key(chunk).split("~")[0], [])
            if len(keys) > 1:  # several files used this name, and may now come in another order
                keys = [key for key in keys if self.fingerprints.get(key) == fingerprint(chunk)]
            model = models.get(keys[0] if len(keys) == 1 else chunk.detector)
            if model is None and not chunk.is_dead():
                raise Refusal(
                    f"{self.source}: has no detector {chunk.detector!r}; estimate the noise of {chunk.file} too"
                )
            return replace(chunk, noise=model or chunk.noise)

        return stream.with_chunks(change)

    def write(self, path: str | os.PathLike[str]) -> None:
        with create_hdf5(Path(path), "noise") as file:
            file.attrs["unit"] = self.unit
            for number, (key, spectrum) in enumerate(self.spectra.items()):
                group = file.create_group(str(number))
                group.attrs.update({name: getattr(spectrum.fit, name) for name in LAW_FIELDS}, name=key)
                group.attrs["fingerprint"] = self.fingerprints.get(key, "")
                group.update({name: getattr(spectrum, name) for name in _COLUMNS})

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "NoiseEstimate":
        with open_hdf5(Path(path), "noise") as file:
            spectra = {}
            fingerprints = {attribute(group, "name"): attribute(group, "fingerprint", "") for group in file.values()}
            for group in file.values():
                fit = NoiseModel(**{name: attribute(group, name) for name in LAW_FIELDS})
                fit.check(f"{path}: {group.name}")
                spectra[attribute(group, "name")] = NoiseSpectrum(
                    **{name: group[name][:] for name in _COLUMNS}, fit=fit
                )
            return cls(spectra=spectra, fingerprints=fingerprints, unit=attribute(file, "unit"), source=str(path))


def read_modelled(streams: Paths, noise: Path | None, tabulated: bool = False) -> Stream:
    """Stream files, with the models of a noise file if there is one."""
    stream = read_stream(streams)
    if tabulated and noise is None:
        raise Refusal(f"{stream}: --tabulated needs a measured spectrum; pass --noise too")
    return NoiseEstimate.read(noise).apply(stream, tabulated=tabulated) if noise else stream
