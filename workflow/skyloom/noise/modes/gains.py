"""A mode that comes through the optics, as the atmosphere does, reaches each detector in proportion to its gain.

If such gains are taken for couplings, the sky looks unlike the mode to the map-maker but is like it in fact, and the
large scales are removed with it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.instrument.noise import Share
from skyloom.mapmaking.search import Fit
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.signal.gaps import bridge_gaps

_MOST_FACTOR = 4.0
_WEAKEST_RMS = 0.1  # over that of the strongest mode
_SURE_SIGMAS, _NOTABLE_SCATTER = 5.0, 0.01


def gains_from(shares: Mapping[str, Sequence[Share]]) -> dict[str, float]:
    """The couplings of the common mode, with a mean of 1 in each family of detectors.

    Modes with like spectra can be told apart only up to a mixture, so this is the mixture that is most nearly uniform.
    Weak modes stay out of it: the sky makes one itself, if the gains differ.
    """
    gains: dict[str, float] = {}
    detectors = {name: own for name, own in shares.items() if "/" not in name}
    for family in {own[0].mode.number for own in detectors.values()}:
        names = [name for name, own in detectors.items() if own[0].mode.number == family]
        couplings = np.array([[share.coupling for share in detectors[name]] for name in names])
        couplings *= [np.sqrt(np.trapezoid(*np.transpose(mode.table)[::-1])) for mode, _ in detectors[names[0]]]
        common = couplings @ np.linalg.lstsq(couplings, np.ones(len(names)), rcond=_WEAKEST_RMS)[0]
        gains |= dict(zip(names, (common / common.mean()).tolist(), strict=True))
    return gains


def checked_gains(shares: Mapping[str, Sequence[Share]], source: object) -> dict[str, float]:
    if not (gains := gains_from(shares)):
        raise Refusal(f"{source}: 'mode_gains' is set, but the detectors share no noise; turn it off")
    for name, gain in gains.items():
        if not 1 / _MOST_FACTOR < gain < _MOST_FACTOR:
            raise Refusal(
                f"{source}: 'mode_gains' would give detector {name} a gain of {gain:.2g}, since it does not see the "
                "common mode as the others do; leave that detector out, or turn the option off"
            )
    return gains


def warn_of_gains(fit: Fit, shares: Mapping[str, Sequence[Share]]) -> None:
    """Test whether the residual holds more sky in the detectors that see more of the common mode."""
    maker, gains = fit.maker, gains_from(shares)
    pointing, blocks, x = maker.pointing, maker.equations.weights.blocks, fit.solution.x
    if blocks is None or not gains or np.std(list(gains.values())) < _NOTABLE_SCATTER:
        return

    def products(unit: Sequence[Tile]) -> Array:
        block, rows = blocks[unit[0].block or 0], [pointing.of(tile) for tile in unit]
        excess = np.array([[gains.get(tile.chunk.detector, 1) - 1] for tile in unit])
        fitted = (
            maker.equations.fitted(x, tile, own.without_templates()) for tile, own in zip(unit, rows, strict=True)
        )
        sky = excess * np.array(list(map(_bridged, fitted, unit)))
        left = [maker.equations.residual(x, maker.stream.chunks, *pair) for pair in zip(unit, rows, strict=True)]
        terms = block.inverse * block.own_transform(sky) * block.own_transform(np.array(left))
        return np.array([terms.sum(), np.sum(terms**2)])

    with maker.team.together():
        parts = maker.team.map(products, [unit for unit in units(fit.layout.judged) if unit[0].block is not None])
    overlap, scatter = maker.team.sum(sum(parts, np.zeros(2)))
    if overlap > _SURE_SIGMAS * scatter**0.5:
        log.warning(
            "%s: the detectors' gains differ as their couplings to the common mode do (%.0f sigma), so the map will "
            "lose large scales; calibrate them, or use --mode-gains",
            maker.stream,
            overlap / scatter**0.5,
        )


def _bridged(values: Array, tile: Tile) -> Array:
    if (bad := tile.chunk.bad(tile.start, tile.stop)) is not None:
        bridge_gaps(values, bad, tile)
    return values
