"""What each peer's script needs: its arguments, the stream, and where to leave its map."""

import json
import sys

import h5py
import numpy as np

PATH, STOKES, OUTPUT, VARIANT = sys.argv[1:5]
ESTIMATES_NOISE = "--estimate" in sys.argv[5:]
NSIDE, TOLERANCE, THREADS, HOUR = 256, 1e-6, 2, 118_800


def read():
    """Arrays and attributes of the stream's one chunk, in uK."""
    with h5py.File(PATH) as file:
        group = file["D1/00000"]
        return {name: group[name][:] for name in group}, dict(group.attrs)


def write(ring_maps, iterations):
    np.save(OUTPUT, np.atleast_2d(ring_maps))
    print(json.dumps({"iterations": int(iterations)}))
