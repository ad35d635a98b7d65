"""What every process that this package starts has in common."""

import ctypes
import os
import signal
import sys


def same_imports() -> dict[str, str]:
    """For the environment of a new Python, so that it finds the modules that this one does."""
    return {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def die_with_parent() -> None:
    """Even if the parent is killed, and this process is stuck in native code. Linux only."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
