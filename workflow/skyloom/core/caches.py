"""Folders for what is slow to make again, also where the installation and the home folder are read-only."""

import contextlib
import os
from pathlib import Path


def writable(folder: Path) -> bool:
    """Whether files can be made in the folder, which is created if need be."""
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


def user_cache() -> Path | None:
    """The user's own cache folder, if it can be written."""
    with contextlib.suppress(RuntimeError):  # a container's user may have no home at all
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        if writable(folder):
            return folder
    return None


def temporary_cache() -> Path | None:
    """A folder among the temporary files. Cached code gets run, so nobody else may be able to write there."""
    import tempfile

    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"skyloom-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022 and writable(folder):
            return folder
    return None


def redirect_caches(folder: Path | None) -> None:
    """Have Snakemake, Matplotlib and the FFT plans use this folder instead of the home folder."""
    if folder is not None:
        os.environ["XDG_CACHE_HOME"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
