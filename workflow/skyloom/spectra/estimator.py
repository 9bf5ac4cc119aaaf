"""Pseudo-spectra, and band powers corrected for the mask (MASTER; Hivon et al. 2002)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import psutil
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import available_cores
from skyloom.core.values import number, whole_number
from skyloom.maps.pixels import nside_of
from skyloom.maps.resample import mask_weights
from skyloom.maps.skymap import UNSEEN, SkyMap, as_map, checked_beam, comparable
from skyloom.spectra.coupling import Decoupling, band_means, decouple
from skyloom.spectra.harmonics import SPECTRA, analyse, cross_spectra
from skyloom.spectra.windows import beam_window, pixel_window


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
    """Turns maps under one set of ``weights`` into band powers, of shape (1 or 6, bands)."""

    def __init__(
        self,
        weights: Array,
        polarised: bool,
        *,
        lmax: int | None = None,
        bin_width: int | None = None,
        pseudo: bool = False,
        beams_arcmin: tuple[float, float] = (0, 0),
        remove_pixel_window: bool = False,
        threads: int | None = None,
    ) -> None:
        self.weights, self.pseudo, self.threads = weights, pseudo, threads or available_cores()
        self.names = SPECTRA if polarised else SPECTRA[:1]
        nside = nside_of(weights)
        self.lmax = 2 * nside if lmax is None else lmax
        if not 2 <= self.lmax <= 4 * nside:
            raise Refusal(f"'lmax' is {lmax}; at nside {nside} give 2 to {3 * nside - 1}")
        if bin_width is not None and bin_width < 1:
            raise Refusal(f"'bin_width' is {bin_width}; give at least 1")
        width = bin_width or (1 if pseudo else max(int(np.ceil(2 / np.mean(weights**2) ** 0.5)), nside // 8))
        # Power just above lmax couples into the last bands, so it is solved for too, then dropped.
        self.reach = self.lmax if pseudo else max(self.lmax, min(3 * nside - 1, 2 * self.lmax + width))
        starts = np.arange(0 if pseudo and width == 1 else 2, self.lmax + 1, width)
        self.ell_min, self.ell_max = starts, np.minimum(starts + width - 1, self.lmax)
        self._binning = band_means(np.append(starts, self.lmax + 1), self.reach)
        pixels = pixel_window(nside, self.reach) if remove_pixel_window else np.ones((2, self.reach + 1))
        (t1, p1), (t2, p2) = (beam_window(fwhm, self.reach) * pixels for fwhm in beams_arcmin)
        mixed = (t1 * p2 + t2 * p1) / 2
        self._smoothing = np.array([t1 * t2, p1 * p2, p1 * p2, mixed, mixed, p1 * p2])[: len(self.names)]

    def transform(self, values: Array) -> Array:
        """a_lm of the weighted map, less its mean intensity."""
        maps = np.where(self.weights > 0, values[: 3 if len(self.names) > 1 else 1], 0)
        maps[0] -= maps[0] @ self.weights / self.weights.sum()
        return analyse(maps * self.weights, self.reach, 3 if self.pseudo else 0, self.threads)

    def __call__(self, values: Array, other: Array | None = None) -> Array:
        alm = self.transform(values)
        raw = cross_spectra(alm, alm if other is None else self.transform(other), self.reach)
        if self.pseudo:
            return np.divide(raw, self._smoothing, out=np.zeros_like(raw), where=self._smoothing > 0) @ self._binning.T
        return np.tensordot(self._decoupling.matrix, raw, 2)

    @cached_property
    def _decoupling(self) -> Decoupling:
        edges = np.append(self.ell_min, self.lmax + 1)
        return decouple(self.weights, self._smoothing, edges, self.threads)

    @property
    def windows(self) -> Array:
        return self._decoupling.windows


def sky_weights(maps: list[SkyMap], mask: SkyMap | None, apodise_deg: float) -> Array:
    """The mask, times the pixels that all maps have solved, tapered towards every edge."""
    first = maps[0]
    weights = np.ones(12 * first.nside**2) if mask is None else mask_weights(mask, first.nside, first.frame)
    for sky in maps:
        weights[sky.values[0] == UNSEEN] = 0
    if not weights.any():
        raise Refusal(
            f"{first.source}: no solved pixel lies inside the mask; check the mask's sense (1 keeps) and frame"
        )
    if apodise_deg > 0 and not weights.all():
        base, reach = Healpix_Base(first.nside, "RING"), 2 * np.sin(np.radians(apodise_deg) / 2)
        holes, kept = np.flatnonzero(weights == 0), np.flatnonzero(weights)
        rim = holes[(weights[base.neighbors(holes)] > 0).any(axis=1)]
        chords, _ = KDTree(base.pix2vec(rim)).query(base.pix2vec(kept), distance_upper_bound=reach)
        weights[kept] *= np.sin(0.5 * np.pi * np.minimum(chords / reach, 1)) ** 2
    return weights


def _check_memory(sky: SkyMap) -> None:
    """A partial map is small, but its transform works on several copies of the full sky."""
    needed_gb = 8e-9 * 12 * sky.nside**2 * (1 + 3 * len(sky.columns["values"]))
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
    beam_fwhm_arcmin: float | None = None,
    remove_pixel_window: bool = False,
    threads: int | None = None,
) -> Spectrum:
    """The auto-spectrum of ``sky``, or its cross-spectrum with ``other``, after removing the mean intensity.

    ``lmax`` defaults to 2 nside. The beam defaults to each map's own, unless ``pseudo``. A ``mask`` that is an array is
    RING, in the map's frame.
    """
    sky, second = as_map(sky, "sky"), as_map(sky if other is None else other, "other")
    if isinstance(mask, np.ndarray):
        mask = SkyMap.from_array(mask, frame=sky.frame)
    if beam_fwhm_arcmin is not None:
        beam_fwhm_arcmin = checked_beam(beam_fwhm_arcmin)
    _check_memory(sky)
    factor = comparable(sky, second)
    beams = [
        (0 if pseudo else m.beam_fwhm_arcmin or 0) if beam_fwhm_arcmin is None else beam_fwhm_arcmin
        for m in (sky, second)
    ]
    estimator = Estimator(
        sky_weights(
            [sky, second],
            None if mask is None else as_map(mask, "mask"),
            number(apodise_deg, "'apodise_deg'", "deg", least=0, most=180),
        ),
        len(sky.columns["values"]) == len(second.columns["values"]) == 3,
        lmax=None if lmax is None else whole_number(lmax, "'lmax'"),
        bin_width=None if bin_width is None else whole_number(bin_width, "'bin_width'", most=10**6),
        pseudo=pseudo,
        beams_arcmin=(beams[0], beams[1]),
        remove_pixel_window=remove_pixel_window,
        threads=None if threads is None else whole_number(threads, "'threads'", least=1, most=10**4),
    )
    return Spectrum(
        ell_min=estimator.ell_min,
        ell_max=estimator.ell_max,
        power=dict(zip(estimator.names, factor * estimator(sky.values, other.values if other else None), strict=True)),
        unit=sky.unit,
        windows=None if pseudo else estimator.windows,
    )
