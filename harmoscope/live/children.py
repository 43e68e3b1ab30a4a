"""Starting a run's other processes, and the memory that they share. It is light, so that they can start early."""

import mmap
import os
import subprocess
import sys
import tempfile
from typing import Any, Self

from harmoscope.rt_core.realtime.ledger import SIZE_BYTES, Ledger

# A fresh interpreter, not multiprocessing's spawn, which would import the user's script and run it again.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; from harmoscope.live.children import SharedLedger; "
    "from {} import main; main(SharedLedger(sys.argv[1]))"
)


class SharedLedger:
    """`name` is the memory's tag on Windows, and an inherited descriptor elsewhere. No kill leaves a file behind."""

    def __init__(self, name: str) -> None:
        self.name = name
        if sys.platform == "win32":
            self.ledger = Ledger(mmap.mmap(-1, SIZE_BYTES, name))
        else:
            self.ledger = Ledger(mmap.mmap(int(name), SIZE_BYTES))

    @classmethod
    def new(cls) -> Self:
        if sys.platform == "win32":
            return cls(f"harmoscope-{os.urandom(16).hex()}")
        # In memory, since a stalled disk must not hold up a write to it. Neither macOS nor conda's Python offers that.
        with open(os.memfd_create("ledger"), "wb") if hasattr(os, "memfd_create") else tempfile.TemporaryFile() as file:
            file.truncate(SIZE_BYTES)
            return cls(str(os.dup(file.fileno())))

    def close(self) -> None:
        """No more children will need it. The ledger itself stays usable."""
        if sys.platform != "win32" and self.name:
            os.close(int(self.name))
        self.name = ""


def spawn(module: str, shared: SharedLedger, stdout: Any = subprocess.PIPE) -> "subprocess.Popen[bytes]":
    """Run the module's `main`. In a group of its own, it survives a signal to ours, and can write the safe values."""
    apart: dict[str, Any]
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    else:
        apart = {"start_new_session": True, "pass_fds": [int(shared.name)]}
    return subprocess.Popen(
        [sys.executable, "-c", _PROGRAM.format(module), shared.name, *(path for path in sys.path if path)],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        **apart,
    )
