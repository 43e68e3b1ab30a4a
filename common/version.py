"""The release, as run files, reports and `--version` state it."""

__version__ = "0.2.0"
