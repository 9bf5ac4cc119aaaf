"""The simulated sky: the CMB, which changes with the realisation, and all that does not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import FRAME_LETTERS
from skyloom.core.units import unit_factor
from skyloom.instrument.beam_modes import mean_window
from skyloom.instrument.beams import PENCIL, Beam
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap
from skyloom.simulation.beams import SharpSky, windowed
from skyloom.simulation.foregrounds import foreground_alm
from skyloom.simulation.seeds import generator
from skyloom.simulation.settings import Sky
from skyloom.simulation.smooth import SmoothSky
from skyloom.spectra.harmonics import analyse, multipoles, synthesise, up_to
from skyloom.spectra.theory import theory_spectra
from skyloom.spectra.windows import beam_window, pixel_window
from skyloom.streams.model import Stream


def sky_theory(settings: Sky) -> Array:
    lmax = 3 * settings.nside - 1
    return theory_spectra(settings.cmb, lmax, settings.table_kind, settings.table_unit, settings.cosmology.changes)


class SkyModel:
    """Maps in uK, smoothed by the beam and averaged over their pixels."""

    def __init__(
        self, settings: Sky, seed: int, scan_frame: str, theory: Array | None = None, threads: int = 1
    ) -> None:
        self.settings, self._seed, self._threads = settings, seed, threads
        self._lmax, self._stokes = 3 * settings.nside - 1, 3 if settings.polarised else 1
        self._beam = beam_window(settings.fwhm_arcmin, self._lmax)
        self.theory = sky_theory(settings) if theory is None else up_to(theory, self._lmax)
        self._maps = [read_map(own.path, frame=own.frame, unit=own.unit, column=own.column) for own in settings.maps]
        for sky in self._maps:
            for key, field, value in (("COORDSYS", "frame", sky.frame), ("TUNIT1", "unit", sky.unit)):
                if value is None:
                    raise Refusal(f"{sky.source}: header key {key!r} is missing; set {field!r} in simulation.sky.maps")
        self.frame: str = settings.frame or next((sky.frame for sky in self._maps if sky.frame), scan_frame)

    def realise(self, realisation: int | None) -> SkyMap:
        """None leaves out the CMB."""
        cmb = 0 if realisation is None else self._smoothed(self._cmb_alm(realisation))
        return SkyMap.from_array(cmb + self._fixed, frame=self.frame, unit="uK")

    def for_survey(self, survey: Stream, realisation: int) -> SkyMap | SmoothSky | SharpSky:
        """Smooth if the settings say so, or if the survey's own data were found to be. Sharp if it has beams."""
        if any(chunk.beam for chunk in survey.chunks):
            usual = Beam(fwhm_arcmin=self.settings.fwhm_arcmin) if self.settings.fwhm_arcmin else PENCIL
            return SharpSky(self._sharp(realisation), self._lmax, self.frame, "uK", SmoothSky.source, usual)
        found_smooth = survey.findings is not None and survey.findings.pointing == "bilinear"
        return (
            self.smooth(realisation) if found_smooth or self.settings.sampling == "exact" else self.realise(realisation)
        )

    def smooth(self, realisation: int) -> SmoothSky:
        """The same sky before it is averaged over pixels."""
        alm = windowed(self._cmb_alm(realisation) + self._foregrounds, self._beam)
        return SmoothSky(alm + self._users_alm, self._lmax, self.frame)

    def under_beams(
        self,
        beams: Sequence[Sequence[Beam]],
        realisation: int | None,
        nside: int,
        frame: str,
        *,
        averaged: bool = False,
    ) -> SkyMap:
        """The sky under the detectors' mean round beam, at the pixels' centres or ``averaged`` over them."""
        window = mean_window(beams, self._lmax) * (pixel_window(nside, self._lmax) if averaged else 1)
        alm = windowed(self._sharp(realisation), window)
        if frame != self.frame:
            from healpy import Rotator  # slow to import

            alm = Rotator(coord=[FRAME_LETTERS[self.frame], FRAME_LETTERS[frame]]).rotate_alm(alm)
        values = synthesise(alm, nside, self._lmax, self._threads)
        return replace(SkyMap.from_array(values, frame=frame, unit="uK"), beam_window=window)

    def _sharp(self, realisation: int | None) -> Array:
        return (0 if realisation is None else self._cmb_alm(realisation)) + self._foregrounds + self._users_alm

    def _cmb_alm(self, realisation: int) -> Array:
        ell = multipoles(self._lmax)
        parts = generator(self._seed, realisation, "cmb").standard_normal((self._stokes, len(ell), 2))
        draws = parts @ [1, 1j]
        m_zero = slice(self._lmax + 1)  # these come first, and are real
        draws[:, m_zero] = draws[:, m_zero].real * np.sqrt(2)
        tt, ee, bb, te = self.theory[:, ell] / 2
        alm = [np.sqrt(tt) * draws[0]]
        if self._stokes == 3:
            shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
            alm += [
                shared * draws[0] + np.sqrt(np.maximum(ee - shared**2, 0)) * draws[1],
                np.sqrt(bb) * draws[2],
            ]
        return np.array(alm)

    def _smoothed(self, alm: Array) -> Array:
        nside = self.settings.nside
        window = self._beam * pixel_window(nside, self._lmax)
        return synthesise(windowed(alm, window), nside, self._lmax, self._threads)

    @cached_property
    def _foregrounds(self) -> Array:
        return foreground_alm(self.settings, self._seed, self.frame, self._lmax, self._threads)[: self._stokes]

    @cached_property
    def _fixed(self) -> Array:
        return self._smoothed(self._foregrounds) + self._users_maps()

    @cached_property
    def _users_alm(self) -> Array | float:
        """Their maps are taken as the means of a smooth sky over the pixels."""
        if not self._maps:
            return 0.0
        window = pixel_window(self.settings.nside, self._lmax)
        inverse = np.divide(1, window, out=np.zeros_like(window), where=window > 0)
        return windowed(analyse(self._users_maps(), self._lmax, threads=self._threads), inverse)

    def _users_maps(self) -> Array:
        total = np.zeros((self._stokes, 12 * self.settings.nside**2))
        for sky in self._maps:
            # Where a user's map has no value, it adds nothing.
            values = np.nan_to_num(resampled(sky, self.settings.nside, self.frame))[: self._stokes]
            total[: len(values)] += values * unit_factor(str(sky.unit), "uK", sky.source)
        return total
