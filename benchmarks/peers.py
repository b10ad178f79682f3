"""Running an R package, where it is installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def is_installed(package):
    return bool(shutil.which("Rscript")) and not _run(f"library({package})", ".").returncode


def evaluate(package, expression, arrays):
    """The number that an R expression gives. It sees the `arrays` as matrices."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"library({package})"]
        for name, values in arrays.items():
            np.savetxt(Path(folder, name), values)
            lines.append(f'{name} <- as.matrix(read.table("{name}"))')
        done = _run("; ".join([*lines, f'value <- {expression}; cat("", value)']), folder)
    if done.returncode:
        raise RuntimeError(f"{package} failed: {done.stderr}")
    return float(done.stdout.split()[-1])


def seconds(package, call, arrays):
    """The processor time of an R call."""
    return evaluate(package, f"sum(system.time({call})[1:2])", arrays)


def _run(code, folder):
    return subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True)
