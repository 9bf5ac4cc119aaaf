"""Run a command on its ranks, and end them all cleanly when one fails."""

import logging
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from skyloom.commands.world import StrayRank, announced, join
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log

_PATIENCE_S = 5

_failures: Any = None  # a communicator used only for agreeing that all ranks have failed


class _MarkingWarnings(logging.Formatter):
    """Unmarked, a warning is lost among the lines of progress."""

    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno == logging.WARNING) + super().format(record)


def world(expected: int | None) -> Any:
    """The MPI communicator, or None for one rank."""
    global _failures
    comm = join(expected)
    _failures = comm.Dup() if comm is not None and comm.size > 1 else None
    return comm


def guarded(command: Callable[[], Any]) -> int:
    """Run a command, and return its exit status."""
    first = announced()[0] == 0
    # Progress and notices go to standard output, which leaves standard error to the one refusal.
    printer = logging.StreamHandler(sys.stdout)
    printer.setFormatter(_MarkingWarnings())
    log.addHandler(printer)
    log.setLevel(logging.INFO if first else logging.ERROR)
    signal.signal(signal.SIGUSR1, lambda *_: None)  # SLURM's warning must not kill a stage that cannot save
    try:
        command()
    except (Refusal, MemoryError, OSError) as error:
        message = f"out of memory ({error}); lower nside or --memory-gb" if isinstance(error, MemoryError) else error
        agreed = _all_failed()
        if first or not agreed or isinstance(error, StrayRank):
            print(f"skyloom: {message}", file=sys.stderr, flush=True)
        elif _failures is None:
            time.sleep(_PATIENCE_S)  # a launcher ends all ranks when one fails, perhaps before the first has said why
        if not agreed:
            _failures.Abort(1)
        return 1
    except Exception:
        if _failures is not None:
            traceback.print_exc()
            _failures.Abort(1)
        raise
    return 0


def _all_failed() -> bool:
    if _failures is None:
        return True
    request, deadline = _failures.Ibarrier(), time.monotonic() + _PATIENCE_S
    while not (done := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return done
