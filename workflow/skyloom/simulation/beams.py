"""A sky before any beam, which each chunk sees through its own."""

import threading

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import rotate
from skyloom.instrument.beam_modes import beam_modes
from skyloom.instrument.beams import PENCIL, Beam
from skyloom.instrument.convolution import Convolver, parts_of, plate_factors
from skyloom.maps.skymap import UNSEEN, SkyMap
from skyloom.spectra.harmonics import analyse, multipoles, up_to
from skyloom.spectra.windows import beam_window, pixel_window
from skyloom.streams.beam_angles import beam_angles
from skyloom.streams.model import Chunk

_NEGLIGIBLE, _OVERSAMPLING = 1e-5, 2.0
_KEPT_BYTES, _FEWEST_KEPT = 10**9, 2  # of the beams last used
_FAINTEST_UNDONE = 1e-3


def windowed(alm: Array, window: Array) -> Array:
    """``alm`` are T, or T, E and B. ``window`` has one row for T and one for both E and B, from l = 0."""
    temperature, polarisation = window[:, multipoles(window.shape[1] - 1)]
    return alm * np.array([temperature, polarisation, polarisation][: len(alm)])


class SharpSky:
    """``alm`` are T, or T, E and B. A chunk that has no beam gets the ``usual`` one."""

    def __init__(self, alm: Array, lmax: int, frame: str, unit: str, source: str, usual: Beam = PENCIL) -> None:
        self._alm, self._lmax, self._usual = alm, lmax, usual
        self.frame, self.unit, self.source = frame, unit, source
        self._kept: dict[tuple[Beam, int, float, bool], list[tuple[Convolver, Array]]] = {}
        self._lock = threading.Lock()

    @classmethod
    def of_map(cls, sky: SkyMap) -> "SharpSky":
        """Any beam that the map records is undone, and so is its pixel window."""
        lmax, values = 3 * sky.nside - 1, sky.values
        if sky.beam_window is None:
            window = pixel_window(sky.nside, lmax) * beam_window(sky.beam_fwhm_arcmin or 0, lmax)
        else:
            window = up_to(sky.beam_window, lmax)
        undone = np.divide(1, window, out=np.zeros_like(window), where=window > _FAINTEST_UNDONE)
        alm = analyse(np.where(values == UNSEEN, 0, values), lmax)
        return cls(windowed(alm, undone), lmax, str(sky.frame), str(sky.unit), sky.source)

    def scanned(self, chunk: Chunk, start: int, stop: int, frame: str) -> Array:
        """The samples of a chunk whose angles are in ``frame``."""
        beam, stokes = chunk.beam or self._usual, 1 if chunk.psi is None else len(self._alm)
        angles, plate_psi = beam_angles(chunk, start, stop, chunk.bad(start, stop), stokes == 3)
        theta, phi, psi = rotate(angles, frame, self.frame)
        where, samples = np.array([theta, phi % (2 * np.pi), psi]), np.zeros(stop - start)
        parts = self._planes(beam, stokes, chunk.pol_efficiency, plate_psi is not None)
        for number, (convolver, planes) in enumerate(parts):
            samples += convolver.read(planes, where) * plate_factors(np.asarray(plate_psi), number)
        return samples

    def _kept_bytes(self) -> int:
        return sum(planes.nbytes for parts in self._kept.values() for _, planes in parts)

    def _planes(self, beam: Beam, stokes: int, efficiency: float, has_plate: bool) -> list[tuple[Convolver, Array]]:
        key, kept = (beam, stokes, efficiency, has_plate), self._kept
        with self._lock:
            if key not in kept:
                while len(kept) >= _FEWEST_KEPT and self._kept_bytes() > _KEPT_BYTES:
                    del kept[next(iter(kept))]  # the one used longest ago
                parts = parts_of(beam_modes(beam, self._lmax), stokes, efficiency, has_plate)
                convolvers = [Convolver(part, _NEGLIGIBLE, _OVERSAMPLING) for part in parts]
                kept[key] = [(convolver, convolver.planes(self._alm)) for convolver in convolvers]
            kept[key] = kept.pop(key)  # now the latest
            return kept[key]
