"""JAX's cache of the code that XLA compiles, which the command line keeps beside our own kernels."""

import contextlib
import glob
import os
import re
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**29
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def turn_on() -> None:
    """For this process, unless the user has settings of their own."""
    folder = os.environ.get("BASINAX_CACHE", platformdirs.user_cache_dir("basinax"))
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))


def drop_if_damaged(warning: str) -> bool:
    """Whether this is JAX's warning of an entry that it cannot read. JAX writes no entry over an old one.

    The warning names only the function, so all the entries of that name go.
    """
    damaged = _UNREADABLE.match(warning)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if damaged is None or folder is None:
        return False
    with contextlib.suppress(OSError):
        for entry in Path(folder).glob(f"{glob.escape(damaged[1])}-*-cache"):
            entry.unlink(missing_ok=True)
        return True
    return False
