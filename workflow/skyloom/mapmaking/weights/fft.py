"""Fast transforms for the convolution N^-1 d = F^+ Xi^-1 F d."""

import contextlib
import hashlib
import os
import platform
import threading
from pathlib import Path

import numpy as np
import pyfftw
from ducc0.fft import convolve_axis

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.mapmaking.weights.filter import NoiseFilter

_LONGEST_TUNED = 1 << 17  # tuning longer transforms takes more time than it saves
_MANY_ROWS, _ROUND_LENGTH = 8, 256
_planning = threading.Lock()
_per_thread = threading.local()


class Convolver:
    """One thread's ``buffer``, and the plans that filter it in place. ``sharing.rows.row_of`` gives its rows.

    The filter is real, so ``paired`` rows can ride as the real and imaginary parts of one complex transform,
    which FFTW does about a third faster than two real ones.
    """

    def __init__(self, count: int, length: int, dtype: type, tuned: bool, paired: bool) -> None:
        self.dtype, complex_type = dtype, np.result_type(dtype, np.complex64)
        lanes = 2 if paired else 1
        self.buffer = pyfftw.empty_aligned((count // lanes, length, lanes), dtype)
        samples = (self.buffer.view(complex_type) if paired else self.buffer)[:, :, 0]
        modes = pyfftw.empty_aligned((len(samples), length if paired else length // 2 + 1), complex_type)
        self._modes = modes.view(dtype)

        def plan(*flags: str) -> None:
            flags += ("FFTW_DESTROY_INPUT",)
            self.forward = pyfftw.FFTW(samples, modes, flags=flags)
            self.backward = pyfftw.FFTW(modes, samples, direction="FFTW_BACKWARD", flags=flags)

        with _planning:
            if not tuned or length > _LONGEST_TUNED:
                plan("FFTW_ESTIMATE")
                return
            _load_wisdom()
            try:
                plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
            except RuntimeError:
                plan("FFTW_MEASURE")
                _save_wisdom()

    def convolve(self, noise_filter: NoiseFilter) -> None:
        self.forward.execute()
        _multiply_rows(self._modes, noise_filter.multipliers[self.dtype])
        self.backward.execute()


class ManyRowsConvolver:
    """The same by ducc0, which transforms several rows side by side.

    That makes it twice as fast as FFTW for the lengths that circles come in, which are seldom powers of two.
    """

    def __init__(self, count: int, length: int, dtype: type) -> None:
        self.dtype = dtype
        self.buffer: Array = np.empty((count, length, 1), dtype)

    def convolve(self, noise_filter: NoiseFilter) -> None:
        rows = self.buffer[:, :, 0]
        convolve_axis(rows, rows, 1, noise_filter.taps[self.dtype])


def convolver(count: int, length: int, dtype: type, tuned: bool, paired: bool) -> Convolver | ManyRowsConvolver:
    """This thread's own, for ``count`` rows of ``length`` samples."""
    cache = vars(_per_thread).setdefault("convolvers", {})
    key = count, length, dtype, tuned, paired and count % 2 == 0
    if key not in cache:
        suits_fftw = count < _MANY_ROWS or length % _ROUND_LENGTH == 0 or int(length).bit_count() == 1
        cache[key] = Convolver(*key) if suits_fftw else ManyRowsConvolver(count, length, dtype)
    return cache[key]


def _wisdom_path() -> Path:
    # Plans suit one kind of processor, and a cluster's nodes share a home folder.
    features = [name for name, has in np._core._multiarray_umath.__cpu_features__.items() if has]  # type: ignore[attr-defined]
    kind = hashlib.sha256(repr((platform.machine(), features, pyfftw.__version__)).encode()).hexdigest()[:12]
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "skyloom" / f"fftw-{kind}.wisdom"


def _load_wisdom() -> None:
    with contextlib.suppress(OSError, IndexError, RuntimeError):  # without the cache we only plan again
        pyfftw.import_wisdom(tuple(_wisdom_path().read_bytes().split(b"\0")))


def _save_wisdom() -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _wisdom_path()
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{platform.node()}.{os.getpid()}")
        scratch.write_bytes(b"\0".join(pyfftw.export_wisdom()))
        scratch.replace(path)


@kernel
def _multiply_rows(rows: Array, factors: Array) -> None:
    for r in range(rows.shape[0]):
        row = rows[r]
        for i in range(row.size):
            row[i] *= factors[i]
