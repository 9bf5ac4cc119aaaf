"""The direction and the angle of a detector's beam. That is psi, less what a half-wave plate adds to it."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, to_vectors
from skyloom.instrument.beams import Beam
from skyloom.streams.model import Chunk, Stream

_PROBE_SAMPLES = 1 << 16
_LEAST_TURNS = 1


def detectors_beams(stream: Stream) -> list[list[Beam]]:
    """The distinct beams of each detector. Refuses a chunk that has none."""
    beams: dict[str, dict[Beam, None]] = {}
    for chunk in stream.chunks:
        if chunk.beam is None:
            raise Refusal(
                f"{chunk}: attribute 'beam_fwhm_arcmin' is missing, so there is no beam to deconvolve; "
                "add it, with beam_axis_ratio and beam_angle_deg, or add beam_file"
            )
        beams.setdefault(chunk.detector, {})[chunk.beam] = None
    return [list(own) for own in beams.values()]


def has_angled_beam(chunk: Chunk) -> bool:
    return chunk.beam is not None and not chunk.beam.is_round


def beam_angles(chunk: Chunk, start: int, stop: int, bad: Array | None, polarised: bool) -> tuple[Angles, Array | None]:
    """The angles with the beam's in place of psi, and the plate's part of psi where it matters.

    A round beam may as well turn with the polariser, and without polarisation it needs no angle at all.
    """
    angled = has_angled_beam(chunk)
    if angled and chunk.psi is None:
        raise Refusal(f"{chunk}: dataset 'psi' is missing, and the beam's angle counts from it; add it")
    theta, phi, psi = chunk.angles(start, stop, bad, polarised or angled)
    if not angled or chunk.plate_psi is None:
        return Angles(theta, phi, np.zeros(stop - start) if psi is None else psi), None
    plate_psi = chunk.values("plate_psi", start, stop, bad)
    return Angles(theta, phi, psi - plate_psi), plate_psi if polarised else None


def refuse_hidden_plate(chunk: Chunk, start: int, stop: int) -> None:
    """An instrument may turn against the sky, or against its scan. Only a plate keeps turning against both."""
    stop = min(stop, start + _PROBE_SAMPLES)
    bad = chunk.bad(start, stop)
    if not has_angled_beam(chunk) or chunk.plate_psi is not None or stop - start < 3:
        return
    sight, axis = to_vectors(beam_angles(chunk, start, stop, bad, False)[0])
    steps, across = np.diff(sight), np.cross(sight, np.asarray(axis), axis=0)
    good = np.ones(stop - start, bool) if bad is None else ~bad
    good = good[:-2] & good[1:-1] & good[2:]

    def doubled_angle(vectors: Array) -> Array:
        """From the beam's axis, as a phase that half a turn leaves alone."""
        return (np.sum(vectors * np.asarray(axis)[:, :-1], axis=0) + 1j * np.sum(vectors * across[:, :-1], axis=0)) ** 2

    from_scan = doubled_angle(steps)
    against = doubled_angle(np.asarray(axis)[:, 1:])[1:], from_scan[1:] * from_scan[:-1].conj()
    if min(abs(np.angle(phases[good]).sum()) for phases in against) > 4 * np.pi * _LEAST_TURNS:
        raise Refusal(
            f"{chunk}: 'psi' keeps turning, as with a half-wave plate, so it is not the beam's angle; "
            "give the plate's part of it as the dataset 'plate_psi', or zeros there if the beam does turn so"
        )
