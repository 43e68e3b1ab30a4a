"""What the tests need from outside the repository. Where it is absent they skip, except in CI."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def absent(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        absent(f"needs ../shared/{'/'.join(parts)}")
    return path


def program(name):
    return shutil.which(name) or absent(f"needs the program {name}")
