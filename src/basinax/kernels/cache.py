"""Compiled code on disk. It only saves time, so no fault of the disk is an error."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**28
_DIGEST_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("BASINAX_CACHE") or platformdirs.user_cache_dir("basinax"))


def cached(description: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which the description must determine. An entry starts with its own checksum."""
    key = hashlib.sha256(description.encode())
    path = folder() / "kernels" / key.hexdigest()

    def checksum(code: bytes) -> bytes:
        return hashlib.sha256(key.digest() + code).digest()

    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        if entry[:_DIGEST_BYTES] == checksum(entry[_DIGEST_BYTES:]) and _is_ours(path):
            with contextlib.suppress(OSError):
                path.touch()
            return entry[_DIGEST_BYTES:]
    code = make()
    with contextlib.suppress(OSError):
        _write(path, checksum(code) + code)
    return code


def _is_ours(path: Path) -> bool:
    """An entry is run as machine code, so in a shared folder another user's is not trusted."""
    return not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()


def _write(path: Path, entry: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(entry)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    room = _MOST_BYTES
    for other in sorted(os.scandir(path.parent), key=lambda other: -other.stat().st_mtime):
        if (room := room - other.stat().st_size) < 0:
            os.unlink(other)
