"""How long commands take on next to no data: the first time, when they compile, and after that.

The peer is a Python that only loads and calls one cached Numba function.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PEER = "import numba\n\n@numba.njit(cache=True)\ndef double(x):\n    return 2 * x\n\ndouble(1.0)\n"
COMMANDS = {
    "run --seconds 1": 1.0,
    "replay five_node second.csv --out run.h5 --force": 0.0,
    "analyze second.csv": 0.0,
    "check five_node": 0.0,
    "phasor estimate ieee14 ieee14_scada": 0.0,
    "--help": 0.0,
}
"""Each with the seconds that it must spend waiting for samples."""


def wall_s(words: list[str], folder: Path, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache), "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start_s = time.perf_counter()
    subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start_s


def main(folder: Path) -> None:
    (folder / "peer.py").write_text(PEER, encoding="ascii")
    wall_s(["-m", "harmoscope", "simulate", "five_node", "--seconds", "1", "--out", "second.csv"], folder, "plant")
    peer_s = min(wall_s(["peer.py"], folder, "peer") for _ in range(6))
    print(f"Seconds by the clock. The peer takes {peer_s:.2f}.")
    for number, (command, waiting_s) in enumerate(COMMANDS.items()):
        words = ["-m", "harmoscope", *command.split()]
        first_s, *later_s = (wall_s(words, folder, str(number)) - waiting_s for _ in range(6))
        print(f"{command}: first {first_s:.1f}, then {min(later_s):.2f}, or {min(later_s) / peer_s:.2f} of the peer's")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
