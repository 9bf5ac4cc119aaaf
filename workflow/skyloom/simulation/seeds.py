"""Independent random streams, named by what they are for."""

import hashlib

import numpy as np


def generator(*key: int | str) -> np.random.Generator:
    text = "\0".join(map(str, key)).encode()
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(text).digest())))
