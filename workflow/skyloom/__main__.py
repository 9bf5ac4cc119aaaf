"""The ``skyloom`` command."""

import gc
import os
import signal
import sys


def main() -> None:
    # A rule's shell ignores SIGTERM, so as to outlive the stage, which must not inherit that.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # skyloom runs its own threads; those of BLAS would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Start-up is a third of a map's time; spare it most of the collector's sweeps over fresh modules.
    gc.set_threshold(200_000, 5, 5)
    # pyfftw would load much of SciPy for optional wrappers of this legacy module, which no command uses.
    sys.modules.setdefault("scipy.fftpack", None)  # type: ignore[arg-type]
    from skyloom.core.caches import redirect_caches, temporary_cache, user_cache

    if sys.argv[1:2] != ["run"] and user_cache() is None:  # `run` chooses a folder that all nodes see
        redirect_caches(temporary_cache())
    from skyloom.commands.app import run_command
    from skyloom.commands.launch import guarded

    try:
        sys.exit(guarded(run_command))
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
