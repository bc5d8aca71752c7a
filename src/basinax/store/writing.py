"""Writing so that no reader sees half a file, and no two runs write at once."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. The real one changes only once the writing has succeeded."""
    draft = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def writer_lock(path: Path) -> filelock.BaseFileLock:
    """The operating system releases it when its holder dies, so a killed run leaves no stale lock."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to '{path}'. Wait for it, or write elsewhere.") from None
    return lock
