"""Bench files that ship with the package, usable by name."""
