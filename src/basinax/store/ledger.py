"""The folder in a store that says which job it holds, and which chunks are finished.

A chunk counts only once its receipt exists. That is written last, after the chunk's files have reached the disk,
and holds the size and the checksum of each. So a chunk that was damaged, then or later, is absent.
"""

import hashlib
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Zstd

from ..errors import InputError
from .writing import replacing, sync

FOLDER = ".basinax"
RECEIPT_VERSION = 2  # the first had no number, and only the sizes


@dataclass(frozen=True)
class Receipt:
    files: dict[str, tuple[int, int | None]]  # the size and the CRC-32 of each, by its key in the store
    arrays: dict[
        str, Any
    ]  # the dimensions, shape and type of each, from which its metadata can be made again
    notes: dict[str, np.ndarray]  # whatever else a resumed run needs

    def holds(self, key: str, data: bytes) -> bool:
        size, checksum = self.files[key]
        try:
            return len(data) == size and (
                zlib.crc32(data) == checksum if checksum is not None else Zstd().decode(data) is not None
            )
        except (RuntimeError, ValueError, MemoryError):  # Zstandard has a checksum of its own
            return False


class Ledger:
    def __init__(self, store: Path) -> None:
        self.store, self.path = store, store / FOLDER
        self.job_file, self.revising = self.path / "job.json", self.path / "revising"

    def start(self, job: dict[str, Any]) -> None:
        self.path.mkdir()
        with replacing(self.job_file) as draft:
            draft.write_text(json.dumps(job | {"checksum": _digest(job)}))

    def job(self) -> dict[str, Any]:
        try:
            job = json.loads(self.job_file.read_text())
            if job.pop("checksum", None) in (None, _digest(job)) and {"shape", "block"} <= set(job):
                return job
        except (OSError, ValueError, AttributeError, TypeError):
            pass
        raise InputError(
            f"'{self.job_file}' is missing or damaged, so nothing says which job the store holds. "
            "Write elsewhere, or remove the store."
        )

    def started(self) -> set[int]:
        return {int(file.stem) for file in self.path.glob("[0-9]*.npz")}

    def finished(self, thorough: bool) -> dict[int, Receipt]:
        """Without their notes. It reads every file only if it is to be `thorough`."""
        found = {}
        for chunk in self.started():
            try:
                receipt = self.read(chunk)
                if all(
                    receipt.holds(key, (self.store / key).read_bytes())
                    if thorough
                    else (self.store / key).stat().st_size == size
                    for key, (size, _) in receipt.files.items()
                ):
                    found[chunk] = Receipt(receipt.files, receipt.arrays, {})
            except InputError:
                raise
            except Exception:  # a damaged archive fails in a dozen ways, and each means the same
                continue
        return found

    def read(self, chunk: int) -> Receipt:
        with self._receipt(chunk).open("rb") as file:
            notes = dict(np.load(file, allow_pickle=False))
        if "receipt" not in notes:
            return Receipt(
                {key: (size, None) for key, size in json.loads(str(notes.pop("sizes"))).items()}, {}, notes
            )
        record = json.loads(str(notes.pop("receipt")))
        if record["version"] > RECEIPT_VERSION:
            raise InputError(
                f"'{self._receipt(chunk)}' is from a later release. Upgrade Basinax to use this store."
            )
        return Receipt(record["files"], record["arrays"], {name: notes[name] for name in record["notes"]})

    def write(self, chunk: int, keys: list[str], receipt: Receipt) -> None:
        """`keys` are the files that are new since `receipt`."""
        paths = [self.store / key for key in keys]
        folders = {folder for key in keys for folder in Path(key).parents}
        for path in (*paths, *(self.store / folder for folder in folders)):
            sync(path)
        files = {
            key: (path.stat().st_size, zlib.crc32(path.read_bytes()))
            for key, path in zip(keys, paths, strict=True)
        }
        record = {
            "version": RECEIPT_VERSION,
            "files": receipt.files | files,
            "arrays": receipt.arrays,
            "notes": [*receipt.notes],
        }
        with replacing(self._receipt(chunk)) as draft:
            contents: dict[str, Any] = {**receipt.notes, "receipt": json.dumps(record)}
            np.savez_compressed(draft, **contents)

    def strike(self, chunk: int) -> None:
        self._receipt(chunk).unlink(missing_ok=True)

    def _receipt(self, chunk: int) -> Path:
        return self.path / f"{chunk}.npz"


def _digest(job: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
