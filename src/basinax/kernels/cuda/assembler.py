"""What NVIDIA's assembler makes of a kernel."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from .driver import DeviceError

_FIGURES = {
    "registers": r"(\d+) registers",
    "spilled_bytes": r"(\d+) bytes spill stores",
    "local_bytes": r"(\d+) bytes stack frame",
}


def resources(ptx: Path, target: str) -> dict[str, int]:
    """For one thread. It is empty where `ptxas` is not installed."""
    if (ptxas := shutil.which("ptxas")) is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        command = [ptxas, "-v", f"-arch={target}", "-o", str(Path(folder, "kernel")), str(ptx.resolve())]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        raise DeviceError(f"ptxas refuses {ptx.name}: {run.stderr.strip()}")
    return {name: sum(map(int, re.findall(pattern, run.stderr))) for name, pattern in _FIGURES.items()}
