"""What a process can ask of an ordinary operating system to be woken on time. Each step says what it got."""

import gc
import os
import sys
from contextlib import suppress

import psutil

from harmoscope.common.errors import InputError, listing

_FIFO_PRIORITY = 10  # above every ordinary program, and below the kernel's interrupt threads
_NICENESS = -10  # ahead of ordinary programs, where real-time scheduling is refused
_SWITCH_S = 0.0002  # about the latency that another thread may add to an output


def raise_priority() -> str:
    """Holds for this thread and those that it starts. Returns 'realtime', 'high' or 'normal'."""
    if hasattr(os, "sched_setscheduler"):
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_FIFO_PRIORITY))
            return "realtime"
    with suppress(psutil.Error, OSError):
        psutil.Process().nice(getattr(psutil, "HIGH_PRIORITY_CLASS", _NICENESS))
        return "high"
    return "normal"


def step_down() -> None:
    """Let the real-time thread that started this one interrupt it, though no ordinary program may."""
    if hasattr(os, "sched_setscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:
        own = os.sched_getparam(0).sched_priority  # it may be inherited, and the most that is allowed
        os.sched_setparam(0, os.sched_param(max(own - 1, os.sched_get_priority_min(os.SCHED_FIFO))))


def pin(core: int | None) -> int | None:
    """Keep this thread on one core. Returns it, or None where none was asked for or the system cannot."""
    process = psutil.Process()
    if core is None or not hasattr(process, "cpu_affinity"):
        return None
    if core not in process.cpu_affinity():
        raise InputError(f"--core is {core}, but this computer offers cores {listing(process.cpu_affinity())}.")
    process.cpu_affinity([core])
    return core


def quieten() -> None:
    """Call when all is loaded. A full collection with Numba's objects in it takes a tenth of a second."""
    gc.freeze()
    sys.setswitchinterval(_SWITCH_S)  # by default another thread may keep the interpreter for 5 ms
