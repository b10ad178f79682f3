"""Engines: ways to sum over trees, and the counting and cut scoring that they share."""
