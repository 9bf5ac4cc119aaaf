"""Pass a scheduler's signals on from Snakemake to the stages that it runs.

SLURM signals only the process that it started. For a job of one rank that is a Snakemake, which would die of
SIGUSR1 and keep SIGTERM to itself, so that the solver would never save.
"""

import contextlib
import os
import signal
import threading
from functools import cache

import psutil

STAGE_WORDS = ["-m", "skyloom"]


@cache  # a Snakefile may use the workflow as a module more than once
def forward_signals() -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    # Snakemake sets its own handler for SIGTERM later. The wake-up pipe hears every signal, whoever handles it.
    heard, tell = os.pipe()
    os.set_blocking(tell, False)
    signal.set_wakeup_fd(tell)
    signal.signal(signal.SIGUSR1, lambda *_: None)
    threading.Thread(target=_forward, args=(heard,), daemon=True).start()


def _forward(pipe: int) -> None:
    while True:
        number = os.read(pipe, 1)[0]
        if number in (signal.SIGUSR1, signal.SIGTERM):
            for process in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):  # it may have ended
                    if process.cmdline()[1:3] == STAGE_WORDS:
                        process.send_signal(number)
