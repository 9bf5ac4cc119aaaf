"""Pseudo-spectra, and band powers corrected for the mask (MASTER; Hivon et al. 2002)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import psutil

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, nearest
from skyloom.core.parallel import available_cores
from skyloom.core.values import number, whole_number
from skyloom.maps.skymap import SkyMap, as_map, checked_beam, comparable
from skyloom.spectra.coupling import Decoupling, band_means, decouple
from skyloom.spectra.footprint import Footprint, footprint_of
from skyloom.spectra.harmonics import SPECTRA, analyse, cross_spectra, up_to
from skyloom.spectra.rings import Rings
from skyloom.spectra.settings import Weights
from skyloom.spectra.weighting import Weighting
from skyloom.spectra.weights import Candidates, check_purity, variance_of_mean
from skyloom.spectra.windows import beam_window, pixel_window, usable_lmax


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """C_l in bands from ``ell_min`` to ``ell_max`` inclusive, in the square of the map's ``unit``.

    ``windows[x, b, y, l]`` is what band b of spectrum x gains from the sky's C_l of spectrum y, with
    spectra in the order of ``power``. It is None for a pseudo-spectrum.
    """

    ell_min: Array
    ell_max: Array
    power: dict[str, Array]
    unit: str | None
    windows: Array | None = None

    @property
    def ell(self) -> Array:
        return (self.ell_min + self.ell_max) / 2


class Estimator:
    """Turns values on the pixels of ``area`` into band powers, of shape (1 or 6, bands).

    Weights are uniform; or with a ``variance`` of each pixel, its inverse; or with a ``pilot`` map too, those that suit
    that map's signal-to-noise. ``beams_arcmin`` are the two maps' Gaussian widths. A map's entry in ``recorded``, if it
    has one, is its whole window, in place of both beam and pixels.
    The bands end at ``lmax``, and the multipoles that are solved for at ``reach``.
    """

    def __init__(
        self,
        area: Footprint,
        polarised: bool,
        *,
        variance: Array | None = None,
        pilot: Array | None = None,
        pure_b: bool = False,
        lmax: int | None = None,
        bin_width: int | None = None,
        pseudo: bool = False,
        beams_arcmin: tuple[float, float] = (0, 0),
        recorded: Sequence[Array | None] = (None,),
        remove_pixel_window: bool = False,
        threads: int | None = None,
    ) -> None:
        self.area, self.pseudo, self.threads = area, pseudo, threads or available_cores()
        self.names = SPECTRA if polarised else SPECTRA[:1]
        nside = area.nside
        usable = min((usable_lmax(window) for window in recorded if window is not None), default=4 * nside)
        self.lmax = min(2 * nside, usable) if lmax is None else lmax
        if usable < self.lmax <= 4 * nside:
            raise Refusal(f"'lmax' is {lmax}, where the map's beam leaves too little; give at most {usable}")
        if not 2 <= self.lmax <= 4 * nside:
            raise Refusal(f"'lmax' is {lmax}; at nside {nside} give 2 to {3 * nside - 1}")
        if bin_width is not None and bin_width < 1:
            raise Refusal(f"'bin_width' is {bin_width}; give at least 1")
        sky_fraction = np.sum(area.weights**2) / (12 * nside**2)
        width = bin_width or (1 if pseudo else max(int(np.ceil(2 / sky_fraction**0.5)), nside // 8))
        # Power just above lmax couples into the last bands, so it is solved for too, then dropped.
        self.reach = self.lmax if pseudo else max(self.lmax, min(3 * nside - 1, 2 * self.lmax + width))
        starts = np.arange(0 if pseudo and width == 1 else 2, self.lmax + 1, width)
        self.ell_min, self.ell_max = starts, np.minimum(starts + width - 1, self.lmax)
        self._edges = np.append(starts, self.lmax + 1)
        pixels = pixel_window(nside, self.reach) if remove_pixel_window else np.ones((2, self.reach + 1))
        (t1, p1), (t2, p2) = (  # each map's window for temperature and for polarisation
            beam_window(fwhm, self.reach) * pixels if window is None else up_to(window, self.reach)
            for fwhm, window in zip(beams_arcmin, (recorded[0], recorded[-1]), strict=True)
        )
        mixed = (t1 * p2 + t2 * p1) / 2  # of TE and TB
        self._smoothing = np.array([t1 * t2, p1 * p2, p1 * p2, mixed, mixed, p1 * p2])[: len(self.names)]
        rings = Rings(nside, area.pixels, self.threads)
        if variance is None:
            weights = area.masks(3 if polarised else 1, pure_b)
        else:
            options = Candidates(rings, area, variance[: 1 + polarised], pure_b)
            weights = options.weights(0) if pilot is None else options.best(pilot, band_means(self._edges, self.lmax))
        self.weighting = Weighting(rings, weights, pure_b)

    @classmethod
    def for_maps(
        cls,
        maps: Sequence[SkyMap],
        mask: SkyMap | None,
        apodise_deg: float,
        weights: Weights = "uniform",
        pure_b: bool = False,
        *,
        beam_fwhm_arcmin: float | None = None,
        **options: Any,
    ) -> "Estimator":
        """For the spectrum of one map, or the cross-spectrum of two. The beam defaults to each map's own."""
        fwhms = [(sky.beam_fwhm_arcmin or 0) if beam_fwhm_arcmin is None else beam_fwhm_arcmin for sky in maps]
        # A map that records a window is read at the pixels' centres, so it has no pixel window under any beam.
        recorded = [
            sky.beam_window if beam_fwhm_arcmin is None or sky.beam_window is None else beam_window(fwhm, 4 * sky.nside)
            for sky, fwhm in zip(maps, fwhms, strict=True)
        ]
        options |= {"beams_arcmin": (fwhms[0], fwhms[-1]), "recorded": recorded}
        area = footprint_of(maps, mask, apodise_deg)
        polarised = all(len(sky.columns["values"]) == 3 for sky in maps)
        if pure_b:
            check_purity(area, polarised, maps[0].source)
        factors = [comparable(maps[0], sky) for sky in maps]
        variance, pilot = variance_of_mean(maps, factors, area, weights), None
        if weights == "auto":
            rows = 3 if polarised else 1
            pilot = np.mean([factor * area.take(sky)[:rows] for sky, factor in zip(maps, factors, strict=True)], axis=0)
        return cls(area, polarised, variance=variance, pilot=pilot, pure_b=pure_b, **options)

    def of_maps(self, maps: Sequence[SkyMap]) -> Array:
        """In the unit of the first."""
        return comparable(maps[0], maps[-1]) * self(*map(self.area.take, maps))

    def __call__(self, values: Array, other: Array | None = None) -> Array:
        if not self.pseudo:
            return np.tensordot(self._decoupling.matrix, self.weighting.pseudo_spectra(values, other, self.reach), 2)
        alm = self._analysed(values)
        raw = cross_spectra(alm, alm if other is None else self._analysed(other), self.lmax)
        unsmoothed = np.divide(raw, self._smoothing, out=np.zeros_like(raw), where=self._smoothing > 0)
        return np.add.reduceat(unsmoothed, self.ell_min, axis=1) / np.diff(self._edges)

    def _analysed(self, values: Array) -> Array:
        """a_lm of the masked map, less its mean intensity. HEALPix's iterations need the whole sphere."""
        weights, maps = self.area.weights, np.zeros((len(self.weighting.weights), 12 * self.area.nside**2))
        maps[:, self.area.pixels] = values[: len(maps)] * weights
        maps[0, self.area.pixels] -= weights * (values[0] @ weights / weights.sum())
        return analyse(maps, self.lmax, 3, self.threads)

    @cached_property
    def _decoupling(self) -> Decoupling:
        return decouple(self.weighting, self._smoothing, self._edges)

    @property
    def windows(self) -> Array:
        return self._decoupling.windows


