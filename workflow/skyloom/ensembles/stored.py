"""The maps of realisations as a batch stores them, so that they can be measured again in any way."""

from collections.abc import Mapping
from dataclasses import replace

import h5py
import numpy as np

from skyloom.core.arrays import order_of_distinct
from skyloom.core.files import attribute
from skyloom.maps.skymap import SkyMap

Maps = Mapping[str, Mapping[str, SkyMap]]  # by part of the data ("all", or a split), then by kind (noise, signal, sum)
HEADER = ("nside", "frame", "unit", "pointing")


def with_sum(maps: dict[str, SkyMap]) -> dict[str, SkyMap]:
    """The map-maker is linear, so the map of signal and noise together needs no solve."""
    if len(maps) == 1:
        return maps
    total = maps["noise"].columns["values"] + maps["signal"].columns["values"]
    return maps | {"sum": replace(maps["noise"], columns=maps["noise"].columns | {"values": total})}


def write_realisation(file: h5py.File, maps: Maps) -> None:
    """In the layout of a batch of one."""
    file.attrs.update({name: getattr(next(iter(maps["all"].values())), name) for name in HEADER})
    for part, kinds in maps.items():
        group = file.create_group(f"parts/{part}")
        for kind in (kind for kind in kinds if kind != "sum"):
            sky = kinds[kind]
            # The order of the pixels depends on the number of ranks, which a rerun may change.
            order = np.flatnonzero(sky.solved)[order_of_distinct(sky.pixels[sky.solved])]
            group[f"maps/{kind}"] = sky.columns["values"][None, :, order].astype(np.float32)
        group.update(pixels=sky.pixels[order], covariance=sky.columns["covariance"][:, order])
        if sky.beam_window is not None:
            group["beam_window"] = sky.beam_window


def read_blanks(file: h5py.File) -> dict[str, SkyMap]:
    """What all realisations of each part share: pixels and covariance, and as values the sky without its CMB."""
    header, blanks = {name: attribute(file, name) for name in HEADER}, {}
    for part, group in file["parts"].items():
        pixels, covariance = group["pixels"][:], group["covariance"][:]
        stokes = 1 if len(covariance) == 1 else 3
        fixed = group["fixed"][:] if "fixed" in group else np.zeros((stokes, len(pixels)))
        columns, solved = {"values": fixed, "covariance": covariance}, np.ones(len(pixels), bool)
        window = group["beam_window"][:] if "beam_window" in group else None
        blanks[part] = SkyMap(
            **header, beam_window=window, pixels=pixels, solved=solved, columns=columns, source=file.filename
        )
    return blanks


def read_realisation(file: h5py.File, row: int, blanks: Mapping[str, SkyMap]) -> Maps:
    return {
        part: with_sum(
            {
                kind: replace(blank, columns={"values": values[row].astype(float)})
                for kind, values in file[f"parts/{part}/maps"].items()
            }
        )
        for part, blank in blanks.items()
    }
