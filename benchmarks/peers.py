"""Timing an R package, where it is installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def r_seconds(package, call, arrays):
    """Processor time of `call`, which sees the `arrays` as matrices. None if R cannot load the package."""
    if not shutil.which("Rscript") or _run(f"library({package})", ".").returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"library({package})"]
        for name, values in arrays.items():
            np.savetxt(Path(folder, name), values)
            lines.append(f'{name} <- as.matrix(read.table("{name}"))')
        done = _run("; ".join([*lines, f'cat("\\n", sum(system.time({call})[1:2]))']), folder)
    if done.returncode:
        raise RuntimeError(f"{package} failed: {done.stderr}")
    return float(done.stdout.split()[-1])


def _run(code, folder):
    return subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True)