def _check_memory(sky: SkyMap, pseudo: bool) -> None:
    """A partial map is small, but a transform works on copies of all the rings that it touches."""
    ring_pixels = 4 * sky.nside
    pixels = 12 * sky.nside**2 if pseudo else min(np.ptp(sky.pixels) if len(sky.pixels) else 0, 12 * sky.nside**2)
    needed_gb = 8e-9 * (pixels + ring_pixels) * (1 + 3 * len(sky.columns["values"])) + 1e-9 * 12 * sky.nside**2
    if needed_gb > (present_gb := psutil.virtual_memory().total / 1e9):
        raise Refusal(
            f"{sky.source}: a spectrum at nside {sky.nside} needs over {needed_gb:.0f} GB, and there are "
            f"{present_gb:.0f}; make the map at a lower nside"
        )


def power_spectrum(
    sky: SkyMap,
    other: SkyMap | None = None,
    *,
    mask: SkyMap | Array | None = None,
    lmax: int | None = None,
    bin_width: int | None = None,
    pseudo: bool = False,
    apodise_deg: float = 0,
    weights: Weights = "uniform",
    pure_b: bool = False,
    beam_fwhm_arcmin: float | None = None,
    remove_pixel_window: bool = False,
    threads: int | None = None,
) -> Spectrum:
    """The auto-spectrum of ``sky``, or its cross-spectrum with ``other``, after removing the mean intensity.

    ``lmax`` defaults to 2 nside. The beam defaults to each map's own, unless ``pseudo``. A ``mask`` that is an array is
    RING, in the map's frame. ``weights`` other than uniform come from the maps' covariance: inverse-variance, or auto,
    which suits their signal-to-noise. ``pure_b`` keeps E modes out of B, and needs tapered edges.
    """
    maps = [as_map(sky, "sky")] + ([] if other is None else [as_map(other, "other")])
    if isinstance(mask, np.ndarray):
        mask = SkyMap.from_array(mask, frame=sky.frame)
    if beam_fwhm_arcmin is not None:
        beam_fwhm_arcmin = checked_beam(beam_fwhm_arcmin)
    if not isinstance(weights, str) or weights not in get_args(Weights):
        raise Refusal(f"'weights' is {weights!r:.60}; {nearest(weights, get_args(Weights))}")
    if not isinstance(pure_b, bool | np.bool_):
        raise Refusal(f"'pure_b' is {pure_b!r:.60}; give true or false")
    if pseudo and (pure_b or weights != "uniform"):
        raise Refusal(f"{sky.source}: 'pseudo' would not correct for 'weights' or 'pure_b'; leave one of them out")
    _check_memory(sky, pseudo)
    comparable(sky, maps[-1])
    estimator = Estimator.for_maps(
        maps,
        None if mask is None else as_map(mask, "mask"),
        number(apodise_deg, "'apodise_deg'", "deg", least=0, most=180),
        weights,
        bool(pure_b),
        lmax=None if lmax is None else whole_number(lmax, "'lmax'"),
        bin_width=None if bin_width is None else whole_number(bin_width, "'bin_width'", most=10**6),
        pseudo=pseudo,
        beam_fwhm_arcmin=0 if pseudo and beam_fwhm_arcmin is None else beam_fwhm_arcmin,
        remove_pixel_window=remove_pixel_window,
        threads=None if threads is None else whole_number(threads, "'threads'", least=1, most=10**4),
    )
    return Spectrum(
        ell_min=estimator.ell_min,
        ell_max=estimator.ell_max,
        power=dict(zip(estimator.names, estimator.of_maps(maps), strict=True)),
        unit=sky.unit,
        windows=None if pseudo else estimator.windows,
    )
