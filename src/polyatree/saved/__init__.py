"""Fitted results as files of JSON and arrays. docs/saved-files.md describes the format."""

from polyatree.saved.files import load, load_with_notes, save, save_with_notes

__all__ = ["load", "load_with_notes", "save", "save_with_notes"]
