"""Imports run one way, as docs/architecture.md lists them."""

import ast
from pathlib import Path

import polyatree

LAYERS = ["io", "models", "trees", "columns", "engines", "tasks", "saved", "report", "cli"]
SOURCE = Path(polyatree.__file__).parent


def test_no_package_imports_one_above_it():
    upward = []
    for path in SOURCE.glob("*/**/*.py"):
        above = LAYERS[LAYERS.index(path.relative_to(SOURCE).parts[0]) + 1 :]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(
                tuple(f"polyatree.{a}" for a in above)
            ):
                upward.append(f"{path.relative_to(SOURCE)} imports {node.module}")
    assert upward == []
