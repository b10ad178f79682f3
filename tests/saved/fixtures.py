"""Write the current version's saved files and their answers: `python -m tests.saved.fixtures`.

The layout of the classes is written only for a version that has none yet, or with `--unreleased`: the layout
of a released version never changes.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import polyatree as pt
from polyatree.saved.archive import VERSION, read_archive
from tests.saved.examples import RECIPES, answers, fitted

FILES = Path(__file__).parent / "files"
CURRENT = FILES / f"v{VERSION}"


def layout(paths):
    """The field names of each class in some saved files."""
    found = {}
    for path in paths:
        with path.open("rb") as file:
            shared = read_archive(file).content["shared"]
        for name, fields in (node["object"] for node in shared if "object" in node):
            found.setdefault(name, set()).update(fields)
    return {name: " ".join(sorted(found[name])) for name in sorted(found)}


def lasting_answers(result):
    """Answers as JSON. Random draws are left out, since NumPy may change its streams."""
    found = {}
    for key, value in answers(result).items():
        if key.startswith("draws"):
            continue
        if isinstance(value, pd.DataFrame | pd.Series):
            found |= {f"{key}, {name}": _plain(part) for name, part in value.items()}
        else:
            found[key] = _plain(value)
    return found


def _plain(value):
    return [None if pd.isna(item) else item for item in np.ravel(value).tolist()]


def _write_lines(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    CURRENT.mkdir(parents=True, exist_ok=True)
    paths = {name: CURRENT / f"{name}.ptree" for name in RECIPES}
    with_layout = "--unreleased" in sys.argv or not (CURRENT / "layout.json").exists()
    for name, path in paths.items():
        pt.save(fitted(name), path)
    _write_lines(CURRENT / "answers.json", {name: lasting_answers(fitted(name)) for name in RECIPES})
    if with_layout:
        _write_lines(CURRENT / "layout.json", layout(paths.values()))
    elif json.loads((CURRENT / "layout.json").read_text()) != layout(paths.values()):
        sys.exit(
            f"The layout has changed. Raise VERSION, or pass --unreleased if {VERSION} was never released."
        )
    print(f"{len(paths)} files, {sum(path.stat().st_size for path in CURRENT.iterdir()) / 1000:.0f} KB")


if __name__ == "__main__":
    main()
