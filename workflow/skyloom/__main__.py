"""The ``skyloom`` command."""

import os
import sys


def main() -> None:
    # skyloom runs its own threads; those of BLAS would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from skyloom.commands.app import app
    from skyloom.commands.launch import guarded

    sys.exit(guarded(app))


if __name__ == "__main__":
    main()
