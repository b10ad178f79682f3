"""The user's columns, and their maps to and from the unit cube."""
